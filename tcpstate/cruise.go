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
	surge  surge

	// About the present drain.
	cause  drainCause
	pipe   float64       // the estimated window that fills the path with no queue
	queue  time.Duration // when it began
	before float64       // the window before the first of a series that failed
	failed int           // drains in a row that left the queue standing
	// wary is how many more rounds an empty queue is no sign of spare capacity.
	wary     int
	surgedAt int // round
}

type phase uint8

const (
	searching  phase = iota // doubling each round
	climbing                // adding a step each round
	draining                // just under the pipe, for two rounds
	contesting              // another flow keeps the queue full, so delay is no guide
)

type drainCause uint8

const (
	byDelay drainCause = iota
	byMark
	bySurge
	byAge
)

const (
	leastWindow = 4 // segments; fewer leave most losses to the tail timer
	// drainRounds are one for the cut to take effect and one to measure it.
	drainRounds = 2
	// phaseRounds is the longest that base RTT and base loss go unchecked.
	phaseRounds = 48
	// contestRTT, in base RTTs, is where a contest stops growing. It is a little
	// above the two at which BBR stops.
	contestRTT = 2.5
)

// target is the queueing delay at which to drain.
func target(m *meter) time.Duration { return max(m.base()*2/5, 4*time.Millisecond) }

func (c *cruise) start(f *Flow, window float64) {
	*c = cruise{window: window, surge: c.surge}
	c.surge.restart(f.board.serial)
}

func (c *cruise) pace(f *Flow) float64 {
	gain := 1.25
	if c.phase == searching {
		gain = 1.5
	}
	return gain * c.window / f.meter.base().Seconds()
}

// settled reports whether the outcome revealed a surge of loss.
func (c *cruise) settled(f *Flow, o outcome) (surged bool) {
	if c.phase == searching && f.meter.limited() {
		c.window = max(c.window, min(c.window+float64(o.size), 2*float64(f.meter.busiest()), maxMirror/8))
	}
	if surged = c.surge.settled(o); surged {
		c.drain(f, bySurge)
	}
	return surged
}

func (c *cruise) marked(f *Flow) {
	// In a contest the marks never stop, because the other flow ignores them.
	// Answering each would only hand it the link.
	if c.phase != draining && (c.phase != contesting || c.rounds >= phaseRounds/2) {
		c.drain(f, byMark)
	}
}

func (c *cruise) acked(f *Flow, p progress) {
	m := &f.meter
	if c.phase == searching && m.limited() && min(m.latest, m.smoothed)-m.base() > target(m) {
		c.drain(f, byDelay)
		return
	}
	if !p.roundOver {
		return
	}
	c.rounds++
	c.wary = max(0, c.wary-1)
	queue := m.last.mean - m.base()
	switch {
	case c.phase == draining:
		if c.rounds >= drainRounds {
			c.drained(f, queue)
		}
	case c.phase == searching || !m.last.limited:
	case c.phase == climbing && queue > target(m):
		c.drain(f, byDelay)
	case c.rounds >= phaseRounds:
		c.drain(f, byAge)
	case c.phase == contesting && queue < target(m)/2:
		c.phase, c.failed = climbing, 0
	case c.phase == climbing || float64(m.last.mean) < contestRTT*float64(m.base()):
		c.climb(f, queue)
	}
}

// climb adds a step that grows less than the window does, so shares converge.
// While the queue stays empty the path has room, and the step doubles.
func (c *cruise) climb(f *Flow, queue time.Duration) {
	segments := c.window / float64(f.segment)
	step := min(max(math.Sqrt(segments)/6, 0.5), segments/8)
	if queue < target(&f.meter)/16 && c.wary == 0 {
		step = min(max(step, 2*c.step), segments/2)
	}
	c.step = step
	c.window = min(c.window+step*float64(f.segment), maxMirror/8)
}

func (c *cruise) drain(f *Flow, cause drainCause) {
	m := &f.meter
	if c.failed == 0 || c.phase == contesting {
		c.before = c.window
	}
	c.pipe = min(c.window, m.load*m.base().Seconds())
	if c.phase == searching && cause != bySurge {
		// The queue has not stood for a whole round, so the load is understated.
		c.pipe = max(c.pipe, min(m.drainRate*m.base().Seconds(), 0.75*f.usedWindow()))
	}
	window, least := 0.9*c.pipe, float64(leastWindow*f.segment)
	switch cause {
	case byMark:
		window = min(window, 0.85*c.window) // RFC 8511
		c.before *= 0.85
		least /= 2
	case bySurge:
		window *= c.surge.kept
		c.before = window
		least /= 2
	}
	if c.phase == searching {
		c.before = min(c.before, 1.5*c.pipe)
	}
	c.window = max(window, min(least, c.window))
	c.phase, c.cause, c.rounds, c.step, c.queue = draining, cause, 0, 0, m.smoothed-m.base()
	m.current.serial = f.board.serial
	c.surge.restart(f.board.serial)
}

// drained judges a drain by the queue that is left.
func (c *cruise) drained(f *Flow, queue time.Duration) {
	m := &f.meter
	c.phase, c.rounds = climbing, 0
	if c.cause == bySurge {
		// One surge may be chance. Two are a policer or a shallow queue.
		if c.surgedAt != 0 && m.rounds-c.surgedAt < 2*phaseRounds {
			c.wary = phaseRounds
		}
		c.surgedAt = m.rounds
	}
	if queue < target(m)/2 {
		c.failed = 0
		if c.cause == byDelay || c.cause == byAge {
			c.window = max(c.window, c.pipe)
		}
		return
	}
	if c.failed++; c.failed < 2 || queue < c.queue*2/3 {
		return
	}
	c.phase, c.window = contesting, max(c.window, c.before)
	if float64(m.last.mean) > contestRTT*float64(m.base()) && (queue-c.queue).Abs() < queue/32 {
		// A delay that nothing moves is not a queue: the route has grown longer.
		m.quiet = extreme{current: m.last.mean, since: m.current.start}
		c.phase, c.failed = searching, 0
	}
}
