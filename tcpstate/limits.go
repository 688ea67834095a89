package tcpstate

import "time"

// limits are what surges of loss have taught about the path.
type limits struct {
	depth    time.Duration // of a queue that drops before the cruise would drain it
	window   float64       // at which it drops with no queue, as a policer does
	findings int           // of depth
	repeats  int           // of window
	surgedAt int           // round
	full     time.Duration // the queue at the last surge, if it was at its peak
}

const (
	// A window is remembered for windowRounds, and a policer's for windowSegments, since a surge shows only in dozens of those.
	windowRounds   = 32
	windowSegments = 400
	// A depth may be one chance surge's. It lasts half as long, and four times longer each time that it is found again.
	mostFindings = 4
)

// surged answers loss above the link's own.
func (c *cruise) surged(f *Flow, now time.Duration, alarm alarm) {
	m, s, l := &f.meter, f.surge(), &c.limits
	if alarm == raised {
		widest, loss := float64(max(s.widest, 1)), s.period.value()
		slowed := widest < 0.4*s.series.widest || widest <= leastWindow+1
		conceded := false
		switch {
		case s.series.widest == 0 || c.phase != draining && s.period.all > 2*checkTrials || loss < 0.7*s.series.loss:
			s.series.widest, s.series.loss = widest, s.rising.value()
		default:
			conceded = slowed && m.last.mean-m.base() < max(m.noise(), segmentsTime(f, 1, m.load)) && loss < hopelessLoss && s.concede()
		}
		if s.restart(&f.losses.watch, f.board.serial); conceded {
			// Slowing down has not helped: the link itself is worse.
			*c = cruise{window: max(c.window, s.series.widest*float64(f.segment)/2), limits: limits{depth: l.depth, findings: l.findings, surgedAt: l.surgedAt}}
			s.series.widest = 0
			return
		}
		s.pairs.run = ratio{} // these met the surge, and must not pass into the base when the cut has opened the path
		s.passOn(now, &f.losses.watch)
		s.throttle.surged(f, now)
	}
	c.beginDrain(f, bySurge)
	if l.surgedAt, l.full = m.rounds, 0; m.latest-m.base() > max(m.noise()/2, (m.peak()-m.base())*3/4) || m.smoothed-m.base() > allowance(f) {
		l.full = max(m.peak(), m.latest) - m.base()
	}
}

// recent reports whether the last surge was only a few rounds ago.
func (l *limits) recent(m *meter) bool {
	return l.surgedAt != 0 && m.rounds-l.surgedAt < windowRounds/2
}

// nearing reports whether a window is close to one that lately caused loss.
func (l *limits) nearing(f *Flow, window float64) bool {
	return (l.shortQueue(f) || l.window > 0 && window >= 0.9*l.window) && f.meter.rounds-l.surgedAt < l.memory(f)
}

// policed reports whether the window has been met again and again. A chance surge would not come back at it.
func (l *limits) policed() bool { return l.window > 0 && l.repeats >= 2 }

// memory returns how many rounds a surge is kept in mind.
func (l *limits) memory(f *Flow) int {
	if !l.policed() {
		return windowRounds
	}
	return max(windowRounds, int(windowSegments*float64(f.segment)/l.window))
}

// shortQueue reports whether the queue is so short that it sets the target.
func (l *limits) shortQueue(f *Flow) bool { return l.depth > 0 && l.depth < 2*allowance(f) }

// learn takes the share of a surge's flight that got through, and the window that this amounts to.
func (l *limits) learn(kept, window float64, target time.Duration) (windowLimited bool) {
	switch {
	case kept > 0.95 && (l.full == 0 || l.full > target): // a false alarm
	case l.full > 0:
		l.depth, l.findings = l.full, min(l.findings+1, mostFindings)
	default:
		if l.window > 0 && window > 0.8*l.window {
			l.repeats++
		}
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
		l.depth, l.findings, l.surgedAt = d.depth, max(l.findings, 2), m.rounds-windowRounds/2
	}
}

// review forgets limits that are old or have been passed.
func (l *limits) review(f *Flow, queue time.Duration, window float64) {
	m := &f.meter
	if queue > l.depth*3/2 || m.rounds-l.surgedAt > windowRounds/8<<(2*l.findings) {
		l.depth = 0
	}
	if m.rounds-l.surgedAt > l.memory(f) && window > 1.3*l.window {
		l.window, l.repeats = 0, 0
	}
}

// capacity bounds the rate that the path carries. The load also counts what a full queue drops, and this does not.
func capacity(f *Flow) float64 {
	// The best of many short rounds has lost far less than the link's mean.
	s, segments := f.surge(), max(1, f.meter.busiest()/max(f.segment, 1))
	return f.dest.rate / (1 - max(0, s.base()-s.doubt(float32(segments))))
}

// A flow of more than smallPipe segments a round shows a surge soon enough.
const smallPipe = 16

// overflowing reports whether the queue would have passed the target, had it not dropped the excess.
func (c *cruise) overflowing(f *Flow) bool {
	m := &f.meter
	if c.phase == searching && f.usedWindow() > float64(smallPipe*f.segment) && !c.overran() {
		return false // holes can stall a search's deliveries, and so large an excess would show as losses
	}
	standing := m.last.least-m.floor() > max(m.noise(), allowance(f)*3/8)
	return standing && segmentsTime(f, smallPipe, f.dest.rate) > m.base() && f.usedWindow() > capacity(f)*(m.base()+c.target(f)).Seconds()+float64(f.segment)
}
