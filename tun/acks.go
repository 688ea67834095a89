package tun

import (
	"encoding/binary"
	"math"

	"github.com/cilium/ebpf/asm"

	"atcp/packet"
)

// The timestamps, where RFC 7323 appendix A puts them.
const (
	tcpOptions = packet.TCPLen
	tcpTSecr   = tcpOptions + 8
)

var timestampsFirst = int32(binary.NativeEndian.Uint32([]byte{1, 1, 8, 10}))

// editAck changes a download's bare ACK as its Watch says. Its parts find in R8 how far the ACK advances.
func (c *capture) editAck() {
	c.header(asm.R3, tcpAck, asm.Word)
	c.add(get(asm.R2, entryAck), put(entryAck, asm.R3), set(entryKept, 0), asm.JNE.Imm(asm.R8, 0, "pass"))
	c.add(asm.Sub.Reg32(asm.R3, asm.R2), asm.Mov.Reg(asm.R8, asm.R3))
	c.add(get(asm.R1, entryWatch), asm.JLT.Imm(asm.R1, int32(KeepingBack), "pass"))
	c.ifFlag(packet.SYN|packet.FIN|packet.RST, "pass")
	c.checkLease(&c.program, "pass")
	c.add(get(asm.R1, entryWatch), asm.JEq.Imm(asm.R1, int32(Waking), "waking"))
	c.keepBack()
	c.at("waking")
	c.blankEcho()
}

// keepBack leaves the last of a run of full segments unacknowledged. A byte would not do: the sender's
// repair would run on into the next segment, and an ACK for part of a segment frees nothing to send.
func (c *capture) keepBack() {
	c.add(
		// Not with a hole or for its repair, or the sender would take the kept segment for lost or reneged on.
		get(asm.R1, entryAck), get(asm.R2, entryHigh+inbound.word()), asm.JNE.Reg(asm.R1, asm.R2, "pass"),
		get(asm.R1, entryRepeated), asm.JNE.Imm(asm.R1, 0, "pass"),
		get(asm.R1, entryRun), asm.JLT.Imm(asm.R1, bulkRun, "pass"),
		get(asm.R1, entrySegment), asm.JLT.Reg(asm.R8, asm.R1, "pass"),
	)
	c.header(asm.R2, tcpWindow, asm.Half)
	c.segmentAsWindow(asm.R8)
	c.add(asm.Add.Reg(asm.R2, asm.R8), asm.JGT.Imm(asm.R2, math.MaxUint16, "pass"))

	c.add(get(asm.R8, entryAck), get(asm.R1, entrySegment), asm.Sub.Reg32(asm.R8, asm.R1))
	c.rewrite(tcpAck)
	c.add(set(entryKept, 1))
	// The window grows by as much, so that its edge stays where the kernel put it.
	c.header(asm.R8, tcpOffset, asm.Word)
	c.segmentAsWindow(asm.R2)
	c.add(asm.Add.Reg32(asm.R8, asm.R2))
	c.rewrite(tcpOffset)
	c.add(asm.Ja.Label("pass"))
}

// segmentAsWindow loads a full segment's size in the window's units, rounded down. It uses R1.
func (c *capture) segmentAsWindow(to asm.Register) {
	c.add(get(to, entrySegment), get(asm.R1, entryScale), asm.And.Imm(asm.R1, 0xf), asm.RSh.Reg(to, asm.R1))
}

// blankEcho is for the answer to a repair that had already arrived. It echoes a time from
// before the outage, which the sender would take for the start of a round trip.
func (c *capture) blankEcho() {
	c.header(asm.R2, tcpOffset, asm.Byte)
	c.add(asm.JNE.Imm(asm.R8, 0, "pass"), asm.JLT.Imm(asm.R2, (tcpTSecr+4)/4<<4, "pass"))
	c.loadWord(tcpOptions)
	c.add(asm.Sub.Imm32(asm.R9, timestampsFirst), asm.JNE.Imm(asm.R9, 0, "pass"))
	c.loadWord(tcpTSecr)
	c.replace(tcpTSecr)
}

// locate points R2 at an offset in the TCP header.
func (c *capture) locate(offset int32) {
	c.add(asm.LoadMem(asm.R2, asm.RFP, stackOffset, asm.Word), asm.Add.Imm(asm.R2, c.iface.linkLen+offset))
}

// loadWord reads a word of the TCP header into R9, in the wire's byte order.
func (c *capture) loadWord(offset int32) {
	c.locate(offset)
	c.load(stackWord, 4, "pass")
	c.add(asm.LoadMem(asm.R9, asm.RFP, stackWord, asm.Word))
}

// rewrite puts the number in R8 in a word of the fixed TCP header.
func (c *capture) rewrite(offset int16) {
	c.add(asm.HostTo(asm.BE, asm.R8, asm.Word), asm.LoadMem(asm.R9, asm.RFP, stackL4+offset, asm.Word))
	c.replace(int32(offset))
}

// replace puts R8 for R9 in the TCP header, and mends the checksum.
func (c *capture) replace(offset int32) {
	c.add(asm.StoreMem(asm.RFP, stackWord, asm.R8, asm.Word))
	c.locate(offset)
	c.store(stackWord, 4)
	c.add(asm.JNE.Imm(asm.R0, 0, "pass"))
	c.locate(packet.TCPChecksumOffset)
	c.add(asm.Mov.Reg(asm.R1, asm.R6), asm.Mov.Reg(asm.R3, asm.R9), asm.Mov.Reg(asm.R4, asm.R8), asm.Mov.Imm(asm.R5, 4), asm.FnL4CsumReplace.Call())
}
