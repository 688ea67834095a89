package e2e

import (
	"fmt"
	"slices"
	"strings"
	"testing"
	"time"

	"golang.org/x/sync/errgroup"
	"golang.org/x/sys/unix"

	"atcp/emulator"
	"atcp/emulator/testbed"
	"atcp/internal/figure"
	"atcp/lab/trial"
	"atcp/tcpstate"
)

// together runs trials at the same time, so that they meet the same machine.
func together(t *testing.T, trials ...trial.Trial) []*trial.Result {
	t.Helper()
	results := make([]*trial.Result, len(trials))
	var group errgroup.Group
	for i, one := range trials {
		group.Go(func() (err error) { results[i], err = one.Run(t.Context()); return err })
	}
	check(t, group.Wait())
	return results
}

// ratios returns each sender's mean goodput as a multiple of plain CUBIC's, on the same path and seeds.
func ratios(t *testing.T, config testbed.Config, seeds uint64, senders ...trial.Sender) []float64 {
	t.Helper()
	const length = 15 * time.Second
	all := append(slices.Clone(senders), plain)
	var trials []trial.Trial
	for config.Seed = 1; config.Seed <= seeds; config.Seed++ {
		for _, s := range all {
			trials = append(trials, trial.Trial{Testbed: config, Flows: []trial.Flow{{Sender: s}}, Duration: length})
		}
	}
	sums := make([]float64, len(all))
	for i, r := range together(t, trials...) {
		sums[i%len(all)] += r.Flows[0].Mbps(0, length)
	}
	var out []float64
	for _, sum := range sums[:len(senders)] {
		out = append(out, sum/sums[len(senders)])
	}
	t.Logf("%v: %.2f times plain", senders, out)
	return out
}

func TestGoodputAgainstPlain(t *testing.T) {
	realKernel(t)
	for _, c := range []struct {
		name            string
		loss            float64
		without         string
		moreSeeds       uint64 // where single runs vary by more than the margin
		adaptive, paper float64
	}{
		{name: "5% loss", loss: 0.05, adaptive: 8, paper: 1.7},
		{name: "no SACK", loss: 0.05, without: "net.ipv4.tcp_sack", moreSeeds: 4, adaptive: 2, paper: 1},
		{name: "no timestamps", loss: 0.05, without: "net.ipv4.tcp_timestamps", adaptive: 8, paper: 1.7},
	} {
		t.Run(c.name, func(t *testing.T) {
			config := testbed.Config{Hops: emulator.Reference(c.loss), Sysctls: map[string]string{"net.ipv4.tcp_ecn": "1"}}
			if c.without != "" {
				config.Sysctls[c.without] = "0"
			}
			if got := ratios(t, config, 1+c.moreSeeds, adaptive, paper); got[0] < c.adaptive || got[1] < c.paper {
				t.Errorf("want at least %v and %v", c.adaptive, c.paper)
			}
		})
	}
}

// TestGoodputWithNoLoss has a margin of a few percent, which other tests' load would take.
func TestGoodputWithNoLoss(t *testing.T) {
	realKernelAlone(t)
	config := testbed.Config{Hops: emulator.Reference(0), Sysctls: map[string]string{"net.ipv4.tcp_ecn": "1"}}
	if got := ratios(t, config, 2, adaptive, paper); got[0] < 0.97 || got[1] < 0.97 {
		t.Error("want at least 0.97 for both")
	}
}

func TestLinuxUndoesBBRsRecoveries(t *testing.T) {
	realKernel(t, "nstat")
	l := newLab(t, testbed.Config{Hops: shortPath(0.2)})
	l.daemon(l.Near)
	near, far := l.connect(l.Far.Addr4)
	l.apply(near, func(fd int) error { return unix.SetsockoptString(fd, unix.IPPROTO_TCP, unix.TCP_CONGESTION, "bbr") })
	l.stream(near, far, 3e6).finish()
	// nstat leaves out a counter that is zero.
	if counters := l.run(l.Near, "nstat -as TcpExtTCPDSACKUndo"); !strings.Contains(counters, "Undo") {
		t.Errorf("no recovery was undone, after %d retransmissions", l.info(near).Total_retrans)
	}
	if info := l.info(near); info.Dsack_dups > info.Total_retrans {
		t.Errorf("%d duplicates were reported, for %d retransmissions", info.Dsack_dups, info.Total_retrans)
	}
}

