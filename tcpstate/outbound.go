package tcpstate

import (
	"slices"
	"time"

	"atcp/internal/packet"
	"atcp/internal/seq"
)

// kernelSent takes a segment of an open connection from the kernel.
func (f *Flow) kernelSent(now time.Duration, s *packet.Segment) {
	span := s.Span()
	informs := s.Ack() != f.kernel.ack || s.SACKCount() > 0
	f.kernel.template.Learn(s)
	if !s.Ack().Before(f.kernel.ack) {
		f.kernel.advertise(s.Ack(), int(s.Window())<<f.kernel.scale)
	}
	if f.gateway != nil {
		f.gateway.heard(now, s, f.peer.tsVal)
	}
	f.peer.seq = seq.Max(f.peer.seq, s.Ack())
	f.ecn.Sent(s)
	f.watchClock(now, s)
	if now >= f.partition.answerFrom {
		f.partition.noRoute = false // the kernel has found one that the lookup did not
	}

	switch {
	case span.Len() == 0 && !span.Start.Before(f.veil.ack):
		f.forwardAck(now, s)
	case !span.End.After(f.veil.ack) && (f.state == Disconnected || span.Len() > 1):
		f.kernelAsked(now, s)
	case !span.End.After(f.veil.ack): // a window probe or a keepalive, for the peer to answer
		f.forward(now, s, false)
		f.tail.asked(now, f)
		f.partition.frozen = f.partition.frozen && f.board.una != f.kernel.seq
	case !f.mayMirror(span.Start.Add(len(s.Payload()))):
		f.out.ToWire(s.Packet)
		f.Release(now, NoRoom)
	default:
		sentBefore := f.totals.SentBytes
		if f.takeData(now, s) {
			break
		}
		f.ecn.Held(s)
		f.proceed(now)
		// The data waits, but the other direction must not.
		if informs && f.end == "" && (f.totals.SentBytes == sentBefore || s.SACKCount() > 0) {
			s.StripData()
			f.forwardAck(now, s)
		}
		return
	}
	f.proceed(now)
}

// takeData mirrors a segment and reports whether it has also gone out as it is.
func (f *Flow) takeData(now time.Duration, s *packet.Segment) (forwarded bool) {
	span, payload := s.Span(), s.Payload()
	old := span.Start.Before(f.kernel.seq)
	lacking := f.lacking()
	filled := f.mirror.write(span.Start, payload)
	if filled && lacking {
		f.veil.lacked = seq.Max(f.veil.lacked, span.End)
	}
	f.kernel.seq = seq.Max(f.kernel.seq, span.End)
	f.kernel.finished = f.kernel.finished || s.Has(packet.FIN)
	if s.Has(packet.URG) {
		f.urgent, f.hasUrgent = span.Start.Add(int(s.Urgent())), true
	}
	if old {
		return f.kernelResent(now, s, filled)
	}
	f.noteTimestamp(s)
	f.kernelField = min(s.IP().ECN(), packet.ECT0) // a mark belongs to one segment
	f.learnSegmentSize(now, s)
	// Whole segments that fill the window again leave an earlier one's odd end waiting for more.
	again := f.clipped && span.Len()%f.segment == 0 && f.veil.edges[0].Sub(span.End) < f.segment
	f.clipped = f.stance.window != unlimited && !f.kernel.finished && (again || slices.Contains(f.veil.edges[:], span.End))
	if span.Start != f.board.next || !f.mayForward(now, s) {
		return false
	}
	f.forward(now, s, true)
	f.sentNew(now, span, f.segment, s.IP().ECN())
	return true
}

