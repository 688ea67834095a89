package shim

import (
	"cmp"
	"errors"
	"time"

	"atcp/icmpwatch"
	"atcp/internal/packet"
	"atcp/tcpstate"
	"atcp/tun"
)

// batch bounds the reads from one device, so that the others and the timers get their turn.
const batch = 32

func (s *Shim) pump() error {
	for !s.stop {
		if err := s.loop.Sleep(min(s.timers.next(), s.sweepAt)); err != nil {
			return err
		}
		for i, port := range s.ports {
			if err := s.serve(port, s.loop.Readable(2*i), s.loop.Readable(2*i+1)); err != nil {
				return err
			}
		}
		now := s.loop.Now()
		if s.loop.Readable(2 * len(s.ports)) {
			s.routes.Drain()
			s.reroute(now)
		}
		for s.timers.next() <= now {
			f := s.timers.expire()
			f.Tick(now)
			s.settle(f)
		}
		if now >= s.sweepAt {
			s.sweep(now)
		}
	}
	return nil
}

// serve alternates between a port's readable sides, so that neither data nor
// acknowledgements wait behind the other.
func (s *Shim) serve(port *tun.Port, wire, kernel bool) error {
	for i := 0; i < batch && (wire || kernel); i++ {
		var errWire, errKernel error
		if wire {
			wire, errWire = s.take(port, port.Wire, (*Shim).fromWire)
		}
		if kernel {
			kernel, errKernel = s.take(port, port.Kernel, (*Shim).fromKernel)
		}
		if err := cmp.Or(errWire, errKernel); err != nil {
			return err
		}
	}
	return nil
}

// take handles one packet from a device, and reports whether there was one.
func (s *Shim) take(port *tun.Port, from *tun.Device, handle func(*Shim, time.Duration, *tun.Port, packet.Packet)) (bool, error) {
	p, err := from.Read()
	if errors.Is(err, tun.ErrEmpty) {
		return false, nil
	}
	if err == nil {
		handle(s, s.loop.Now(), port, p)
	}
	return err == nil, err
}

func (s *Shim) fromKernel(now time.Duration, port *tun.Port, p packet.Packet) {
	seg := &s.segment
	if seg.Parse(p) != nil {
		s.counters.Malformed++
		s.write(port.Wire, p)
		return
	}
	local, remote := seg.Endpoints()
	key := packet.Key{Local: local, Remote: remote}
	f := s.flows[key]
	if f != nil && opens(seg) && f.Open() {
		s.remove(f) // the port is in use again
		f = nil
	}
	if f == nil {
		if f = s.admit(port, key, seg, port.Wire); f == nil {
			return
		}
	}
	f.port = port
	if tap := s.config.OnPacket; tap != nil {
		tap(false, p.Bytes)
	}
	f.FromKernel(now, seg)
	s.settle(f)
}

func (s *Shim) fromWire(now time.Duration, port *tun.Port, p packet.Packet) {
	seg := &s.segment
	err := seg.Parse(p)
	if errors.Is(err, packet.ErrNotTCP) {
		s.signal(now, p) // a copy: the kernel has the original
		return
	}
	if err != nil || !seg.Intact() {
		s.counters.Malformed++
		s.write(port.Kernel, p)
		return
	}
	remote, local := seg.Endpoints()
	key := packet.Key{Local: local, Remote: remote}
	f := s.flows[key]
	if f == nil {
		if f = s.admit(port, key, seg, port.Kernel); f == nil {
			return
		}
	}
	f.arrivalPort = port
	f.FromWire(now, seg)
	s.settle(f)
	if f.dest.answered {
		s.wake(now, f.dest)
	}
}

func opens(seg *packet.Segment) bool {
	return seg.Flags()&(packet.SYN|packet.ACK|packet.RST|packet.FIN) == packet.SYN
}

// admit makes a flow for a SYN. Any other segment goes on untouched, as will those after it.
func (s *Shim) admit(port *tun.Port, key packet.Key, seg *packet.Segment, onward *tun.Device) *flow {
	if opens(seg) {
		return s.add(port, key)
	}
	s.counters.Untracked++
	s.write(onward, seg.Packet)
	s.forget(key)
	return nil
}

func (s *Shim) signal(now time.Duration, p packet.Packet) {
	if signal, ok := icmpwatch.Parse(p); ok {
		if f := s.flows[signal.Flow]; f != nil {
			f.Signal(now, signal)
			s.settle(f)
		}
	}
}

// settle follows every call into a flow: it ends the flow or sets its timer.
func (s *Shim) settle(f *flow) {
	end := f.Ended()
	if end == "" {
		s.timers.arm(f, f.Deadline())
		return
	}
	if end != tcpstate.Closed {
		s.counters.Released[end]++
	}
	s.remove(f)
	s.forget(f.key)
}

// write sends a packet. A failure is a lost packet, which TCP copes with.
func (s *Shim) write(to *tun.Device, p packet.Packet) {
	if to.Write(p) != nil {
		s.counters.Errors++
	}
}

func (s *Shim) forget(key packet.Key) {
	if s.diverter.Forget(key) != nil {
		s.counters.Errors++
	}
}
