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
	// Rates of delivery: at the last surge or cut, and in the best stretch since the cut.
	found, best float64
	// cycle spans the stretches since the cut. One alone may have spent what the bucket had saved.
	cycle throughput
	cutAt time.Duration
	link  ratio // segments that were sent within the policer's rate
	over  ratio // and above it, since the cut
	// doubted says that the last cut was for the loss of those.
	doubted bool
	// proven says that sending faster has once cost losses. Until then the start may have been chance, or a fall in the link's rate.
	proven bool

	stretches stretches
}

const (
	// fewSegments a round trip are too few for a window to follow.
	fewSegments   = 8
	cycleSegments = 256
	// overrunLoss in one stretch is more than chance brings on a link that is worth using. A drought holds it to dryLoss.
	overrunLoss, dryLoss = 0.625, 0.45
	// throttleGrowth is for each segment delivered, near the policer's rate.
	throttleGrowth, fastestGrowth = 1.0 / 500, 1.0 / 32
	// A cut goes to underLimit of the policer's rate. Up to withinLimit, what is lost is the link's doing.
	underLimit, withinLimit = 0.96, 1.03
	// The policer is met again when offering probeGain times the best rate gets under passedGain times that through.
	probeGain, passedGain = 1.08, 1.05
)

func (t *throttle) holds() bool { return t.rate > 0 }

func (f *Flow) throttled() bool { return f.dest.losses != nil && f.dest.losses.throttle.holds() }

// offered returns the rate that the link would deliver if the policer dropped nothing.
func (t *throttle) offered() float64 {
	const prior = 16 // deliveries
	return t.rate * (1 - t.link.after(prior))
}

func (t *throttle) settled(f *Flow, now time.Duration, o outcome) {
	sentAt := cmp.Or(o.sentAt, now-f.meter.latest)
	switch {
	case !t.holds() || sentAt <= t.cutAt:
	case t.rate < withinLimit*t.found:
		t.link = t.link.atMost(firstTrials)
		t.link.add(o.lost)
	default:
		t.over.add(o.lost)
	}
	if !o.lost {
		t.stretches.delivered(sentAt, o.size)
		t.grow(f)
	} else if t.stretches.lost(sentAt, o.size, f.segment) {
		t.cycle.add(t.stretches.last.throughput, float64(cycleSegments*f.segment))
		t.review(f, now)
	}
}

// review takes a finished stretch. Behind a policer, sending faster has got no more through.
func (t *throttle) review(f *Flow, now time.Duration) {
	last, lossy := &t.stretches.last, t.link.lost >= 3 && t.link.value() > surgeExcess
	switch {
	case !t.holds():
		if (last.loss() > overrunLoss || last.dry && last.loss() > dryLoss) && t.unqueued(f) {
			t.cut(f, now, last.rate())
		}
	case lossy && t.doubted:
		*t = throttle{} // slowing down is no help
	case lossy:
		t.cut(f, now, t.cycle.rate())
		t.link, t.doubted = ratio{}, true
	case t.offered() > probeGain*t.best && last.rate() < passedGain*t.best && (t.proven || t.exceeded()):
		t.cut(f, now, t.revised())
		t.doubted, t.proven = false, true
	default:
		t.best = max(t.best, 0.95*last.rate()) // one stretch may have been lucky
	}
}

// exceeded reports whether sending above the policer's rate has lost more than the link's luck explains.
func (t *throttle) exceeded() bool {
	const deviations = 3
	expected := float64(t.over.all) * t.link.value()
	return float64(t.over.lost) > expected+deviations*math.Sqrt(expected)
}

// revised returns the policer's rate on meeting it again. A pause may have lowered the cycle's, so only loss within the rate lowers that much.
func (t *throttle) revised() float64 { return max(t.cycle.rate(), 0.97*t.found) }

// surged takes an alarm. Two with heavy loss, no queue and much the same rate are a policer's.
func (t *throttle) surged(f *Flow, now time.Duration) {
	last := &t.stretches.last
	if t.holds() {
		t.cut(f, now, t.revised())
		return
	}
	same, heavy := max(last.rate(), t.found) < 1.3*min(last.rate(), t.found), last.loss() > f.surge().base()+0.2
	if t.found = last.rate(); same && heavy && t.unqueued(f) {
		t.cut(f, now, t.found)
	}
}

// unqueued goes by the least RTT ever, since a slow link's full queue can pass into the base.
func (t *throttle) unqueued(f *Flow) bool {
	m := &f.meter
	return m.smoothed < m.quickest()*5/4+segmentsTime(f, leastWindow, t.stretches.last.rate())
}

// cut leaves a policer to the window if that can follow it.
func (t *throttle) cut(f *Flow, now time.Duration, found float64) {
	if t.cycle, t.over = (throughput{}), (ratio{}); segmentsTime(f, fewSegments, found) > f.meter.base() {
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
