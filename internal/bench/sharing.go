package main

import (
	"context"
	"fmt"
	"time"

	"atcp/emulator"
	"atcp/internal/trial"
)

const (
	share   = "share %"
	drops   = "drops"
	dropped = "dropped %"
	jain    = "Jain"
)

// tailDrop makes links drop at the given queue, and never mark.
func tailDrop(links []emulator.Link, queue time.Duration) []emulator.Link {
	return each(links, func(l *emulator.Link) { l.Queue, l.Mark = queue, 0 })
}

// duel is an arm against one other flow that starts with it.
func duel(name, about string, links []emulator.Link, rival arm, targets ...target) benchCase {
	const length = 60 * time.Second
	return benchCase{
		name: name, about: about, arms: append([]arm{reno}, allArms...), targets: targets, columns: []string{share, goodput, drops, queueing},
		measure: func(ctx context.Context, a arm, seed uint64) (figures, error) {
			r, err := run(ctx, trial.Trial{Testbed: withECN(links, seed), Flows: []trial.Flow{a.flow(), rival.flow()}, Duration: length})
			if err != nil {
				return nil, err
			}
			ours, theirs := r.Flows[0].Mbps(0, length), r.Flows[1].Mbps(0, length)
			return figures{
				share: 100 * ours / (ours + theirs), goodput: ours + theirs,
				drops: float64(r.Path.QueueDrops), queueing: r.Path.QueueDelay(0.5).Seconds() * 1000,
			}, nil
		},
	}
}

// crowd is eight flows of one arm, a second apart, measured once all have run for a while.
func crowd(name, about string, links []emulator.Link) benchCase {
	const flows, from, length = 8, 10 * time.Second, 40 * time.Second
	return benchCase{
		name: name, about: about, arms: append([]arm{cubic, bbr}, adaptiveArms...),
		columns: []string{jain, ofBound, dropped, queueing},
		targets: []target{atLeast(jain, 0.9), atLeast(ofBound, 90), atMost(dropped, 3)},
		measure: func(ctx context.Context, a arm, seed uint64) (figures, error) {
			t := trial.Trial{Testbed: withECN(links, seed), Duration: length}
			for i := range time.Duration(flows) {
				t.Flows = append(t.Flows, trial.Flow{Sender: a.Sender, Start: i * time.Second})
			}
			r, err := run(ctx, t)
			if err != nil {
				return nil, err
			}
			var sum, squares float64
			for _, f := range r.Flows {
				mbps := f.Mbps(from, length)
				sum, squares = sum+mbps, squares+mbps*mbps
			}
			return figures{
				jain: sum * sum / (flows * squares), ofBound: 100 * sum / bound(links),
				dropped: 100 * float64(r.Path.QueueDrops) / float64(r.Path.Packets), queueing: r.Path.QueueDelay(0.5).Seconds() * 1000,
			}, nil
		},
	}
}

func sharingCases() []benchCase {
	fair := []target{atLeast(share, 35), atMost(share, 65), atMost(drops, 3, cubic, ownPlain)}
	cases := []benchCase{duel("cubic-ecn", "against plain CUBIC, no loss, ECN", emulator.Reference(0), cubic, fair...)}
	for _, queue := range []time.Duration{20 * ms, 80 * ms, 200 * ms} {
		c := duel(fmt.Sprintf("cubic-%v", queue), fmt.Sprintf("against plain CUBIC, no loss, tail drop at %v", queue),
			tailDrop(emulator.Reference(0), queue), cubic, fair...)
		c.arms = append([]arm{paper}, c.arms...)
		cases = append(cases, c)
	}
	neither := []target{atLeast(share, 25), atMost(share, 75)}
	policed := func(loss float64) bulk {
		links := tailDrop(emulator.Reference(loss), 200*ms)
		links[0].PoliceRate, links[0].PoliceBurst = 4e6, 30000
		return bulk{links: links, duration: 30 * time.Second}
	}
	return append(cases,
		duel("bbr-ecn", "against plain BBR, 5% loss, ECN", emulator.Reference(0.05), bbr, neither...),
		duel("bbr-200ms", "against plain BBR, 5% loss, tail drop at 200ms", tailDrop(emulator.Reference(0.05), 200*ms), bbr, neither...),
		crowd("eight-ecn", "8 flows, 5% loss, ECN", emulator.Reference(0.05)),
		crowd("eight-200ms", "8 flows, 5% loss, tail drop at 200ms", tailDrop(emulator.Reference(0.05), 200*ms)),
		crowd("eight-20ms", "8 flows, 5% loss, tail drop at 20ms", tailDrop(emulator.Reference(0.05), 20*ms)),
		policed(0).as("policer", "a 4 Mb/s policer with a 30 kB bucket", atMost(dropped, 10)),
		policed(0.05).as("policer-lossy", "the same at 5% loss", atMost(dropped, 10)),
	)
}
