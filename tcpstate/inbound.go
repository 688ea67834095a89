package tcpstate

import (
	"time"

	"atcp/internal/packet"
	"atcp/internal/seq"
)

// acceptable applies the kernel's own tests (RFC 9293 section 3.10.7.4, RFC 5961 section
// 5.2, RFC 7323 section 5.3), so that a segment which it would reject changes nothing.
func (f *Flow) acceptable(s *packet.Segment) bool {
	span, lag, oldest := s.Span(), 0, f.kernel.ack
	if f.stamped && s.Stamp().Kind == packet.ReportStamp {
		oldest = oldest.Add(-int(f.kernel.widest)) // it is numbered as bytes that the peer knows to have arrived
	}
	if f.timestamps && s.HasTimestamps() {
		lag = f.peer.tsVal.Sub(s.TSVal())
	}
	// An overtaken segment has an old timestamp, but nothing beyond what overtook it.
	overtaken := lag < staleTicks && !s.Ack().After(f.board.una) && !span.End.After(f.peer.seq)
	return s.Has(packet.ACK) && !s.Has(packet.SYN) && !s.Signed &&
		!span.End.Before(oldest) && !span.Start.After(seq.Max(f.kernel.edge(), f.peer.seq)) &&
		s.Ack().Between(f.board.una.Add(-int(f.peer.widest)), f.board.next) && (lag <= 1 || overtaken)
}

// staleTicks is how far a timestamp may lag through reordering alone: two seconds of the fastest clock.
const staleTicks = 1 << 21

// peerSent takes an acceptable segment from the peer.
func (f *Flow) peerSent(now time.Duration, s *packet.Segment) {
	advanced := s.Ack().After(f.board.una)
	duplicate := s.Ack() == f.board.una && f.board.outstanding() && s.Span().Len() == 0 &&
		(s.SACKCount() > 0 || int(s.Window())<<f.peer.scale == f.peer.window)
	f.learnPeer(s, advanced)
	marked := f.ecn.Received(s)
	gap := f.gap(now)
	if f.tail.unanswered = 0; f.tail.fruitless > 0 {
		f.tail.gap = gapAnswered
	}
	if f.state == Disconnected && f.heldUp(now, s) {
		f.leavePartition(now, reasonAnswered, f.partition.endedAt) // as if there had been none
	} else if f.state == Disconnected && f.answered(now, s) {
		f.resume(now, s)
	}

	answersProbe := f.answersProbe(s)
	n := f.score(now, s, advanced, duplicate)
	if f.state == Disconnected && f.outlived(now, &n) {
		f.leavePartition(now, reasonAnswered, now)
	} else if gap > 0 {
		f.gapEnded(now, gap, answersProbe, &n)
	}
	f.host.reported = f.host.reported[:0]
	var timed, roundOver bool
	if n.bytes > 0 {
		timed, roundOver = f.measure(now, &n)
	}
	if answersProbe {
		f.board.caughtUp(s)
	}
	if advanced {
		f.veil.duplicates = 0
	} else if duplicate {
		f.veil.duplicates++
	}
	if f.state != Disconnected {
		f.settle(now)
		f.policy.acked(f, now, progress{
			bytes: n.bytes, advanced: advanced, duplicates: f.veil.duplicates, timed: timed, roundOver: roundOver, reordered: n.ambiguous(),
			newest: sent{n.newest.serial, n.newest.sentAt, n.newest.offset, n.newest.Start, n.newest.resent},
		})
		if marked && n.bytes > 0 { // an overtaken ACK may still echo a mark that has been answered
			f.policy.congestion(f, now, reasonECN)
		}
	}
	f.stance = f.policy.stance(f)
	f.transmit(now)
	f.present(now, s, duplicate)
	f.proceed(now)
}

