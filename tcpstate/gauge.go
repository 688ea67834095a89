package tcpstate

import (
	"slices"
	"time"
)

// gauge measures a new route's rate while a restart's search is still far under it. The RTT
// would tell only when two pipes are in flight, and the queue may hold less than one.
//
// The search goes in short trains. Each crosses the slowest link in one piece, which spaces its ACKs.
type gauge struct {
	spacer   spacer
	spacings [32]float32 // seconds a byte, sorted
	count    int
}

const (
	// trainSegments draw two ACKs even from a peer that delays them.
	trainSegments = 4
	leastSpacings = 3
)

// sample takes a timed ACK.
func (g *gauge) sample(now time.Duration, p progress) {
	if gap, ok := g.spacer.next(now, p.newest); ok && gap.sent == 0 && g.count < len(g.spacings) {
		g.spacings[g.count] = float32(gap.answered.Seconds() / float64(gap.bytes))
		g.count++
		slices.Sort(g.spacings[:g.count])
	}
}

// rate returns bytes a second, or zero while the spacings are few or jitter scatters them.
// A delayed ACK or another flow's packet only widens one, so the short ones count.
func (g *gauge) rate() float64 {
	quartile, median := g.spacings[g.count/4], g.spacings[g.count/2]
	if g.count < leastSpacings || median >= 2*quartile {
		return 0
	}
	return 1 / float64(quartile)
}

// pipe returns the bytes that the route holds, or zero if its rate is not known.
func (g *gauge) pipe(f *Flow) float64 { return g.rate() * f.meter.floor().Seconds() }

// steer ends the search at the route's pipe. If that is too little, the climb will meet no queue and speed up.
func (g *gauge) steer(f *Flow, c *cruise) {
	rate := g.rate()
	if rate == 0 {
		return
	}
	f.dest.rate = min(f.dest.rate, rate)
	if pipe := g.pipe(f) + float64(f.segment); c.window >= pipe {
		c.window = max(pipe, float64(leastWindow*f.segment))
		c.endSearch(pipe)
	}
}
