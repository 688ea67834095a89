package tcpstate

import "math"

// surge detects loss above the link's own, which is how a policer or a shallow
// queue shows. It is a CUSUM test against a base rate that is learned only just
// after the window fell, when the flow is not the cause.
//
// A run of losses counts once, so a link's bursts are no surge.
type surge struct {
	runs, trials float64 // decayed counts behind the base rate
	from         uint64  // earlier sendings belong to the old window
	learning     int     // trials since then
	inRun        bool

	score      float64
	up, down   float64 // its steps for a loss and for a delivery
	lost, sent int     // since the score left zero
	kept       float64 // at the last alarm: the share of the rate that got through
}

const (
	surgeExcess = 0.2 // the test looks for this share of the survivors being lost too
	surgeAlarm  = 8   // log-likelihood ratio
	learnTrials = 200
	surgeMemory = 1500
	priorTrials = 8
	priorLoss   = 0.1
	highestBase = 0.6
)

func (s *surge) base() float64 {
	return min(highestBase, max(0.005, (s.runs+priorLoss*priorTrials)/(s.trials+priorTrials)))
}

// restart follows a cut of the window, made after the given sending.
func (s *surge) restart(serial uint64) {
	s.from, s.learning, s.score, s.lost, s.sent = serial, 0, 0, 0, 0
	s.weigh()
}

func (s *surge) weigh() {
	// The benefit of the doubt: one standard error.
	base := s.base()
	base += math.Sqrt(base * (1 - base) / (s.trials + priorTrials))
	surged := base + surgeExcess*(1-base)
	s.up, s.down = math.Log(surged/base), math.Log((1-surged)/(1-base))
}

// settled reports whether the outcome raised the alarm.
func (s *surge) settled(o outcome) bool {
	if o.doubled {
		return false
	}
	trial := !s.inRun
	s.inRun = o.lost
	if o.serial <= s.from {
		return false
	}
	s.sent++
	if o.lost {
		s.lost++
	}
	if !trial {
		return false
	}
	if s.learning < learnTrials {
		s.learn(o.lost)
	}
	if s.score += s.down; o.lost {
		s.score += s.up - s.down
	}
	if s.score <= 0 {
		s.score, s.lost, s.sent = 0, 0, 0
	}
	if s.score < surgeAlarm {
		return false
	}
	s.kept = min(1, max(0.5, (1-float64(s.lost)/float64(s.sent))/(1-s.base())))
	return true
}

func (s *surge) learn(lost bool) {
	s.learning++
	if s.trials++; lost {
		s.runs++
	}
	if s.trials > surgeMemory {
		s.runs, s.trials = s.runs/2, s.trials/2
	}
	s.weigh()
}