func (f *Flow) learnPeer(s *packet.Segment, advanced bool) {
	span, window := s.Span(), int(s.Window())<<f.peer.scale
	f.dest.countHops(hopsOf(s))
	// An older, reordered segment must not take a window back.
	if advanced || s.Ack() == f.board.una && (window > f.peer.window || window == 0 || span.End.After(f.peer.seq)) {
		f.peer.advertise(s.Ack(), window)
	}
	// The kernel keeps no timestamp from beyond a hole (RFC 7323 section 4.3).
	if s.HasTimestamps() && !s.TSVal().Before(f.peer.tsVal) && !span.Start.After(f.peer.seq) {
		f.peer.tsVal, f.peer.tsEcr = s.TSVal(), s.TSEcr()
	}
	if !span.End.After(f.kernel.edge() + 1) {
		f.peer.seq = seq.Max(f.peer.seq, span.End)
		f.peer.finished = f.peer.finished || s.Has(packet.FIN)
	}
}

// score puts an acknowledgement on the scoreboard.
func (f *Flow) score(now time.Duration, s *packet.Segment, advanced, duplicate bool) (n news) {
	b := &f.board
	if advanced {
		if b.blind != nil {
			b.acknowledgeBlindly(now, s.Ack(), &f.meter, &n)
		} else {
			b.acknowledge(now, s.Ack(), &f.meter, &n)
		}
		f.mirror.trim(s.Ack())
		f.tail.established = true
		f.veil.lacked = seq.Max(f.veil.lacked, s.Ack())
		f.partition.frozen = f.partition.frozen && f.state == Disconnected
		f.hasUrgent = f.hasUrgent && f.urgent.After(s.Ack())
	}
	if advanced || !b.outstanding() {
		f.tail.progressed(now, f)
	}
	switch {
	case f.sack:
		n.byCopy = s.DSACK()
		for i := range s.SACKCount() {
			b.sack(now, s.SACK(i), &f.meter, &n)
		}
		for _, block := range f.host.reported {
			b.sack(now, block, &f.meter, &n)
		}
	case duplicate:
		b.guess(now, &f.meter, &n)
	}
	return n
}

// measure learns from delivered data, and reports whether that gave an RTT, and whether it ended a round.
func (f *Flow) measure(now time.Duration, n *news) (timed, roundOver bool) {
	m, r := &f.meter, &n.newest
	timed = !n.ambiguous() && (!n.guessed || n.credible(now, m)) && !r.probed && r.serial > f.board.newest && r.sentAt >= f.partition.endedAt &&
		(!r.resent || !f.outrun(now, r))
	if timed {
		// An earlier copy may have drawn the answer, so an answer that is too quick says nothing of the floor.
		rtt := now - r.sentAt
		typical := m.typical(r.Len(), f.segment) && (r.Len() >= f.segment || !f.stance.tries)
		m.sample(now, rtt, f.company(r, rtt), typical && (!r.resent || rtt >= m.quickest()))
		m.answered(now, r.offset)
	}
	f.tail.measured(timed, r.probed)
	f.dest.tailsLost = f.dest.tailsLost || r.probed && !n.ambiguous()
	f.tail.progressed(now, f)
	f.board.learn(now, n, m, f.losses.lossy)
	m.current.delivered += n.bytes
	f.countDelivered(now, n.bytes)
	if f.board.newest <= m.current.serial {
		return timed, false
	}
	m.endRound(now, f.board.serial)
	f.dest.rate = max(f.dest.rate*0.99, m.lastRate())
	f.dest.rtt = m.smoothed
	f.share(now)
	f.dest.filled = f.dest.filled || m.last.limited || m.last.mean > m.base()*5/4
	f.board.forget()
	f.losses.roundEnded()
	return timed, true
}

// settle tells the classifier and the policy of every outcome known by now.
func (f *Flow) settle(now time.Duration) {
	for {
		o, ok := f.board.settle(now, &f.meter, f.stance.patient)
		if !ok {
			return
		}
		if o.marked {
			f.ecn.Settled(!o.lost)
		}
		v := f.losses.settled(o, &f.meter)
		f.dest.lossy = f.dest.lossy || v == randomLoss
		f.policy.settled(f, now, o, v)
		if o.lost && !f.repairing() && f.board.at(o.index).requested && f.board.at(o.index).fate == lost {
			f.resend(now, o.index)
		}
	}
}
