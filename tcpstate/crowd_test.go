package tcpstate

import (
	"slices"
	"testing"
	"time"

	"atcp/emulator"
)

// breakAndHeal cuts a hop for a while, and runs until the flow has resumed. It returns how long that took.
func (p *pair) breakAndHeal(hop int, length time.Duration) time.Duration {
	p.partition(hop, emulator.Unreachable)
	p.run(p.now + length)
	p.partition(hop, emulator.Connected)
	healed := p.now
	for p.flow.state == Disconnected {
		p.run(p.now + 10*ms)
	}
	return p.now - healed
}

// inCrowd runs a flow over a chain's first hops. Plain flows each have a hop further down, and all hear all.
func inCrowd(t *testing.T, hops, others int) *pair {
	t.Helper()
	topology := emulator.Line(emulator.Chain(hops+1+others, radioLink, 0))
	topology.Channel = new(emulator.DefaultChannel(nil))
	topology.Channel.Interference = float64(topology.Nodes)
	w := newWorldOn(t, topology, 1, Adaptive)
	w.ends = [2]int{0, hops}
	p := w.connect(allOptions, endless, 0, false)
	for i := range others {
		w.ends = [2]int{hops + 1 + i, hops + 2 + i}
		w.connect(allOptions, endless, 0, false).flow = nil
	}
	w.run(3 * time.Second)
	return p
}

func TestACrowdBoundsTheWindow(t *testing.T) {
	for hops, want := range map[int]int{1: 12, 2: 4} {
		p := inCrowd(t, hops, 6)
		p.breakAndHeal(0, 5*time.Second)
		var flights []int
		for end := p.now + 20*time.Second; p.now < end; p.run(p.now + 50*ms) {
			flights = append(flights, p.flow.board.flight/modelMSS)
		}
		slices.Sort(flights)
		if usual := flights[len(flights)/2]; usual > want {
			t.Errorf("%d hops: %d segments were usually in flight, want at most %d", hops, usual, want)
		}
	}
}

func TestASharedQueueIsNoCrowd(t *testing.T) {
	w := newWorld(t, chain(emulator.Link{Rate: 1e6, Delay: 5 * ms, QueuePackets: 100}, 0))
	p := w.connect(allOptions, endless, 0, false)
	w.connect(allOptions, endless, 0, false).flow = nil
	w.run(10 * time.Second)
	p.breakAndHeal(1, 900*ms)
	if each, sum := w.goodput(time.Minute); each[0] < sum/3 {
		t.Errorf("after a break the flow got %.2f of %.2f Mb/s", each[0], sum)
	}
}

func TestOnlyASmallWindowShowsACrowd(t *testing.T) {
	for flight, quiet := range map[int32]bool{2: false, 6: true} {
		f := &Flow{sender: sender{segment: modelMSS, maxSegment: modelMSS}}
		f.meter.least.current, f.meter.current.maxFlight = 15*ms, flight*modelMSS
		c := crowd{steady: 10, all: 10}
		for i := range 50 {
			f.meter.latest = 25*ms + time.Duration(i%2)*15*ms
			c.sample(f, 2*modelMSS, false)
		}
		if c.quiet() != quiet {
			t.Errorf("with %d segments in flight, scattered RTTs made the crowding %.2f", flight, c.level())
		}
	}
}

func TestProbesBackOffOnlyInACrowd(t *testing.T) {
	for name, c := range map[string]struct {
		others      int
		spell       time.Duration
		least, most int64
	}{
		"alone":           {0, 500 * ms, 30, 120},
		"in a crowd":      {6, 2 * time.Second, 2, 10},
		"fruitful spells": {6, 20 * time.Second, 30, 120},
	} {
		p := inCrowd(t, 2, c.others)
		var probes int64
		for _, length := range []time.Duration{5 * time.Second, time.Second, time.Second, 10 * time.Second} {
			probes = -p.flow.totals.Probes
			p.breakAndHeal(1, length)
			probes += p.flow.totals.Probes
			p.run(p.now + c.spell)
		}
		if probes < c.least || probes > c.most {
			t.Errorf("%s: %d probes in 10 s, want %d to %d", name, probes, c.least, c.most)
		}
	}
}

func TestQuickAcksAfterRestartsAreNoCrowd(t *testing.T) {
	for seed := range uint64(5) {
		w := newSharedChain(t, 3, radioLink, emulator.Routing{}, seed)
		p := w.connect(allOptions, endless, 0, false)
		w.run(5 * time.Second)
		for breaks := range 12 {
			// The first restarts supply the evidence.
			if wait := p.breakAndHeal(1, 2*time.Second); breaks > 2 && wait > 500*ms {
				t.Fatalf("seed %d: at %v, a lone flow resumed %v after the path", seed, w.now, wait)
			}
			w.run(w.now + 400*ms)
		}
	}
}

func TestACrowdsLimitGrowsWhileTheRouteLasts(t *testing.T) {
	f := &Flow{dest: &Destination{hops: 3}, sender: sender{maxSegment: modelMSS}}
	for _, c := range []struct{ delivered, want int }{{0, 4}, {fairSpell, 4}, {2 * fairSpell, 8}, {10 * fairSpell, 40}} {
		f.dest.spells.bytes = int64(c.delivered * modelMSS)
		if got := crowdWindow(f) / modelMSS; got != c.want {
			t.Errorf("after %d segments the limit is %d, want %d", c.delivered, got, c.want)
		}
	}
	if f.dest.spells.end(modelMSS); crowdWindow(f) != 4*modelMSS {
		t.Errorf("a break left the limit at %d bytes", crowdWindow(f))
	}
}
