package tcpstate

import (
	"cmp"
	"slices"
	"time"

	"atcp/icmpwatch"
	"atcp/internal/packet"
	"atcp/internal/seq"
)

// handshake is a flow's state until both SYNs are acknowledged.
type handshake struct {
	kernel, peer offer
	passive      bool
	// latest is the kernel's latest SYN or SYN-ACK, as it sent it.
	latest            packet.Packet
	firstAt, latestAt time.Duration
	retryAt, expireAt time.Duration
	spareAt           time.Duration // zero if no copy is to follow the latest
	retries           int
	plain             bool // the ECN request has been withdrawn
	refused           bool // by a reset
}

// offer is what one side's SYN proposed.
type offer struct {
	seen                       bool
	span                       seq.Range
	mss                        int
	scale                      uint8
	scaled, sack, hasTimestamp bool
}

const (
	// handshakeLife outlasts the kernel's longest wait between SYNs.
	handshakeLife = 130 * time.Second
	// passiveLife does the same for SYN-ACKs. Anybody can start one of these.
	passiveLife = 35 * time.Second
	// The kernel waits a whole second for a lost SYN; the shim retries sooner.
	earlyRetries = 8
	unknownRTT   = 200 * time.Millisecond
	defaultMSS   = 536
	leastSegment = 48 // Linux's tcp_min_snd_mss
)

func (h *handshake) deadline() time.Duration {
	return min(cmp.Or(h.spareAt, h.retryAt, Never), h.expireAt)
}

func (o *offer) read(s *packet.Segment, e *endpoint) {
	*o = offer{
		seen: true, span: s.Span(), mss: cmp.Or(int(s.MSS), defaultMSS),
		scale: s.WindowScale, scaled: s.HasWindowScale, sack: s.SACKPermitted, hasTimestamp: s.HasTimestamps(),
	}
	e.template.Learn(s)
	e.seq = s.Seq() + 1
	e.advertise(s.Ack(), int(s.Window()))
	if s.HasTimestamps() {
		e.tsVal, e.tsEcr = s.TSVal(), s.TSEcr()
	}
}

// unfit returns why a connection with this SYN or SYN-ACK must be left alone, if it must.
func unfit(s *packet.Segment) End {
	switch {
	case s.Signed:
		return Signed
	case s.Multipath && s.Has(packet.ACK): // an offer that the other side declines is plain TCP
		return Multipath
	case s.IP().Extended():
		return Unsupported
	}
	return ""
}

func (f *Flow) openFromKernel(now time.Duration, s *packet.Segment) {
	h := f.opening
	switch {
	case s.Has(packet.RST):
		// With any other number it answers a stray segment.
		if !h.kernel.seen || s.Seq().Between(h.kernel.span.Start+1, h.kernel.span.End) {
			f.finish(Closed)
		}
	case unfit(s) != "":
		f.finish(unfit(s))
	case !s.Has(packet.SYN) && h.passive && h.kernel.seen && s.Span().Len() == 0:
		// An answer to a stray segment.
	case !s.Has(packet.SYN) && !h.passive:
		f.finish(OneWay)
	case !s.Has(packet.SYN) || s.Has(packet.ACK) != h.passive,
		h.passive && !s.Ack().Between(h.peer.span.Start+1, h.peer.span.End):
		f.finish(Unsupported)
	default:
		f.sendSYN(now, s)
		return
	}
	f.out.ToWire(s.Packet)
}

func (f *Flow) sendSYN(now time.Duration, s *packet.Segment) {
	h := f.opening
	if h.kernel.seen && h.kernel.span.Start == s.Seq() {
		// The kernel's own timer has run out: the request may be what the path dislikes.
		h.plain = true
	} else {
		// A forwarded flow's answer may take another way, so its SYN stays as it is.
		h.firstAt, h.retries, h.plain = now, 0, f.gateway != nil
		if !h.passive {
			f.ecn.SawSYN(s)
		}
	}
	h.kernel.read(s, &f.kernel)
	h.latest = s.Packet
	h.latest.Bytes = slices.Clone(s.Bytes)
	h.expireAt = now + handshakeLife
	if h.passive {
		h.expireAt = now + passiveLife
		f.ecn.SawSYNACK(s)
	}
	f.repeatSYN(now)
}

// emitSYN sends the kernel's latest SYN or SYN-ACK.
func (f *Flow) emitSYN(now time.Duration) {
	h := f.opening
	p := h.latest
	p.Bytes = append(f.host.scratch[:0], p.Bytes...)
	var s packet.Segment
	if !h.passive && !h.plain && s.Parse(p) == nil {
		f.ecn.Ask(&s)
		p = s.Packet
	}
	f.toWire(now, p)
}

// repeatSYN also plans the next retry.
func (f *Flow) repeatSYN(now time.Duration) {
	h := f.opening
	f.emitSYN(now)
	h.latestAt, h.retryAt, h.spareAt = now, 0, 0
	// A stranger's SYN may be forged, and its victim must not get extra answers.
	if h.retries < earlyRetries && !f.dest.unreachable && (!h.passive && f.gateway == nil || f.dest.rtt != 0) {
		rtt := cmp.Or(f.dest.rtt, unknownRTT)
		h.retryAt = now + max(rtt+rtt/2, 10*time.Millisecond)<<(h.retries/4)
		if spares := &f.dest.spares; spares.wanted() && h.retries < 2 {
			h.spareAt = now + spares.delay()
		}
	}
}

