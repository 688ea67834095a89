package tcpstate

import "math"

// pairs tells a policer or a short queue from a lossy link, even when other
// flows keep it full, so that slowing down alone would show nothing. A segment
// that gets through takes the last room there, and one sent right behind it is
// lost more often than others are. A link's own loss makes no such difference.
//
// It is a sequential probability ratio test, which starts again after each finding.
type pairs struct {
	leaders ratio // recent ones
	run     ratio // leaders since the last finding
	score   float32
	// opens counts findings of open in a row. A finding of full sets it below zero.
	opens int8
}

type pairFinding uint8

const (
	undecided pairFinding = iota
	full                  // followers fare worse
	open                  // they do not
)

const (
	pairExcess = 0.35 // the test looks for this share of the surviving followers being lost too
	// Log-likelihood ratios.
	fullScore, openScore = 6, -4
	leaderMemory         = 256
	// Above pairLoss, one segment in pairEvery is sent as a follower on purpose.
	pairLoss  = 0.04
	pairEvery = 4
)

// settled returns any finding, with the leaders that were sent meanwhile.
func (p *pairs) settled(o outcome, lastLost bool) (found pairFinding, leaders ratio) {
	switch {
	case o.doubled:
	case !o.follows:
		p.run.add(o.lost)
		if p.leaders.add(o.lost); p.leaders.all >= leaderMemory {
			p.leaders = ratio{p.leaders.lost / 2, p.leaders.all / 2}
		}
	case lastLost:
	case o.lost:
		usual := min(0.9, p.leaders.value()+0.5/math.Sqrt(float64(p.leaders.all)+1))
		p.score += float32(math.Log(1 + pairExcess*(1-usual)/usual))
	default:
		p.score += float32(math.Log(1 - pairExcess))
	}
	switch {
	case float64(p.score) >= fullScore+math.Log1p(float64(max(p.opens, 0))): // or a long flow would meet false ones
		found, p.opens = full, -2
	case p.score <= openScore:
		found, p.opens = open, min(p.opens, 100)+1
	default:
		return undecided, ratio{}
	}
	leaders, p.run, p.score = p.run, ratio{}, 0
	return found, leaders
}
