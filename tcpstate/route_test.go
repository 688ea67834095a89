package tcpstate

import (
	"slices"
	"testing"
	"time"

	"atcp/emulator"
	"atcp/internal/packet"
)

var ordinaryLink = emulator.Link{Rate: 8e6, Delay: 25 * ms, Queue: 200 * ms}

// Early copies of the SYN leave the handshake's RTT in doubt, until a second answer comes.
func TestAFarPeerIsNotTakenForSilent(t *testing.T) {
	const rtt = time.Second
	for answers, overdue := range map[int]bool{1: true, 2: false} {
		l := unopened(t, Adaptive)
		l.fromKernel(packet.Header{Seq: firstByte - 1, Flags: packet.SYN, Extra: synOptions}, 0)
		l.wait(rtt)
		for i := range answers {
			l.fromWire(packet.Header{Seq: peerByte - 1, Ack: firstByte, Flags: packet.SYN | packet.ACK, Window: offeredBytes, Extra: synOptions})
			if i == 0 {
				l.send(0, 6)
				l.wait(rtt / 3)
			}
		}
		if l.wait(2 * rtt); len(l.changes) > 0 != overdue {
			t.Errorf("after %d answers: %v", answers, l.changes)
		}
		l.out = nil
	}
}

func TestALongerRouteIsNoQueue(t *testing.T) {
	for _, more := range []time.Duration{70 * ms, 200 * ms} {
		links := chain(ordinaryLink, 0.03)
		p, _ := alone(t, links, 6*time.Second)
		links[0].Up.Delay += more
		p.setHop(0, links[0])
		if _, mbps := p.goodput(10 * time.Second); ofBound(mbps, links) < 0.65 {
			t.Errorf("%v longer: %.2f of the bound", more, ofBound(mbps, links))
		}
	}
}

// A rise of under the target leaves no drain standing, so only the level RTT shows it.
func TestASlightlyLongerRouteBecomesTheBase(t *testing.T) {
	links := chain(ordinaryLink, 0.03)
	p, _ := alone(t, links, 6*time.Second)
	before := p.flow.meter.floor()
	links[0].Up.Delay += 30 * ms
	p.setHop(0, links[0])
	if _, mbps := p.goodput(15 * time.Second); ofBound(mbps, links) < 0.88 || (p.flow.meter.floor()-before-30*ms).Abs() > 3*ms {
		t.Errorf("%.2f of the bound, and the floor went from %v to %v", ofBound(mbps, links), before, p.flow.meter.floor())
	}
}

// The handshake waited in others' queue, which then had no room for the first flight.
func TestAProbesAnswerShowsThatAFlightIsLost(t *testing.T) {
	for _, arrived := range []bool{false, true} {
		l := newTimeline(t, Adaptive)
		l.send(0, 3)
		l.expect("wire 0", "wire 1", "wire 2")
		l.wait(3 * lineRTT)
		l.send(0, 1) // the kernel's timeout
		l.expect("wire probe")
		if l.wait(lineRTT); arrived {
			l.ack(0, 3)
		} else {
			l.fromWire(packet.Header{Seq: peerByte, Ack: firstByte + 1, Flags: packet.ACK, Window: offeredBytes})
		}
		if repaired := slices.Contains(l.out, "wire again 2"); repaired == arrived {
			t.Errorf("with the flight arrived %v, it sent %q", arrived, l.out)
		}
		l.out = nil
	}
}

func TestARestartOnASlowerRouteDropsNothing(t *testing.T) {
	for seed := range uint64(12) {
		links := chain(ordinaryLink, 0.05)
		w := newWorldOn(t, emulator.Line(links), seed, Adaptive)
		if seed%2 == 1 { // the handshake's RTT is then a guess
			w.partition(1, emulator.Silent)
		}
		w.connect(allOptions, endless, 0, false)
		w.run(100 * ms)
		w.partition(1, emulator.Connected)
		w.run(3 * time.Second)
		w.partition(1, emulator.Silent)
		w.run(6 * time.Second)
		links[0].Up.Rate /= 4
		w.setHop(0, links[0])
		w.partition(1, emulator.Connected)
		before := w.path.Stats(0).QueueDrops
		if _, mbps := w.goodput(3 * time.Second); w.path.Stats(0).QueueDrops > before || mbps < 1 {
			t.Errorf("seed %d: %d drops, %.2f Mb/s", seed, w.path.Stats(0).QueueDrops-before, mbps)
		}
	}
}

func TestManyFlowsRestartAsOne(t *testing.T) {
	const seeds = 4
	restart := func(flows int, seed uint64) (dropped bool, mbps float64) {
		links := emulator.Reference(0.05)
		w := newWorldOn(t, emulator.Line(links), seed, Adaptive)
		w.dest = &Destination{}
		for range flows {
			w.connect(allOptions, endless, 0, false)
		}
		w.run(3 * time.Second)
		w.partition(2, emulator.Silent)
		w.run(6 * time.Second)
		links[1].Up.Rate /= 4
		w.setHop(1, links[1])
		w.partition(2, emulator.Connected)
		before := w.path.Stats(0).QueueDrops
		for _, p := range w.pairs {
			p.flow.PathAnswered(w.now)
		}
		_, mbps = w.goodput(2 * time.Second)
		return w.path.Stats(0).QueueDrops > before, mbps
	}
	for _, flows := range []int{5, 20} {
		dropping := 0
		for seed := range uint64(seeds) {
			dropped, mbps := restart(flows, seed)
			if dropped {
				dropping++
			}
			if mbps < 1.8 {
				t.Errorf("%d flows, seed %d: %.2f Mb/s", flows, seed, mbps)
			}
		}
		// About one restart of twenty flows in thirteen drops something.
		if dropping > 1 {
			t.Errorf("%d flows: %d of %d restarts dropped packets", flows, dropping, seeds)
		}
	}
}