// openFromWire reports whether it has dealt with s.
func (f *Flow) openFromWire(now time.Duration, s *packet.Segment) (done bool) {
	h := f.opening
	answers := h.kernel.seen && s.Has(packet.ACK) && s.Ack().Between(h.kernel.span.Start+1, h.kernel.span.End)
	switch {
	case s.Has(packet.RST) && answers && !h.passive && f.ecn.Asked() && !h.plain:
		// RFC 3168 section 6.1.1.1: some firewalls reset a SYN that asks for ECN.
		h.plain, h.refused = true, true
		f.repeatSYN(now)
		return true
	case s.Has(packet.RST):
		if answers && !h.passive || h.passive && s.Seq() == f.peer.seq {
			f.finish(Closed)
		}
	case s.Has(packet.SYN) && !s.Has(packet.ACK):
		f.peerOpens(now, s)
	case h.passive && !h.kernel.seen && s.Seq().Between(h.peer.span.Start+1, h.peer.span.End):
		f.finish(OneWay)
	case !answers || s.Has(packet.SYN) == h.passive:
	case unfit(s) != "":
		f.finish(unfit(s))
	case h.passive && !s.Seq().Between(h.peer.span.Start+1, f.kernel.edge()):
	case h.passive:
		f.peer.ack = s.Ack()
		f.establish(now, s)
		return false
	default:
		f.arrived(now, s)
		h.peer.read(s, &f.peer)
		f.kernel.ack = f.peer.seq
		f.ecn.SawSYNACK(s)
		f.establish(now, s)
		if f.gateway != nil {
			*f.gateway = gateway{asking: true, askedAt: now, stamp: f.peer.tsVal}
		}
	}
	f.out.ToKernel(s.Packet)
	return true
}

func (f *Flow) peerOpens(now time.Duration, s *packet.Segment) {
	h := f.opening
	switch {
	case h.peer.seen: // the kernel too goes by the first
		if s.Seq() == h.peer.span.Start && s.HasTimestamps() {
			f.peer.tsVal = seq.Max(f.peer.tsVal, s.TSVal())
		}
	case unfit(s) != "":
		f.finish(unfit(s))
	case h.kernel.seen: // a simultaneous open
		f.finish(Unsupported)
	default:
		h.passive, h.latestAt, h.expireAt = true, now, now+passiveLife
		f.ecn.SawSYN(s)
		f.arrived(now, s)
		h.peer.read(s, &f.peer)
	}
}

func (f *Flow) openSignal(s icmpwatch.Signal) {
	switch h := f.opening; {
	case s.Kind != icmpwatch.Unreachable || s.Seq != h.kernel.span.Start:
	case h.passive:
		// The kernel may have dropped its end, and would reset a peer that a copy let connect.
		h.retryAt, h.spareAt = 0, 0
	default:
		f.dest.unreachable = true
		f.finish(Closed) // the kernel fails the connect
	}
}

func (f *Flow) openTick(now time.Duration) {
	switch h := f.opening; {
	case now >= h.expireAt:
		f.finish(Closed)
	case now < h.deadline():
	case h.spareAt != 0:
		h.spareAt = 0
		f.emitSYN(now)
	default:
		h.retries++
		f.repeatSYN(now)
	}
}

func (f *Flow) establish(now time.Duration, answer *packet.Segment) {
	h := f.opening
	f.opening, f.dest.unreachable = nil, false
	f.sack = h.kernel.sack && h.peer.sack
	f.timestamps = h.kernel.hasTimestamp && h.peer.hasTimestamp
	if h.kernel.scaled && h.peer.scaled {
		f.kernel.scale, f.peer.scale = h.kernel.scale, h.peer.scale
	}
	options := f.overhead() - f.kernel.template.Overhead(false)
	f.peerMSS = uint16(h.peer.mss)
	f.maxSegment = max(min(h.kernel.mss, h.peer.mss)-options, leastSegment)

	// Fast Open data that the peer did not take comes again as ordinary data.
	start := f.peer.ack
	f.kernel.seq, f.mirror.base, f.mirror.end = start, start, start
	f.board.una, f.board.next, f.board.highest = start, start, start
	f.veil.ack, f.veil.lacked, f.veil.edge = start, start, f.peer.edge()
	f.board.checkAt, f.tail.at, f.paceAt = Never, Never, Never

	// After a retry the answer may be for any copy, and only bounds the RTT.
	rtt := min(max(now-h.latestAt, cmp.Or(f.dest.rtt, unknownRTT)), max(now-h.firstAt, time.Microsecond))
	if h.latestAt == h.firstAt {
		f.dest.rtt = rtt
		f.dest.echoes.heard(rtt, hopsOf(answer))
	}
	f.meter.open(rtt, max(rtt, now-h.firstAt))
	f.touch(now)
}

// answeredAgain looks for a second SYN-ACK from an address whose RTT is unknown. More than one SYN has
// then got through, so the first answer was for an early one, and the path is as slow as it may have been.
func (f *Flow) answeredAgain(s *packet.Segment) {
	again := s.Has(packet.SYN) && s.Has(packet.ACK) && s.Seq()+1 == f.kernel.ack && s.Ack() == f.board.una
	if m := &f.meter; again && !m.sampled && f.dest.rtt == 0 {
		m.smoothed, m.variation = m.latest, m.latest/2
		f.tail.at = max(f.tail.at, f.tail.quietSince+f.timeout())
	}
}
