package tun

import (
	"fmt"

	"github.com/cilium/ebpf/asm"
	"golang.org/x/sys/unix"

	"atcp/packet"
)

// capture builds the program for one side of a real interface. It keeps an entry for
// each connection, and sends the daemon what the entry's Mode says, and each ICMP error.
//
// R8 holds the segment's payload size. R9 holds the orders, and later whether the segment repeats an earlier one.
type capture struct {
	program
	*Diverter
	dir   direction
	iface Interface
	port  *Port
}

func (d *Diverter) captureProgram(dir direction, iface Interface, port *Port) asm.Instructions {
	c := &capture{Diverter: d, dir: dir, iface: iface, port: port}
	c.add(
		asm.Mov.Reg(asm.R6, asm.R1),
		asm.LoadMem(asm.R1, asm.R6, skbTCIndex, asm.Word),
		asm.JEq.Imm(asm.R1, reinjected, "reinjected"),
		asm.JEq.Imm(asm.R1, relayed, "pass"),
		asm.LoadMem(asm.R1, asm.R6, skbVLAN, asm.Word), // a VLAN is an interface of its own
		asm.JNE.Imm(asm.R1, 0, "pass"),
		asm.Mov.Imm(asm.R8, 0),
	)
	switch {
	case dir == inbound:
		c.add(asm.LoadMem(asm.R1, asm.R6, skbPacketType, asm.Word), asm.JNE.Imm(asm.R1, unix.PACKET_HOST, "pass"))
	case !d.options.Forwarded:
		c.add(asm.LoadMem(asm.R1, asm.R6, skbCameFrom, asm.Word), asm.JNE.Imm(asm.R1, 0, "pass"))
	}
	if dir == inbound && iface.xfrm {
		c.skipOuterLink("pass")
	}
	c.parse(dir, iface.linkLen, "other", "fragment", "malformed")
	c.add(asm.JNE.Imm(asm.R8, packet.ProtoTCP, "icmp"))
	c.countTraffic(tcpPackets, "measure")
	c.at("measure")
	c.measurePayload()

	c.lookup(d.flows, stackKey)
	// Without CAP_PERFMON the verifier also follows mispredicted branches, so R7 is tested only once.
	c.add(asm.JEq.Imm(asm.R0, 0, "new"), asm.Mov.Reg(asm.R7, asm.R0))
	c.known()
	c.at("new")
	c.unknown()
	c.at("track")
	c.track()
	c.dispatch()

	c.at("icmp")
	if dir == inbound {
		c.copyICMPError()
	}
	c.exit(tcxNext)
	c.at("other").add(asm.JEq.Imm(asm.R8, unix.IPPROTO_ESP, "tunnel"), asm.JNE.Imm(asm.R8, unix.IPPROTO_UDP, "pass"))
	c.at("tunnel")
	c.countTraffic(tunnelPackets, "pass")
	c.exit(tcxNext)
	welcomeBack(c.at("reinjected"), dir)

	for index, label := range counterLabels {
		c.at(label).add(asm.StoreImm(asm.RFP, stackIndex, int64(index), asm.Word), asm.Ja.Label("count"))
	}
	c.at("count").lookup(d.counters, stackIndex)
	c.increment("pass")
	c.at("pass").exit(tcxNext)
	return c.insns
}

// increment adds one to the counter in R0, if there is one.
func (p *program) increment(none string) {
	p.add(asm.JEq.Imm(asm.R0, 0, none), asm.LoadMem(asm.R1, asm.R0, 0, asm.DWord), asm.Add.Imm(asm.R1, 1), asm.StoreMem(asm.R0, 0, asm.R1, asm.DWord))
}

func (c *capture) countTraffic(kind int64, next string) {
	c.add(asm.StoreImm(asm.RFP, stackIndex, kind, asm.Word))
	c.lookup(c.port.traffic, stackIndex)
	c.increment(next)
}

// known sees to a SYN for ports that have an entry. Only this side's can be believed.
func (c *capture) known() {
	if c.dir == inbound {
		c.add(get(asm.R1, entryMode), asm.JGE.Imm(asm.R1, int32(Copied), "track"))
		c.ifFlag(packet.SYN, "synAck")
		c.add(asm.Ja.Label("track"))
		c.at("synAck").ifFlag(packet.ACK, "track")
		c.add(asm.Ja.Label("pass"))
		return
	}
	c.ifFlag(packet.SYN, "syn")
	c.add(asm.Ja.Label("track"))
	c.at("syn").header(asm.R1, tcpSeq, asm.Word)
	c.add(get(asm.R2, entryFirst), asm.JEq.Reg(asm.R1, asm.R2, "track"), get(asm.R1, entrySeen), asm.JEq.Imm(asm.R1, 0, "track"))
	c.tally("reused")
	c.add(get(asm.R1, entryMode), asm.JLT.Imm(asm.R1, int32(Copied), "replace"))
	for _, pair := range []uintptr{entryBytes, entryBytes + 8, entrySeen, entryFIN} {
		c.add(set(pair, 0), set(pair+4, 0))
	}
	c.add(asm.Ja.Label("track"))
	c.at("replace")
	c.forget()
}

