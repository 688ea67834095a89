package tcpstate

import (
	"testing"
	"time"

	"atcp/emulator"
)

// Hidden holes make a young flow stop and go, so a short queue is empty for part of every round that overflows it.
func TestASearchEndsWhenItOverrunsAShortQueue(t *testing.T) {
	w := newWorld(t, emulator.Chain(3, emulator.Link{Rate: 210e3, Delay: 170 * ms, Queue: 170 * ms}, 0))
	p := w.connect(allOptions, endless, 0, false)
	const held = 23 // segments, by the path and its queue
	widest := 0
	for w.now < 15*time.Second {
		w.run(w.now + 100*ms)
		widest = max(widest, p.flow.board.flight/modelMSS)
	}
	if drops := w.path.Stats(0).QueueDrops; widest < held || drops > held*3/2 {
		t.Errorf("%d segments were in flight, and %d were dropped", widest, drops)
	}
}

func TestASearchAfterABriefBreakStopsAtTheOldWindow(t *testing.T) {
	p, _ := alone(t, chain(emulator.Link{Rate: 2e6, Delay: 150 * ms, Queue: 400 * ms}, 0.01), 15*time.Second)
	before := p.flow.board.flight
	p.cut(0, emulator.Unreachable, 200*ms)
	p.run(p.now + time.Second)
	widest := 0
	for end := p.now + 3*time.Second; p.now < end; p.run(p.now + 50*ms) {
		widest = max(widest, p.flow.stance.window)
	}
	if widest < before*4/5 || widest > before*5/4 {
		t.Errorf("the window went from %d to %d", before, widest)
	}
}

// The first hole stalls the kernel for a round, so the path has delivered little when the window is large.
func TestJitterDoesNotEndAStalledSearch(t *testing.T) {
	f := &Flow{dest: &Destination{rate: 10 * modelMSS}, sender: sender{segment: modelMSS}, stance: invisible}
	f.meter.least.current, f.meter.last = 800*ms, round{least: 1100 * ms, maxFlight: 30 * modelMSS}
	c := cruise{window: 30 * modelMSS}
	if c.overflowing(f) {
		t.Error("a search that has lost nothing overflows")
	}
	if c.spilled = 10 * modelMSS; !c.overflowing(f) {
		t.Error("a search that has lost a third does not overflow")
	}
}
