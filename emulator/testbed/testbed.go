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
	"atcp/internal/netns"
	"atcp/internal/packet"
	"atcp/internal/wait"
	"atcp/tun"
)

// Config describes a testbed.
type Config struct {
	Hops []emulator.Hop
	Seed uint64
	// Ethernet gives each host a veth device, with its offloads, in place of a layer-3 one.
	// With no Hops, one veth pair joins the hosts at the kernel's own speed.
	Ethernet bool
	// Congestion is both hosts' default congestion control; empty means cubic.
	Congestion string
	// Sysctls are set in both hosts, after the pinned defaults.
	Sysctls map[string]string
	// MSS, unless zero, is the segment size that both hosts announce. TCP options come out of it.
	MSS int
	// Observe, if set, sees each packet as it enters and leaves the path. It must
	// not keep the packet or call the testbed.
	Observe func(host emulator.Side, way Way, packet []byte)
}

// Way says whether a host sent or received a packet.
type Way uint8

// The ways.
const (
	Sent Way = iota
	Received
)

// plug is one end of the path.
type plug struct {
	*tun.Device
	ns *netns.Namespace
}

// Testbed is two hosts and the path between them.
type Testbed struct {
	Near, Far *Host

	config Config
	path   *emulator.Path
	plugs  []plug // by side
	timing Timing
	loop   *wait.Loop
	owned  []io.Closer
	stop   bool
	ended  chan error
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

func (t *Testbed) direct() bool { return t.config.Ethernet && len(t.config.Hops) == 0 }

func (t *Testbed) build() (err error) {
	hops := t.config.Hops
	if t.direct() {
		hops = make([]emulator.Hop, 1) // no packet ever takes it
	}
	if t.path, err = emulator.NewPath(hops, t.config.Seed, t.deliver); err != nil {
		return err
	}
	t.timing.Tolerance = tolerance(hops)
	if err := t.wire(); err != nil {
		return err
	}
	var fds []int
	for _, device := range t.plugs {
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
		for side := range t.plugs {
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
		p, err := t.plugs[from].Read()
		if errors.Is(err, tun.ErrEmpty) {
			break
		}
		if err != nil {
			return err
		}
		if t.config.Observe != nil {
			t.config.Observe(from, Sent, p.Bytes)
		}
		now := t.loop.Now()
		t.path.Advance(now)
		t.path.Send(now, from, p.Bytes)
	}
	return nil
}

func (t *Testbed) deliver(at time.Duration, to emulator.Side, b []byte) {
	t.timing.note(t.loop.Now() - at)
	if t.config.Observe != nil {
		t.config.Observe(to, Received, b)
	}
	_ = t.plugs[to].Write(packet.Packet{Bytes: b}) // a host whose interface is down loses the packet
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

// SetHop changes a hop.
func (t *Testbed) SetHop(index int, to emulator.Hop) error {
	return t.with(func() error { return t.path.SetHop(index, to) })
}

// Edit changes links by the words of emulator.ParseLink: on the hops with the
// given indexes, for packets from the given sides. It changes all or none.
func (t *Testbed) Edit(indexes []int, from []emulator.Side, words string) error {
	return t.with(func() (err error) {
		hops, _ := t.path.Hops()
		for _, i := range indexes {
			if i < 0 || i >= len(hops) {
				return t.path.SetHop(i, emulator.Hop{}) // it names the fault
			}
			for _, side := range from {
				link := &hops[i].Up
				if side == emulator.Far {
					link = &hops[i].Down
				}
				if *link, err = link.With(words); err != nil {
					return err
				}
			}
		}
		for _, i := range indexes {
			err = errors.Join(err, t.path.SetHop(i, hops[i]))
		}
		return err
	})
}

// Hops returns each hop's present settings and condition.
func (t *Testbed) Hops() (hops []emulator.Hop, partitions []emulator.Partition, err error) {
	err = t.with(func() error { hops, partitions = t.path.Hops(); return nil })
	return hops, partitions, err
}

// Overtake is emulator.Path's.
func (t *Testbed) Overtake(hop int, from emulator.Side, n int) error {
	return t.with(func() error { return t.path.Overtake(hop, from, n) })
}

// AddCross starts cross traffic, whose Start counts from now.
func (t *Testbed) AddCross(c emulator.Cross) error {
	return t.with(func() error { c.Start += t.loop.Now(); return t.path.AddCross(c) })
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
