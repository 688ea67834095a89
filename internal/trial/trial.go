// Package trial runs verified transfers between real kernels on a testbed. The
// demo, the benchmark and the real-kernel tests all measure through it.
package trial

import (
	"context"
	"errors"
	"net/netip"
	"sync"
	"time"

	"golang.org/x/sync/errgroup"

	"atcp/emulator"
	"atcp/emulator/testbed"
	"atcp/shim"
	"atcp/tcpstate"
)

// FirstPort is the far port of a trial's first flow; the others count up.
const FirstPort = 5001

// Trial is some flows from the near host to the far one.
type Trial struct {
	Testbed testbed.Config
	Flows   []Flow
	// Duration ends the trial, if its flows have not all ended by then.
	Duration time.Duration
	Events   []Event // in order of time
	IPv6     bool
	// Progress, if set, is told each flow's total after every read, from that flow's goroutine.
	Progress func(flow int, total int64)
}

// Sender is a kernel congestion control, with or without the shim.
type Sender struct {
	Congestion string
	Policy     tcpstate.Policy // empty for no shim; a trial's shimmed flows share one
}

// Flow is one transfer.
type Flow struct {
	Sender
	Start time.Duration
	Size  int64 // zero sends until the trial ends
	// Tunnel, if set, starts a proxy to the far address and returns where to dial in its place.
	Tunnel func(context.Context, *testbed.Testbed, netip.AddrPort) (entry netip.AddrPort, stop func(), err error)
}

// Event changes the testbed during a trial.
type Event struct {
	At time.Duration
	Do func(*testbed.Testbed) error
}

// Partition returns the events that cut a hop for a while.
func Partition(hop int, kind emulator.Partition, from, to time.Duration) []Event {
	return []Event{
		{from, func(t *testbed.Testbed) error { return t.SetPartition(hop, kind) }},
		{to, func(t *testbed.Testbed) error { return t.SetPartition(hop, emulator.Connected) }},
	}
}

// Run runs the trial. Wrong data is an error; a connection that breaks is a result.
func (t Trial) Run(ctx context.Context) (_ *Result, err error) {
	bed, err := testbed.New(t.Testbed)
	if err != nil {
		return nil, err
	}
	defer func() { err = errors.Join(err, bed.Close()) }()
	r := &Result{Flows: make([]FlowResult, len(t.Flows))}
	daemon, stop, err := t.startShim(bed, r)
	if err != nil {
		return nil, err
	}
	defer func() { err = errors.Join(err, stop()) }()

	targets := make([]netip.AddrPort, len(t.Flows))
	for i, f := range t.Flows {
		targets[i] = netip.AddrPortFrom(bed.Far.Addr4, uint16(FirstPort+i))
		if t.IPv6 {
			targets[i] = netip.AddrPortFrom(bed.Far.Addr6, targets[i].Port())
		}
		if f.Tunnel != nil {
			var closeTunnel func()
			if targets[i], closeTunnel, err = f.Tunnel(ctx, bed, targets[i]); err != nil {
				return nil, err
			}
			defer closeTunnel()
		}
	}

	start := time.Now()
	running, finish := context.WithTimeout(ctx, t.Duration)
	defer finish()
	group, running := errgroup.WithContext(running)
	var flows sync.WaitGroup
	for i := range t.Flows {
		flows.Add(1)
		group.Go(func() error {
			defer flows.Done()
			return t.transfer(running, bed, i, targets[i], start, &r.Flows[i])
		})
	}
	group.Go(func() error { return t.play(running, bed, start) })
	if daemon != nil {
		group.Go(func() error { return r.watch(running, daemon, start) })
	}
	flows.Wait()
	finish()
	r.Elapsed = min(time.Since(start), t.Duration)
	if err := errors.Join(group.Wait(), ctx.Err()); err != nil {
		return nil, err
	}
	r.Path, err = bed.Stats(emulator.Near)
	return r, err
}

func (t Trial) startShim(bed *testbed.Testbed, r *Result) (*shim.Shim, func() error, error) {
	config := shim.Config{OnChange: func(_, remote netip.AddrPort, change tcpstate.Transition) {
		f := &r.Flows[remote.Port()-FirstPort]
		f.Changes = append(f.Changes, change)
	}}
	for i, f := range t.Flows {
		if f.Policy != "" {
			config.Policy, config.Ports = f.Policy, append(config.Ports, uint16(FirstPort+i))
		}
	}
	if config.Ports == nil {
		return nil, func() error { return nil }, nil
	}
	return StartShim(bed.Near, config)
}

// StartShim runs a daemon on a host's interface until stop is called.
func StartShim(host *testbed.Host, config shim.Config) (daemon *shim.Shim, stop func() error, err error) {
	config.Interfaces = append(config.Interfaces, testbed.Interface)
	if err := host.Do(func() error { daemon, err = shim.Attach(config); return err }); err != nil {
		return nil, nil, err
	}
	ctx, cancel := context.WithCancel(context.Background())
	ended := make(chan error, 1)
	go func() { ended <- daemon.Run(ctx) }()
	return daemon, sync.OnceValue(func() error { cancel(); return <-ended }), nil
}

func (t Trial) play(ctx context.Context, bed *testbed.Testbed, start time.Time) error {
	for _, e := range t.Events {
		if !sleepUntil(ctx, start.Add(e.At)) {
			break
		}
		if err := e.Do(bed); err != nil {
			return err
		}
	}
	return nil
}

func sleepUntil(ctx context.Context, at time.Time) bool {
	select {
	case <-ctx.Done():
		return false
	case <-time.After(time.Until(at)):
		return true
	}
}
