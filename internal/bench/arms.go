package main

import (
	"context"
	"fmt"
	"os"
	"os/exec"
	"slices"
	"strings"

	"atcp/emulator"
	"atcp/emulator/testbed"
	"atcp/internal/trial"
	"atcp/tcpstate"
)

// arm is a way to send.
type arm struct {
	name string
	trial.Sender
	tunnel bool // through kcptun
}

var (
	cubic     = arm{name: "cubic", Sender: trial.Sender{Congestion: "cubic"}}
	bbr       = arm{name: "bbr", Sender: trial.Sender{Congestion: "bbr"}}
	reno      = arm{name: "reno", Sender: trial.Sender{Congestion: "reno"}}
	kcptun    = arm{name: "kcptun", Sender: trial.Sender{Congestion: "cubic"}, tunnel: true}
	paper     = arm{name: "paper/cubic", Sender: trial.Sender{Congestion: "cubic", Policy: tcpstate.Paper}}
	overCubic = adaptiveOver("cubic")

	// ownPlain, in a target, is the judged arm's congestion control without the shim.
	ownPlain = arm{name: "own"}

	plainArms    = []arm{cubic, bbr}
	adaptiveArms = []arm{overCubic, adaptiveOver("reno"), adaptiveOver("bbr")}
	allArms      = append([]arm{cubic, bbr, kcptun}, adaptiveArms...)
)

func adaptiveOver(congestion string) arm {
	return arm{name: "adaptive/" + congestion, Sender: trial.Sender{Congestion: congestion, Policy: tcpstate.Adaptive}}
}

func (a arm) judged() bool { return a.Policy == tcpstate.Adaptive }

func (a arm) installed() bool {
	_, err := exec.LookPath(kcptunClient)
	return !a.tunnel || err == nil
}

// flow returns a transfer by this arm.
func (a arm) flow() trial.Flow {
	f := trial.Flow{Sender: a.Sender}
	if a.tunnel {
		f.Tunnel = startKcptun
	}
	return f
}

// withECN is a testbed whose hosts both ask for ECN, so that the baselines have it too.
func withECN(links []emulator.Link, seed uint64) testbed.Config {
	return testbed.Config{Links: links, Seed: seed, Sysctls: map[string]string{"net.ipv4.tcp_ecn": "1"}}
}

// each returns links after applying edit to every one.
func each(links []emulator.Link, edit func(*emulator.Link)) []emulator.Link {
	for i := range links {
		edit(&links[i])
	}
	return links
}

var trace bool

func run(ctx context.Context, t trial.Trial) (*trial.Result, error) {
	r, err := t.Run(ctx)
	if err != nil || !trace {
		return r, err
	}
	var text strings.Builder
	for i, f := range r.Flows {
		for _, s := range f.Samples {
			fmt.Fprintf(&text, "%d %6.2f %-9s %-17s rtt %5.1f ms  window %7d  flight %7d  backlog %7d  unacked %7d of %7d  segment %4d  repairs %5d  read %d",
				i, s.At.Seconds(), s.State, s.Reason, s.RTT*1000, s.Window, s.InFlight, s.Backlog, s.Unacked, s.PeerWindow, s.SegmentSize, s.Repairs, f.Bytes(s.At))
			if k := slices.IndexFunc(f.Kernel, func(k trial.KernelSample) bool { return k.At > s.At }); k > 0 {
				k := f.Kernel[k-1]
				fmt.Fprintf(&text, "  kernel: state %d cwnd %d ssthresh %d sacked %d lost %d resent %d pace %.1f",
					k.Ca_state, k.Snd_cwnd, min(k.Snd_ssthresh, 99999), k.Sacked, k.Lost, k.Total_retrans, float64(k.Pacing_rate)*8/1e6)
			}
			text.WriteByte('\n')
		}
	}
	_, err = os.Stderr.WriteString(text.String())
	return r, err
}
