package trial

import (
	"context"
	"errors"
	"net/netip"
	"sync"

	"atcp/emulator/testbed"
	"atcp/shim"
	"atcp/tcpstate"
)

type statusSource func() (shim.Status, error)

// startShims returns a status source only if there are flows to watch.
func (t *running) startShims() (_ statusSource, stop func() error, err error) {
	if q := t.Requests; q != nil && q.Policy != "" {
		stop, err = StartShims(shim.Config{Policy: q.Policy}, t.bed.Near, t.bed.Far)
		return nil, stop, err
	}
	config := shim.Config{OnChange: func(_, remote netip.AddrPort, change tcpstate.Transition) {
		f := &t.result.Flows[remote.Port()-FirstPort]
		change.At = t.now()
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
	daemon, stop, err := StartShim(t.bed.Near, config)
	return daemon.Status, stop, err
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

// StartShims does the same on several hosts, or on none of them.
func StartShims(config shim.Config, hosts ...*testbed.Host) (stop func() error, err error) {
	stop = func() error { return nil }
	for _, host := range hosts {
		_, stopThis, err := StartShim(host, config)
		if err != nil {
			return nil, errors.Join(err, stop())
		}
		stopOthers := stop
		stop = func() error { return errors.Join(stopThis(), stopOthers()) }
	}
	return stop, nil
}

func (t *running) watchShim(ctx context.Context, source statusSource) error {
	for sleep(ctx, t.SampleEvery) {
		status, err := source()
		if err != nil {
			return err
		}
		for _, s := range status.Flows {
			f := &t.result.Flows[s.Remote.Port()-FirstPort]
			f.Samples = append(f.Samples, Sample{t.now(), s})
		}
	}
	return nil
}
