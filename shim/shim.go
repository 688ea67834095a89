// Package shim is the ATCP daemon: it attaches to interfaces, keeps a table of
// flows, runs their packets and timers on one goroutine, and reports its status
// and events on a local socket.
package shim

import (
	"context"
	"errors"
	"io"
	"net"
	"net/netip"
	"slices"
	"time"

	"atcp/icmpwatch"
	"atcp/internal/netns"
	"atcp/internal/packet"
	"atcp/internal/sockdiag"
	"atcp/internal/wait"
	"atcp/tcpstate"
	"atcp/tun"
)

// Shim is an attached daemon.
type Shim struct {
	config Config
	host   tcpstate.Host

	ns       *netns.Namespace
	diverter *tun.Diverter
	loopback *tun.Loopback
	routes   *icmpwatch.Routes
	sockets  *sockdiag.Table
	control  net.Listener
	loop     *wait.Loop
	owned    []io.Closer

	ports     []*port
	watched   []*port // the attached ones, in the loop's order
	addresses map[netip.Addr]bool

	flows        map[packet.Key]*flow
	destinations map[netip.Addr]*destination
	gate         gate
	suspects     map[packet.Key]bool
	frozen       map[packet.Key]bool // by an earlier daemon, perhaps
	timers       timers
	// When each chore is next due, and when the network was last looked at.
	renewAt, sweepAt, thawAt, followAt, followedAt time.Duration

	events   hub
	counters Counters
	ended    tcpstate.Totals
	segment  packet.Segment
	stop     bool
}

// Attach starts diverting in the calling thread's network namespace. Call Run
// next, from any goroutine: diverted packets wait until then.
func Attach(config Config) (*Shim, error) {
	config, err := config.complete()
	if err != nil {
		return nil, err
	}
	s := &Shim{
		config: config, host: config.host(),
		flows: map[packet.Key]*flow{}, destinations: map[netip.Addr]*destination{}, gate: newGate(config.Limits.Flows),
		counters: Counters{Released: map[tcpstate.End]uint64{}, Entered: map[tcpstate.State]uint64{}},
		sweepAt:  sweepEvery, followAt: tcpstate.Never,
	}
	if err := s.open(); err != nil {
		return nil, errors.Join(err, s.close())
	}
	return s, nil
}

func (s *Shim) open() (err error) {
	keep := func(c io.Closer) bool {
		if err == nil {
			s.owned = append(s.owned, c)
		}
		return err == nil
	}
	if s.ns, err = netns.Current(); !keep(s.ns) {
		return err
	}
	if s.diverter, err = tun.NewDiverter(s.config.diverting()); !keep(s.diverter) {
		return err
	}
	if s.loopback, err = tun.OpenLoopback(); !keep(s.loopback) {
		return err
	}
	if s.routes, err = icmpwatch.WatchRoutes(); !keep(s.routes) {
		return err
	}
	if s.addresses, err = s.routes.Addresses(); err != nil {
		return err
	}
	if s.sockets, err = sockdiag.Open(); !keep(s.sockets) {
		return err
	}
	if s.loop, err = wait.New(); !keep(s.loop) {
		return err
	}
	if err := s.openPorts(); err != nil {
		return err
	}
	if s.control, err = listenControl(); !keep(s.control) {
		return err
	}
	// On a busy machine, attaching can outlast the first lease.
	_, err = s.diverter.Renew()
	return err
}

// Run moves packets until ctx ends. It then thaws every sender and detaches.
func (s *Shim) Run(ctx context.Context) error {
	defer context.AfterFunc(ctx, func() { s.loop.Call(func() { s.stop = true }) })()
	defer s.startLog()()
	go s.serveControl()
	for _, p := range s.ports {
		s.announce(p, nil)
	}
	err := s.pump()
	for _, f := range s.flows {
		f.Release(s.loop.Now(), tcpstate.Stopped)
	}
	return errors.Join(err, s.close())
}

func (s *Shim) close() error {
	var errs []error
	for _, p := range s.ports {
		errs = append(errs, s.ns.Do(p.detach))
	}
	for _, c := range slices.Backward(s.owned) {
		errs = append(errs, c.Close())
	}
	s.events.close()
	return errors.Join(errs...)
}
