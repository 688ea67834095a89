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
	lastQueueAt int32         // round
	rounds      int32         // since the last random verdict
	packets     int           // likewise
	gap         int           // smoothed packets between random verdicts
	overflow    time.Duration // the least RTT at which an episode began
}

const (
	// Congestion is proven by this many episodes after a third of these packets, or by one fewer after all.
	// One alone proves nothing, for a queue that has only grown is always at its peak.
	provenEpisodes = 3
	provenPackets  = 1000
	// lossyRounds outlasts the adaptive controller's climb, during which every loss is at the peak.
	lossyRounds = 48
	maxGap      = 2000
)

// congested reports whether the losses so far are known to be congestion.
func (c *classifier) congested() bool {
	return !c.lossy && (c.episodes >= provenEpisodes && c.packets >= provenPackets/3 || c.episodes >= provenEpisodes-1 && c.packets >= provenPackets)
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
	run, rtt := c.pending, max(before, c.before)
	burst := run > longestRun // which slows the flow, but proves nothing
	c.pending = 0
	if run > 1 && c.overstated(rtt, o.size, m) {
		m.lowerPeak(rtt)
	}
	if c.full(rtt, o.size, m) {
		if !burst && (c.episodes == 0 || int32(m.rounds) > c.lastQueueAt+1) {
			if c.episodes++; c.episodes == 1 || rtt < c.overflow {
				c.overflow = rtt
			}
		}
		c.lastQueueAt, c.suspicions = int32(m.rounds), 0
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

// wideAndClean reports whether many segments of this size are in flight, on a path with no random loss.
func (c *classifier) wideAndClean(size int, m *meter) bool {
	return !c.lossy && m.busiest() > 2*initialWindow*size
}

// overstated reports whether a bout of queue loss goes on well under the peak. When a link's rate falls, what it
// had queued takes far longer than anything will again, and that peak would make the queue's own drops look random.
func (c *classifier) overstated(rtt time.Duration, size int, m *meter) bool {
	queue, peak := rtt-m.floor(), m.peak()-m.floor()
	sameBout := c.lastQueueAt > 0 && int32(m.rounds) <= c.lastQueueAt+1
	return sameBout && c.wideAndClean(size, m) && queue > max(peak/4, m.noise()) && queue <= peak*3/4
}

// full reports whether a loss beside this RTT met a full queue.
func (c *classifier) full(rtt time.Duration, size int, m *meter) bool {
	floor := m.floor()
	high := (m.peak() - floor) * 3 / 4
	if c.congested() {
		// A fall in the link's rate leaves a peak that the queue will not reach again.
		high = min(high, (c.overflow-floor)*7/8)
	}
	if c.wideAndClean(size, m) {
		high = min(high, floor) // with two pipes in flight a cut costs nothing, whatever the cause
	}
	// Where single RTTs scatter widely, the higher of two often passes the highest mean.
	// The smoothed RTT then says more, if the window is large enough for it to keep up.
	const manySegments = 32
	scatter := m.jittery() && m.busiest() >= manySegments*size && m.smoothed-m.base() < (m.peak()-m.base())/2
	return rtt-floor > max(high, m.noise()) && !scatter
}

func (c *classifier) roundEnded() {
	c.rounds++
	if c.rounds >= lossyRounds && (c.episodes >= provenEpisodes || c.packets >= 10*c.gap) {
		c.lossy = false
	}
}
