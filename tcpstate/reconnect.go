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

// heldUp reports whether a silence ends with an answer to the front of the old flight. The path has then
// only held it up, as a slow half-duplex link or a radio's retries do, and the rest is on its way.
func (f *Flow) heldUp(now time.Duration, s *packet.Segment) bool {
	b := &f.board
	switch {
	case !f.sack || f.partition.reported || s.SACKCount() > 0 || f.answersProbe(s) || s.Ack() == b.next || !f.policy.waiting(f, now).listens:
		return false
	case !s.Ack().After(b.una):
		return !f.tail.established && s.Span().Len() > 0 // the peer's greeting was held up with the first flight
	}
	return b.at(b.find(s.Ack()-1)).sentAt < f.partition.since
}

// leavePartition ends it. The RTTs of what was sent before endedAt no longer count.
func (f *Flow) leavePartition(now time.Duration, why Reason, endedAt time.Duration) {
	frozen := f.staysFrozen()
	f.enter(now, Normal, why)
	f.dest.spells.broken, f.dest.nextProbe = false, now
	f.partition = partition{endedAt: endedAt, frozen: frozen}
}

// resume restarts on the peer's answer. If that is for a probe which followed all the data, no earlier
// copy is still on its way. The next RTT is then the new route's.
func (f *Flow) resume(now time.Duration, s *packet.Segment) {
	sentAt := max(f.board.lastSentAt(), f.partition.since)
	answerFrom, coasted := f.answeredBy(sentAt), sentAt > f.partition.since
	if e := &f.dest.echoes; e.probedAt > sentAt && reportsProbe(s) {
		e.heard(now-e.probedAt, hopsOf(s))
	}
	if !coasted && f.policy.waiting(f, now).listens && reportsProbe(s) && s.SACK(0).End == f.board.una {
		// One sample is a poor estimate, but better than a long one that was mostly queue.
		answerFrom, f.meter.afresh = now, f.meter.smoothed > max(4*f.meter.floor(), maxBackoff)
	}
	f.reconnect(now, reasonAnswered, answerFrom)
}

// outrun reports whether the answer to a restart's copy may be for an earlier sending that was still on its way.
// What coasted through a silence can wait for longer than any RTT, so an answer that comes very soon is suspect too.
func (f *Flow) outrun(now time.Duration, r *record) bool {
	p := &f.partition
	return now < p.answerFrom || p.answerFrom > p.endedAt && r.firstSentAt < p.endedAt && now-r.sentAt < f.meter.smoothed/2
}

// answeredBy returns when the acknowledgements for all that went up to some time have come in.
func (f *Flow) answeredBy(sentAt time.Duration) time.Duration {
	if !f.meter.sampled {
		return sentAt + f.timeout() // the handshake's RTT says little of a flight's
	}
	return sentAt + f.meter.smoothed*3/2
}

// reconnect restarts on a route of which nothing is known, unless the break was too short to matter.
func (f *Flow) reconnect(now time.Duration, why Reason, answerFrom time.Duration) {
	length := now - f.partition.since
	bridges := f.policy.waiting(f, now).bridges
	// One round trip of its length is the answer's. A silence does not tell when it began.
	brief := bridges && f.reason != reasonSilence && length < f.meter.base()+min(f.meter.smoothed, 2*f.meter.base())
	if f.leavePartition(now, why, now); bridges && why == RouteRestored && length < f.meter.base() {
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
