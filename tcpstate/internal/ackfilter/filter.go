// Package ackfilter decides what the kernel is shown of the peer's acknowledgements.
//
// It hides losses that the shim repairs, bounds the backlog by the window that it offers, freezes
// the sender, and undoes what the kernel's own timers cost. All that it knows of the kernel's
// algorithms is here. It never acknowledges a byte, or reports a block, that the peer has not.
package ackfilter

import (
	"time"

	"atcp/packet"
	"atcp/seq"
	"atcp/tcpstate/internal/cc"
	"atcp/tcpstate/internal/recovery"
	"atcp/tcpstate/internal/tcb"
)

// Kernel takes the filter's packets. They hold only until the call returns.
type Kernel interface {
	// Pass takes a segment of the peer's, and Forge a header for one in the peer's name.
	Pass(s *packet.Segment)
	Forge(h packet.Header)
}

// Mode is what the flow wants of the filter at present.
type Mode struct {
	Window  int
	Backlog cc.Backlog
	// Delegated shows the kernel all losses, for it to repair.
	Delegated    bool
	Freeze       bool
	Disconnected bool
	AnswersMarks bool
	Batches      bool // the peer answers seldom anyway
	// RateBased kernels (BBR) size their window from the delivery rate.
	RateBased bool
	// OldKernel ignores a window that only shrinks to zero, as Linux does before 6.6.
	OldKernel bool
	LinkLoss  float32
}

// Filter is what one connection's kernel has been shown.
type Filter struct {
	Mode
	*tcb.Block
	out Kernel

	// Ack is the highest acknowledgement given. It is never beyond the peer's.
	Ack seq.Num
	// Duplicates counts the peer's duplicate ACKs since its acknowledgement last moved.
	Duplicates int
	exposure   exposure
	window
	undo    undo
	lag     *lag // only for a rate-based kernel
	repeats repeats
	// youth counts the rounds for which the kernel's slow start has been shielded.
	youth uint8
	// The kernel's present round lasts until roundEnd, and each of its ACKs is to cover batch bytes.
	roundEnd seq.Num
	batch    int32
}

// Open begins with all that the peer has said so far.
func (v *Filter) Open(block *tcb.Block, out Kernel) {
	*v = Filter{Mode: v.Mode, Block: block, out: out, Ack: block.Board.Una, exposure: delegated}
	v.edge = block.Peer.Edge()
}

const (
	// acksPerRound is under the eight RTT samples that HyStart needs to end slow start.
	// It would take the wait behind a hole, or in the backlog, for a queue.
	acksPerRound = 6
	youngRounds  = 64
)

// RoundOver counts one of the flow's round trips.
func (v *Filter) RoundOver() {
	if v.Backlog == cc.FullBacklog {
		v.youth = min(v.youth+1, youngRounds)
	}
}

// startRound follows HyStart's rounds.
func (v *Filter) startRound() {
	if !v.roundEnd.Between(v.Ack+1, v.Kernel.Seq) {
		v.roundEnd, v.batch = v.Kernel.Seq, int32(v.Kernel.Seq.Sub(v.Ack)/acksPerRound)
	}
}

// holding reports whether the kernel should wait for a larger acknowledgement.
func (v *Filter) holding() bool {
	u, una := &v.undo, v.Board.Una
	switch {
	case v.Ack == una || v.Delegated:
		return false
	case u.outage:
		return v.AwaitsOutage()
	case v.Disconnected || v.exposed() != hidden:
		return false
	case u.timedOut && !v.Timestamps:
		// Only an ACK for data that it did not resend can undo the timeout.
		return !una.After(u.timeoutEnd) && v.Kernel.Seq.After(u.timeoutEnd)
	}
	batches := v.Batches || v.Backlog == cc.FullBacklog && !v.RateBased && v.youth < youngRounds
	return batches && !u.timedOut && !u.probed && una.Sub(v.Ack) < int(v.batch) && una.Before(v.roundEnd)
}

// Passed notes a peer's segment that the kernel has had as it was.
func (v *Filter) Passed(now time.Duration, s *packet.Segment) {
	if s.Ack().After(v.Ack) {
		v.Ack, v.nudge, v.shut = s.Ack(), 0, false
		v.undo.timedOut, v.undo.probed, v.undo.outage, v.undo.stuck = false, false, false, 0
		v.followRecovery()
	}
	v.offered(now, v.Peer.Edge(), false)
	v.repeats.note(s.Span(), s.Ack(), s.Window())
}

