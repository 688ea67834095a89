package tcpstate

import (
	"cmp"
	"math"
	"time"
)

// throttle holds the flows to one address to the rate of a policer that passes only a few segments a round trip.
// No window is small enough for that, and a climb would double the rate before a surge could show.
type throttle struct {
	rate   float64 // of sending; zero while it is off
	booked time.Duration
	// Rates of delivery: in the last stretch, at the last surge or cut, and at best since the cut.
	passed, found, best float64
	loss                float64 // of the last stretch
	cutAt               time.Duration
	link                ratio // segments that were sent within the policer's rate

	stretch stretch
	lostAt  time.Duration // the last lost sending
	// mixed says that losses have come out of order, as those of several flows do. That blurs a stretch's ends.
	mixed bool
}

// stretch runs from one lost sending to another. A policer's bucket
// is empty at both, so what got through between them gives its rate.
type stretch struct {
	since           time.Duration
	delivered, lost float64 // bytes
	run, longest    float64 // bytes lost in a row
}

const (
	// fewSegments a round trip are too few for a window to follow.
	fewSegments                   = 8
	stretchSegments, mixedStretch = 8, 32
	// overrunLoss in one stretch is more than chance brings on a link that is worth using.
	overrunLoss = 0.625
	// throttleGrowth is for each segment delivered, near the policer's rate.
	throttleGrowth, fastestGrowth = 1.0 / 500, 1.0 / 32
	// A cut goes to underLimit of the policer's rate. Up to withinLimit, what is lost is the link's doing.
	underLimit, withinLimit = 0.96, 1.03
	// The policer is met again when offering probeGain times the best rate gets under passedGain times that through.
	probeGain, passedGain = 1.08, 1.05
)

// loss returns the share that was lost, or zero if one burst took most of that.
func (s *stretch) loss() float64 {
	if 2*s.longest > s.lost {
		return 0
	}
	return s.lost / (s.lost + s.delivered)
}

func (t *throttle) holds() bool { return t.rate > 0 }

func (f *Flow) throttled() bool { return f.dest.losses != nil && f.dest.losses.throttle.holds() }

// offered returns the rate that the link would deliver if the policer dropped nothing.
func (t *throttle) offered() float64 {
	const prior = 16 // deliveries
	return t.rate * (1 - t.link.after(prior))
}

func (t *throttle) settled(f *Flow, now time.Duration, o outcome) {
	s, size, sentAt := &t.stretch, float64(o.size), now-f.meter.latest
	if o.lost {
		sentAt = f.board.at(o.index).sentAt
	}
	if t.holds() && t.rate < withinLimit*t.found && sentAt > t.cutAt {
		t.link = t.link.atMost(firstTrials)
		if t.link.add(o.lost); t.link.lost >= 3 && t.link.value() > surgeExcess {
			*t = throttle{} // slowing down is no help
		}
	}
	if !o.lost {
		s.delivered, s.run = s.delivered+size, 0
		t.grow(f)
		return
	}
	least := stretchSegments
	if t.mixed, t.lostAt = t.mixed || sentAt < t.lostAt, sentAt; t.mixed {
		least = mixedStretch
	}
	s.lost, s.run = s.lost+size, s.run+size
	if s.longest = max(s.longest, s.run); s.since != 0 {
		if s.delivered < float64(least*f.segment) || sentAt <= s.since {
			return
		}
		t.passed, t.loss = s.delivered/(sentAt-s.since).Seconds(), s.loss()
		t.review(f, now)
	}
	*s = stretch{since: sentAt}
}

// review takes a finished stretch. Behind a policer, sending faster has got no more through.
func (t *throttle) review(f *Flow, now time.Duration) {
	switch {
	case !t.holds():
		if t.loss > overrunLoss && t.unqueued(f) {
			t.cut(f, now, t.passed)
		}
	case t.offered() > probeGain*t.best && t.passed < passedGain*t.best:
		t.cut(f, now, max(t.passed, 0.97*t.best))
	default:
		t.best = max(t.best, 0.95*t.passed) // one stretch may have been lucky
	}
}

// surged takes an alarm. Two with heavy loss, no queue and much the same rate are a policer's.
func (t *throttle) surged(f *Flow, now time.Duration) {
	same, heavy := max(t.passed, t.found) < 1.3*min(t.passed, t.found), t.loss > f.surge().base()+0.2
	if t.holds() || same && heavy && t.unqueued(f) {
		t.cut(f, now, t.passed)
	}
	t.found = t.passed
}

// unqueued goes by the least RTT ever, since a slow link's full queue can pass into the base.
func (t *throttle) unqueued(f *Flow) bool {
	m := &f.meter
	return m.smoothed < m.quickest()*5/4+segmentsTime(f, leastWindow, t.passed)
}

// cut leaves a policer to the window if that can follow it.
func (t *throttle) cut(f *Flow, now time.Duration, found float64) {
	if segmentsTime(f, fewSegments, found) > f.meter.base() {
		t.rate, t.found, t.best, t.cutAt = underLimit*found, found, found, now
	}
}

// grow is slowest near the policer's rate. Far beyond it, the policer has gone.
func (t *throttle) grow(f *Flow) {
	if !t.holds() {
		return
	}
	distance := max(t.offered()/t.found, t.found/t.offered())
	t.rate *= 1 + min(throttleGrowth*math.Pow(distance, 6), fastestGrowth)
	if segmentsTime(f, 2*fewSegments, t.rate) < f.meter.base() {
		t.rate = 0
	}
}

// pipe returns the bytes that go in a round trip.
func (t *throttle) pipe(f *Flow) float64 { return t.rate * f.meter.base().Seconds() }

// book pays for a sending, and returns the time of that flow's next. So the flows take turns.
func (t *throttle) book(now time.Duration, size int) time.Duration {
	t.booked = max(t.booked, now-paceSlack) + time.Duration(float64(size)/t.rate*float64(time.Second))
	return t.booked
}

// restrain also lets a silence be probed, for it is more likely the policer's doing than a break.
func (t *throttle) restrain(s *stance) {
	if t.holds() {
		s.rate = min(cmp.Or(s.rate, t.rate), t.rate)
		s.bunches, s.doubles, s.coasts, s.frail = singly, false, noCoasting, false
	}
}
