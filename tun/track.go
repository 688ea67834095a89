package tun

import (
	"github.com/cilium/ebpf/asm"
	"golang.org/x/sys/unix"

	"atcp/packet"
)

// bulkRun is the bytes in full segments that make a download.
const bulkRun = 8 << 10

// measurePayload goes by the IP header, for a short frame is padded. A packet of over 64 kB has no length there.
func (c *capture) measurePayload() {
	c.add(
		asm.LoadMem(asm.R1, asm.R6, skbProtocol, asm.Word),
		asm.LoadMem(asm.R8, asm.RFP, stackIP+2, asm.Half), asm.Mov.Imm(asm.R2, 0),
		asm.JEq.Imm(asm.R1, networkOrder(unix.ETH_P_IP), "length"),
		asm.LoadMem(asm.R8, asm.RFP, stackIP+4, asm.Half), asm.Mov.Imm(asm.R2, packet.IPv6Len),
	)
	c.at("length").add(
		asm.HostTo(asm.BE, asm.R8, asm.Half), asm.JNE.Imm(asm.R8, 0, "stated"),
		asm.LoadMem(asm.R8, asm.R6, skbLen, asm.Word), asm.Mov.Imm(asm.R2, -c.iface.linkLen),
	)
	c.at("stated").add(asm.Add.Reg(asm.R8, asm.R2))
	c.headersLen(asm.R1)
	c.add(asm.Sub.Reg(asm.R8, asm.R1), asm.JSLT.Imm(asm.R8, 0, "malformed"))
}

// headersLen loads the length of the IP and TCP headers. It uses R2.
func (c *capture) headersLen(to asm.Register) {
	c.header(to, tcpOffset, asm.Byte)
	c.add(asm.RSh.Imm(to, 4), asm.LSh.Imm(to, 2), asm.LoadMem(asm.R2, asm.RFP, stackOffset, asm.Word), asm.Add.Reg(to, asm.R2))
}

// track brings the entry up to date, and leaves in R9 whether the segment repeats an earlier one.
// A keepalive and a window probe do so too: each shows a sender that is waiting for its peer.
func (c *capture) track() {
	side := c.dir.word()
	c.add(asm.Mov.Imm(asm.R9, 0))
	if c.dir == outbound {
		c.at("tracking")
	}
	remember(&c.program, c.dir, c.iface.linkLen, c.iface.Index)
	c.ifFlag(packet.RST, "tracked")
	c.header(asm.R3, tcpSeq, asm.Word)
	c.add(get(asm.R1, entrySeen+side), asm.JNE.Imm(asm.R1, 0, "seen"), set(entrySeen+side, 1), put(entryHigh+side, asm.R3))
	if c.dir == outbound {
		c.add(put(entryFirst, asm.R3))
	}
	// R2 is how far beyond the highest number the segment begins, and R4 how far its payload ends.
	c.at("seen").add(get(asm.R1, entryHigh+side), asm.Mov.Reg(asm.R2, asm.R3), asm.Sub.Reg(asm.R2, asm.R1), asm.LSh.Imm(asm.R2, 32), asm.ArSh.Imm(asm.R2, 32))
	c.add(asm.Mov.Reg(asm.R4, asm.R2), asm.Add.Reg(asm.R4, asm.R8), asm.JSGE.Imm(asm.R2, 0, "fresh"), asm.Mov.Imm(asm.R9, 1))
	c.at("fresh").add(asm.JSLT.Imm(asm.R4, 0, "numbered"), asm.JSGT.Imm(asm.R4, 1<<26, "numbered"))
	bytes := int16(entryBytes + 2*side)
	c.add(asm.LoadMem(asm.R1, asm.R7, bytes, asm.DWord), asm.Add.Reg(asm.R1, asm.R4), asm.StoreMem(asm.R7, bytes, asm.R1, asm.DWord), asm.Add.Reg(asm.R3, asm.R8))
	c.header(asm.R1, tcpFlags, asm.Byte)
	c.add(asm.And.Imm(asm.R1, int32(packet.SYN|packet.FIN)), asm.JEq.Imm(asm.R1, 0, "high"), asm.Add.Imm(asm.R3, 1))
	c.add(asm.JSet.Imm(asm.R1, int32(packet.SYN), "high"), set(entryFIN+side, 1))
	c.at("high").add(put(entryHigh+side, asm.R3))
	c.at("numbered")
	if c.dir == outbound {
		c.keepHeader()
	} else {
		c.trackArrival()
	}
	c.at("tracked")
}

