package tcpstate

import (
	"math"
	"time"
)

// cruise is the window for a path where loss says little about congestion. It
// climbs until a queue shows, by delay, marks or a surge of loss, and then
// drains that queue. Flows that share a link drain together, which keeps their
// base RTT true and evens their shares out, as in any AIMD scheme.
type cruise struct {
	phase  phase
	window float64 // bytes
	rounds int     // in this phase
	step   float64 // segments added in the last round

	trueBase bool // the last drain ended at the base RTT

	drain   drain
	limits  limits
	contest contest
}

type phase uint8

const (
	searching phase = iota // doubling each round
	climbing               // adding a step each round
	draining               // under the pipe for one round, and judging that in the next
)

const (
	leastWindow = 2 // segments
	maxWindow   = maxMirror / 8
	// queuedSegments of the flow's own are no queue, however long they take.
	queuedSegments = 3
)

// allowance is the queueing delay that the flow may add on any link.
func allowance(m *meter) time.Duration { return max(m.base()*2/5, 4*time.Millisecond) }

// segmentsTime returns how long the flow takes to send n segments.
func segmentsTime(f *Flow, n float64) time.Duration {
	if f.meter.load == 0 {
		return 0
	}
	return time.Duration(n * float64(f.segment) / f.meter.load * float64(time.Second))
}

// target is the queueing delay at which to drain.
func (c *cruise) target(f *Flow) time.Duration {
	m := &f.meter
	target := allowance(m)
	if c.contest.on {
		target *= contestAllowances
	}
	target = max(target, segmentsTime(f, queuedSegments))
	if c.limits.depth > 0 {
		target = min(target, max(c.limits.depth/2, m.noise()))
	}
	return target
}

func (c *cruise) pace(f *Flow, window float64) float64 {
	gain := 1.25
	if c.phase == searching {
		gain = 1.5
	}
	return gain * window / f.meter.base().Seconds()
}

func (c *cruise) settled(f *Flow, o outcome) {
	if c.phase == searching && f.meter.limited() {
		c.window = max(c.window, min(c.window+float64(o.size), 2*float64(f.meter.busiest()), maxWindow))
	}
}

func (c *cruise) marked(f *Flow) {
	if c.phase != draining && (!c.contest.on || c.rounds >= markRounds) {
		c.beginDrain(f, byMark)
	}
}

func (c *cruise) acked(f *Flow, p progress) {
	m := &f.meter
	if c.phase != draining && m.limited() && min(m.latest, m.smoothed)-m.base() > c.target(f) {
		c.beginDrain(f, byDelay)
		return
	}
	if !p.roundOver {
		return
	}
	c.rounds++
	queue := max(0, m.last.mean-m.base())
	c.limits.review(m, queue, c.window)
	c.contest.review(m, queue)
	switch {
	case c.phase == draining && c.rounds == 1:
		c.refill(f)
	case c.phase == draining:
		c.endDrain(f, queue)
	case c.phase == climbing && m.last.limited:
		c.climb(f, queue)
	}
}

// climb adds a step that grows less than the window does, so shares converge.
// While the queue stays empty the path has room, and the step doubles.
func (c *cruise) climb(f *Flow, queue time.Duration) {
	m, segment, limit := &f.meter, float64(f.segment), c.limits.window
	segments := c.window / segment
	step := min(max(math.Sqrt(segments)/6, 0.5), segments/8)
	if c.contest.on {
		step *= 2
	}
	if empty := queue < max(allowance(m)/16, m.variation/2); empty && (c.window < limit || limit == 0) {
		fast := min(max(2*c.step, segments/32), segments/3)
		if limit > 0 {
			fast = min(fast, (limit-c.window)/segment)
		}
		step = max(step, fast)
	}
	c.step, c.window = step, min(c.window+step*segment, maxWindow)
}
