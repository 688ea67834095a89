package tcpstate

import (
	"math"
	"time"
)

// surge detects loss above the link's own, which is how a policer or a shallow
// queue shows. It is a CUSUM test against a base rate.
//
// Loss that the flow causes must never pass into the base rate, or each rise
// would excuse the next. So the base falls freely, but rises only on trusted
// evidence: a queue with room, followers that fare well, or a deep cut that did not help.
//
// A run of losses counts once, so a link's bursts are no surge.
//
// The flows to one address share one, and are cut together (RFC 8699). Each alone
// would find that slowing down is no help, and take the others' drops for the link's.
type surge struct {
	known     ratio // behind the base rate
	block     ratio // trials not yet added to it
	period    ratio // trials since the last cut
	rising    ratio // segments since the score left zero
	recent    ratio // segments of about the last round
	overshoot ratio // segments that were in flight at the last cut
	slow      ratio // trials for creeping
	gross     ratio // segments of about the last two rounds, long runs and all
	swamped   bool
	widest    float32 // the largest window in use since the last cut, in segments
	// The first of a series of surges, by which to judge whether slowing down helps.
	series struct{ widest, loss float64 }

	heardAt time.Duration
	cuts    uint16 // that alarms have called for
	cutAt   time.Duration

	score    float64
	up, down float64 // its steps for a loss and for a delivery
	alarmed  bool    // ever
	filled   bool    // a flow has more in flight than the path holds
	pairs    pairs
	throttle throttle
	needless uint8 // droughts in a row
}

// watch is one flow's part in a surge.
type watch struct {
	from uint64 // earlier sendings belong to the old window
	cuts uint16 // that it has heard of
	run  uint8  // losses in a row
}

// alarm is a call to cut the window.
type alarm uint8

const (
	noAlarm  alarm = iota
	raised         // by this flow
	passedOn       // from another
)

// surge returns the destination's detector, which is made when it is first needed.
func (f *Flow) surge() *surge {
	if f.dest.losses == nil {
		f.dest.losses = &surge{known: ratio{all: float32(min(f.losses.packets, firstTrials))}}
	}
	return f.dest.losses
}

// surged reports whether the path is losing more than the link does by itself.
func (f *Flow) surged(now time.Duration, o outcome) alarm {
	m, w := &f.meter, &f.losses.watch
	if f.dest.losses == nil && !o.lost {
		return noAlarm
	}
	s := f.surge()
	if s.heardAt != 0 && now-s.heardAt > m.memory() {
		*s = surge{} // the path may be another by now
	}
	if now-s.heardAt > silentTime+m.smoothed+segmentsTime(f, narrowPipe, s.throttle.stretches.last.rate()) {
		s.throttle = throttle{} // a policer's own silences are shorter
	}
	s.heardAt = now
	s.throttle.settled(f, now, o)
	if w.cuts != s.cuts {
		if w.cuts = s.cuts; now-s.cutAt < 4*m.smoothed && m.limited() {
			w.from = f.board.serial
			s.overshoot.add(o.lost)
			return passedOn
		}
	}
	if o.serial > w.from {
		s.widest = max(s.widest, float32(f.usedWindow())/float32(max(f.segment, 1)))
	}
	level := high
	if queue := f.losses.before - m.base(); max(queue, m.smoothed-m.base()) <= m.noise() {
		level = empty
	} else if queue > m.noise() && queue < (m.peak()-m.base())/2 {
		level = roomy
	}
	if s.settled(w, o, float32(m.busiest()/max(1, o.size)), level) {
		return raised
	}
	return noAlarm
}

// noteFilled says whether congestion would now explain a surge, however little is known of the link.
func (s *surge) noteFilled(filled bool) {
	if s.filled != filled {
		s.filled = filled
		s.believe(s.known)
	}
}

// passOn has the other flows cut their windows with this one.
func (s *surge) passOn(now time.Duration, w *watch) {
	s.cuts++
	s.cutAt, w.cuts = now, s.cuts
}

type ratio struct{ lost, all float32 }

func (r *ratio) add(lost bool) {
	if r.all++; lost {
		r.lost++
	}
}

// atMost forgets all but so many trials.
func (r ratio) atMost(trials float32) ratio {
	keep := min(1, trials/max(r.all, 1))
	return ratio{r.lost * keep, r.all * keep}
}

func (r ratio) value() float64 { return float64(r.lost / max(r.all, 1)) }

// after returns the value as if so many trials had first gone well.
func (r ratio) after(successes float32) float64 { return ratio{r.lost, r.all + successes}.value() }

const (
	surgeExcess = 0.12 // the test looks for this share of the survivors being lost too
	surgeAlarm  = 6    // log-likelihood ratio
	firstTrials = 256  // are believed, until the first alarm
	blockTrials = 24
	fewTrials   = 64
	checkTrials = 96 // after a cut, are compared with the base
	// Whatever the base, losing this much of a round is congestion.
	hopelessLoss, hopelessTrials = 0.55, 32
	creepTrials                  = 256
	longestRun                   = 4 // more losses in a row are the link's burst, for a queue lets some through
	surgeMemory                  = 2000
	highestBase                  = 0.4
)

var priorLoss = ratio{0.5, 5}

func (s *surge) base() float64 {
	return min(highestBase, ratio{s.known.lost + priorLoss.lost, s.known.all + priorLoss.all}.value())
}

func (s *surge) doubt(trials float32) float64 {
	return math.Sqrt(s.base() * (1 - s.base()) / float64(trials))
}

