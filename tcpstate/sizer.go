package tcpstate

import "math"

// sizer picks the segment size. Bit errors kill long packets more often than
// short ones, and other losses do not, so it sends both sizes for a while and
// compares. While short ones win, a few long ones keep the comparison going.
type sizer struct {
	long, short tally
	size        int // of short segments; zero if none are being sent
	proven      bool
	rest        int // outcomes until the next trial
}

type tally struct{ sent, lost, bytes float64 }

const (
	trialSegments = 200
	trialRest     = 20000
	sizerMemory   = 2000
	// leastGain is the rise in goodput that is worth the extra packets.
	leastGain = 1.03
)

func (t *tally) add(o outcome) {
	if t.sent >= sizerMemory {
		*t = tally{t.sent / 2, t.lost / 2, t.bytes / 2}
	}
	t.sent++
	t.bytes += float64(o.size)
	if o.lost {
		t.lost++
	}
}

func (t *tally) survival() float64 { return (t.sent - t.lost + 1) / (t.sent + 1) }

// next returns the size of the next new segment, or zero for the kernel's.
func (s *sizer) next(f *Flow) int {
	period := int64(2)
	if s.proven {
		period = 32
	}
	if s.size != 0 && f.board.end()%period == 0 {
		return f.segment
	}
	return s.size
}

func (s *sizer) settled(o outcome, f *Flow) {
	switch {
	case o.doubled || !f.losses.lossy && s.long.sent > trialSegments:
		return
	case o.size >= f.segment:
		s.long.add(o)
	case s.size != 0:
		s.short.add(o)
	}
	if s.size == 0 {
		// Try only if the loss, were it all from bit errors, would make it worth while.
		if s.rest = max(0, s.rest-1); s.rest == 0 && o.lost && s.long.lost >= 4 {
			if _, gain := bestSize(f, -math.Log(s.long.survival())/float64(f.segment)); gain > leastGain {
				s.size, s.short = max(f.segment/3, leastSegment), tally{}
			}
		}
		return
	}
	if s.short.sent >= 16 {
		s.compare(f)
	}
}

func (s *sizer) compare(f *Flow) {
	long, short := &s.long, &s.short
	pooled := (long.lost + short.lost + 1) / (long.sent + short.sent + 2)
	z := (short.survival() - long.survival()) / math.Sqrt(pooled*(1-pooled)*(1/long.sent+1/short.sent))
	size, gain := 0, 1.0
	if z > 1 {
		size, gain = bestSize(f, math.Log(short.survival()/long.survival())/(long.bytes/long.sent-short.bytes/short.sent))
	}
	switch {
	case gain > leastGain && (s.proven || z > 2.5):
		s.size, s.proven = size, true
	case s.proven && short.sent < trialSegments:
		s.proven = false
	case short.sent >= trialSegments:
		s.size, s.proven, s.rest = 0, false, trialRest
	}
}

// bestSize maximises size/(size+overhead) * exp(-hazard*size), for a hazard per
// byte. The overhead counts an ACK too, which on a radio uses the same channel.
func bestSize(f *Flow, hazard float64) (size int, gain float64) {
	if !(hazard > 0) {
		return f.segment, 1
	}
	overhead, full := float64(2*f.kernel.template.Overhead(f.timestamps)), float64(f.segment)
	best := (math.Sqrt(overhead*overhead+4*overhead/hazard) - overhead) / 2
	best = min(max(best, full/4), full)
	goodput := func(size float64) float64 { return size / (size + overhead) * math.Exp(-hazard*size) }
	return int(best), goodput(best) / goodput(full)
}
