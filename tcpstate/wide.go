package tcpstate

import "slices"

// wideLink is what a flow knows of a link whose pipe holds many segments. It is zero on any other.
type wideLink struct {
	capacity  float64
	delivered float64 // the last round's rate
	// owned holds from a round at the capacity until a slower one in which a queue stands.
	owned bool
}

// widePipe, in segments, is where trains become common, and a round's deliveries give an exact rate.
const widePipe = 16

func (l wideLink) pipe(f *Flow) float64 { return l.capacity * f.meter.floor().Seconds() }

// survey measures a wideLink. Segments that were sent together give its capacity, but
// one delayed ACK or late wake-up makes any single train wrong several times over.
type survey struct {
	link wideLink

	open   throughput
	trains [31]float32 // a ring of their rates
	// count is of all trains, and reviewed of those before this round.
	count, reviewed int
}

// sample takes the step from one timed ACK to the next.
func (s *survey) sample(f *Flow, step throughput, together bool) {
	switch {
	case together && f.board.sacked == 0: // around a hole, Linux holds some ACKs back and hurries others
		s.open.add(step, s.open.bytes)
	case s.open.bytes > 0:
		s.trains[s.count%len(s.trains)], s.open = float32(s.open.rate()), throughput{}
		s.count++
	}
}

// review takes the end of a round.
func (s *survey) review(f *Flow) {
	m, l := &f.meter, &s.link
	rate := m.lastRate()
	l.capacity, l.delivered, s.reviewed = s.median(), rate, s.count
	switch {
	case l.pipe(f) < float64(widePipe*f.segment):
		*l = wideLink{}
	case rate >= fullShare*l.capacity:
		l.owned, l.capacity = true, max(l.capacity, rate)
	case m.last.least > m.base()+m.noise()/2:
		l.owned = false
	}
}

// median is of this round's trains, with earlier ones if those are few. It is zero at first.
func (s *survey) median() float64 {
	if s.count < leastSpacings {
		return 0
	}
	var all [len(s.trains)]float32
	recent := all[:min(max(s.count-s.reviewed, len(all)/2), len(all), s.count)]
	for i := range recent {
		recent[i] = s.trains[(s.count-1-i)%len(s.trains)]
	}
	slices.Sort(recent)
	return float64(recent[len(recent)/2])
}
