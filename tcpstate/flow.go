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
	gateway *gateway   // nil for this host's own connections
	charged int32      // its part of the host's memory
	// What the handshake agreed.
	sack, timestamps bool
	ecn              ecn.State
	kernel, peer     endpoint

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
	widest   int32   // of its windows
	window   int     // bytes
	tsVal    seq.Num
	tsEcr    seq.Num
	scale    uint8
	finished bool // it has sent a FIN
}

func (e *endpoint) edge() seq.Num { return e.ack.Add(e.window) }

func (e *endpoint) advertise(ack seq.Num, window int) {
	e.ack, e.window, e.widest = ack, window, max(e.widest, int32(window))
}

// NewFlow starts following a connection to dest.
func (h *Host) NewFlow(dest *Destination, out Output) *Flow {
	return &Flow{
		host: h, dest: dest, out: out, policy: policies[h.Policy](),
		state: Normal, reason: reasonOpened, opening: &handshake{}, stance: invisible,
	}
}

// FromKernel takes a segment that the kernel sent. It may change s.
func (f *Flow) FromKernel(now time.Duration, s *packet.Segment) {
	switch {
	case f.opening != nil:
		f.openFromKernel(now, s)
	case f.heardElsewhere(s):
		f.out.ToWire(s.Packet)
		f.Release(now, Bypassed)
	case f.gateway != nil && !f.plausible(s),
		s.Has(packet.SYN) && s.Seq()+1 == f.board.una: // the kernel missed the handshake's last segment
		f.out.ToWire(s.Packet)
	case s.Has(packet.RST):
		f.kernelReset(s)
	case s.Has(packet.SYN) || !s.Has(packet.ACK) || s.Signed || s.IP().Extended():
		f.out.ToWire(s.Packet)
		f.Release(now, Unsupported)
	default:
		f.touch(now)
		f.kernelSent(now, s)
		f.account(now)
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
		f.arrived(now, s)
		f.peerSent(now, s)
		f.account(now)
	default:
		f.answeredAgain(s)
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
		return min(f.partition.deadline(), f.paceAt, f.partnerDeadline())
	}
	return min(f.board.checkAt, f.tail.at, f.gapProbeAt(), f.spareAt(), f.paceAt, f.idleAt, f.partnerDeadline())
}

// Tick does what is due by now.
func (f *Flow) Tick(now time.Duration) {
	if partner, ok := f.policy.(partner); ok && f.end == "" && f.Open() && now >= partner.deadline() {
		partner.tick(f, now)
		f.proceed(now)
	}
	switch {
	case f.end != "":
	case f.opening != nil:
		f.openTick(now)
	case f.state == Disconnected:
		f.partitionTick(now)
	default:
		f.settle(now)
		switch {
		case now >= f.tail.at:
			f.overdue(now)
		case now >= f.gapProbeAt():
			f.probeGap(now)
		case now >= f.spareAt():
			f.sendSpares(now)
		}
		f.proceed(now)
		f.account(now)
		if now >= f.idleAt && f.end == "" {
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
		State: f.state, Reason: f.reason, ECN: f.ecn.Mode().String(), RTT: f.meter.smoothed, Relayed: f.dest.relayed,
		InFlight: f.board.flight, SegmentSize: f.segmentSize(),
		Frozen: f.veil.frozenFor(now), Totals: f.totals,
	}
	if f.Open() {
		s.Backlog, s.Unacked, s.PeerWindow = f.backlog(), f.board.next.Sub(f.board.una), f.peer.window
	}
	if f.stance.window != unlimited {
		s.Window = f.stance.window
	}
	if policy, ok := f.policy.(describer); ok {
		policy.describe(f, &s)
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
	if f.kernel.finished && f.board.una == f.kernel.seq && (f.alone || f.peer.finished && f.kernel.ack == f.peer.seq) || f.alone && f.tail.givenUp {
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
		f.freeMemory()
	}
}
