package main

import (
	"context"
	"fmt"
	"slices"
	"time"

	"atcp/emulator"
	"atcp/emulator/testbed"
	"atcp/internal/packet"
	"atcp/internal/trial"
)

const (
	goodput  = "Mb/s"
	ofBound  = "% of bound"
	queueing = "queue ms"
	needless = "needless %"
	waiting  = "backlog RTTs"
	shrunk   = "short segments %"
	seconds  = "seconds"

	fullPacket  = 1500
	fullPayload = 1448
	ms          = time.Millisecond
)

// wiretap counts what the hosts send.
type wiretap struct{ payload, segments, short, duplicated int64 }

func (w *wiretap) observe(from emulator.Side, b []byte) {
	var s packet.Segment
	switch {
	case s.Parse(packet.Packet{Bytes: b}) != nil:
	case from == emulator.Near && len(s.Payload()) > 0:
		w.payload += int64(len(s.Payload()))
		w.segments++
		if len(s.Payload()) < fullPayload*3/4 {
			w.short++
		}
	case from == emulator.Far && s.DSACK():
		w.duplicated += int64(s.SACK(0).Len())
	}
}

// bulk is one flow alone on a path.
type bulk struct {
	links    []emulator.Link
	duration time.Duration
	size     int64
	events   []trial.Event
	without  string // a sysctl to turn off
}

// bound returns the most goodput that the path allows full-size segments, in Mb/s.
func bound(links []emulator.Link) float64 {
	share := 1.0
	for _, l := range links {
		share *= 1 - l.Loss
	}
	return float64(links[0].Rate) / 1e6 * fullPayload / fullPacket * share
}

func baseRTT(links []emulator.Link) (rtt time.Duration) {
	for _, l := range links {
		rtt += 2 * l.Delay
	}
	return rtt
}

func (b bulk) measure(ctx context.Context, a arm, seed uint64) (figures, error) {
	var tap wiretap
	config, flow := withECN(b.links, seed), a.flow()
	config.Observe, flow.Size = tap.observe, b.size
	if b.without != "" {
		config.Sysctls[b.without] = "0"
	}
	r, err := run(ctx, trial.Trial{Testbed: config, Flows: []trial.Flow{flow}, Duration: b.duration, Events: b.events})
	if err != nil {
		return nil, err
	}
	f := &r.Flows[0]
	mbps := f.Mbps(0, r.Elapsed)
	got := figures{
		goodput: mbps, ofBound: 100 * mbps / bound(b.links), queueing: r.Path.QueueDelay(0.5).Seconds() * 1000,
		dropped: 100 * float64(r.Path.QueueDrops+r.Path.Policed) / float64(r.Path.Packets),
	}
	if b.size > 0 { // a transfer that ran out of time is extrapolated
		got[seconds] = r.Elapsed.Seconds() * float64(b.size) / float64(f.Bytes(r.Elapsed))
	}
	if !a.tunnel {
		got[needless] = 100 * float64(tap.duplicated) / float64(tap.payload)
		got[shrunk] = 100 * float64(tap.short) / float64(tap.segments)
	}
	var backlogs []float64
	for _, s := range f.Samples {
		backlogs = append(backlogs, float64(s.Backlog)*8/float64(b.links[0].Rate)/baseRTT(b.links).Seconds())
	}
	if slices.Sort(backlogs); backlogs != nil {
		got[waiting] = quantile(backlogs, 0.95)
	}
	return got, nil
}

func (b bulk) as(name, about string, targets ...target) benchCase {
	return benchCase{
		name: name, about: about, arms: allArms, measure: b.measure, targets: targets,
		columns: []string{goodput, ofBound, queueing, needless, waiting, shrunk, dropped},
	}
}

