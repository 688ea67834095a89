package ackfilter

import (
	"time"

	"atcp/packet"
	"atcp/seq"
	"atcp/tcpstate/internal/cc"
)

// undo remembers the kernel's retransmissions. Left at that, each would cost the kernel
// part of its window, so the shim later shows it that they were needless.
type undo struct {
	// The first one of the head: a timeout.
	timeoutEnd, timeoutTS seq.Num
	timedOut              bool
	// One of the tail: a tail-loss probe.
	probed   bool
	probeEnd seq.Num
	// outage says that what was sent up to outageEnd has waited through a partition.
	outage    bool
	outageEnd seq.Num
	// The present recovery began with the timestamp recoveryTS, and lasts until recover.
	recovering          bool
	recover, recoveryTS seq.Num
	// owed counts its retransmissions, which can be excused once the acknowledgement has left owedAt.
	owed   int32
	owedAt seq.Num
	// How often in a row it resent one segment that is not the head.
	stuck   uint8
	stuckAt seq.Num
}

// TimedOut reports whether the kernel's retransmission timer has fired since its acknowledgement last moved.
func (v *Filter) TimedOut() bool { return v.undo.timedOut }

// AssumeTimeout notes a timeout whose retransmission found no route.
func (v *Filter) AssumeTimeout() {
	if u := &v.undo; !u.timedOut && v.Ack != v.Kernel.Seq {
		u.timedOut, u.timeoutEnd, u.timeoutTS = true, seq.Min(v.Ack.Add(v.Segment), v.Kernel.Seq), v.Kernel.TSVal+1
	}
}

// Repaired notes a retransmission that went to the wire. Its cut stands, unless the shim takes charge before the next recovery.
func (v *Filter) Repaired(s *packet.Segment) {
	if u := &v.undo; !u.recover.Between(v.Ack+1, v.Kernel.Seq) {
		u.owed, u.recovering = 0, false
	}
	v.owe(s)
}

// Forgo lets the present recovery's cut stand.
func (v *Filter) Forgo() { v.undo.owed, v.undo.recovering = 0, false }

func (v *Filter) owe(s *packet.Segment) {
	u := &v.undo
	if !u.recovering {
		u.recovering, u.recover, u.recoveryTS = true, v.Kernel.Seq, v.Kernel.TSVal
	}
	if u.owed == 0 {
		u.owedAt = v.Ack
	}
	u.owed += int32(max(1, (len(s.Payload())+v.Segment-1)/max(v.Segment, 1)))
}

// Swallowed notes a retransmission that was kept from the wire. It reports whether
// the kernel must be getting acknowledgements that the shim does not see.
func (v *Filter) Swallowed(s *packet.Segment) (bypassed bool) {
	u, span := &v.undo, s.Span()
	if span.End == v.Kernel.Seq {
		u.probed, u.probeEnd = true, span.End
	}
	v.owe(s)
	u.recover = v.Kernel.Seq
	if span.Start.After(v.Ack) {
		if span.Start != u.stuckAt || v.exposure != hidden {
			u.stuckAt, u.stuck = span.Start, 0
		}
		u.stuck++
		return u.stuck > 3
	}
	u.stuck = 0 // it lacks the same ACK as the shim
	v.Timeout(s)
	return false
}

// Timeout notes a retransmission of the head as a timeout, if it is the first.
func (v *Filter) Timeout(s *packet.Segment) {
	if u, span := &v.undo, s.Span(); !u.timedOut && !span.Start.After(v.Ack) && span.End.After(v.Ack) {
		u.timedOut, u.timeoutEnd = true, span.End
		if s.HasTimestamps() {
			u.timeoutTS = s.TSVal()
		}
	}
}

// OutageOver keeps a partition out of the kernel's RTT. Linux times every segment that it has not
// resent, unless the same ACK covers one that it has (Karn's rule). So it gets one ACK for them all.
func (v *Filter) OutageOver() {
	v.undo.outage, v.undo.outageEnd = v.undo.timedOut, v.Kernel.Seq
}

// AwaitsOutage reports whether that ACK is still to come.
func (v *Filter) AwaitsOutage() bool {
	return v.undo.outage && v.Board.Una.Before(v.undo.outageEnd) && len(v.Mirror.Gaps) == 0
}

// advance prepares the kernel for an acknowledgement of all that has arrived, which the
// caller sends next. It reports whether that one must echo Peer.TSEcr.
func (v *Filter) advance(now time.Duration) (echo bool) {
	u, una := &v.undo, v.Board.Una
	if v.Ack == una {
		return false
	}
	// Only the kernel has the bytes of a gap, and only its recovery sends them.
	undoes := u.timedOut && !v.Delegated && (!u.outage || len(v.Mirror.Gaps) == 0)
	switch echo = v.Timestamps && (undoes || u.outage); {
	case undoes && v.Timestamps:
		// An echo from before the retransmission undoes the timeout (RFC 3522).
		v.Peer.TSEcr = seq.Min(v.Peer.TSEcr, u.timeoutTS-1)
		if u.outage && una.After(v.Ack+1) {
			v.forge(v.Ack+1, v.edge, nil) // an ACK for less than a segment gives no RTT
		}
	case undoes && !v.SACK && una.After(u.timeoutEnd) && !u.outage:
		// Without SACK, F-RTO (RFC 5682) needs two steps, and room for new data after the first.
		v.forge(u.timeoutEnd, seq.Min(v.Peer.Edge(), v.Kernel.Seq.Add(2*v.Segment)), nil)
	}
	if u.recovering && v.undoesRecovery() {
		// So does one for a fast recovery. A hole that the kernel cannot see may start the next at once.
		v.Peer.TSEcr, echo, u.owed = seq.Min(v.Peer.TSEcr, u.recoveryTS-1), true, 0
	}
	if u.outage {
		v.Peer.TSEcr = v.Clock.Echo(now - v.RTT.Smoothed)
	}
	v.Ack, v.nudge, v.shut = una, 0, false
	v.followRecovery()
	if u.probed && !una.Before(u.probeEnd) && !v.Delegated {
		// Two equal ACKs mean that both copies arrived (RFC 8985 section 7.4.2).
		for range 2 {
			v.forge(u.probeEnd, v.offer(), nil)
		}
	}
	u.timedOut, u.outage, u.stuck, u.probed = false, false, 0, u.probed && una.Before(u.probeEnd)
	return echo
}

// followRecovery notes the end of the kernel's recovery. After it an echo undoes nothing, and only excuses do.
func (v *Filter) followRecovery() {
	u := &v.undo
	u.recovering = u.recovering && u.recover.Between(v.Ack+1, v.Kernel.Seq)
}

// undoesRecovery reports whether echoes are to do so. BBR would take its RTT from them.
func (v *Filter) undoesRecovery() bool {
	return v.Backlog == cc.FullBacklog && !v.Delegated && v.Timestamps && !v.RateBased
}

// excuse reports one duplicate for each retransmission. With all of them excused Linux undoes its
// recovery, and BBR forgets that it suspected a policer. The reports also count as deliveries,
// which pays back the pace that the copies used.
func (v *Filter) excuse() {
	u := &v.undo
	switch {
	case v.Backlog != cc.FullBacklog || v.Delegated || !v.SACK:
		return
	case v.lag == nil && u.recovering:
		return // the holes that it has seen would start another
	}
	for ; u.owed > 0 && v.Ack != u.owedAt; u.owed-- {
		v.forge(v.Ack, v.edge, []seq.Range{{Start: v.Ack - 1, End: v.Ack}})
	}
}