// restart follows a cut of the window, made after the given sending.
func (s *surge) restart(w *watch, serial uint64) {
	s.block, s.period, s.rising, s.recent, s.overshoot = ratio{}, ratio{}, ratio{}, ratio{}, ratio{}
	s.score, s.widest, w.from = 0, 0, serial
}

// concede raises the base rate to the period's loss, and reports whether it did.
// Flows that share a policer each find that slowing down alone is no help, and
// would raise each other's base without end, so the pairs must agree.
func (s *surge) concede() bool {
	if s.pairs.opens < 0 || s.pairs.score > 0 {
		return false
	}
	s.believe(s.period)
	return true
}

// checking reports whether the first comparison since the last cut is still to come.
func (s *surge) checking() bool { return s.period.all < checkTrials/3 }

// calm reports whether the outcome of the given sending is free of any sign of congestion.
func (s *surge) calm(w *watch, serial uint64) bool { return serial > w.from && s.score < surgeAlarm/2 }

// believe replaces the base rate.
func (s *surge) believe(r ratio) {
	s.known = r
	trials := s.known.all + priorLoss.all
	base := max(0.005, s.base()+s.doubt(trials))
	if !s.filled && trials < fewTrials {
		// So few may have missed every loss of a bad link (the rule of three), and doubt does not show that.
		base = min(0.5, base+3/float64(trials)-3.0/fewTrials)
	}
	surged := base + surgeExcess*(1-base)
	s.up, s.down = math.Log(surged/base), math.Log((1-surged)/(1-base))
}

// fill is how much of the path's queue was in use.
type fill uint8

const (
	empty fill = iota // or there is none, as at a policer
	roomy
	high
)

// settled reports whether the outcome raised the alarm.
func (s *surge) settled(w *watch, o outcome, round float32, queue fill) bool {
	switch found, leaders := s.pairs.settled(o, w.run > 0); {
	case found == full && o.serial > w.from:
		// The base rate may have been learned from this congestion.
		known := s.known.atMost(firstTrials)
		s.believe(ratio{known.lost * 0.5, known.all * 0.75})
		s.block, s.alarmed = ratio{}, true
		return true
	case found == open && s.pairs.opens >= 0 && queue == empty && s.alarmed:
		s.block = ratio{s.block.lost + leaders.lost, s.block.all + leaders.all}
	}
	trial := w.run == 0
	if w.run = min(w.run, longestRun) + 1; !o.lost {
		w.run = 0
	}
	if s.swamping(o.lost, round) && o.serial > w.from {
		s.rising, s.alarmed = ratio{hopelessLoss, 1}, true
		return true
	}
	if w.run > longestRun && !s.swamped {
		return false
	}
	if o.serial <= w.from {
		s.overshoot.add(o.lost)
		return false
	}
	if s.recent.add(o.lost); s.recent.all >= max(hopelessTrials, round) {
		recent := s.recent
		if s.recent = (ratio{}); recent.value() > hopelessLoss {
			s.rising, s.alarmed = recent, true
			return true
		}
	}
	if o.doubled {
		return false
	}
	if s.rising.add(o.lost); !trial {
		return false
	}
	if s.up == 0 {
		s.believe(s.known)
	}
	s.period.add(o.lost)
	if queue == roomy || !s.alarmed && s.known.all < firstTrials {
		s.block.add(o.lost)
	}
	if s.score += s.down; o.lost {
		s.score += s.up - s.down
	}
	switch {
	case s.score >= surgeAlarm && s.score >= alarmScore(round) || s.creeping(o.lost, round):
		s.alarmed, s.slow = true, ratio{}
		if s.pairs.opens >= 2 {
			// Followers have fared no worse, so the link may have changed, and the next evidence must outweigh its past.
			s.believe(s.known.atMost(2 * blockTrials))
		}
		return true
	case s.score <= 0:
		s.score, s.rising = 0, ratio{}
	}
	s.learn()
	return false
}

// alarmScore rises with the segments in a round. Each is one more chance of a
// false alarm, which costs a round, while a true one still shows within that.
func alarmScore(round float32) float64 {
	return surgeAlarm + 2*math.Log(max(1, float64(round)/fewTrials))
}

// swamping finds that long runs have taken most of two rounds. They are then a
// queue's answer to the flow's own bursts, and count in full.
func (s *surge) swamping(lost bool, round float32) bool {
	if s.gross.add(lost); s.gross.all < max(4*hopelessTrials, 2*round) {
		return false
	}
	s.swamped, s.gross = s.gross.value() > hopelessLoss, ratio{}
	return s.swamped
}

// creeping finds an excess too small for the score to see.
func (s *surge) creeping(lost bool, round float32) bool {
	if s.slow.add(lost); s.slow.all < max(creepTrials, 2*round) {
		return false
	}
	slow := s.slow
	s.slow = ratio{}
	return slow.value() > s.base()+max(0.02, 2.5*math.Hypot(s.doubt(slow.all), s.doubt(s.known.all+priorLoss.all)))
}

func (s *surge) learn() {
	if s.block.all >= blockTrials {
		s.believe(ratio{s.known.lost + s.block.lost, s.known.all + s.block.all}.atMost(surgeMemory))
		s.block = ratio{}
	}
	if n := s.period.all; (n == checkTrials/3 || n == checkTrials || n == 3*checkTrials) && s.period.value() < s.base()-2*s.doubt(n) {
		s.believe(s.period)
	}
}
