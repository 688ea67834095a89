package tcpstate

import (
	"time"

	"atcp/icmpwatch"
	"atcp/internal/packet"
)

// partition is a flow's state while it is Disconnected.
type partition struct {
	since, endedAt time.Duration
	// answerFrom is when the acknowledgements sent before the break have all come in.
	// After a restart, until then one of them could pass for a quick answer to a copy.
	answerFrom time.Duration
	probeAt    time.Duration
	remindAt   time.Duration
	// refused holds the low bits of the serial of the last sending that a router has sent back, or zero.
	refused  uint16
	frozen   bool
	expired  bool // it has outlasted MaxFreeze
	noRoute  bool
	reported bool  // by a router or by the host, so it is the data's route that broke
	brief    bool  // the last one was shorter than a round trip
	eager    uint8 // probes that need not wait for their turn
}

const (
	probeInterval    = 250 * time.Millisecond
	quickestInterval = 25 * time.Millisecond
	// probeShare bounds the probes to one destination, as a share of the path's rate.
	probeShare = 0.015
	// A flow that never filled the path knows only a lower bound on its rate.
	unknownRateInterval = 750 * time.Millisecond
	slowestInterval     = 10 * time.Second
	eagerProbes         = 4
)

func (p *partition) deadline() time.Duration { return min(p.probeAt, p.remindAt) }

func (p *partition) afterRefused(serial uint64) bool {
	return p.refused != 0 && int16(uint16(serial)-p.refused) > 0
}

// Signal takes an ICMP error about this flow. One that quotes no live sequence
// number changes nothing (RFC 5927 section 4.1).
func (f *Flow) Signal(now time.Duration, s icmpwatch.Signal) {
	if f.end != "" {
		return
	}
	if f.opening != nil {
		f.openSignal(s)
		return
	}
	first, fromRelay := f.board.una, s.Kind == icmpwatch.RouteFailed || s.Kind == icmpwatch.RouteRestored
	if fromRelay && f.state == Disconnected {
		first-- // a probe's
	}
	if !s.Seq.Between(first, f.board.next) {
		return
	}
	f.dest.relayed = f.dest.relayed || fromRelay
	switch {
	case s.Kind == icmpwatch.RouteRestored:
		if f.state == Disconnected && !f.partition.noRoute && f.policy.waiting(f, now).resumes {
			f.reconnect(now, RouteRestored, f.answeredBy(f.partition.since))
		}
	case s.Kind == icmpwatch.RouteFailed && f.state == Disconnected && f.reason == reasonUnreachable:
		// The router's kernel was quicker than its relay.
		f.reason = reasonRouteFailed
		f.partition.probeAt = max(f.partition.probeAt, now+f.policy.waiting(f, now).probeAfter)
	case s.Kind == icmpwatch.TooBig:
		f.recut(s.MTU)
	case f.state == Disconnected:
		f.partition.reported = f.partition.reported || s.Kind != icmpwatch.Quench
	case s.Kind == icmpwatch.Quench:
		f.policy.congestion(f, now, reasonQuench)
	case f.tail.givenUp:
	case fromRelay:
		f.disconnect(now, reasonRouteFailed)
	default:
		f.disconnect(now, reasonUnreachable)
	}
	if i := f.board.find(s.Seq); f.state == Disconnected && i < f.board.end() {
		if p, serial := &f.partition, f.board.at(i).serial; p.refused == 0 || p.afterRefused(serial) {
			p.refused = uint16(serial)
		}
	}
	f.proceed(now)
}

// recut lowers the segment size to fit mtu, and resends what was too big.
func (f *Flow) recut(mtu int) {
	least := 552 // Linux's min_pmtu
	if f.kernel.template.Overhead(false) > packet.IPv4Len+packet.TCPLen {
		least = 1280
	}
	size := max(mtu, least) - f.overhead()
	if size >= f.maxSegment {
		return
	}
	f.maxSegment, f.segment = size, min(f.segment, size)
	f.board.loseAll(func(r *record) bool { return r.fate == inFlight && r.Len() > size })
}