// The delay stands for other flows' queue, which was empty just after the break.
func TestOthersDelayDoesNotMakeAPathNarrow(t *testing.T) {
	for i := range time.Duration(10) {
		links := chain(emulator.Link{Rate: 1e6, HalfDuplex: true, Queue: 200 * ms}, 0)
		p, _ := alone(t, links, time.Second)
		p.cut(1, emulator.Unreachable, time.Second+i*7*ms)
		if p.run(p.now + 3*time.Second + i*113*ms); !p.flow.policy.(*adaptive).frailty.holds() {
			t.Fatal("the path is not narrow")
		}
		links[0].Up.Delay += 300 * ms
		links[0].Up.Queue = 2 * time.Second // the model host is too slow to mend an overflow
		p.setHop(0, links[0])
		p.run(p.now + 10*time.Second)
		if _, mbps := p.goodput(10 * time.Second); ofBound(mbps, links) < 0.3 { // two segments carry 0.06
			t.Errorf("timing %d: %.2f of the bound", i, ofBound(mbps, links))
		}
	}
}

func TestOnlyABriefBreakKeepsHalfTheWindow(t *testing.T) {
	for length, kept := range map[time.Duration]bool{200 * ms: true, 2 * time.Second: false} {
		p, _ := alone(t, chain(emulator.Link{Rate: 2e6, Delay: 150 * ms, Queue: 400 * ms}, 0.01), 15*time.Second)
		before := p.flow.board.flight
		p.partition(0, emulator.Unreachable)
		p.run(p.now + length)
		for p.partition(0, emulator.Connected); p.flow.state == Disconnected; {
			p.run(p.now + 10*ms)
		}
		if after := p.flow.stance.window; after > before/3 != kept || after > before*2/3 {
			t.Errorf("a break of %v took the window from %d to %d", length, before, after)
		}
	}
}

// A lone segment's timeout allows for a slow peer's delayed ACK, until the path has shown that it loses them.
func TestLoneSegmentsLearnOfLoss(t *testing.T) {
	l := newTimeline(t, Adaptive)
	l.flow.dest.spares.resting = restSegments
	var waits []time.Duration
	for i := range 3 {
		l.send(i, i+1)
		waits = append(waits, l.flow.Deadline()-l.now)
		if i == 0 {
			l.wait(lineRTT)
		} else {
			l.wait(waits[i] + lineRTT)
		}
		l.ack(0, i+1)
	}
	if l.out = nil; waits[1] < lineRTT+200*ms || waits[2] != waits[1]-160*ms {
		t.Errorf("the timeouts were %v", waits)
	}
}

func TestJitterIsNoQueue(t *testing.T) {
	links := emulator.Chain(6, emulator.Link{Rate: 5e6, Delay: 10 * ms, Jitter: 5 * ms, Queue: 200 * ms}, 0.08)
	const seeds = 4
	var sum float64
	for seed := range uint64(seeds) {
		w := newWorldOn(t, emulator.Line(links), seed, Adaptive)
		w.connect(allOptions, endless, 0, false)
		w.run(5 * time.Second)
		_, mbps := w.goodput(12 * time.Second)
		sum += ofBound(mbps, links)
	}
	if sum/seeds < 0.97 {
		t.Errorf("%.2f of the bound", sum/seeds)
	}
}

// Climbing back by steps alone would use 0.42 of the link in these ten round trips.
func TestARateThatComesBackIsTakenUpQuickly(t *testing.T) {
	const runs = 6
	var sum float64
	for i := range time.Duration(runs) {
		links := chain(emulator.Link{Rate: 2e6, Delay: 150 * ms, Queue: 2 * time.Second}, 0.02)
		p, _ := alone(t, links, 20*time.Second)
		slow := links[0]
		slow.Up.Rate /= 4
		p.setHop(0, slow)
		p.run(p.now + (14+2*i)*time.Second)
		p.setHop(0, links[0])
		_, mbps := p.goodput(6 * time.Second)
		sum += ofBound(mbps, links)
	}
	if sum/runs < 0.52 {
		t.Errorf("%.2f of the bound", sum/runs)
	}
}

// With few samples a round, the smoothed RTT remembers a slow spell for many seconds.
func TestThePaceKeepsUpWithARateThatComesBack(t *testing.T) {
	link := emulator.Link{Rate: 96e3, Delay: 20 * ms, Queue: time.Second}
	p, _ := alone(t, emulator.Chain(4, link, 0), 10*time.Second)
	p.flow.meter.smoothed = 4 * p.flow.meter.latest
	s := p.flow.policy.stance(p.flow)
	if round := s.rate * p.flow.meter.latest.Seconds(); s.rate == 0 || round < float64(s.window) {
		t.Errorf("the pace lets %.0f bytes go in a round, of a window of %d", round, s.window)
	}
}
