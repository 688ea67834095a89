package tcpstate

import (
	"math"
	"time"

	"atcp/internal/packet"
	"atcp/internal/seq"
)

// veil is what the kernel has been shown.
type veil struct {
	ack        seq.Num    // the highest given; never beyond una
	edge       seq.Num    // of the window last offered
	edges      [4]seq.Num // of the last few, as the kernel read them
	duplicates int        // duplicate ACKs since una last moved
	lacked     seq.Num    // the end of the last gap that the kernel was asked to fill
	exposure   exposure

	nudge       uint8 // see shutting
	shut        bool
	frozen      bool
	frozenSince time.Duration
	frozenTotal time.Duration

	swallowed swallowed
	lag       *lag // only once losses have been shown
	unpause   *unpause
}

func (v *veil) frozenFor(now time.Duration) time.Duration {
	if v.frozen {
		return v.frozenTotal + now - v.frozenSince
	}
	return v.frozenTotal
}

func (f *Flow) exposure() exposure {
	if f.tail.givenUp || f.lacking() {
		return delegated
	}
	return f.stance.exposure
}

// lacking reports whether the peer waits for bytes that never reached the shim.
// Until it has missed them, they may just be late.
func (f *Flow) lacking() bool {
	return f.board.una.Before(f.veil.lacked) || len(f.mirror.gaps) > 0 && !f.mirror.gaps[0].Start.After(seq.Max(f.board.highest, f.board.una))
}

// repairing reports whether the shim resends what is lost.
func (f *Flow) repairing() bool { return f.stance.exposure != delegated && !f.tail.givenUp }

func (f *Flow) freezing() bool {
	return (f.stance.freeze && !f.lacking() || f.partition.frozen) && !f.tail.givenUp
}

// offer returns the right edge of the window to show the kernel: the peer's, or
// a nearer one that bounds the backlog.
func (f *Flow) offer() seq.Num {
	switch {
	case f.freezing():
		return f.veil.ack
	case f.stance.window == unlimited:
		return f.peer.edge()
	}
	edge := f.board.next.Add(max(0, f.stance.window-f.board.flight) + f.stance.backlog + f.lead(f.stance.window))
	roundUp := 1<<f.peer.scale - 1
	if room := edge.Sub(f.kernel.seq); f.stance.backlog == 0 && room > 0 {
		// The kernel waits with a segment that does not fit, so a small window would lose much to the rounding.
		edge = f.kernel.seq.Add((room + f.maxSegment/2) / f.maxSegment * f.maxSegment)
	}
	if f.backlog() < f.segment && f.board.flight+f.backlog() < f.stance.window {
		edge = seq.Max(edge, f.kernel.seq.Add(f.maxSegment)) // with less, the kernel waits for its probe timer
	}
	return seq.Min(f.peer.edge(), seq.Max(edge, f.kernel.seq).Add(roundUp))
}

func (f *Flow) windowField(ack, edge seq.Num) uint16 {
	return uint16(min(max(0, edge.Sub(ack))>>f.peer.scale, math.MaxUint16))
}

// offered notes the window in an acknowledgement that the kernel is getting.
func (f *Flow) offered(now time.Duration, edge seq.Num) {
	v := &f.veil
	v.edge = edge
	if f.gateway != nil && f.timestamps {
		f.gateway.gave(now, f.peer.tsVal)
	}
	if exact := v.ack.Add(int(f.windowField(v.ack, edge)) << f.peer.scale); exact != v.edges[0] {
		copy(v.edges[1:], v.edges[:])
		v.edges[0] = exact
	}
	if frozen := f.freezing(); frozen != v.frozen {
		v.frozenTotal, v.frozenSince, v.frozen = v.frozenFor(now), now, frozen
	}
}

// acksPerRound is under the eight RTT samples that HyStart needs to end slow start.
const acksPerRound = 7

// holding reports whether the kernel should wait for a larger acknowledgement.
func (f *Flow) holding() bool {
	v := &f.veil
	w, una := &v.swallowed, f.board.una
	switch {
	case v.ack == una || f.state == Disconnected || f.exposure() != hidden:
		return false
	case w.timedOut && !f.timestamps:
		// Only an ACK for data that it did not resend can undo the timeout.
		return !una.After(w.timeoutEnd) && f.kernel.seq.After(w.timeoutEnd)
	}
	return !w.pending() && (f.awaitsSecond() || f.stance.batchesAcks && una.Sub(v.ack) < f.kernel.seq.Sub(v.ack)/acksPerRound)
}

// present passes a peer's segment to the kernel, edited, or withholds it.
func (f *Flow) present(now time.Duration, s *packet.Segment, duplicate bool) {
	if f.alone {
		return
	}
	v, exposure := &f.veil, f.exposure()
	f.ecn.Conceal(s, f.stance.answersMarks)
	if exposure != delegated {
		f.keepBlocks(s)
		s.StripSACK()
	}
	if s.Span().Len() == 0 && !s.Has(packet.ECE) &&
		(f.holding() || exposure != delegated && duplicate && v.duplicates >= duplicateThreshold) {
		f.totals.WithheldAcks++
		return
	}
	if s.Ack() == f.board.una {
		// The kernel takes no window from an old segment, such as another shim's probe, so a thaw needs an ACK of its own.
		unheeded := v.frozen && v.ack == s.Ack() && s.Seq().Before(f.peer.seq)
		if f.advance(now) && s.HasTimestamps() {
			s.SetTSEcr(f.peer.tsEcr)
		}
		edge := f.offer()
		if duplicate && !f.sack && v.frozen == f.freezing() {
			edge = seq.Min(edge, v.edge) // with a larger window it would not count
		}
		if f.stance.window != unlimited || f.freezing() {
			s.SetWindow(f.windowField(v.ack, edge))
		}
		if !unheeded {
			f.offered(now, edge)
		}
	} else if s.Ack().After(v.ack) {
		v.ack = s.Ack() // an overtaken segment with data
	}
	f.out.ToKernel(s.Packet)
}

// updateKernel tells the kernel of changes that no segment from the peer has carried.
func (f *Flow) updateKernel(now time.Duration) {
	v := &f.veil
	opened := f.offer().Sub(v.edge)
	if v.ack != f.board.una && !f.holding() || v.frozen != f.freezing() || v.shut != f.shutting() ||
		opened > 0 && opened >= min(f.stance.backlog/4, v.edge.Sub(f.board.next)) {
		f.remindKernel(now)
	}
	f.excuse()
	f.reveal(now)
}

// remindKernel sends the kernel the current acknowledgement and window.
func (f *Flow) remindKernel(now time.Duration) {
	if !f.holding() {
		f.advance(now)
	}
	f.offered(now, f.offer())
	f.forge(f.veil.ack, f.veil.edge, nil)
}

// forge sends the kernel an acknowledgement in the peer's name. Callers never
// pass an ack beyond una, nor a block that the peer did not report.
func (f *Flow) forge(ack, edge seq.Num, sack []seq.Range) {
	if f.alone {
		return
	}
	h := packet.Header{
		Seq: seq.Max(f.kernel.ack, seq.Min(f.peer.seq, f.kernel.edge())).Add(f.nudge()), Ack: ack,
		Flags: packet.ACK | f.ecn.PeerFlags(), Window: f.windowField(ack, edge),
		Timestamps: f.timestamps, TSVal: f.peer.tsVal, TSEcr: f.peer.tsEcr, SACK: sack,
	}
	p, _ := f.peer.template.Build(f.host.scratch[:], &h, 0)
	f.out.ToKernel(p)
}
