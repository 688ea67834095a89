// Package shim is the ATCP daemon: it attaches to interfaces, keeps a table of
// flows, runs their packets and timers on one goroutine, and reports its status
// on a local socket.
package shim

import (
	"cmp"
	"context"
	"errors"
	"io"
	"net"
	"net/netip"
	"slices"
	"time"

	"atcp/icmpwatch"
	"atcp/internal/packet"
	"atcp/internal/wait"
	"atcp/tcpstate"
	"atcp/tun"
)

// Config says where and how a Shim works. Only Interfaces is required.
type Config struct {
	Interfaces []string
	// To and Ports, if not empty, narrow the connections taken to those with a
	// remote address in one of the prefixes, and with either port in the list.
	To    []netip.Prefix
	Ports []uint16
	// Policy defaults to tcpstate.Adaptive.
	Policy tcpstate.Policy
	// NoOffload moves single segments with full checksums through the TUN devices.
	NoOffload bool
	// OnChange, if set, hears of each change of state. It runs on the packet
	// loop, so it must be quick and must not call the Shim.
	OnChange func(local, remote netip.AddrPort, t tcpstate.Transition)
	// OnPacket, if set, sees each packet of a followed connection on the kernel's
	// side of the shim. It runs as OnChange does, and must not keep the packet.
	OnPacket func(toKernel bool, packet []byte)
}

// Past these limits, connections go on as plain TCP.
const (
	maxFlows    = 65536
	maxMirrored = 256 << 20
	maxFreeze   = time.Hour
)

// Shim is an attached daemon.
type Shim struct {
	config Config
	host   tcpstate.Host

	diverter *tun.Diverter
	ports    []*tun.Port
	loopback *tun.Loopback
	routes   *icmpwatch.Routes
	sockets  *socketTable
	control  net.Listener
	loop     *wait.Loop
	owned    []io.Closer

	flows        map[packet.Key]*flow
	destinations map[netip.Addr]*destination
	timers       timers
	sweepAt      time.Duration
	suspects     map[packet.Key]bool
	counters     Counters
	segment      packet.Segment
	stop         bool
}

// Attach starts diverting in the calling thread's network namespace. Call Run
// next, from any goroutine: diverted packets wait until then.
func Attach(config Config) (*Shim, error) {
	policy, err := tcpstate.ParsePolicy(string(cmp.Or(config.Policy, tcpstate.Adaptive)))
	if err != nil {
		return nil, err
	}
	if len(config.Interfaces) == 0 {
		return nil, errors.New("no interface was named")
	}
	config.Interfaces = slices.Compact(slices.Sorted(slices.Values(config.Interfaces)))
	s := &Shim{
		config:       config,
		host:         tcpstate.Host{Policy: policy, Offload: !config.NoOffload, MaxFreeze: maxFreeze, MaxMirrored: maxMirrored},
		flows:        map[packet.Key]*flow{},
		destinations: map[netip.Addr]*destination{},
		counters:     Counters{Released: map[tcpstate.End]uint64{}},
		sweepAt:      sweepEvery,
	}
	if err := s.open(); err != nil {
		return nil, errors.Join(err, s.close())
	}
	return s, nil
}

func (s *Shim) open() (err error) {
	if s.diverter, err = tun.NewDiverter(tun.Filter{Prefixes: s.config.To, Ports: s.config.Ports}, maxFlows); err != nil {
		return err
	}
	s.owned = append(s.owned, s.diverter)
	if s.loopback, err = tun.OpenLoopback(); err != nil {
		return err
	}
	s.owned = append(s.owned, s.loopback)
	if s.routes, err = icmpwatch.WatchRoutes(); err != nil {
		return err
	}
	s.owned = append(s.owned, s.routes)
	if s.sockets, err = openSocketTable(); err != nil {
		return err
	}
	s.owned = append(s.owned, s.sockets)
	if s.control, err = listenControl(); err != nil {
		return err
	}
	s.owned = append(s.owned, s.control)
	var fds []int
	for _, name := range s.config.Interfaces {
		port, err := s.diverter.Attach(name, !s.config.NoOffload)
		if err != nil {
			return err
		}
		s.ports = append(s.ports, port)
		fds = append(fds, port.Wire.Fd(), port.Kernel.Fd())
	}
	if s.loop, err = wait.New(append(fds, s.routes.Fd())...); err != nil {
		return err
	}
	s.owned = append(s.owned, s.loop)
	return nil
}

// Run moves packets until ctx ends. It then thaws every sender and detaches.
func (s *Shim) Run(ctx context.Context) error {
	defer context.AfterFunc(ctx, func() { s.loop.Call(func() { s.stop = true }) })()
	go s.serveControl()
	err := s.pump()
	for _, f := range s.flows {
		f.Release(s.loop.Now(), tcpstate.Stopped)
	}
	return errors.Join(err, s.close())
}

func (s *Shim) close() error {
	var errs []error
	for _, c := range s.owned {
		errs = append(errs, c.Close())
	}
	return errors.Join(errs...)
}
