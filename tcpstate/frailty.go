package tcpstate

import "time"

// frailty keeps the window small for a while after a break on a narrow path.
//
// Hops that share one channel hold only a few segments. More only collide, and
// a link whose retries run out is taken for broken, so the flow may have made
// the break itself. A queue of a few segments, harmless elsewhere, is too much here.
type frailty struct {
	until  time.Duration
	window int // zero when it does not apply
	// queued says that more than the least window has lately only made a queue. A break then holds it there until leastTill.
	queued    bool
	leastTill time.Duration
}

const (
	frailTime = time.Minute
	leastTime = 10 * time.Second
	// A narrow path holds fewer than so many segments with no queue.
	narrowPipe = 4
)

// spells are the times between breaks of the path to one address.
type spells struct {
	bytes  int64   // delivered in this one
	usual  float32 // segments delivered in recent ones; zero before the first break
	broken bool
}

// fairSpell is the fewest segments that make a restart worth its cost to the neighbours.
const fairSpell = 48

// end counts a break once, however many busy flows meet it. One break alone says nothing of a crowd.
func (s *spells) end(segment int) {
	switch segments := min(1+float32(s.bytes)/float32(segment), 4*fairSpell); {
	case s.broken:
	case s.usual == 0:
		*s = spells{usual: max(segments, fairSpell), broken: true}
	default:
		*s = spells{usual: (s.usual + segments) / 2, broken: true}
	}
}

// busy reports whether the flow has more to deliver than a narrow path holds.
func (f *Flow) busy() bool { return f.kernel.seq.Sub(f.board.una) >= narrowPipe*f.maxSegment }

// crowdedInterval returns the least time between a busy flow's probes. One that gets little
// through between break after break is on a crowded channel, where its probes break others' links.
func crowdedInterval(f *Flow) time.Duration {
	const longest = 4 * time.Second
	if !f.busy() || f.dest.spells.usual == 0 {
		return 0
	}
	shortfall := float64(fairSpell / f.dest.spells.usual)
	return min(time.Duration(float64(f.meter.smoothed)*(shortfall*shortfall-1)), longest)
}

// pipeSegments returns what the path holds of the flow at its least RTT.
func pipeSegments(f *Flow) float64 {
	return f.meter.load * f.meter.floor().Seconds() / float64(f.maxSegment)
}

// smothering reports whether so much is in flight on a narrow path that it may keep the ACKs from coming back.
func smothering(f *Flow) bool {
	return f.board.flight >= 2*narrowPipe*f.maxSegment && (!f.meter.sampled || pipeSegments(f) < narrowPipe)
}

// delayedByOthers reports whether the last round took far longer than the flow's own segments could
// make it, even one after another. The path then only looks narrow, and a small window would starve.
func delayedByOthers(f *Flow) bool {
	m := &f.meter
	segments := max(leastWindow, float64(m.busiest())/float64(f.maxSegment))
	return float64(m.last.least) > 1.5*segments*float64(m.floor())
}

func (r *frailty) broke(f *Flow, now time.Duration) {
	// With long round trips, a wide path may not have had the time to show itself.
	if r.holds() && r.queued && f.meter.smoothed < leastTime/16 {
		r.leastTill = now + leastTime
	}
	r.until, r.window, r.queued = now+frailTime, leastWindow*f.maxSegment, false
}

func (r *frailty) holds() bool { return r.window > 0 }

// review allows two pipes. On a path with room that doubles the window each round, until the path is no longer narrow.
func (r *frailty) review(f *Flow, now time.Duration, c *cruise) {
	if delayedByOthers(f) {
		r.until = 0
	}
	if r.window = 0; now >= r.until || c.contest.on {
		return
	}
	if pipe := pipeSegments(f); pipe < narrowPipe {
		r.queued = r.queued || f.meter.limited() && float64(f.meter.busiest()) > 1.5*pipe*float64(f.maxSegment)
		if r.window = leastWindow * f.maxSegment; now >= r.leastTill {
			r.window = max(leastWindow, int(2*pipe+0.5)) * f.maxSegment
		}
		c.window = min(c.window, float64(r.window+f.maxSegment))
	}
}

// restrain leaves the timing to the ACKs.
func (r *frailty) restrain(s *stance) {
	if r.holds() {
		s.window, s.frail = min(s.window, r.window), true
		s.rate, s.pairs, s.coasts = 0, false, false
	}
}
