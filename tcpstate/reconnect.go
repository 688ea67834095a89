package tcpstate

import (
	"time"

	"atcp/internal/packet"
)

// answered reports whether s shows that the path is back. Just after the break, only a probe's answer does.
func (f *Flow) answered(now time.Duration, s *packet.Segment) bool {
	return !f.partition.noRoute && (now >= f.partition.answerFrom || reportsProbe(s) && f.policy.waiting(f, now).listens)
}

// outlived reports whether a segment has arrived that went after all the refused ones.
// The break was then shorter than the flight, and the rest of that is on its way.
func (f *Flow) outlived(now time.Duration, n *news) bool {
	return n.bytes > 0 && !n.ambiguous() && f.partition.afterRefused(n.newest.serial) && !f.partition.noRoute && f.policy.waiting(f, now).listens
}

func (f *Flow) leavePartition(now time.Duration, why Reason) {
	frozen := f.staysFrozen()
	f.enter(now, Normal, why)
	f.dest.spells.broken, f.dest.nextProbe = false, now
	f.partition = partition{endedAt: now, frozen: frozen}
}

// resume restarts on the peer's answer. If that is for a probe which followed all the data, no earlier
// copy is still on its way. The next RTT is then the new route's.
func (f *Flow) resume(now time.Duration, s *packet.Segment) {
	sentAt := max(f.board.lastSentAt(), f.partition.since)
	answerFrom, coasted := f.answeredBy(sentAt), sentAt > f.partition.since
	if !coasted && f.policy.waiting(f, now).listens && reportsProbe(s) && s.SACK(0).End == f.board.una {
		// One sample is a poor estimate, but better than a long one that was mostly queue.
		answerFrom, f.meter.afresh = now, f.meter.smoothed > max(4*f.meter.floor(), maxBackoff)
	}
	f.reconnect(now, reasonAnswered, answerFrom)
}

// answeredBy returns when the acknowledgements for all that went up to some time have come in.
func (f *Flow) answeredBy(sentAt time.Duration) time.Duration { return sentAt + f.meter.smoothed*3/2 }

// reconnect restarts on a route of which nothing is known, unless the break was too short to matter.
func (f *Flow) reconnect(now time.Duration, why Reason, answerFrom time.Duration) {
	length := now - f.partition.since
	bridges := f.policy.waiting(f, now).bridges
	// One round trip of its length is the answer's. A silence does not tell when it began.
	brief := bridges && f.reason != reasonSilence && length < f.meter.base()+min(f.meter.smoothed, 2*f.meter.base())
	if f.leavePartition(now, why); bridges && why == RouteRestored && length < f.meter.base() {
		f.tail.progressed(now, f)
		return
	}
	f.tail.at, f.tail.harmless = Never, 0
	f.dest.restart.join(f, now-length, now)
	f.partition.answerFrom, f.partition.brief = answerFrom, brief
	f.board.loseAll(func(r *record) bool { return r.fate == inFlight })
	f.policy.reconnected(f, now)
	f.meter.forgetPath()
	f.meter.variation = max(f.meter.variation, f.meter.smoothed/2)
	f.meter.last, f.meter.current = round{}, round{start: now, serial: f.board.serial}
}
