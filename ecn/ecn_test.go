package ecn

import (
	"net/netip"
	"testing"

	"atcp/internal/packet"
)

func segment(t *testing.T, flags packet.Flags, field packet.ECN) *packet.Segment {
	end := netip.MustParseAddrPort("198.18.1.2:1")
	template := packet.NewTemplate(end, end)
	p, _ := template.Build(make([]byte, 100), &packet.Header{Flags: flags, ECN: field}, 0)
	var s packet.Segment
	if err := s.Parse(p); err != nil {
		t.Fatal(err)
	}
	return &s
}

// open runs an active open, and returns the SYN-ACK's flags as the kernel gets them.
func open(t *testing.T, kernel, peer packet.Flags, synField packet.ECN) (*State, packet.Flags) {
	e, syn, synAck := &State{}, segment(t, kernel, synField), segment(t, peer, packet.NotECT)
	e.SawSYN(syn)
	if e.Ask(syn); syn.Flags()&setup != setup {
		t.Errorf("the SYN left with the flags %#x", syn.Flags())
	}
	e.SawSYNACK(synAck)
	return e, synAck.Flags()
}

func TestNegotiation(t *testing.T) {
	for _, c := range []struct {
		kernel, peer, shown packet.Flags
		want                Mode
	}{
		{0, packet.ECE, 0, Shim}, {0, 0, 0, Off}, {0, setup, 0, Off},
		{setup, packet.ECE, packet.ECE, Kernel}, {setup, 0, 0, Off},
		{counter, packet.CWR, packet.CWR, Accurate}, {counter, packet.ECE, packet.ECE, Kernel},
	} {
		if e, shown := open(t, c.kernel, c.peer, packet.NotECT); e.Mode() != c.want || shown != c.shown {
			t.Errorf("%+v: the mode is %v, and the kernel saw %#x", c, e.Mode(), shown)
		}
	}
}

func TestEchoesUntilCWR(t *testing.T) {
	e, _ := open(t, 0, packet.ECE, packet.NotECT)
	for i, step := range []struct {
		flags packet.Flags
		field packet.ECN
		echo  packet.Flags
	}{{0, packet.ECT0, 0}, {0, packet.CE, packet.ECE}, {0, packet.ECT0, packet.ECE}, {packet.CWR, packet.CE, packet.ECE}, {packet.CWR, packet.ECT0, 0}} {
		e.Received(segment(t, step.flags, step.field))
		if flags, field := e.Stamp(0, packet.NotECT, false); flags != step.echo || field != packet.NotECT {
			t.Errorf("step %d: flags %#x, field %d", i, flags, field)
		}
	}
}

func TestStopsMarkingIntoABlackHole(t *testing.T) {
	for _, proven := range []bool{false, true} {
		e, _ := open(t, 0, packet.ECE, packet.NotECT)
		for e.Settled(proven); e.markedLost < blackHoleLosses && !proven; {
			e.Settled(false)
		}
		if _, field := e.Stamp(0, packet.NotECT, true); (field == packet.ECT0) != proven {
			t.Errorf("with one arrival %v, the field is %d", proven, field)
		}
	}
}

func TestLeavesDCTCPItsMarks(t *testing.T) {
	for field, ours := range map[packet.ECN]bool{packet.NotECT: true, packet.ECT0: false} {
		e, _ := open(t, setup, packet.ECE, field)
		echo := segment(t, packet.ECE, packet.NotECT)
		congested := e.Received(echo)
		if e.Conceal(echo, true); congested != ours || echo.Has(packet.ECE) == ours {
			t.Errorf("after a SYN with the field %d: congested %v, flags %#x", field, congested, echo.Flags())
		}
	}
}
