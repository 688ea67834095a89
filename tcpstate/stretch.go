package tcpstate

import "time"

// stretch runs from one lost sending to another. A policer's bucket
// is empty at both, so what got through between them gives its rate.
type stretch struct {
	throughput
	lost, run, longest float64 // bytes: in all, and in a row
	dry                bool    // a drought held its loss down
}

// loss returns the share that was lost, or zero if one burst took most of that.
func (s *stretch) loss() float64 {
	if s.lost == 0 || 2*s.longest > s.lost {
		return 0
	}
	return s.lost / (s.lost + s.bytes)
}

// stretches divides up the outcomes of all flows to one address.
type stretches struct {
	last, open stretch
	since      time.Duration // the open one's first loss
	// recent deliveries are kept because a loss is known later than they are, most of all another flow's.
	recent [2 * stretchSegments]delivery
	count  int
}

type delivery struct {
	sentAt time.Duration
	size   int
}

const stretchSegments = 8

func (s *stretches) delivered(sentAt time.Duration, size int) {
	s.open.bytes, s.open.run = s.open.bytes+float64(size), 0
	s.recent[s.count%len(s.recent)] = delivery{sentAt, size}
	s.count++
}

// lost reports whether the loss has ended a stretch.
func (s *stretches) lost(sentAt time.Duration, size, segment int) (ended bool) {
	open, later := &s.open, s.deliveredAfter(sentAt)
	open.lost, open.run = open.lost+float64(size), open.run+float64(size)
	open.longest = max(open.longest, open.run)
	if ended = s.since != 0; ended {
		if open.bytes-later < float64(stretchSegments*segment) || sentAt <= s.since {
			return false
		}
		s.last = *open
		s.last.throughput = throughput{open.bytes - later, (sentAt - s.since).Seconds()}
	}
	s.open, s.since = stretch{throughput: throughput{bytes: later}}, sentAt
	return ended
}

func (s *stretches) deliveredAfter(sentAt time.Duration) (bytes float64) {
	for _, d := range s.recent {
		if d.sentAt > sentAt {
			bytes += float64(d.size)
		}
	}
	return bytes
}
