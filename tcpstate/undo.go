package tcpstate

import (
	"time"

	"atcp/internal/packet"
	"atcp/internal/seq"
)

// swallowed remembers the kernel's retransmissions that the shim kept from the
// wire. Left at that, each would cost the kernel part of its window, so the
// shim later shows it that they were needless.
type swallowed struct {
	// The first one of the head: a timeout.
	timeoutEnd seq.Num
	timeoutTS  seq.Num
	timedOut   bool
	// One of the tail: a tail-loss probe.
	probed   bool
	probeEnd seq.Num
	// How many answered SACK blocks, and the acknowledgement that the kernel had at the first.
	hasty   int32
	hastyAt seq.Num
	// How often in a row it resent one segment that is not the head.
	stuck   uint8
	stuckAt seq.Num
}

func (w *swallowed) pending() bool { return w.timedOut || w.probed }

// swallow notes a retransmission. It reports whether the kernel must be getting
// acknowledgements that the shim does not see.
func (f *Flow) swallow(s *packet.Segment) (bypassed bool) {
	v, w, span := &f.veil, &f.veil.swallowed, s.Span()
	if span.End == f.kernel.seq {
		w.probed, w.probeEnd = true, span.End
	}
	if v.lag != nil {
		if w.hasty == 0 {
			w.hastyAt = v.ack
		}
		w.hasty += int32(max(1, (len(s.Payload())+f.segment-1)/f.segment))
	}
	if span.Start.After(v.ack) {
		if span.Start != w.stuckAt || v.exposure != hidden {
			w.stuckAt, w.stuck = span.Start, 0
		}
		w.stuck++
		return w.stuck > 3
	}
	if !w.timedOut && span.End.After(v.ack) {
		w.timedOut, w.timeoutEnd = true, span.End
		if s.HasTimestamps() {
			w.timeoutTS = s.TSVal()
		}
	}
	return false
}

// advance prepares the kernel for an acknowledgement of una, which the caller
// sends next. It reports whether that one must echo peer.tsEcr.
func (f *Flow) advance(now time.Duration) (echo bool) {
	v, w, una := &f.veil, &f.veil.swallowed, f.board.una
	if v.ack == una {
		return false
	}
	f.renewLeastRTT(now)
	v.ack, v.nudge, v.shut, w.stuck = una, 0, false, 0
	if echo = w.timedOut && f.timestamps; echo {
		// An echo from before the retransmission undoes the timeout (RFC 3522).
		f.peer.tsEcr = seq.Min(f.peer.tsEcr, w.timeoutTS-1)
	} else if w.timedOut && !f.sack && una.After(w.timeoutEnd) {
		// Without SACK, F-RTO (RFC 5682) needs two steps, and room for new data after the first.
		f.forge(w.timeoutEnd, seq.Min(f.peer.edge(), f.kernel.seq.Add(2*f.segment)), nil)
	}
	w.timedOut = false
	if w.probed && !una.Before(w.probeEnd) {
		// Two equal ACKs mean that both copies arrived (RFC 8985 section 7.4.2).
		w.probed = false
		for range 2 {
			f.forge(w.probeEnd, f.offer(), nil)
		}
	}
	return echo
}

// excuse reports one duplicate for each hasty retransmission, once the acknowledgement
// has moved. With all of them excused Linux undoes its recovery, and BBR forgets that it
// suspected a policer or a full pipe. The reports also count as deliveries, which pays back
// the pace that the copies used, and widen the allowance for reordering (RFC 8985 section 6.2).
func (f *Flow) excuse() {
	v, w := &f.veil, &f.veil.swallowed
	for ; w.hasty > 0 && v.ack != w.hastyAt; w.hasty-- {
		f.forge(v.ack, v.edge, []seq.Range{{Start: v.ack - 1, End: v.ack}})
	}
}
