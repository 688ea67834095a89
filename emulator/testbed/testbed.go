// Package testbed joins two real network stacks through an emulated path.
//
// The hosts are anonymous network namespaces, so a testbed needs root, touches
// nothing of the machine's own network, and leaves nothing when its process ends.
package testbed

import (
	"errors"
	"fmt"
	"io"
	"slices"
	"time"

	"atcp/emulator"
	"atcp/internal/packet"
	"atcp/internal/wait"
	"atcp/tun"
)

// Config describes a testbed.
type Config struct {
	Links []emulator.Link
	Seed  uint64
	// Ethernet gives each host a veth device, with its offloads, in place of a layer-3 one.
	// With no Links, one veth pair joins the hosts at the kernel's own speed.
	Ethernet bool
	// Congestion is both hosts' default congestion control; empty means cubic.
	Congestion string
	// Sysctls are set in both hosts, after the pinned defaults.
	Sysctls map[string]string
	// Observe, if set, sees each packet as its host sends it. It must not keep
	// the packet or call the testbed.
	Observe func(from emulator.Side, packet []byte)
}

// Testbed is two hosts and the path between them.
type Testbed struct {
	Near, Far *Host

	config  Config
	path    *emulator.Path
	devices []*tun.Device // by side
	loop    *wait.Loop
	owned   []io.Closer
	stop    bool
	ended   chan error
}

// New builds and starts a testbed.
func New(config Config) (*Testbed, error) {
	t := &Testbed{config: config, ended: make(chan error, 1)}
	if err := t.build(); err != nil {
		return nil, errors.Join(err, t.release())
	}
	go func() { t.ended <- errors.Join(t.run(), t.loop.Close()) }()
	return t, nil
}

func (t *Testbed) direct() bool { return t.config.Ethernet && len(t.config.Links) == 0 }

func (t *Testbed) build() (err error) {
	links := t.config.Links
	if t.direct() {
		links = make([]emulator.Link, 1) // no packet ever takes it
	}
	if t.path, err = emulator.NewPath(links, t.config.Seed, t.deliver); err != nil {
		return err
	}
	if err := t.wire(); err != nil {
		return err
	}
	var fds []int
	for _, device := range t.devices {
		fds = append(fds, device.Fd())
	}
	t.loop, err = wait.New(fds...)
	return err
}

func (t *Testbed) run() error {
	for !t.stop {
		if err := t.loop.Sleep(t.path.Deadline()); err != nil {
			return err
		}
		for side := range t.devices {
			if t.loop.Readable(side) {
				if err := t.collect(emulator.Side(side)); err != nil {
					return err
				}
			}
		}
		t.path.Advance(t.loop.Now())
	}
	return nil
}

// collect moves a batch of a host's packets onto the path.
func (t *Testbed) collect(from emulator.Side) error {
	const batch = 64
	for range batch {
		p, err := t.devices[from].Read()
		if errors.Is(err, tun.ErrEmpty) {
			break
		}
		if err != nil {
			return err
		}
		if t.config.Observe != nil {
			t.config.Observe(from, p.Bytes)
		}
		now := t.loop.Now()
		t.path.Advance(now)
		t.path.Send(now, from, p.Bytes)
	}
	return nil
}

func (t *Testbed) deliver(_ time.Duration, to emulator.Side, b []byte) {
	_ = t.devices[to].Write(packet.Packet{Bytes: b}) // a host whose interface is down loses the packet
}

// with runs fn on the path, at the present time.
func (t *Testbed) with(fn func() error) (err error) {
	if !t.loop.Call(func() { t.path.Advance(t.loop.Now()); err = fn() }) {
		return errors.New("the testbed has stopped")
	}
	return err
}

// SetPartition cuts or heals a hop.
func (t *Testbed) SetPartition(hop int, state emulator.Partition) error {
	return t.with(func() error { return t.path.SetPartition(hop, state) })
}

// SetLink changes a hop.
func (t *Testbed) SetLink(hop int, link emulator.Link) error {
	return t.with(func() error { return t.path.SetLink(hop, link) })
}

// Stats returns the path's counts for packets from one side.
func (t *Testbed) Stats(from emulator.Side) (stats emulator.Stats, err error) {
	err = t.with(func() error { stats = t.path.Stats(from); return nil })
	return stats, err
}

// Close stops the path and lets go of the hosts. Call it once.
func (t *Testbed) Close() error {
	t.loop.Call(func() { t.stop = true })
	if err := errors.Join(<-t.ended, t.release()); err != nil {
		return fmt.Errorf("testbed: %w", err)
	}
	return nil
}

func (t *Testbed) release() error {
	var errs []error
	for _, c := range slices.Backward(t.owned) {
		errs = append(errs, c.Close())
	}
	return errors.Join(errs...)
}