func (c *capture) forget() {
	c.add(asm.LoadMapPtr(asm.R1, c.flows.FD()))
	c.pointTo(asm.R2, stackKey)
	c.add(asm.FnMapDeleteElem.Call())
}

// unknown makes an entry for a SYN, or for whatever else this side sends. The daemon follows
// a connection from its SYN unless that is this host's, and to a trusted address.
func (c *capture) unknown() {
	c.screen()
	c.ifFlag(packet.RST, "pass")
	c.add(asm.LoadMem(asm.R1, asm.RFP, stackExtended, asm.Word), asm.JNE.Imm(asm.R1, 0, "untracked"))
	c.header(asm.R1, tcpFlags, asm.Byte)
	c.add(asm.And.Imm(asm.R1, int32(packet.SYN|packet.ACK|packet.FIN)), asm.JEq.Imm(asm.R1, int32(packet.SYN), "opens"))
	if c.dir == inbound {
		c.add(asm.Ja.Label("pass"))
	} else {
		c.add(asm.JSet.Imm(asm.R1, int32(packet.SYN), "pass"), asm.JEq.Imm(asm.R8, 0, "park"))
		c.ifTrusted("park", "midstream")
		// Its data may be a retransmission from a partition that began before the daemon did.
		c.at("midstream")
		c.create(&c.program)
		c.add(asm.Mov.Imm(asm.R9, 1), asm.Ja.Label("tracking"))
	}
	c.at("opens")
	if c.dir == inbound && !c.iface.xfrm {
		c.ifDecrypted("pass")
	}
	if c.dir == outbound {
		c.ifTrusted("park", "follow")
	} else if !c.options.Forwarded { // a gateway cannot yet tell whose it is
		c.ifTrusted("pass", "follow")
	}
	c.at("follow")
	c.checkLease(&c.program, "stalled")
	c.admit(&c.program, c.dir)
	mode := Copied
	if c.options.Hold {
		mode = Held
	}
	c.add(set(entryMode, int64(mode)))
	if c.dir == outbound {
		c.add(asm.Ja.Label("track"))
		c.at("park")
		c.create(&c.program)
	}
}

func (c *capture) ifTrusted(yes, no string) {
	if c.dir == outbound {
		c.add(asm.LoadMem(asm.R1, asm.R6, skbCameFrom, asm.Word), asm.JNE.Imm(asm.R1, 0, no))
	}
	c.lookup(c.healthy, keyRemote)
	c.add(asm.JNE.Imm(asm.R0, 0, yes))
}

// screen lets through only what the options accept.
func (c *capture) screen() {
	if c.prefixes != nil {
		c.add(asm.StoreImm(asm.RFP, stackPrefix, 128, asm.Word))
		c.lookup(c.prefixes, stackPrefix)
		c.add(asm.JEq.Imm(asm.R0, 0, "pass"))
	}
	if c.ports != nil {
		c.lookup(c.ports, keyPorts)
		c.add(asm.JNE.Imm(asm.R0, 0, "wanted"))
		c.lookup(c.ports, keyPorts+2)
		c.add(asm.JEq.Imm(asm.R0, 0, "pass"))
		c.at("wanted")
	}
}

// dispatch does what the entry's mode says.
func (c *capture) dispatch() {
	c.add(get(asm.R1, entryMode), asm.JGE.Imm(asm.R1, int32(Copied), "followed"))
	c.ifFlag(packet.RST, "ended")
	c.add(asm.JSet.Imm(asm.R1, int32(packet.FIN), "open"), get(asm.R1, entryFIN), get(asm.R2, entryFIN+4), asm.And.Reg(asm.R1, asm.R2), asm.JNE.Imm(asm.R1, 0, "ended"))
	c.at("open").add(get(asm.R1, entryMode), asm.JEq.Imm(asm.R1, int32(Ignored), "untracked"))
	if c.dir == outbound {
		c.add(asm.JEq.Imm(asm.R9, 0, "onward"))
		c.checkLease(&c.program, "stalled")
		c.add(set(entryMode, int64(Copied)))
		c.clone(Alarm)
	}
	c.add(asm.Ja.Label("onward"))

	c.at("ended")
	c.tally("tallied")
	c.forget()
	c.exit(tcxNext)

	// The daemon will have missed this packet.
	c.at("lapsed").add(set(entryMode, int64(Parked)), asm.Ja.Label("stalled"))
	c.checkLease(c.at("followed"), "lapsed")
	c.add(get(asm.R1, entryMode), asm.JEq.Imm(asm.R1, int32(Held), "divert"))
	c.clone(Copy)
	c.at("onward")
	if c.dir == outbound {
		c.editAck()
	}
	c.exit(tcxNext)

	c.at("divert")
	c.markAs(tagged | tag(c.dir, Diversion))
	c.add(asm.Mov.Imm(asm.R1, int32(c.port.Kernel.index)), asm.Mov.Imm(asm.R2, 0), asm.FnRedirect.Call(), asm.Return())
}

