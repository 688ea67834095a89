package tcpstate

import "time"

// limits are what surges of loss have taught about the path.
type limits struct {
	depth    time.Duration // of a queue that drops before the cruise would drain it
	window   float64       // at which it drops with no queue, as a policer does
	surgedAt int           // round
	full     time.Duration // the queue at the last surge, if it was at its peak

	// The first of a series of surges, by which to judge whether slowing down helps.
	series struct{ window, loss float64 }
}

// How long each limit is remembered, at the least.
const (
	depthRounds  = 512
	windowRounds = 32
)

// surged answers loss above the link's own.
func (c *cruise) surged(f *Flow) {
	m, s, l := &f.meter, f.losses.surge(), &c.limits
	used, loss := f.usedWindow(), s.period.value()
	slowed := used < 0.4*l.series.window || used <= float64((leastWindow+1)*f.segment)
	switch {
	case l.series.window == 0 || c.phase != draining && s.period.all > 2*checkTrials || loss < 0.7*l.series.loss:
		l.series.window, l.series.loss = used, s.rising.value()
	case slowed && m.last.mean-m.base() < m.noise() && loss < hopelessLoss && s.concede():
		// Slowing down has not helped: the link itself is worse.
		s.restart(f.board.serial)
		*c = cruise{window: max(c.window, l.series.window/2), limits: limits{depth: l.depth, surgedAt: l.surgedAt}}
		return
	}
	c.beginDrain(f, bySurge)
	if l.surgedAt, l.full = m.rounds, 0; m.latest-m.base() > max(m.noise()/2, (m.peak()-m.base())*3/4) {
		l.full = max(m.peak(), m.latest) - m.base()
	}
}

// recent reports whether the last surge was only a few rounds ago.
func (l *limits) recent(m *meter) bool {
	return l.surgedAt != 0 && m.rounds-l.surgedAt < windowRounds/2
}

// nearing reports whether a window is close to one that lately caused loss.
func (l *limits) nearing(f *Flow, window float64) bool {
	return (l.shortQueue(f) || l.window > 0 && window >= 0.9*l.window) && f.meter.rounds-l.surgedAt < windowRounds
}

// shortQueue reports whether the queue is so short that it sets the target.
func (l *limits) shortQueue(f *Flow) bool { return l.depth > 0 && l.depth < 2*allowance(f) }

// learn takes the share of a surge's flight that got through, and the window that this amounts to.
func (l *limits) learn(kept, window float64, target time.Duration) (policed bool) {
	switch {
	case kept > 0.95 && (l.full == 0 || l.full > target): // a false alarm
	case l.full > 0:
		l.depth = l.full
	default:
		l.window = max(window, 0.8*l.window)
		return true
	}
	return false
}

// exchange has the flows to one address agree on a short queue's depth. One
// that had not met it would take what the others give up.
func (l *limits) exchange(f *Flow, now time.Duration) {
	switch d, m := f.dest, &f.meter; {
	case l.depth > 0 && l.recent(m):
		d.depth, d.depthAt = l.depth, now
	case l.depth == 0 && d.depth > 0 && now-d.depthAt < 4*m.smoothed && f.amongSiblings():
		l.depth, l.surgedAt = d.depth, m.rounds-windowRounds/2
	}
}

// review forgets limits that are old or have been passed.
func (l *limits) review(m *meter, queue time.Duration, window float64) {
	if queue > l.depth*3/2 || m.rounds-l.surgedAt > depthRounds {
		l.depth = 0
	}
	if m.rounds-l.surgedAt > windowRounds && window > 1.3*l.window {
		l.window = 0
	}
}
