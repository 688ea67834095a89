package shim

import (
	"net/netip"
	"time"

	"atcp/internal/packet"
	"atcp/tcpstate"
	"atcp/tun"
)

// flow ties a connection's state to the daemon. It is that state's Output.
type flow struct {
	*tcpstate.Flow
	shim *Shim
	key  packet.Key
	dest *destination
	// Packets leave by port, and reach the kernel as if by arrivalPort.
	port, arrivalPort *tun.Port
	bypassed          bool // the route now leaves by an interface without the shim

	due   time.Duration
	place int // in timers, or -1
}

// destination is what the flows to one address share.
type destination struct {
	tcpstate.Destination
	flows        int
	usedAt       time.Duration
	disconnected map[*flow]struct{}
	answered     bool // one flow has just reconnected
}

func (f *flow) ToWire(p packet.Packet) { f.shim.write(f.port.Wire, p) }

func (f *flow) ToKernel(p packet.Packet) {
	if tap := f.shim.config.OnPacket; tap != nil {
		tap(true, p.Bytes)
	}
	// With no route back by the interface, rp_filter would drop the packet there.
	if !f.Unrouted() && !f.bypassed || p.SegmentSize > 0 {
		f.shim.write(f.arrivalPort.Kernel, p)
	} else if f.shim.loopback.Write(p) != nil {
		f.shim.counters.Errors++
	}
}

func (f *flow) Socket() tcpstate.Socket { return f.shim.sockets.query(f.key, f.port.Index) }

func (f *flow) Changed(t tcpstate.Transition) {
	switch d := f.dest; tcpstate.Disconnected {
	case t.To:
		if d.disconnected == nil {
			d.disconnected = map[*flow]struct{}{}
		}
		d.disconnected[f] = struct{}{}
	case t.From:
		// Only the first to hear an answer wakes the others.
		d.answered = !f.Woken()
		delete(d.disconnected, f)
	}
	if notify := f.shim.config.OnChange; notify != nil {
		notify(f.key.Local, f.key.Remote, t)
	}
}

func (s *Shim) add(port *tun.Port, key packet.Key) *flow {
	dest := s.destinations[key.Remote.Addr()]
	if dest == nil {
		dest = &destination{}
		s.destinations[key.Remote.Addr()] = dest
	}
	dest.flows++
	f := &flow{shim: s, key: key, dest: dest, port: port, arrivalPort: port, place: -1}
	f.Flow = s.host.NewFlow(&dest.Destination, f)
	s.flows[key] = f
	s.counters.Flows++
	return f
}

func (s *Shim) remove(f *flow) {
	now := s.loop.Now()
	f.Abandon()
	s.timers.cancel(f)
	delete(s.flows, f.key)
	delete(f.dest.disconnected, f)
	f.dest.flows--
	f.dest.usedAt = now
	if f.dest.flows == 0 && len(s.destinations) > maxIdleDestinations+len(s.flows) {
		delete(s.destinations, f.key.Remote.Addr())
	}
}

// wake has a destination's other disconnected flows probe at once.
func (s *Shim) wake(now time.Duration, dest *destination) {
	for f := range dest.disconnected {
		f.PathAnswered(now)
		s.settle(f)
	}
	dest.answered = false
}

// reroute finds each flow's way out after the routing table changed.
func (s *Shim) reroute(now time.Duration) {
	type ends struct {
		local, remote netip.Addr
		mark          uint32
	}
	found := map[ends]int{}
	for _, f := range s.flows {
		e := ends{f.key.Local.Addr(), f.key.Remote.Addr(), s.diverter.Mark(f.key)}
		if e.remote.IsLinkLocalUnicast() {
			continue // it has no route but its own link
		}
		index, ok := found[e]
		if !ok {
			index = s.routes.Interface(e.local, e.remote, e.mark)
			found[e] = index
		}
		s.move(now, f, index)
		s.settle(f)
	}
}

// move points a flow at the interface with the given index, or zero for none.
func (s *Shim) move(now time.Duration, f *flow, index int) {
	for _, port := range s.ports {
		if port.Index == index {
			if port != f.port {
				f.port, f.arrivalPort = port, port
			}
			f.RouteChanged(now, true)
			return
		}
	}
	switch {
	case s.sockets.boundTo(f.key, f.port.Index):
	case index == 0:
		f.RouteChanged(now, false)
	default:
		f.bypassed = true
		f.Release(now, tcpstate.Bypassed)
	}
}

const (
	sweepEvery          = 5 * time.Minute
	maxIdleDestinations = 1024
)

// sweep forgets old destinations, and diversions whose SYN never reached the daemon.
func (s *Shim) sweep(now time.Duration) {
	s.sweepAt = now + sweepEvery
	for addr, dest := range s.destinations {
		if dest.flows == 0 && now-dest.usedAt > sweepEvery {
			delete(s.destinations, addr)
		}
	}
	keys, err := s.diverter.Diverted()
	if err != nil {
		s.counters.Errors++
	}
	// A SYN may be on its way right now, so it takes two sweeps.
	suspects := map[packet.Key]bool{}
	for _, key := range keys {
		switch {
		case s.flows[key] != nil:
		case s.suspects[key]:
			s.forget(key)
		default:
			suspects[key] = true
		}
	}
	s.suspects = suspects
}