// Present passes a peer's segment to the kernel, edited, and reports whether it did.
func (v *Filter) Present(now time.Duration, s *packet.Segment, duplicate bool) (passed bool) {
	v.ECN.Conceal(s, v.AnswersMarks)
	if !v.Delegated {
		v.keepBlocks(s)
		s.StripSACK()
	}
	holding := v.holding()
	if s.Span().Len() == 0 && !s.Has(packet.ECE) && (holding || !v.Delegated && duplicate && v.Duplicates >= recovery.DuplicateThreshold) {
		return false
	}
	switch {
	case holding && v.undo.outage:
		s.SetAck(v.Ack)
		s.SetWindow(v.field(v.Ack, v.edge))
	case s.Ack() == v.Board.Una:
		v.edit(now, s, duplicate)
	case s.Ack().After(v.Ack):
		v.Ack = s.Ack() // an overtaken segment with data
	}
	v.repeats.note(s.Span(), s.Ack(), s.Window())
	v.out.Pass(s)
	return true
}

func (v *Filter) edit(now time.Duration, s *packet.Segment, duplicate bool) {
	// The kernel takes no window from an old segment, such as another shim's probe, so a thaw needs an ACK of its own.
	unheeded := v.frozen && v.Ack == s.Ack() && s.Seq().Before(v.Peer.Seq)
	if v.advance(now) && s.HasTimestamps() {
		s.SetTSEcr(v.Peer.TSEcr)
	}
	edge := v.offer()
	if duplicate && !v.SACK && v.frozen == v.Freeze {
		edge = seq.Min(edge, v.edge) // with a larger window it would not count
	}
	if v.Window != cc.Unlimited || v.Freeze {
		s.SetWindow(v.field(v.Ack, edge))
	}
	if !unheeded {
		v.offered(now, edge, v.Freeze)
	}
}

// Update tells the kernel of changes that no segment from the peer has carried.
func (v *Filter) Update(now time.Duration) {
	v.startRound()
	opened := v.offer().Sub(v.edge)
	if v.Ack != v.Board.Una && !v.holding() || v.frozen != v.Freeze || v.shut != v.shutting() ||
		opened > 0 && opened >= min(v.backlog()/4, v.edge.Sub(v.Board.Next)) {
		v.Remind(now)
	}
	v.excuse()
	v.reveal(now)
	v.breakRepeats()
}

// Remind sends the kernel the current acknowledgement and window.
func (v *Filter) Remind(now time.Duration) {
	if !v.holding() {
		v.advance(now)
	}
	v.offered(now, v.offer(), v.Freeze)
	v.forge(v.Ack, v.edge, nil)
	v.breakRepeats()
}

// Poke sends an empty segment from before the kernel's window, which draws a bare ACK (RFC 9293 section 3.10.7.4).
func (v *Filter) Poke() {
	h := v.header(v.Ack, v.edge)
	h.Seq = v.Kernel.Ack - 1
	v.repeats = repeats{}
	v.out.Forge(h)
}

// forge sends the kernel an acknowledgement in the peer's name.
func (v *Filter) forge(ack, edge seq.Num, sack []seq.Range) {
	if shut := v.shutting(); shut != v.shut {
		v.shut = shut
		if shut {
			v.nudge++
		}
	}
	h := v.header(ack, edge)
	h.SACK = sack
	v.repeats.note(seq.Range{Start: h.Seq, End: h.Seq}, ack, h.Window)
	v.out.Forge(h)
}

func (v *Filter) header(ack, edge seq.Num) packet.Header {
	return packet.Header{
		Seq: seq.Max(v.Kernel.Ack, seq.Min(v.Peer.Seq, v.Kernel.Edge())).Add(int(v.nudge)), Ack: ack,
		Flags: packet.ACK | v.ECN.PeerFlags(), Window: v.field(ack, edge),
		Timestamps: v.Timestamps, TSVal: v.Peer.TSVal, TSEcr: v.Peer.TSEcr,
	}
}
