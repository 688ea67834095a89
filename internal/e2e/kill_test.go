package e2e

import (
	"errors"
	"os"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/cilium/ebpf"
	"github.com/cilium/ebpf/link"
	"github.com/vishvananda/netlink"

	"atcp/emulator"
	"atcp/emulator/testbed"
	"atcp/internal/trial"
	"atcp/shim"
	"atcp/tcpstate"
)

// traces describes all that a daemon could leave on the near host.
func (l *lab) traces() string {
	l.t.Helper()
	text := l.run(l.Near, "ip -brief link") + l.run(l.Near, "ip route show table all") + l.run(l.Near, "ip rule") +
		l.run(l.Near, "tc qdisc") + l.run(l.Near, "nft list ruleset") + l.run(l.Near, "cat /proc/self/net/unix")
	check(l.t, l.Near.Do(func() error {
		iface, err := netlink.LinkByName(testbed.Interface)
		if err != nil {
			return err
		}
		for _, side := range []ebpf.AttachType{ebpf.AttachTCXIngress, ebpf.AttachTCXEgress} {
			attached, err := link.QueryPrograms(link.QueryOptions{Target: iface.Attrs().Index, Attach: side})
			if err != nil {
				return err
			}
			text += strings.Repeat("program\n", len(attached.Programs))
		}
		return nil
	}))
	return text
}

func TestKillInEachState(t *testing.T) {
	realKernel(t, "ip", "tc", "nft")
	for _, policy := range []string{"adaptive", "paper"} {
		for _, state := range []tcpstate.State{tcpstate.Normal, tcpstate.Loss, tcpstate.Congested, tcpstate.Disconnected} {
			t.Run(policy+" "+string(state), func(t *testing.T) {
				t.Parallel()
				killIn(t, policy, state)
			})
		}
	}
}

func killIn(t *testing.T, policy string, state tcpstate.State) {
	clean := emulator.Link{Rate: 5e6, Delay: 20 * ms}
	path := clean
	switch state {
	case tcpstate.Loss:
		path.Loss = 0.1
	case tcpstate.Congested:
		path.Mark = 5 * ms
	}
	l := newLab(t, testbed.Config{Hops: emulator.Chain(1, path, 0), Ethernet: true})
	before := l.traces()
	daemon := l.daemon(l.Near, "--policy", policy)
	if l.traces() == before {
		t.Fatal("a running daemon shows no traces, so finding none would prove nothing")
	}
	s := l.upload(4e6)
	if s.await(2e5); state == tcpstate.Disconnected {
		check(t, l.SetPartition(0, emulator.Silent))
		l.awaitFlow("the sender is frozen", func(f shim.FlowStatus) bool { return f.State == state && f.Frozen > 0.5 })
	}
	// The flow may leave the state between the report and the kill, so it is held there: with no
	// acknowledgements it stays as it is for at least a timeout.
	eventually(t, "the flow is held in its state", func() bool {
		if l.awaitState(state); state == tcpstate.Disconnected {
			return true
		}
		check(t, l.SetPartition(0, emulator.Silent))
		held := l.status(l.Near).Flows[0].State == state
		if !held {
			check(t, l.SetPartition(0, emulator.Connected))
		}
		return held
	})
	check(t, daemon.Stop(os.Kill))
	check(t, errors.Join(l.SetHop(0, emulator.Both(clean)), l.SetPartition(0, emulator.Connected)))
	if s.total.Load() == s.size {
		t.Fatal("the transfer was over before the kill")
	}
	s.finish()
	if after := l.traces(); after != before {
		t.Errorf("before the daemon:\n%s\nafter it:\n%s", before, after)
	}
}

func TestStopThawsTheSender(t *testing.T) {
	realKernel(t)
	l := newLab(t, testbed.Config{Hops: shortPath(0)})
	daemon := l.daemon(l.Near)
	near, far := l.connect(l.Far.Addr4)
	s := l.stream(near, far, 3e6)
	window := func() uint32 {
		info, err := trial.KernelInfo(near)
		check(t, err)
		return info.Snd_wnd
	}
	s.await(2e5)
	check(t, l.SetPartition(1, emulator.Unreachable))
	eventually(t, "the sender is frozen", func() bool { return window() == 0 })
	time.Sleep(100 * ms)
	check(t, daemon.Stop(syscall.SIGTERM))
	if window() == 0 {
		t.Error("the sender is still frozen")
	}
	check(t, l.SetPartition(1, emulator.Connected))
	s.finish()
}