func (p *program) markAs(index int32) {
	p.add(asm.Mov.Imm(asm.R1, index), asm.StoreMem(asm.R6, skbTCIndex, asm.R1, asm.Word))
}

// clone sends the daemon a copy. The original still counts against its socket, and takes the kernel's route.
func (c *capture) clone(cause Cause) {
	c.markAs(tagged | tag(c.dir, cause))
	c.add(asm.Mov.Reg(asm.R1, asm.R6), asm.Mov.Imm(asm.R2, int32(c.port.Kernel.index)), asm.Mov.Imm(asm.R3, 0), asm.FnCloneRedirect.Call())
	c.markAs(0)
}

// tally adds an ending connection's bytes to the totals, and to those of its address.
func (c *capture) tally(end string) {
	add := func(dir direction, offset int16) {
		c.add(asm.LoadMem(asm.R1, asm.R7, int16(entryBytes+2*dir.word()), asm.DWord))
		atomic := asm.StoreXAdd(asm.R0, asm.R1, asm.DWord)
		atomic.Offset = offset
		c.add(atomic)
	}
	for _, dir := range []direction{outbound, inbound} {
		next := fmt.Sprint(end, dir)
		c.add(asm.StoreImm(asm.RFP, stackIndex, int64(countBytes)+int64(dir), asm.Word))
		c.lookup(c.counters, stackIndex)
		c.add(asm.JEq.Imm(asm.R0, 0, next))
		add(dir, 0)
		c.at(next)
	}
	c.lookup(c.healthy, keyRemote)
	c.add(asm.JEq.Imm(asm.R0, 0, end))
	add(outbound, 0)
	add(inbound, 8)
	c.at(end)
}

// welcomeBack passes a packet that the daemon wrote.
func welcomeBack(p *program, dir direction) {
	p.markAs(0)
	if dir == inbound {
		// The header has no address if there is no entry for its flow.
		p.add(asm.Mov.Reg(asm.R1, asm.R6), asm.Mov.Imm(asm.R2, unix.PACKET_HOST), asm.FnSkbChangeType.Call())
	}
	p.exit(tcxNext)
}

// checkLease leaves the orders in R9.
func (d *Diverter) checkLease(p *program, lapsed string) {
	p.zero(stackIndex, 4)
	p.lookup(d.control, stackIndex)
	p.add(
		asm.JEq.Imm(asm.R0, 0, "pass"), asm.Mov.Reg(asm.R9, asm.R0),
		asm.FnKtimeGetNs.Call(), asm.RSh.Imm(asm.R0, tickShift),
		asm.LoadMem(asm.R1, asm.R9, ordersLeaseEnd, asm.Word),
		// The difference's sign holds across the wrap.
		asm.Sub.Reg32(asm.R1, asm.R0), asm.RSh.Imm(asm.R1, 31), asm.JNE.Imm(asm.R1, 0, lapsed),
	)
}

// admit makes an entry, unless the orders in R9 refuse it.
func (d *Diverter) admit(p *program, dir direction) {
	p.add(asm.LoadMem(asm.R1, asm.R9, ordersRefusing+4*int16(dir), asm.Word), asm.JNE.Imm(asm.R1, 0, "full"))
	d.create(p)
}

// create makes a blank entry, and leaves it in R7.
func (d *Diverter) create(p *program) {
	p.zero(stackIndex, 4)
	p.lookup(d.blank, stackIndex)
	p.add(asm.JEq.Imm(asm.R0, 0, "full"), asm.Mov.Reg(asm.R3, asm.R0), asm.LoadMapPtr(asm.R1, d.flows.FD()))
	p.pointTo(asm.R2, stackKey)
	p.add(asm.Mov.Imm(asm.R4, unix.BPF_NOEXIST), asm.FnMapUpdateElem.Call())
	p.lookup(d.flows, stackKey)
	p.add(asm.JEq.Imm(asm.R0, 0, "full"), asm.Mov.Reg(asm.R7, asm.R0))
}

// copyICMPError clones ICMP types 3 and 4 and ICMPv6 types 1 and 2, and relays' notices.
func (c *capture) copyICMPError() {
	c.add(
		asm.LoadMem(asm.R1, asm.RFP, stackL4, asm.Byte),
		asm.JEq.Imm(asm.R8, packet.ProtoICMPv6, "type6"),
		asm.JEq.Imm(asm.R1, packet.NoticeType4, "copy"),
		asm.Sub.Imm(asm.R1, 2), asm.Ja.Label("type"),
	)
	c.at("type6").add(asm.JEq.Imm(asm.R1, packet.NoticeType6, "copy"))
	c.at("type").add(asm.Sub.Imm(asm.R1, 1), asm.JGT.Imm(asm.R1, 1, "pass"))
	c.at("copy")
	c.clone(Copy)
}
