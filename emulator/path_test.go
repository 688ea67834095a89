package emulator

import (
	"math"
	"net/netip"
	"slices"
	"strings"
	"testing"
	"time"

	"atcp/icmpwatch"
	"atcp/internal/packet"
	"atcp/internal/seq"
)

const ms = time.Millisecond

type arrival struct {
	at   time.Duration
	to   Side
	data []byte
}

func (a arrival) number() seq.Num {
	var s packet.Segment
	_ = s.Parse(packet.Packet{Bytes: a.data}) // the tests send nothing else
	return s.Seq()
}

type rig struct {
	*Path
	arrivals []arrival
	template packet.Template
	sent     seq.Num
}

func newRig(t *testing.T, seed uint64, links ...Link) *rig {
	r := &rig{template: packet.NewTemplate(netip.MustParseAddrPort("198.18.1.2:1"), netip.MustParseAddrPort("198.18.2.2:2"))}
	var err error
	r.Path, err = NewPath(links, seed, func(at time.Duration, to Side, b []byte) {
		r.arrivals = append(r.arrivals, arrival{at, to, slices.Clone(b)})
	})
	if err != nil {
		t.Fatal(err)
	}
	return r
}

// send offers n numbered packets of 1000 bytes, gap apart, from the given time.
func (r *rig) send(from Side, start, gap time.Duration, n int) {
	for i := range time.Duration(n) {
		p, _ := r.template.Build(make([]byte, 1000), &packet.Header{Seq: r.sent, ECN: packet.ECT0}, 1000-r.template.Overhead(false))
		r.sent++
		r.Advance(start + i*gap)
		r.Send(start+i*gap, from, p.Bytes)
	}
}

func (r *rig) times() (at []time.Duration) {
	r.Advance(Never)
	for _, a := range r.arrivals {
		at = append(at, a.at)
	}
	return at
}

func TestRateDelayAndDuplex(t *testing.T) {
	link := Link{Rate: 1e6, Delay: 10 * ms} // 8 ms a packet
	r := newRig(t, 1, link, link)
	r.send(Near, 0, 0, 2)
	r.send(Far, 0, 0, 1)
	if got, want := r.times(), []time.Duration{36 * ms, 36 * ms, 44 * ms}; !slices.Equal(got, want) {
		t.Errorf("full duplex: %v, want %v", got, want)
	}
	link.HalfDuplex = true
	r = newRig(t, 1, link)
	r.send(Near, 0, 0, 2)
	r.send(Far, ms, 0, 1)
	r.send(Near, 2*ms, 0, 1)
	if got, want := r.times(), []time.Duration{18 * ms, 26 * ms, 34 * ms, 42 * ms}; !slices.Equal(got, want) || r.arrivals[2].to != Near {
		t.Errorf("half duplex: %v, want %v", got, want)
	}
}

func TestQueueMarksThenDrops(t *testing.T) {
	r := newRig(t, 1, Link{Rate: 1e6, Delay: time.Second, Queue: 40 * ms, Mark: 20 * ms})
	r.send(Near, 0, 0, 8)
	r.send(Near, 100*ms, 0, 1) // the others are in the air, and take up no queue
	var fields []packet.ECN
	for r.times(); len(fields) < len(r.arrivals); {
		fields = append(fields, packet.IP(r.arrivals[len(fields)].data).ECN())
	}
	const ect, ce = packet.ECT0, packet.CE
	s := r.Stats(Near)
	if !slices.Equal(fields, []packet.ECN{ect, ect, ect, ect, ce, ce, ect}) || s.QueueDrops != 2 || s.Marked != 2 || (s.QueueDelay(1)-40*ms).Abs() > ms {
		t.Errorf("fields %v, %+v", fields, s)
	}
}