// kernelResent decides on one of the kernel's retransmissions.
func (f *Flow) kernelResent(now time.Duration, s *packet.Segment, filledGap bool) (forwarded bool) {
	span := s.Span()
	// The kernel may join a lost segment with bytes that are still in the backlog.
	if f.state != Disconnected && (filledGap && !span.End.After(f.board.next) || f.exposure() == delegated && span.Start.Before(f.board.next)) {
		return f.forwardRepair(now, s)
	}
	if filledGap { // but it could not go out just now
		for i := f.board.find(span.Start); i < f.board.end() && f.board.at(i).Start.Before(span.End); i++ {
			if f.board.at(i).fate == lost {
				f.board.lose(i)
			}
		}
		return false
	}
	if f.swallow(s) {
		f.Release(now, Bypassed)
		return false
	}
	switch {
	case f.state == Disconnected:
		f.partition.frozen = f.partition.frozen || f.veil.swallowed.timedOut && !f.partition.expired
		f.kernelAsked(now, s)
	case !f.board.outstanding() && f.backlog() > 0 && !f.peer.edge().After(f.board.next):
		f.probePath(now) // the peer took its window back, and this is the kernel's probe
	case f.meter.sampled || !f.board.outstanding():
	case f.tail.unanswered == 0 && (!f.sack || f.board.flight <= 2*f.segment):
		f.overdue(now) // the shim's first timer is a guess; never be slower than the kernel's
	case f.sack:
		f.tail.fruitless = max(f.tail.fruitless, 1)
		f.probePath(now) // more data would only lengthen a slow link's queue, and the answer will show any loss
	}
	return false
}

// forwardRepair lets the kernel repair, unless the segment may yet arrive.
func (f *Flow) forwardRepair(now time.Duration, s *packet.Segment) (forwarded bool) {
	span := s.Span()
	blind := f.tail.givenUp || !f.sack // the shim knows no better than the kernel
	forwarded = blind
	f.noteTimestamp(s) // its cut is meant, and must not be undone
	for i := f.board.find(span.Start); i < f.board.end() && f.board.at(i).Start.Before(span.End); i++ {
		r := f.board.at(i)
		switch partial := r.Start.Before(span.Start) || r.End.After(span.End); {
		case r.fate == delivered || r.fate == inFlight && now-r.sentAt <= f.meter.smoothed:
			r.requested = true
		case partial && !blind && f.mirror.has(r.Range):
			// The backlog joined the kernel's segments. A piece alone would pass for the whole, and then for a new loss.
			f.resend(now, i)
			f.tail.sent(now, f)
		default:
			if f.tail.givenUp && r.Len() > span.Len() { // the kernel is probing for the path's MTU
				f.segment = max(span.Len(), leastSegment)
			}
			f.board.sent(now, i, false)
			forwarded = true
		}
	}
	if forwarded {
		f.totals.SentBytes += int64(seq.Min(span.End, f.board.next).Sub(span.Start))
		if span.End.After(f.board.next) {
			f.sentNew(now, seq.Range{Start: f.board.next, End: span.End}, f.segment, packet.NotECT)
		}
		f.forward(now, s, false)
		f.tail.sent(now, f)
	}
	return forwarded
}

// ackSeq returns the sequence number for a bare acknowledgement. The kernel's may lie in the backlog,
// which the peer has not seen. Under a zero window it is an old one, and the peer would ignore it.
func (f *Flow) ackSeq() seq.Num {
	return seq.Min(f.board.next, seq.Max(f.board.highest, f.peer.edge()))
}

func (f *Flow) forwardAck(now time.Duration, s *packet.Segment) {
	s.SetSeq(f.ackSeq())
	f.forward(now, s, false)
}

func (f *Flow) forward(now time.Duration, s *packet.Segment, newData bool) {
	f.noteTimestamp(s)
	flags, field := f.stamp(s.Flags(), s.IP().ECN(), newData)
	s.SetFlags(flags)
	if newData && field != s.IP().ECN() {
		s.IP().SetECN(field)
	}
	f.toWire(now, s.Packet)
}

// noteTimestamp keeps the value for the shim's own segments. It is never taken
// from a swallowed retransmission: an older echo is what lets the kernel undo.
func (f *Flow) noteTimestamp(s *packet.Segment) {
	if s.HasTimestamps() {
		f.kernel.tsVal = seq.Max(f.kernel.tsVal, s.TSVal())
	}
}

// learnSegmentSize follows the kernel, which knows the route's MTU.
func (f *Flow) learnSegmentSize(now time.Duration, s *packet.Segment) {
	size := max(f.segment, len(s.Payload()), leastSegment)
	if s.SegmentSize > 0 {
		size = s.SegmentSize
	}
	size = min(size, f.maxSegment)
	if size >= 2*f.segment {
		f.meter.forgetPath()
		f.inherit(now)
	}
	f.segment = size
}