// remember keeps in the entry what the daemon's own packets will need.
func remember(p *program, dir direction, linkLen int32, iface int) {
	p.copyWords(asm.R7, int16(entryMarks+dir.word()), asm.R6, skbMark, 4)
	if dir == outbound {
		p.copyWords(asm.R7, int16(entryPriority), asm.R6, skbPriority, 4)
		p.add(set(entryInterface, int64(iface)), asm.LoadMem(asm.R1, asm.R6, skbCameFrom, asm.Word), asm.JEq.Imm(asm.R1, 0, "own"), put(entryCameFrom, asm.R1))
		p.at("own")
	}
	if linkLen > 0 {
		p.add(asm.Mov.Imm(asm.R2, 0), asm.Mov.Imm(asm.R4, macsLen))
		p.keep(entryMACs + macsLen*uintptr(dir))
	}
}

// keep copies R4 bytes of the packet, from the offset in R2, into the entry.
func (p *program) keep(field uintptr) {
	p.add(asm.Mov.Reg(asm.R1, asm.R6), asm.Mov.Reg(asm.R3, asm.R7), asm.Add.Imm(asm.R3, int32(field)), asm.FnSkbLoadBytes.Call())
}

func (c *capture) keepHeader() {
	c.headersLen(asm.R4)
	// The mask bounds the size for a mispredicted branch too, and the entry has room for all that it allows.
	c.add(asm.Sub.Imm(asm.R4, 1), asm.And.Imm(asm.R4, headerRoom-1), asm.Add.Imm(asm.R4, 1), asm.Mov.Imm(asm.R2, c.iface.linkLen))
	c.keep(entryHeader)
}

// trackArrival follows a download. A segment is known to be full if it was merged with others or has no PSH.
func (c *capture) trackArrival() {
	c.header(asm.R1, tcpAck, asm.Word)
	c.add(put(entryAck+inbound.word(), asm.R1))
	c.header(asm.R1, tcpWindow, asm.Half)
	c.add(put(entryPeerWindow, asm.R1), get(asm.R1, entryPackets), asm.Add.Imm(asm.R1, 1), put(entryPackets, asm.R1))
	c.add(get(asm.R1, entryRepeats), asm.Add.Reg(asm.R1, asm.R9), put(entryRepeats, asm.R1))
	c.add(put(entryRepeated, asm.R9), asm.JNE.Imm(asm.R9, 0, "tracked")) // a repair says nothing of where the stream ends
	c.add(asm.JLE.Imm(asm.R8, 1, "tracked"), asm.LoadMem(asm.R3, asm.R6, skbGSOSize, asm.Word), asm.JNE.Imm(asm.R3, 0, "sized"), get(asm.R3, entrySegment))
	c.ifFlag(packet.PSH|packet.FIN, "sized")
	c.add(asm.Mov.Reg(asm.R3, asm.R8))
	c.at("sized").add(
		put(entrySegment, asm.R3), get(asm.R4, entryRun), set(entryRun, 0), asm.JEq.Imm(asm.R3, 0, "tracked"),
		asm.Mov.Reg(asm.R1, asm.R8), asm.Mod.Reg32(asm.R1, asm.R3), asm.JNE.Imm(asm.R1, 0, "tracked"),
		asm.Add.Reg(asm.R4, asm.R8), asm.JLT.Imm(asm.R4, bulkRun, "run"), asm.Mov.Imm(asm.R4, bulkRun),
	)
	c.at("run").add(put(entryRun, asm.R4), asm.JLT.Imm(asm.R4, bulkRun, "tracked"))
	c.add(get(asm.R1, entryWatch), asm.JNE.Imm(asm.R1, int32(Unwatched), "tracked"), get(asm.R1, entryMode), asm.JEq.Imm(asm.R1, int32(Ignored), "tracked"))
	c.add(set(entryWatch, int64(Polled)))
	c.clone(Sample)
}
