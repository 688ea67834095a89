package tcpstate

import "time"

// gapState is what is known of the path since data last arrived. Segments alone can all be
// lost on a path that is whole, so only a gap in which probes went unanswered is a break.
type gapState uint8

const (
	gapUnprobed gapState = iota
	gapProbed
	gapAnswered
)

const (
	gapUnit = 10 * time.Millisecond
	// longestHarmless bounds the wait for a gap's first probe, so that the end of a longer break is found as soon.
	longestHarmless = 2 * time.Second
)

// gapProbeAt returns when to probe a gap in the ACKs. Where a timeout takes seconds,
// a break can come and go within one, and only a probe finds its end in time.
func (f *Flow) gapProbeAt() time.Duration {
	b, m := &f.board, &f.meter
	if !f.stance.mindsGaps || m.smoothed < probeInterval || !f.sack || !m.sampled || f.tail.givenUp || b.sendings.Len() == 0 {
		return Never
	}
	interval, oldest := f.gapInterval(), b.at(b.sendings.At(0).index)
	if oldest == nil || f.timeout() < 2*interval {
		return Never
	}
	due := max(f.tail.quietSince, m.answerDue(oldest))
	return max(due+max(interval, time.Duration(f.tail.harmless)*gapUnit), f.dest.nextProbe)
}

// gapInterval outlasts two segments at the flow's rate, so a delayed ACK draws no probe.
func (f *Flow) gapInterval() time.Duration {
	return min(max(f.affordableInterval(max(f.meter.load, f.meter.drainRate)), probeInterval), slowestInterval)
}

func (f *Flow) probeGap(now time.Duration) {
	f.dest.nextProbe = now + f.gapInterval()
	f.tail.fruitless, f.tail.gap = max(f.tail.fruitless, 1), max(f.tail.gap, gapProbed)
	f.probePath(now)
}

// gap returns how long a connected flow has heard nothing, if it has probed meanwhile.
func (f *Flow) gap(now time.Duration) time.Duration {
	if f.state == Disconnected || f.tail.gap != gapProbed {
		return 0
	}
	return now - f.tail.quietSince
}

// gapEnded takes the first answer after a gap. If that outlasted any burst of loss and
// took the flight, it was a partition which ended before the timeouts could prove it.
func (f *Flow) gapEnded(now, gap time.Duration, answersProbe bool, n *news) {
	if n.bytes > 0 && n.newest.sentAt < now-gap && f.board.sacked == 0 {
		// Nothing was lost. The ACKs only come in bunches, as on a half-duplex link, and probes would add to them.
		f.tail.harmless = max(f.tail.harmless, uint8(min(gap*5/4, longestHarmless)/gapUnit))
	}
	if !f.stance.mindsGaps || gap <= silentTime+2*f.meter.base() || !f.repairing() || !f.busy() || f.board.flight <= n.bytes {
		return
	}
	if oldest := f.board.oldestInFlight(); oldest != nil && now < f.meter.answerDue(oldest)+silentTime/2 {
		return // the sender had paused behind a long queue, and the answers are only now due
	}
	if began := now - gap; answersProbe || n.bytes > 0 && n.newest.sentAt > began+f.meter.smoothed {
		f.enter(now, Disconnected, reasonSilence)
		f.partition.since = began
		f.reconnect(now, reasonAnswered, f.answeredBy(began))
	}
}
