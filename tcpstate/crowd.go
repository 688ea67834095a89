package tcpstate

import (
	"math"
	"time"
)

// spells are the times between breaks of the path to one address.
type spells struct {
	bytes  int64   // delivered in this one
	usual  float32 // segments delivered in recent ones; zero before the first break
	broken bool
	grace  uint8 // breaks for which the path still counts as too wide for a crowd
}

// fairSpell is the fewest segments that make a restart worth its cost to a crowd.
const fairSpell = 128

// end counts a break once, however many busy flows meet it. One break alone says nothing of a crowd.
func (s *spells) end(segment int) {
	if s.broken {
		return
	}
	segments := min(1+float32(s.bytes)/float32(segment), 2*fairSpell)
	usual := max(segments, fairSpell)
	if s.usual > 0 {
		// Spells differ by orders of magnitude, and one long one must not hide a run of fruitless ones.
		usual = float32(math.Sqrt(float64(s.usual * segments)))
	}
	*s = spells{usual: usual, broken: true, grace: max(s.grace, 1) - 1}
}

// vouch notes a long spell with a wide pipe. Relays that share a channel allow none,
// so the breaks that follow are the link's own, however close they come.
func (s *spells) vouch(f *Flow) {
	const breaks = 8
	if f.dest.hops > 1 && s.bytes >= int64(fairSpell*f.maxSegment) && pipeSegments(f) >= narrowPipe {
		s.grace = breaks
	}
}

// busy reports whether the flow has more to deliver than a narrow path holds.
func (f *Flow) busy() bool { return f.kernel.seq.Sub(f.board.una) >= narrowPipe*f.maxSegment }

// crowd tells whether other flows share the channel. A flow alone on it meets
// nearly the same RTT each time, and their frames scatter it.
type crowd struct {
	// Of the recent RTTs, steady ones were close to the one before, or met the floor again.
	steady, all float64
	last, floor time.Duration
	samples     int // since the last break
}

// After a break Linux answers 16 segments singly (TCP_MAX_QUICKACKS), and two may have been on their way.
const quickAcks = 18

// sample takes the latest RTT, whose ACK covered so many bytes.
func (c *crowd) sample(f *Flow, acked int, jostled bool) {
	const few = 6 // samples
	rtt := f.meter.latest
	steady := (rtt-c.last).Abs() < rtt/16 || (rtt-c.floor).Abs() < rtt/64
	near := (rtt - c.last).Abs() < min(rtt, c.last)/2
	c.last, c.floor = rtt, f.meter.floor()
	c.samples++
	ownQueue := f.meter.busiest() >= narrowPipe*f.maxSegment && rtt > c.floor+f.meter.noise()
	switch delayed := delayedByOthers(f, rtt); {
	case ownQueue && !delayed && !jostled:
		// That says nothing of others. A short one contends with its own ACKs, and a long one steadies any RTT.
	case c.samples > quickAcks && f.board.sacked == 0 || acked > f.segment || delayed:
		c.count(1, steady)
	case c.samples > quickAcks/3 && c.all < few:
		// Each quick ACK contends with the flow's next segment, so it scatters with no crowd.
		// But a crowd scatters them further, and seldom leaves so many undelayed, which counts until more is known.
		c.count(0.5, near)
	}
}

// restarted takes the echo that ended a break. It counts for several RTTs, since none of the flow's own frames met it.
func (c *crowd) restarted(news echo) {
	const weight = 8
	if c.samples = 0; news != unclear {
		c.count(weight, news == alike)
	}
}

func (c *crowd) count(weight float64, steady bool) {
	const memory = 32 // samples
	c.all += weight * (1 - c.all/memory)
	if c.steady -= weight * c.steady / memory; steady {
		c.steady += weight
	}
}

// steadiness is the share of steady RTTs, and less while there are few.
func (c *crowd) steadiness() float64 {
	const doubt = 2 // samples
	return c.steady / (c.all + doubt)
}

// level is 0 while half the RTTs are steady, and rises to 1 when a quarter are, or nothing is known.
func (c *crowd) level() float64 { return min(1, max(0, 2-4*c.steadiness())) }

func (c *crowd) quiet() bool { return c.level() < 0.5 }

// absent reports whether there is so little sign of others that the flow may waste the channel.
func (c *crowd) absent() bool { return c.steadiness() >= 0.7 }

// likely reports whether there is a crowd, or too little is known. A flow that left the cruise then would take no more samples.
func (c *crowd) likely() bool {
	const enough = 3 // samples
	return c.all < enough || !c.quiet()
}

// crowdWindow is enough to have a frame ready at each turn on the channel. More would wait at a relay, whose
// next break wastes every hop that they have made. What waits for a neighbour has cost nothing yet.
func crowdWindow(f *Flow) int {
	const direct = 12 // segments
	segments := leastWindow
	if f.dest.hops == 1 {
		segments = direct
	}
	// A route that lasts has little to lose, and its scatter may be only the link's jitter.
	spell := int(min(f.dest.spells.bytes, maxCruise) / int64(f.maxSegment))
	return max(segments, segments*spell/fairSpell) * f.maxSegment
}

// suffers reports whether a busy flow gets little through between break after break.
func (c *crowd) suffers(f *Flow) bool {
	s := &f.dest.spells
	return f.busy() && s.grace == 0 && s.usual > 0 && s.usual < fairSpell
}

// probeInterval returns the least time between a busy flow's probes. Where it gets little through
// between break after break, its probes and restarts break the crowd's links, so it backs off as TCP would.
func (c *crowd) probeInterval(f *Flow, now time.Duration) time.Duration {
	const first, longestFirst, mostHops = 400 * time.Millisecond, 4 * time.Second, 4
	if !c.suffers(f) {
		return 0
	}
	level := c.level()
	shortfall := level * fairSpell / float64(f.dest.spells.usual)
	backoff := level * level * float64(max(first, now-f.partition.since))
	rest := min(float64(f.meter.smoothed)*(shortfall*shortfall-1), float64(longestFirst))
	// Each hop is one more link to break, and leaves less for a restart to win.
	cost := level * float64(min(f.dest.hops, mostHops))
	return time.Duration(min(max(backoff, rest), cost*cost*float64(time.Second)))
}
