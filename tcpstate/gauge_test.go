package tcpstate

import (
	"testing"
	"time"

	"atcp/emulator"
)

// restartAt cuts a lone flow's path, and brings it back at a part of its rate. It returns
// the drops of the next dozen round trips, and the share of the bound in the dozen after.
func restartAt(t *testing.T, link emulator.Link, loss float64, slower int64, seed uint64) (drops int64, used float64) {
	links := emulator.Chain(1, link, loss)
	w := newWorldOn(t, emulator.Line(links), seed, Adaptive)
	w.connect(allOptions, endless, 0, false)
	dozen := 24 * link.Delay
	w.run(3 * dozen)
	w.cut(0, emulator.Unreachable, 4*time.Second)
	links[0].Up.Rate /= slower
	w.setHop(0, links[0])
	before := w.path.Stats(0).QueueDrops
	w.run(w.now + dozen)
	drops = w.path.Stats(0).QueueDrops - before
	_, mbps := w.goodput(dozen)
	return drops, ofBound(mbps, links)
}

func TestARestartFitsAQueueOfUnderARoundTrip(t *testing.T) {
	link := emulator.Link{Rate: 12e6, Delay: 80 * ms, Queue: 110 * ms}
	for _, slower := range []int64{1, 2, 4} {
		for seed, loss := range []float64{0, 0.03, 0.03} {
			if drops, used := restartAt(t, link, loss, slower, uint64(seed)); drops > 0 || used < 0.8 {
				t.Errorf("at 1/%d of the rate and loss %v: %d drops, %.2f of the bound", slower, loss, drops, used)
			}
		}
	}
}

func TestTheGaugeGoesByShortSpacingsThatAgree(t *testing.T) {
	const us = time.Microsecond
	for _, c := range []struct {
		gaps []time.Duration
		rate float64 // segments a second
	}{
		{[]time.Duration{ms, ms}, 0},
		{[]time.Duration{ms, 40 * ms, ms}, 1000},
		{[]time.Duration{0, ms, ms, 3 * ms, ms}, 1000},
		{[]time.Duration{100 * us, 2 * ms, 0, 900 * us, 3 * ms}, 0},
		{[]time.Duration{0, 0, 0, 0}, 0},
	} {
		var g gauge
		now, p := time.Second, progress{}
		g.sample(now, p)
		for _, gap := range c.gaps {
			now, p.newest.offset = now+gap, p.newest.offset+segment
			g.sample(now, p)
		}
		if got := g.rate() / segment; got < 0.99*c.rate || got > 1.01*c.rate {
			t.Errorf("%v: %.0f segments a second, want %.0f", c.gaps, got, c.rate)
		}
	}
}