// LinkChanged gives the new MTU of the interface by which the flow leaves.
func (f *Flow) LinkChanged(mtu int) {
	if f.opening == nil {
		bare := f.kernel.template.Overhead(false)
		f.maxSegment = max(min(int(f.peerMSS)+bare, mtu)-f.overhead(), leastSegment)
		f.segment = min(f.segment, f.maxSegment)
	}
}

// RouteChanged says whether the host now has a route to the peer.
func (f *Flow) RouteChanged(now time.Duration, routed bool) {
	if f.end != "" || f.opening != nil || routed != f.partition.noRoute {
		return
	}
	f.partition.noRoute, f.partition.reported = !routed, true
	if routed {
		f.PathAnswered(now)
	} else if f.state != Disconnected {
		f.tail.givenUp = false
		f.disconnect(now, reasonNoRoute)
		f.proceed(now)
	}
}

// Unrouted reports whether the flow is waiting for a route.
func (f *Flow) Unrouted() bool { return f.partition.noRoute }

// PathAnswered says that the destination seems reachable, so a disconnected
// flow need not wait for its turn to probe.
func (f *Flow) PathAnswered(now time.Duration) {
	if f.end == "" && f.state == Disconnected {
		f.partition.probeAt, f.partition.eager, f.dest.nextProbe = now, eagerProbes, now
	}
}

// Woken reports whether the flow is still acting on PathAnswered.
func (f *Flow) Woken() bool { return f.partition.eager > 0 }

func (f *Flow) disconnect(now time.Duration, why Reason) {
	f.enter(now, Disconnected, why)
	p := &f.partition
	p.since, p.answerFrom = now, now
	if f.busy() {
		f.dest.spells.end(f.maxSegment)
	}
	p.probeAt = f.takeProbeTurn(now)
	if p.reported = why != reasonSilence; p.reported {
		p.answerFrom += f.meter.smoothed
	}
	// Under a zero window, each timeout overwrites what the kernel could undo,
	// unless an ordinary one came first. So the freeze waits for that one, or,
	// as it cannot be seen without a route, for the time that it must take.
	// Another host may have sent more than the shim has seen.
	settled := f.board.una == f.kernel.seq && f.gateway == nil
	p.frozen = p.frozen || f.veil.swallowed.timedOut || settled
	if p.remindAt = now; !settled {
		p.remindAt += min(500*time.Millisecond+12*f.meter.smoothed+3*f.gateway.distance(), f.host.MaxFreeze)
	}
}

// affordableInterval returns the time between probes that keeps them to their share of a rate.
func (f *Flow) affordableInterval(rate float64) time.Duration {
	return time.Duration(float64(f.overhead()+1) / (probeShare * max(rate, 1)) * float64(time.Second))
}

// takeProbeTurn books the next probe in the queue that the destination's flows share.
func (f *Flow) takeProbeTurn(now time.Duration) time.Duration {
	d := f.dest
	interval := slowestInterval
	if !d.filled {
		interval = unknownRateInterval
	}
	interval = min(interval, f.affordableInterval(d.rate))
	// Most breaks are short, so at first the wait adds only a sixteenth to one.
	soon := min(max((now-f.partition.since)/16, quickestInterval), probeInterval)
	d.nextProbe = max(now, d.nextProbe) + max(interval, soon)
	return max(d.nextProbe, now+f.policy.waiting(f, now).probeAfter)
}

func (f *Flow) partitionTick(now time.Duration) {
	p := &f.partition
	if f.transmit(now); now >= p.probeAt {
		if !p.noRoute && !f.coastsOn(now) {
			f.probePath(now)
			f.dest.echoes.probedAt = now
		}
		if p.eager > 1 {
			p.eager, p.probeAt = p.eager-1, now+max(probeInterval, f.meter.smoothed)
		} else {
			p.eager, p.probeAt = 0, f.takeProbeTurn(now)
		}
	}
	if now >= p.remindAt {
		f.keepFrozen(now)
	}
}
