package tcpstate

import (
	"slices"
	"testing"
	"time"

	"atcp/emulator"
)

// breakAndHeal cuts a hop for a while, and runs until the flow has resumed. It returns how long that took.
func (p *pair) breakAndHeal(hop int, length time.Duration) time.Duration {
	p.cut(hop, emulator.Unreachable, length)
	healed := p.now
	for p.flow.state == Disconnected {
		p.run(p.now + 10*ms)
	}
	return p.now - healed
}

// inCrowd runs a flow over a chain's first hops. Plain flows each have a hop further down, and all hear all.
func inCrowd(t *testing.T, hops, others int, seed uint64) *pair {
	t.Helper()
	topology := emulator.Line(emulator.Chain(hops+1+others, radioLink, 0))
	topology.Channel = new(emulator.DefaultChannel(nil))
	topology.Channel.Interference = float64(topology.Nodes)
	w := newWorldOn(t, topology, seed, Adaptive)
	w.ends = [2]int{0, hops}
	p := w.connect(allOptions, endless, 0, false)
	for i := range others {
		w.ends = [2]int{hops + 1 + i, hops + 2 + i}
		w.connect(allOptions, endless, 0, false).flow = nil
	}
	w.run(3 * time.Second)
	return p
}

// overSeeds returns the median of a figure, since a few RTTs can hide a crowd by chance.
func overSeeds(seeds uint64, figure func(seed uint64) int) int {
	var all []int
	for seed := range seeds {
		all = append(all, figure(seed))
	}
	slices.Sort(all)
	return all[len(all)/2]
}

// A flow whose floor the crowd has raised does not seem delayed, and keeps two pipes: often a third segment.
func TestACrowdBoundsTheWindow(t *testing.T) {
	for hops, want := range map[int]int{1: 12, 2: 3} {
		flight := overSeeds(9, func(seed uint64) int {
			p := inCrowd(t, hops, 6, seed)
			p.breakAndHeal(0, 5*time.Second)
			p.run(p.now + 10*time.Second)
			return p.flow.board.flight / modelMSS
		})
		if flight > want {
			t.Errorf("%d hops: %d segments were in flight, want at most %d", hops, flight, want)
		}
	}
}

func TestASharedQueueIsNoCrowd(t *testing.T) {
	w := newWorld(t, chain(emulator.Link{Rate: 1e6, Delay: 5 * ms, QueuePackets: 100}, 0))
	p := w.connect(allOptions, endless, 0, false)
	w.connect(allOptions, endless, 0, false).flow = nil
	w.run(10 * time.Second)
	p.breakAndHeal(1, 900*ms)
	if w.run(w.now + 10*time.Second); p.flow.policy.(*adaptive).frailty.holds() {
		t.Errorf("10 s after a break the window is still bounded: %+v", p.flow.Status(w.now))
	}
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

func TestQuickAcksThatScatterWidelyAreACrowd(t *testing.T) {
	for scatter, quiet := range map[time.Duration]bool{8 * ms: true, 30 * ms: false} {
		f := &Flow{sender: sender{segment: modelMSS, maxSegment: modelMSS}}
		f.meter.least.current = 30 * ms
		var c crowd
		for i := range quickAcks {
			f.meter.latest = 35*ms + time.Duration(i%2)*scatter
			c.sample(f, modelMSS, false)
		}
		if c.quiet() != quiet {
			t.Errorf("RTTs %v apart made the crowding %.2f", scatter, c.level())
		}
	}
}

func TestProbesBackOffOnlyInACrowd(t *testing.T) {
	for name, c := range map[string]struct {
		others      int
		spell       time.Duration
		least, most int
	}{
		"alone":           {0, 500 * ms, 50, 80},
		"in a crowd":      {6, 2 * time.Second, 2, 5},
		"fruitful spells": {6, 40 * time.Second, 30, 80},
	} {
		probes := overSeeds(5, func(seed uint64) int {
			p := inCrowd(t, 2, c.others, seed)
			// The first break outlasts the queues that slow start has left.
			for _, length := range []time.Duration{30 * time.Second, time.Second, time.Second} {
				p.breakAndHeal(0, length)
				p.run(p.now + c.spell)
			}
			before := p.flow.totals.Probes
			p.breakAndHeal(0, 10*time.Second)
			return int(p.flow.totals.Probes - before)
		})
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
	for _, c := range []struct{ delivered, want int }{{0, 2}, {fairSpell, 2}, {2 * fairSpell, 4}, {10 * fairSpell, 20}} {
		f.dest.spells.bytes = int64(c.delivered * modelMSS)
		if got := crowdWindow(f) / modelMSS; got != c.want {
			t.Errorf("after %d segments the limit is %d, want %d", c.delivered, got, c.want)
		}
	}
	if f.dest.spells.end(modelMSS); crowdWindow(f) != 2*modelMSS {
		t.Errorf("a break left the limit at %d bytes", crowdWindow(f))
	}
}

func TestLongRoutesBackOffFurthest(t *testing.T) {
	for _, c := range []struct {
		hops          uint8
		age, interval time.Duration
	}{
		{1, time.Minute, time.Second},
		{2, time.Minute, 4 * time.Second},
		{9, time.Minute, 16 * time.Second},
		{9, 0, 4 * time.Second}, // a break may be short, however little the last restarts won
	} {
		f := &Flow{dest: &Destination{hops: c.hops}, sender: sender{maxSegment: modelMSS}}
		f.kernel.seq, f.meter.smoothed = narrowPipe*modelMSS, 100*ms
		for range 2 {
			f.dest.spells.broken = false
			f.dest.spells.end(modelMSS)
		}
		if got := new(crowd).probeInterval(f, c.age); got != c.interval {
			t.Errorf("%d hops, %v into a break: probes come %v apart, want %v", c.hops, c.age, got, c.interval)
		}
	}
}

func TestBreaksInQuickSuccessionAfterAWideSpellAreNoCrowd(t *testing.T) {
	p, _ := alone(t, emulator.Chain(5, emulator.Link{Rate: 2e6, Delay: 10 * ms, Queue: 100 * ms}, 0), 6*time.Second)
	for range 3 {
		p.breakAndHeal(0, time.Second)
	}
	if wait := p.breakAndHeal(0, 10*time.Second); wait > 500*ms {
		t.Errorf("the flow resumed %v after the path", wait)
	}
}
