package tcpstate

import "time"

// verdict is the likely cause of a run of losses.
type verdict uint8

const (
	noVerdict  verdict = iota
	queueLoss          // the queue was as full as it gets
	randomLoss         // the queue had room
)

// classifier tells loss on the link from loss in a queue. A full queue drops
// only when its delay is at its peak; a link drops whatever the delay is. So
// one loss well below the peak says much, and one at the peak says little.
type classifier struct {
	// lossy says that the path loses packets that no queue explains.
	lossy    bool
	detector *surge // nil until it is needed, to keep idle flows small

	before     time.Duration // RTT of the last delivered segment
	pending    bool          // a run of losses awaits the next delivery
	suspicions int           // random verdicts since the last queue episode
	// episodes counts bouts of queue loss, with a clean round before each, since the last random verdict.
	episodes    int
	lastQueueAt int // round
	rounds      int // since the last random verdict
	packets     int // likewise
	gap         int // smoothed packets between random verdicts
}

const (
	// Congestion is proven by this many episodes, or by one after this many clean packets.
	provenEpisodes = 3
	provenPackets  = 1000
	// lossyRounds outlasts the adaptive controller's climb, during which every loss is at the peak.
	lossyRounds = 48
	maxGap      = 2000
)

// congested reports whether the losses so far are known to be congestion.
func (c *classifier) congested() bool {
	return !c.lossy && (c.episodes >= provenEpisodes || c.episodes > 0 && c.packets >= provenPackets)
}

func (c *classifier) surge() *surge {
	if c.detector == nil {
		c.detector = &surge{known: ratio{all: float32(min(c.packets, firstTrials))}}
	}
	return c.detector
}

// surged reports whether the outcome shows more loss than the link's own.
func (c *classifier) surged(o outcome, m *meter) bool {
	if c.detector == nil && !o.lost {
		return false
	}
	level := high
	if queue := c.before - m.base(); max(queue, m.smoothed-m.base()) <= m.noise() {
		level = empty
	} else if queue > m.noise() && queue < (m.peak()-m.base())/2 {
		level = roomy
	}
	return c.surge().settled(o, float32(m.busiest()/max(1, o.size)), level)
}

func (c *classifier) settled(o outcome, m *meter) verdict {
	c.packets++
	if o.lost {
		c.pending = true
		return noVerdict
	}
	before := c.before
	if c.before = o.rtt; o.rtt == 0 {
		c.before = m.latest
	}
	if !c.pending {
		return noVerdict
	}
	c.pending = false
	floor := m.floor()
	if queue := max(before, c.before) - floor; queue > m.noise() && queue > (m.peak()-floor)*3/4 {
		if c.episodes == 0 || m.rounds > c.lastQueueAt+1 {
			c.episodes++
		}
		c.lastQueueAt, c.suspicions = m.rounds, 0
		return queueLoss
	}
	// One odd loss does not overturn proven congestion.
	if c.suspicions++; c.congested() && c.suspicions < 2 {
		return noVerdict
	}
	if c.gap += (min(c.packets, maxGap) - c.gap) / 4; !c.lossy {
		c.gap = min(c.packets, maxGap)
	}
	c.lossy, c.episodes, c.rounds, c.packets = true, 0, 0, 0
	return randomLoss
}

func (c *classifier) roundEnded() {
	c.rounds++
	if c.rounds >= lossyRounds && (c.episodes >= provenEpisodes || c.packets >= 10*c.gap) {
		c.lossy = false
	}
}
