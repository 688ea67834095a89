package tcpstate

import "time"

// slack tells whether a download's sender can spare the segment of its congestion window that a kept ACK takes.
// It cannot if loss keeps that window small, which shows as frequent holes and a rate below the best.
type slack struct {
	none      bool
	repairs   uint32
	holeUntil uint64 // the count of bytes at which the last hole no longer counts
	// The present period, and the best one's bytes a second.
	since  time.Duration
	before uint64
	best   float64
}

const (
	// A loss in so many bytes still allows a window of which one segment is 2%.
	rareHoles   = 2 << 20
	slackPeriod = time.Second
	nearBest    = 0.95
)

func (s *slack) note(now time.Duration, a Arrivals) {
	if a.Repairs != s.repairs {
		s.repairs, s.holeUntil = a.Repairs, a.Bytes+rareHoles
	}
	if s.before == 0 {
		s.since, s.before = now, a.Bytes
	}
	if length := now - s.since; length >= slackPeriod {
		rate := float64(a.Bytes-s.before) / length.Seconds()
		s.none = a.Bytes < s.holeUntil && rate < nearBest*s.best
		s.since, s.before, s.best = now, a.Bytes, max(s.best, rate)
	}
}
