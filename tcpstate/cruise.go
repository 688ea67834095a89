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

	// About the present drain.
	cause drainCause
	pipe  float64       // the estimated window that fills the path with no queue
	most  float64       // the most that it may return to
	queue time.Duration // when it began

	// failed counts drains in a row that left the queue standing, and before is the window that they began with.
	failed int
	before float64

	// What surges have taught: the queue at which the path drops, or the window at which it does without one.
	depth    time.Duration
	trueBase bool
	limit    float64
	full     time.Duration // the queue at the last surge, if it was at its peak
	base     time.Duration // before the last drain
	surgedAt int           // round
	// The first of a series of surges, by which to judge whether slowing down helps.
	series struct{ window, loss float64 }
}

type phase uint8

const (
	searching  phase = iota // doubling each round
	climbing                // adding a step each round
	draining                // just under the pipe, for two rounds
	contesting              // climbing, to a longer queue: another flow will not let it drain
)

type drainCause uint8

const (
	byDelay drainCause = iota
	byMark
	bySurge
)

const (
	leastWindow    = 2 // segments
	queuedSegments = 3
	contestAfter   = 6 // failed drains
	// contestQueue, in base RTTs, is a little above the one at which BBR stops.
	contestQueue = 1.5
	// markRounds is how long a contest may pass over marks. They never stop while
	// the other flow ignores them, and to answer each would hand it the link.
	markRounds  = 24
	depthRounds = 512 // how long a queue's depth is remembered
	limitRounds = 32  // and the least for a policer's limit
	maxWindow   = maxMirror / 8
)

// target is the queueing delay at which to drain.
func (c *cruise) target(f *Flow) time.Duration {
	m := &f.meter
	target := max(m.base()*2/5, 4*time.Millisecond)
	if c.phase == contesting {
		target = time.Duration(float64(target) * 5 / 2 * contestQueue)
	}
	if m.load > 0 {
		// A few segments are no queue, however long they take. This also lets small flows catch up.
		target = max(target, time.Duration(float64(queuedSegments*f.segment)/m.load*float64(time.Second)))
	}
	if c.depth > 0 {
		target = min(target, max(c.depth/2, m.noise()))
	}
	return target
}

func (c *cruise) pace(f *Flow) float64 {
	gain := 1.25
	if c.phase == searching {
		gain = 1.5
	}
	return gain * c.window / f.meter.base().Seconds()
}

func (c *cruise) settled(f *Flow, o outcome) {
	if c.phase == searching && f.meter.limited() {
		c.window = max(c.window, min(c.window+float64(o.size), 2*float64(f.meter.busiest()), maxWindow))
	}
}

func (c *cruise) marked(f *Flow) {
	if c.phase != draining && (c.phase != contesting || c.rounds >= markRounds) {
		c.drain(f, byMark)
	}
}

// surged answers loss above the link's own.
func (c *cruise) surged(f *Flow) {
	m, s := &f.meter, &f.losses.surge
	used, loss := f.usedWindow(), s.period.value()
	switch {
	case c.series.window == 0 || c.phase != draining && s.period.all > 2*checkTrials || loss < 0.7*c.series.loss:
		c.series.window, c.series.loss = used, s.rising.value()
	case m.last.mean-m.base() < m.noise() && loss < hopelessLoss && (used < 0.4*c.series.window || used <= float64((leastWindow+1)*f.segment)):
		// Slowing down has not helped: the link itself is worse.
		s.believe(s.period)
		s.restart(f.board.serial)
		*c = cruise{window: max(c.window, c.series.window/2)}
		return
	default:
		c.window *= 0.75
	}
	c.drain(f, bySurge)
	if c.surgedAt, c.full = m.rounds, 0; m.latest-m.base() > max(m.noise()/2, (m.peak()-m.base())*3/4) {
		c.full = max(m.peak(), m.latest) - m.base()
	}
}

func (c *cruise) acked(f *Flow, p progress) {
	m := &f.meter
	if c.phase != draining && m.limited() && min(m.latest, m.smoothed)-m.base() > c.target(f) {
		c.drain(f, byDelay)
		return
	}
	if !p.roundOver {
		return
	}
	c.rounds++
	queue := m.last.mean - m.base()
	if queue > c.depth*3/2 || m.rounds-c.surgedAt > depthRounds {
		c.depth = 0
	}
	switch {
	case c.phase == draining && c.rounds == 1:
		c.refill(f)
	case c.phase == draining:
		c.drained(f, queue)
	case c.phase == contesting && queue < m.noise():
		c.phase, c.failed = climbing, 0
	case (c.phase == climbing || c.phase == contesting) && m.last.limited:
		c.climb(f, queue)
	}
}

