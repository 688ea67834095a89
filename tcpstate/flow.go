package tcpstate

import (
	"time"

	"atcp/ecn"
	"atcp/internal/packet"
	"atcp/internal/seq"
)

// Flow is the shim's state for one connection. Its first segment must be a SYN.
type Flow struct {
	host   *Host
	dest   *Destination
	out    Output
	policy policy
	stance stance

	state  State
	reason Reason
	end    End
	totals Totals

	opening *handshake // nil once both sides have acknowledged
	// What the handshake agreed.
	sack, timestamps bool
	kernel, peer     endpoint
	ecn              ecn.State

	mirror mirror
	board  scoreboard
	meter  meter
	losses classifier
	sender
	tail      tailTimer
	veil      veil
	partition partition

	activeAt, idleAt time.Duration
}

// endpoint is the latest that one side has said.
type endpoint struct {
	template packet.Template
	ack      seq.Num
	seq      seq.Num // the highest that it has used
	window   int     // bytes
	scale    uint8
	tsVal    seq.Num
	tsEcr    seq.Num
	finished bool // it has sent a FIN
}

func (e *endpoint) edge() seq.Num { return e.ack.Add(e.window) }

// NewFlow starts following a connection to dest.
func (h *Host) NewFlow(dest *Destination, out Output) *Flow {
	return &Flow{
		host: h, dest: dest, out: out, policy: policies[h.Policy](),
		state: Normal, reason: reasonOpened, opening: &handshake{}, stance: invisible,
	}
}

// FromKernel takes a segment that the kernel sent. It may change s.
func (f *Flow) FromKernel(now time.Duration, s *packet.Segment) {
	f.touch(now)
	switch {
	case f.opening != nil:
		f.openFromKernel(now, s)
	case s.Has(packet.RST):
		f.out.ToWire(s.Packet)
		f.finish(Closed)
	case s.Has(packet.SYN) || !s.Has(packet.ACK) || s.Signed || s.IP().HeaderLen() != f.ipHeaderLen():
		f.out.ToWire(s.Packet)
		f.Release(now, Unsupported)
	default:
		f.kernelSent(now, s)
	}
}

// FromWire takes a segment from the peer, with a good checksum. It may change s.
func (f *Flow) FromWire(now time.Duration, s *packet.Segment) {
	if f.opening != nil && f.openFromWire(now, s) {
		return
	}
	switch {
	case s.Has(packet.RST):
		f.out.ToKernel(s.Packet)
		if s.Seq() == f.kernel.ack || s.Seq() == f.peer.seq { // RFC 5961 section 3.2
			f.finish(Closed)
		}
	case f.acceptable(s):
		f.touch(now)
		f.peerSent(now, s)
	default:
		f.out.ToKernel(s.Packet)
	}
}

// Deadline returns when Tick next has work.
func (f *Flow) Deadline() time.Duration {
	switch {
	case f.end != "":
		return Never
	case f.opening != nil:
		return f.opening.deadline()
	case f.state == Disconnected:
		return f.partition.deadline()
	}
	return min(f.board.checkAt, f.tail.at, f.paceAt, f.idleAt)
}

// Tick does what is due by now.
func (f *Flow) Tick(now time.Duration) {
	switch {
	case f.end != "":
	case f.opening != nil:
		f.openTick(now)
	case f.state == Disconnected:
		f.partitionTick(now)
	default:
		f.settle(now)
		if now >= f.tail.at {
			f.overdue(now)
		}
		f.proceed(now)
		if now >= f.idleAt {
			f.idle(now)
		}
	}
}

// Release hands the connection back to the kernel, with the peer's real window.
func (f *Flow) Release(now time.Duration, why End) {
	if f.end == "" && f.opening == nil {
		f.stance, f.partition.frozen = invisible, false
		f.updateKernel(now)
	}
	f.finish(why)
}

// Abandon frees the flow without a word to the kernel, whose socket is gone.
func (f *Flow) Abandon() { f.finish(Closed) }

// Open reports whether the handshake is over.
func (f *Flow) Open() bool { return f.opening == nil }

// Ended returns why the flow has ended, or the empty End. An ended flow takes no more segments.
func (f *Flow) Ended() End { return f.end }

// Status returns a snapshot.
func (f *Flow) Status(now time.Duration) Status {
	s := Status{
		State: f.state, Reason: f.reason, ECN: f.ecn.Mode().String(), RTT: f.meter.smoothed,
		InFlight: f.board.flight, SegmentSize: f.segmentSize(),
		Frozen: f.veil.frozenFor(now), Totals: f.totals,
	}
	if f.Open() {
		s.Backlog, s.Unacked, s.PeerWindow = f.backlog(), f.board.next.Sub(f.board.una), f.peer.window
	}
	if f.stance.window != unlimited {
		s.Window = f.stance.window
	}
	return s
}

// proceed acts on whatever an event changed.
func (f *Flow) proceed(now time.Duration) {
	if f.end != "" {
		return
	}
	f.stance = f.policy.stance(f)
	f.transmit(now)
	f.updateKernel(now)
	if f.kernel.finished && f.board.una == f.kernel.seq && f.peer.finished && f.kernel.ack == f.peer.seq {
		f.finish(Closed)
	}
}

func (f *Flow) enter(now time.Duration, to State, why Reason) {
	if to != f.state {
		f.out.Changed(Transition{At: now, From: f.state, To: to, Reason: why})
	}
	f.state, f.reason = to, why
}

func (f *Flow) finish(why End) {
	if f.end == "" {
		f.end = why
		f.trimMirror(f.mirror.end)
	}
}

func (f *Flow) trimMirror(una seq.Num) {
	before := f.mirror.size()
	f.mirror.trim(una)
	f.host.mirrored += f.mirror.size() - before
}

func (f *Flow) ipHeaderLen() int { return f.kernel.template.Overhead(false) - packet.TCPLen }

const (
	shrinkAfter = 2 * time.Second
	checkAfter  = 5 * time.Minute
)

func (f *Flow) touch(now time.Duration) { f.activeAt, f.idleAt = now, now+shrinkAfter }

// idle frees a quiet flow's buffers, and ends one whose socket died without a word.
func (f *Flow) idle(now time.Duration) {
	quiet := now - f.activeAt
	f.idleAt = now + max(checkAfter, quiet/2)
	if f.board.una == f.kernel.seq {
		f.board.shrink()
		f.mirror = mirror{base: f.mirror.end, end: f.mirror.end}
	}
	if quiet >= checkAfter && f.out.Socket() == Gone {
		f.finish(Closed)
	}
}