func linkCases() []benchCase {
	const length = 20 * time.Second
	clean := bulk{links: emulator.Reference(0), duration: length}.as("loss-0", "reference path, no loss", atLeast(goodput, 0.97, cubic))
	cases := []benchCase{clean}
	for _, row := range []struct{ loss, ofBound float64 }{{1, 93}, {5, 93}, {10, 93}, {20, 90}, {30, 80}} {
		cases = append(cases, bulk{links: emulator.Reference(row.loss / 100), duration: length}.as(
			fmt.Sprintf("loss-%v", row.loss), fmt.Sprintf("reference path, %v%% loss", row.loss),
			atLeast(ofBound, row.ofBound), atLeast(goodput, 0.98, bbr), atMost(queueing, 40), atMost(needless, 3), atMost(waiting, 4)))
	}
	for i := range cases {
		cases[i].arms = append(slices.Clone(allArms), paper)
	}

	bursty, reordering := emulator.Reference(0), emulator.Reference(0)
	bursty[1].Loss, bursty[1].Burst = 0.05, 8
	reordering[1].Reorder, reordering[1].ReorderDelay = 0.1, 10*ms
	stepping := func(loss float64) bulk {
		links := emulator.Reference(loss)
		to := func(rate int64) func(*testbed.Testbed) error {
			link := links[1]
			link.Rate = rate
			return func(t *testbed.Testbed) error { return t.SetLink(1, link) }
		}
		return bulk{links: links, duration: 30 * time.Second, events: []trial.Event{{At: 10 * time.Second, Do: to(2e6)}, {At: 20 * time.Second, Do: to(10e6)}}}
	}
	best := atLeast(goodput, 1, plainArms...)
	slow := bulk{
		links:    emulator.Chain(4, emulator.Link{Rate: 32000, Delay: 50 * ms, BER: 1e-5, HalfDuplex: true, QueuePackets: 50}, 0),
		duration: 10 * time.Minute, size: 1e6,
	}.as("paper-testbed", "1 MB over 4 half-duplex hops of 32 kb/s and 50 ms, BER 1e-5", atMost(seconds, 425))
	slow.columns = []string{seconds, queueing, needless, shrunk}
	return append(cases,
		bulk{links: bursty, duration: length}.as("burst", "5% loss in bursts of 8", best),
		bulk{links: reordering, duration: length}.as("reorder", "10% of packets 10 ms late", best),
		stepping(0).as("step", "10, 2, then 10 Mb/s, for 10 s each", best),
		stepping(0.05).as("step-lossy", "the same at 5% loss", best),
		bulk{links: emulator.Reference(0.05), duration: length, without: "net.ipv4.tcp_sack"}.
			as("no-sack", "5% loss, no SACK", atLeast(goodput, 3, cubic)),
		bulk{links: emulator.Reference(0.05), duration: length, without: "net.ipv4.tcp_timestamps"}.
			as("no-timestamps", "5% loss, no timestamps", atLeast(goodput, 3, cubic)),
		requestCase("requests", false), requestCase("requests-kept", true), slow,
	)
}

// rangeCases are paths far from the reference one.
func rangeCases() []benchCase {
	var cases []benchCase
	for _, p := range []struct {
		name               string
		hops               int
		rate               int64
		rtt, jitter, queue time.Duration
		loss               float64
		duration           time.Duration
	}{
		{"9.6k", 2, 9600, 400 * ms, 0, 10 * time.Second, 0.05, 180 * time.Second},
		{"256k", 3, 256e3, 150 * ms, 0, time.Second, 0.1, 60 * time.Second},
		{"satellite", 2, 2e6, 1200 * ms, 0, 600 * ms, 0.03, 90 * time.Second},
		{"jitter", 6, 5e6, 120 * ms, 5 * ms, 200 * ms, 0.08, 20 * time.Second},
		{"rare-loss", 2, 20e6, 200 * ms, 0, 100 * ms, 0.001, 30 * time.Second},
		{"100m-near", 1, 100e6, 2 * ms, 0, 20 * ms, 0.05, 10 * time.Second},
		{"100m-far", 2, 100e6, 60 * ms, 0, 60 * ms, 0.02, 15 * time.Second},
	} {
		link := emulator.Link{Rate: p.rate, Delay: p.rtt / 2 / time.Duration(p.hops), Jitter: p.jitter, Queue: p.queue}
		c := bulk{links: emulator.Chain(p.hops, link, p.loss), duration: p.duration}.as("range-"+p.name,
			fmt.Sprintf("%d hops, %v Mb/s, RTT %v, jitter %v a hop, queue %v, %v%% loss, no marking",
				p.hops, float64(p.rate)/1e6, p.rtt, p.jitter, p.queue, p.loss*100),
			atLeast(goodput, 0.98, plainArms...))
		c.heavy = p.rate > 50e6
		cases = append(cases, c)
	}
	return cases
}
