// Package lab runs a user's programs behind an emulated path, and lets other
// terminals change that path.
package lab

import (
	"context"
	"errors"
	"fmt"
	"io"
	"maps"
	"os"
	"time"

	"atcp/emulator"
	"atcp/emulator/testbed"
	"atcp/internal/trial"
	"atcp/shim"
	"atcp/tcpstate"
)

// Config describes a lab.
type Config struct {
	Name    string
	Testbed testbed.Config
	Shims   []emulator.Side
	Policy  tcpstate.Policy
	Command []string
	Server  string // a shell command for the far host
	// ServerWait is the longest wait for the server to listen, and Linger for the command's last data to cross.
	ServerWait, Linger time.Duration
	Pcap               string
	Log                io.Writer
}

// Lab is a running one.
type Lab struct {
	config   Config
	bed      *testbed.Testbed
	entry    *entry
	cleanups []func() error
}

// forUsers lets programs ping and listen on any port without privilege.
var forUsers = map[string]string{"net.ipv4.ping_group_range": "0 2147483647", "net.ipv4.ip_unprivileged_port_start": "0"}

// Run runs the command, and returns how it ended and the lab's last status.
func Run(ctx context.Context, config Config) (_ *os.ProcessState, _ Status, err error) {
	l := &Lab{config: config}
	defer func() {
		for i := len(l.cleanups) - 1; i >= 0; i-- {
			err = errors.Join(err, l.cleanups[i]())
		}
	}()
	if err := l.build(); err != nil {
		return nil, Status{}, err
	}
	if err := l.startServer(ctx); err != nil {
		return nil, Status{}, err
	}
	state, err := l.runCommand(ctx)
	if err != nil {
		return nil, Status{}, err
	}
	status, err := l.status()
	return state, status, err
}

func (l *Lab) later(cleanup func() error) { l.cleanups = append(l.cleanups, cleanup) }

func (l *Lab) build() (err error) {
	config := l.config.Testbed
	config.Sysctls = maps.Clone(forUsers)
	maps.Copy(config.Sysctls, l.config.Testbed.Sysctls)
	var pcap *capture
	if l.config.Pcap != "" {
		pcap = &capture{}
		config.Observe = pcap.onWire
	}
	if l.bed, err = testbed.New(config); err != nil {
		return err
	}
	l.later(l.bed.Close)
	hosts := []*testbed.Host{emulator.Near: l.bed.Near, emulator.Far: l.bed.Far}
	if l.entry, err = register(l.config.Name, hosts); err != nil {
		return err
	}
	l.later(l.entry.remove)
	if pcap != nil {
		if err := pcap.open(l.config.Pcap, l.config.Shims); err != nil {
			return fmt.Errorf("--pcap: %w", err)
		}
		l.later(pcap.close)
	}
	for _, side := range l.config.Shims {
		config := shim.Config{Policy: l.config.Policy}
		if pcap != nil {
			config.OnPacket = func(_ bool, b []byte) { pcap.atKernel(side, b) }
		}
		_, stop, err := trial.StartShim(hosts[side], config)
		if err != nil {
			return err
		}
		l.later(stop)
	}
	l.later(func() error { _, err := l.entry.evict(l.entry.Namespaces...); return err })
	return l.serveControl()
}