func TestSharesAFullQueueWithCubic(t *testing.T) {
	realKernel(t)
	const length = 30 * time.Second
	links := emulator.Chain(4, emulator.Link{Rate: 10e6, Delay: 10 * ms, Queue: 80 * ms}, 0)
	for _, sender := range []trial.Sender{adaptive, paper} {
		// The flow that starts first keeps a lead for many seconds, so each is first in turn.
		var duels []trial.Trial
		for i := range 4 {
			flows := []trial.Flow{{Sender: sender}, {Sender: plain}}
			flows[i%2].Start = 5 * ms
			duels = append(duels, trial.Trial{Testbed: testbed.Config{Hops: links}, Flows: flows, Duration: length})
		}
		var shares []float64
		for _, r := range together(t, duels...) {
			ours := &r.Flows[0]
			shares = append(shares, 100*ours.Mbps(0, length)/(ours.Mbps(0, length)+r.Flows[1].Mbps(0, length)))
			if !slices.ContainsFunc(ours.Changes, func(c tcpstate.Transition) bool { return c.To == tcpstate.Congested }) {
				t.Errorf("%s never saw the congestion: %v", sender.Policy, ours.Changes)
			}
		}
		slices.Sort(shares)
		median := figure.Quantile(shares, 0.5)
		t.Logf("%s took %.0f%%", sender.Policy, shares)
		if median < 30 || median > 70 {
			t.Error("want a median from 30 to 70%")
		}
	}
}

func TestBothDirectionsWithShimsOnBothEnds(t *testing.T) {
	realKernel(t)
	for _, flags := range [][]string{nil, {"--no-offload"}, {"--policy", "paper"}} {
		for _, ethernet := range []bool{false, true} {
			t.Run(fmt.Sprint(flags, " ethernet ", ethernet), func(t *testing.T) {
				t.Parallel()
				l := newLab(t, testbed.Config{Hops: shortPath(0.05), Ethernet: ethernet})
				l.daemon(l.Near, flags...)
				l.daemon(l.Far, flags...)
				near, far := l.connect(l.Far.Addr6)
				up, down := l.stream(near, far, 1e6), l.stream(far, near, 1e6)
				up.await(3e5)
				for _, host := range []*testbed.Host{l.Near, l.Far} {
					eventually(t, "each end has repaired", func() bool {
						flows := l.status(host).Flows
						return len(flows) == 1 && flows[0].Repairs > 0
					})
				}
				up.finish()
				down.finish()
				eventually(t, "the closed flow is forgotten", func() bool { return len(l.status(l.Near).Flows) == 0 })
			})
		}
	}
}

// A break too short to be a partition still fires the kernel's timers.
func TestKernelTimeoutCostsNoWindow(t *testing.T) {
	realKernel(t)
	for _, without := range []string{"net.ipv4.tcp_ecn", "net.ipv4.tcp_timestamps", "net.ipv4.tcp_sack"} {
		const cut, heal = time.Second, 3 * time.Second
		outage := func(s trial.Sender) trial.Trial {
			s.Congestion = "reno"
			return trial.Trial{
				// The peer's small window keeps the flow below the path's capacity, so nothing else cuts its window.
				Testbed: testbed.Config{Hops: shortPath(0), Sysctls: map[string]string{without: "0", "net.ipv4.tcp_rmem": "4096 32768 32768"}},
				Flows:   []trial.Flow{{Sender: s}}, Duration: 7 * time.Second, Events: trial.Partition(1, emulator.Silent, cut, heal),
			}
		}
		for i, r := range together(t, outage(plain), outage(adaptive)) {
			kernel := r.Flows[0].Kernel
			last := kernel[len(kernel)-1]
			// Plain TCP is the control, except that without SACK it sometimes undoes the timeout itself.
			wasCut, shimmed := last.Snd_ssthresh < 1<<30, i == 1
			if last.Total_retrans == 0 || shimmed && wasCut || !shimmed && !wasCut && without != "net.ipv4.tcp_sack" {
				t.Errorf("without %s, shim %v: threshold %d after %d retransmissions; %v",
					without, shimmed, last.Snd_ssthresh, last.Total_retrans, r.Flows[0].Changes)
			}
		}
	}
}

// A loss at the top of a burst is the kernel's affair, until what follows shows that no queue overflowed. By then its recovery is over.
func TestAnEarlyLossDoesNotEndSlowStart(t *testing.T) {
	realKernel(t, "ip", "nft")
	for lost := 1; lost <= 5; lost++ {
		t.Run(fmt.Sprint("segment ", lost), func(t *testing.T) {
			r := newRig(t, true, emulator.Link{Rate: 8e6, Delay: 12 * ms, QueuePackets: 100})
			r.start()
			r.ip(r.host, "link set e0 gso_max_segs 1")
			r.firewall(r.Near, "forward", fmt.Sprintf("meta length > 1000 numgen inc mod 1000000 == %d drop", lost))
			near, far := r.connect()
			r.stream(near, far, 0).await(3e5)
			// Congestion avoidance would have about 20 segments by now.
			if info := r.info(near); info.Total_retrans == 0 || info.Snd_cwnd < 50 {
				t.Errorf("after %d retransmissions the kernel's window is %d segments", info.Total_retrans, info.Snd_cwnd)
			}
		})
	}
}
