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
	lossy   bool
	pending uint8 // losses in the run that awaits the next delivery
	watch   watch

	before     time.Duration // RTT of the last delivered segment
	suspicions int32         // random verdicts since the last queue episode
	// episodes counts bouts of queue loss, with a clean round before each, since the last random verdict.
	episodes    int32
	lastQueueAt int // round
	rounds      int // since the last random verdict
	packets     int // likewise
	gap         int // smoothed packets between random verdicts
}

const (
	// Congestion is proven by one episode after this many packets, or by this many after a third of them.
	provenEpisodes = 3
	provenPackets  = 1000
	// lossyRounds outlasts the adaptive controller's climb, during which every loss is at the peak.
	lossyRounds = 48
	maxGap      = 2000
)

// congested reports whether the losses so far are known to be congestion.
func (c *classifier) congested() bool {
	return !c.lossy && (c.episodes >= provenEpisodes && c.packets >= provenPackets/3 || c.episodes > 0 && c.packets >= provenPackets)
}

func (c *classifier) settled(o outcome, m *meter) verdict {
	c.packets++
	if o.lost {
		c.pending = min(c.pending, longestRun) + 1
		return noVerdict
	}
	before := c.before
	if c.before = o.rtt; o.rtt == 0 {
		c.before = m.latest
	}
	if c.pending == 0 {
		return noVerdict
	}
	burst := c.pending > longestRun // which slows the flow, but proves nothing
	c.pending = 0
	floor := m.floor()
	if queue := max(before, c.before) - floor; queue > m.noise() && queue > (m.peak()-floor)*3/4 {
		if !burst && (c.episodes == 0 || m.rounds > c.lastQueueAt+1) {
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
