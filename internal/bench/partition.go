package main

import (
	"context"
	"fmt"
	"time"

	"atcp/emulator"
	"atcp/emulator/testbed"
	"atcp/internal/trial"
)

const (
	resumed      = "resumed s"
	probing      = "probes % of link"
	restartDrops = "restart drops"
	afterwards   = "Mb/s after"
)

// outage cuts a path for a while. It comes back with a quarter of its rate.
type outage struct {
	links  []emulator.Link
	kind   emulator.Partition
	length time.Duration
	flows  int
}

func (o outage) measure(ctx context.Context, a arm, seed uint64) (figures, error) {
	const cutAt, restart, watch = 5 * time.Second, 2 * time.Second, 15 * time.Second
	healAt := cutAt + o.length
	var halfway, atHeal, restarted emulator.Stats
	count := func(into *emulator.Stats) func(*testbed.Testbed) error {
		return func(t *testbed.Testbed) (err error) { *into, err = t.Stats(emulator.Near); return err }
	}
	slower := o.links[1]
	slower.Rate /= 4
	cut := trial.Partition(2, o.kind, cutAt, healAt)
	t := trial.Trial{Testbed: withECN(o.links, seed), Duration: healAt + watch, Events: []trial.Event{
		cut[0],
		{At: healAt - o.length/4, Do: count(&halfway)},
		{At: healAt, Do: func(t *testbed.Testbed) error { return t.SetLink(1, slower) }},
		{At: healAt, Do: count(&atHeal)},
		cut[1],
		{At: healAt + restart, Do: count(&restarted)},
	}}
	for range o.flows {
		t.Flows = append(t.Flows, a.flow())
	}
	r, err := run(ctx, t)
	if err != nil {
		return nil, err
	}
	got := figures{
		probing:      100 * float64(atHeal.Bytes-halfway.Bytes) * 8 / (o.length / 4).Seconds() / float64(o.links[0].Rate),
		restartDrops: float64(restarted.QueueDrops - atHeal.QueueDrops),
	}
	for _, f := range r.Flows {
		wait, ok := f.Resumed(healAt)
		if !ok {
			wait = watch // at least
		}
		got[resumed] = max(got[resumed], wait.Seconds())
		got[afterwards] += f.Mbps(healAt, healAt+watch)
	}
	return got, nil
}

func partitionCases() []benchCase {
	var cases []benchCase
	add := func(name string, o outage, arms []arm) {
		how := map[emulator.Partition]string{emulator.Silent: "silent", emulator.Unreachable: "with ICMP"}[o.kind]
		c := benchCase{
			name: "cut-" + name, arms: arms, measure: o.measure, columns: []string{resumed, probing, restartDrops, afterwards},
			about: fmt.Sprintf("%d flow(s), %v%% of the bound lost, cut for %v, %s, back at a quarter of the rate",
				o.flows, short(100-100*bound(o.links)/bound(emulator.Reference(0))), o.length, how),
			targets: []target{atMost(resumed, 0.5+2*baseRTT(o.links).Seconds()), atMost(probing, 2)},
		}
		if o.flows == 1 {
			c.targets = append(c.targets, atMost(restartDrops, 0))
		}
		cases = append(cases, c)
	}
	add("2s", outage{emulator.Reference(0), emulator.Silent, 2 * time.Second, 1}, allArms)
	add("2s-lossy", outage{emulator.Reference(0.05), emulator.Silent, 2 * time.Second, 1}, allArms)
	add("60s", outage{emulator.Reference(0), emulator.Silent, time.Minute, 1}, append([]arm{paper}, allArms...))
	add("60s-icmp", outage{emulator.Reference(0), emulator.Unreachable, time.Minute, 1}, append([]arm{paper}, allArms...))
	add("20s-crowd", outage{emulator.Reference(0), emulator.Silent, 20 * time.Second, 20}, adaptiveArms)
	add("30min", outage{emulator.Reference(0), emulator.Silent, 30 * time.Minute, 1}, []arm{cubic, overCubic})
	return cases
}