func TestLossModels(t *testing.T) {
	const n = 40000
	for _, c := range []struct {
		links     []Link
		loss, run float64
	}{
		{Chain(4, Link{}, 0), 0, 0},
		{Chain(4, Link{}, 0.2), 0.2, 1.25},
		{[]Link{{Loss: 0.1, Burst: 8}}, 0.1, 8},
		{[]Link{{BER: 2e-5}}, 1 - math.Exp(-0.16), math.Exp(0.16)},
		{[]Link{{PoliceRate: 4e6, PoliceBurst: 3000}}, 0.5, 1},
	} {
		r := newRig(t, 1, c.links...)
		r.send(Near, 0, ms, n)
		lost, runs := float64(n-len(r.times())), 0.0
		for i := 1; i < len(r.arrivals); i++ {
			if r.arrivals[i].number() != r.arrivals[i-1].number()+1 {
				runs++
			}
		}
		if math.Abs(lost/n-c.loss) > c.loss/8 || math.Abs(lost/max(runs, 1)-c.run) > c.run/8 {
			t.Errorf("%+v: lost %.3f in runs of %.2f", c.links[0], lost/n, lost/runs)
		}
	}
}

func TestOnlyReorderReorders(t *testing.T) {
	for link, ordered := range map[Link]bool{{Delay: 20 * ms, Jitter: 10 * ms}: true, {Reorder: 0.1, ReorderDelay: 90 * ms}: false} {
		r := newRig(t, 1, link)
		r.send(Near, 0, 15*ms, 500)
		times, delays := r.times(), map[time.Duration]bool{}
		for i, a := range r.arrivals {
			delays[times[i]-time.Duration(a.number())*15*ms] = true
		}
		if slices.IsSortedFunc(r.arrivals, func(a, b arrival) int { return a.number().Sub(b.number()) }) != ordered || len(delays) < 2 {
			t.Errorf("%+v: %d different delays", link, len(delays))
		}
	}
}

func TestSeedFixesTheResult(t *testing.T) {
	result := func(seed uint64) []time.Duration {
		r := newRig(t, seed, Chain(3, Link{Delay: 5 * ms, Jitter: ms, Duplicate: 0.1}, 0.1)...)
		r.send(Near, 0, ms, 200)
		return r.times()
	}
	if first := result(1); !slices.Equal(first, result(1)) || slices.Equal(first, result(2)) {
		t.Error("want equal results for equal seeds, and only for those")
	}
}

func TestRoutersAnswer(t *testing.T) {
	v6 := packet.NewTemplate(netip.MustParseAddrPort("[2001:2::1]:1"), netip.MustParseAddrPort("[2001:2::2]:2"))
	for _, c := range []struct {
		partition Partition
		mtu       int
		want      icmpwatch.Kind
	}{{Silent, 0, 0}, {Unreachable, 0, icmpwatch.Unreachable}, {Connected, 900, icmpwatch.TooBig}} {
		r := newRig(t, 1, Link{Delay: 10 * ms}, Link{})
		if r.SetLink(1, Link{MTU: c.mtu}) != nil || r.SetPartition(1, c.partition) != nil {
			t.Fatal("hop 1 was refused")
		}
		r.send(Near, 0, 0, 1)
		r.template = v6
		r.send(Near, 0, 0, 1)
		if answers := len(r.times()); answers != 2*min(int(c.want), 1) {
			t.Errorf("%+v: %d answers", c, answers)
		}
		for _, a := range r.arrivals {
			if s, _ := icmpwatch.Parse(packet.Packet{Bytes: a.data}); s.Kind != c.want || s.MTU != c.mtu || a.to != Near || a.at != 20*ms {
				t.Errorf("%+v: %+v at %v", c, s, a.at)
			}
		}
	}
}

func TestBadLinksAreNamed(t *testing.T) {
	for link, want := range map[Link]string{
		{Loss: 1.5}: "hop 1: loss is 1.5", {Delay: -1}: "negative", {Jitter: ms}: "exceeds delay", {PoliceRate: 1}: "burst size",
	} {
		if _, err := NewPath([]Link{{}, link}, 1, nil); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%+v: %v, want %q", link, err, want)
		}
	}
}