// climb adds a step that grows less than the window does, so shares converge.
// While the queue stays empty the path has room, and the step doubles.
func (c *cruise) climb(f *Flow, queue time.Duration) {
	m, segment := &f.meter, float64(f.segment)
	segments := c.window / segment
	step := min(max(math.Sqrt(segments)/6, 0.5), segments/8)
	if m.rounds-c.surgedAt > limitRounds && c.window > 1.3*c.limit {
		c.limit = 0
	}
	if empty := queue < max(c.target(f)/16, m.variation/2); empty && (c.window < c.limit || c.limit == 0) {
		fast := min(max(2*c.step, segments/32), segments/3)
		if c.window < c.limit {
			fast = min(fast, (c.limit-c.window)/segment)
		}
		step = max(step, fast)
	}
	c.step, c.window = step, min(c.window+step*segment, maxWindow)
}

// drain cuts the window to under the pipe.
func (c *cruise) drain(f *Flow, cause drainCause) {
	m := &f.meter
	rate := f.usedWindow() / max(m.smoothed, (m.smoothed+m.latest)/2).Seconds()
	if c.phase == searching || !m.last.limited {
		// The window has not been in use for a whole round.
		rate = max(m.load, min(m.drainRate, 0.75*f.usedWindow()/m.base().Seconds()))
	}
	c.pipe = min(c.window, rate*m.base().Seconds())
	switch {
	case c.phase == contesting:
		c.before = 0.8 * c.window
	case c.failed == 0:
		c.before = min(c.window, 1.5*c.pipe)
	}
	depth := 1 - min(0.1, float64(c.target(f))/float64(m.base())/4)
	switch {
	case cause == bySurge:
		depth, c.failed = 0.7, 0
	case cause == byMark:
		c.pipe = min(c.pipe, 0.85*c.window) // RFC 8511
	}
	if !c.trueBase && c.pipe > float64(2*queuedSegments*f.segment) {
		// The base may still include other flows' queue. Only a deep drain can tell.
		depth = 0.5
	}
	c.phase, c.cause, c.rounds, c.step, c.base, c.queue = draining, cause, 0, 0, m.base(), m.smoothed-m.base()
	c.most = c.window
	c.resize(f, depth*c.pipe)
	m.current.serial = f.board.serial
	f.losses.surge.restart(f.board.serial)
}

// resize sets the window during a drain.
func (c *cruise) resize(f *Flow, window float64) {
	if c.cause == byDelay {
		window += float64(f.segment) // for the receiver's delayed ACK
	}
	c.window = min(max(window, float64(leastWindow*f.segment)), c.most)
}

// refill ends the cut after one round. The next round's RTTs are those of the segments sent under it.
func (c *cruise) refill(f *Flow) {
	s := &f.losses.surge
	if c.cause != bySurge {
		c.resize(f, c.pipe)
		return
	}
	// The flight before the cut has settled, and shows how much of it congestion took.
	kept := min(1, max(0.2, (1-s.overshoot.value())/(1-s.base())))
	c.pipe *= kept
	c.resize(f, 0.9*c.pipe)
	switch {
	case kept > 0.95 && (c.full == 0 || c.full > c.target(f)): // a false alarm
	case c.full > 0:
		c.depth = c.full
	default:
		c.limit = max(c.pipe, 0.8*c.limit)
	}
}

// drained judges a drain by the queue that was left.
func (c *cruise) drained(f *Flow, queue time.Duration) {
	m := &f.meter
	c.phase, c.rounds = climbing, 0
	// A standing queue would not land on the same RTT twice.
	c.trueBase = (m.last.mean - c.base).Abs() < max(c.base/16, m.variation)
	if queue < c.target(f)*3/4 || c.cause == bySurge {
		c.failed = 0
		return
	}
	if c.failed++; c.failed < contestAfter {
		return
	}
	squeezed := c.window < c.before/2
	c.phase, c.window = contesting, max(c.window, c.before)
	if flat := (queue - c.queue).Abs() < queue/32; flat && squeezed && queue > c.target(f) && c.depth == 0 {
		// A delay that nothing moves is not a queue: the route has grown longer.
		m.forgetPath()
		*c = cruise{window: c.window}
	}
}
