package tcpstate

import (
	"math"
	"time"

	"atcp/internal/packet"
	"atcp/internal/seq"
)

// veil is what the kernel has been shown, and what its timers have done unseen by the peer.
type veil struct {
	edge       seq.Num // of the window last offered
	exposure   exposure
	duplicates int // duplicate ACKs since una last moved

	frozen      bool
	frozenSince time.Duration
	frozenTotal time.Duration

	// The kernel's first swallowed retransmission of the head: a timeout.
	timedOut   bool
	timeoutEnd seq.Num
	timeoutTS  seq.Num
	// Its swallowed retransmission of the tail: a tail-loss probe.
	probed   bool
	probeEnd seq.Num
	// How often in a row it resent one segment that is not the head.
	stuckAt seq.Num
	stuck   uint8
}

func (v *veil) frozenFor(now time.Duration) time.Duration {
	if v.frozen {
		return v.frozenTotal + now - v.frozenSince
	}
	return v.frozenTotal
}

// swallowed notes a retransmission that will not be forwarded. It reports
// whether the kernel must be getting acknowledgements that the shim does not see.
func (v *veil) swallowed(s *packet.Segment, una, tail seq.Num) (bypassed bool) {
	span := s.Span()
	if span.End == tail {
		v.probed, v.probeEnd = true, tail
	}
	if span.Start.After(una) {
		if span.Start != v.stuckAt || v.exposure != hidden {
			v.stuckAt, v.stuck = span.Start, 0
		}
		v.stuck++
		return v.stuck > 3
	}
	if !v.timedOut && span.End.After(una) {
		v.timedOut, v.timeoutEnd = true, span.End
		if s.HasTimestamps() {
			v.timeoutTS = s.TSVal()
		}
	}
	return false
}

func (f *Flow) exposure() exposure {
	switch {
	case f.tail.givenUp:
		return delegated
	case len(f.mirror.gaps) > 0: // only the kernel has those bytes
		return max(f.stance.exposure, shown)
	}
	return f.stance.exposure
}

func (f *Flow) freezing() bool { return (f.stance.freeze || f.partition.frozen) && !f.tail.givenUp }

// offer returns the window to show the kernel: the peer's, or less to bound the backlog.
func (f *Flow) offer() int {
	if f.freezing() {
		return 0
	}
	if f.stance.window == unlimited {
		return f.peer.window
	}
	edge := f.board.next.Add(max(0, f.stance.window-f.board.flight) + f.stance.backlog)
	unit := 1 << f.peer.scale
	return min(f.peer.window, (seq.Max(edge, f.kernel.seq).Sub(f.board.una)+unit-1)/unit*unit)
}

func (f *Flow) windowField(window int) uint16 {
	return uint16(min(window>>f.peer.scale, math.MaxUint16))
}

// offered notes the window in an acknowledgement of una that the kernel is getting.
func (f *Flow) offered(now time.Duration, window int) {
	v := &f.veil
	v.edge = f.board.una.Add(window)
	if frozen := f.freezing(); frozen != v.frozen {
		v.frozenTotal, v.frozenSince, v.frozen = v.frozenFor(now), now, frozen
	}
}

// present passes a peer's segment to the kernel, edited, or withholds it.
func (f *Flow) present(now time.Duration, s *packet.Segment, advanced, duplicate bool) {
	v := &f.veil
	f.ecn.Conceal(s, f.stance.answersMarks)
	if f.exposure() == hidden {
		s.StripSACK()
		if duplicate && v.duplicates >= duplicateThreshold && !s.Has(packet.ECE) {
			f.totals.WithheldAcks++
			return
		}
	}
	if advanced {
		f.undoTimers(s)
	}
	if s.Ack() == f.board.una {
		window := f.offer()
		if duplicate && !f.sack && v.frozen == f.freezing() {
			window = min(window, v.edge.Sub(f.board.una)) // with a larger window it would not count
		}
		if f.stance.window != unlimited || f.freezing() {
			s.SetWindow(f.windowField(window))
		}
		f.offered(now, window)
	}
	f.out.ToKernel(s.Packet)
}

// undoTimers shows the kernel, ahead of an advancing ACK, that its swallowed
// retransmissions were needless, so that they cost it none of its window.
func (f *Flow) undoTimers(s *packet.Segment) {
	v := &f.veil
	v.stuck = 0
	if v.timedOut && s.HasTimestamps() {
		// An echo from before the retransmission undoes the timeout (RFC 3522).
		f.peer.tsEcr = seq.Min(s.TSEcr(), v.timeoutTS-1)
		s.SetTSEcr(f.peer.tsEcr)
	} else if v.timedOut && s.Ack().After(v.timeoutEnd) {
		// F-RTO (RFC 5682) needs two steps, and room for new data after the first.
		f.forge(v.timeoutEnd, seq.Min(f.peer.edge(), f.kernel.seq.Add(2*f.segment)).Sub(v.timeoutEnd), nil)
	}
	v.timedOut = false
	if v.probed && !s.Ack().Before(v.probeEnd) {
		// Two equal ACKs mean that both copies arrived (RFC 8985 section 7.4.2).
		v.probed = false
		for range 2 {
			f.forge(v.probeEnd, f.board.una.Add(f.offer()).Sub(v.probeEnd), nil)
		}
	}
}

// updateKernel tells the kernel of changes that no segment from the peer has carried.
func (f *Flow) updateKernel(now time.Duration) {
	v := &f.veil
	window, was := f.offer(), v.exposure
	opened := f.board.una.Add(window).Sub(v.edge)
	if v.frozen != f.freezing() || opened > 0 && opened >= min(f.stance.backlog/4, v.edge.Sub(f.board.next)) {
		f.remindKernel(now)
	}
	if v.exposure = f.exposure(); was == hidden && v.exposure != hidden {
		f.replayLoss()
	}
}

// remindKernel sends the kernel the current acknowledgement and window.
func (f *Flow) remindKernel(now time.Duration) {
	window := f.offer()
	f.offered(now, window)
	f.forge(f.board.una, window, nil)
}

// replayLoss gives the kernel the evidence that was withheld from it.
func (f *Flow) replayLoss() {
	b, window := &f.board, f.veil.edge.Sub(f.board.una)
	if !f.sack {
		for range f.veil.duplicates - (duplicateThreshold - 1) {
			f.forge(b.una, window, nil)
		}
		return
	}
	var blocks [packet.MaxSACK]seq.Range
	n := 0
	for i := b.first; i < b.end(); i++ {
		if end := b.undelivered(i); end > i {
			blocks[n] = seq.Range{Start: b.at(i).Start, End: b.at(end - 1).End}
			n, i = n+1, end
		}
		if n == len(blocks) || n > 0 && i+1 >= b.end() {
			f.forge(b.una, window, blocks[:n])
			n = 0
		}
	}
}

// forge sends the kernel an acknowledgement in the peer's name. Callers never
// pass an ack beyond una, nor a block that the peer did not report.
func (f *Flow) forge(ack seq.Num, window int, sack []seq.Range) {
	h := packet.Header{
		Seq: seq.Max(f.kernel.ack, seq.Min(f.peer.seq, f.kernel.edge())), Ack: ack,
		Flags: packet.ACK | f.ecn.PeerFlags(), Window: f.windowField(max(window, 0)),
		Timestamps: f.timestamps, TSVal: f.peer.tsVal, TSEcr: f.peer.tsEcr, SACK: sack,
	}
	p, _ := f.peer.template.Build(f.host.scratch[:], &h, 0)
	f.out.ToKernel(p)
}
