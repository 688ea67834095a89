package tcpstate

import "time"

// former is what a flow knew of the path before a partition.
type former struct {
	pipe  float64 // bytes; zero if it was narrow, or shared with other flows to the address
	floor time.Duration
	// slow says that no route so far has carried a full segment and its ACK within slowRound.
	slow  bool
	until int // the last round in which to recognise it
}

// leave notes the path. A search that the break cut short has found less than the last time.
func (o *former) leave(f *Flow, searching bool) {
	m := &f.meter
	if o.until = m.rounds + 3; m.least.value() == 0 {
		return
	}
	pipe := m.load * m.floor().Seconds()
	if searching && o.same(f) {
		pipe = max(pipe, o.pipe)
	}
	o.slow = m.floor() >= slowRound && (o.slow || o.floor == 0)
	if o.pipe, o.floor = pipe, m.floor(); pipe < narrowPipe*float64(f.maxSegment) || pipe < 0.6*f.dest.total.best*m.floor().Seconds() {
		o.pipe = 0
	}
}

// headStart is what a route of a quarter of the rate would hold, within an initial window.
func (o *former) headStart(f *Flow) float64 {
	return min(o.pipe/4, float64((initialWindow-leastWindow)*f.maxSegment))
}

// same reports whether the least RTT is what it was. At half the rate, a segment would take its own time longer.
func (o *former) same(f *Flow) bool {
	return (f.meter.floor() - o.floor).Abs() < segmentsTime(f, 1, max(f.dest.rate, f.dest.total.best))
}

// regained gives a search its old pipe back, if the path proves to be the same. A floor can agree by chance, so the rate must too.
func (o *former) regained(f *Flow, c *cruise, g *gauge) bool {
	m := &f.meter
	if o.pipe == 0 || m.rounds > o.until || m.least.value() == 0 || c.phase != searching || !o.same(f) {
		return false
	}
	if g != nil && g.pipe(f) < 0.6*o.pipe {
		return false
	}
	o.until, c.window = 0, max(c.window, o.pipe)
	if f.dest.filled {
		c.trueBase = true
		c.endSearch(o.pipe)
	}
	return true
}
