package tcpstate

import (
	"slices"
	"testing"
	"time"

	"atcp/emulator"
)

// tightlyPoliced passes less than one segment a round trip, and 0.48 Mb/s of payload.
func tightlyPoliced(loss float64) []emulator.Hop {
	links := chain(emulator.Link{Rate: 8e6, Delay: ms, Queue: 100 * ms}, loss)
	links[0].Up.PoliceRate, links[0].Up.PoliceBurst = 500e3, 20000
	return links
}

func TestKeepsToAPolicerOfLessThanASegmentARound(t *testing.T) {
	for _, loss := range []float64{0, 0.05} {
		if p, mbps := alone(t, tightlyPoliced(loss), 90*time.Second); p.dropped() > 0.1 || mbps < 0.42 {
			t.Errorf("at loss %v: %.3f dropped, %.2f Mb/s", loss, p.dropped(), mbps)
		}
	}
}

func TestAFlightThatAPolicerTookIsNotSentAgainAtOnce(t *testing.T) {
	links := chain(emulator.Link{Rate: 400e3, Delay: ms, Queue: 2 * time.Second}, 0)
	links[0].Up.PoliceRate, links[0].Up.PoliceBurst = 50e3, 30000
	w := newWorld(t, links)
	w.connect(allOptions, endless, 0, false)
	// Slow start itself loses about 30.
	if w.run(10 * time.Second); w.path.Stats(0).Policed > 70 {
		t.Errorf("%d were dropped", w.path.Stats(0).Policed)
	}
}

func TestBurstsOfLossSoonStartNoDrought(t *testing.T) {
	links := chain(emulator.Link{Rate: 2e6, Delay: 10 * ms, Queue: 200 * ms}, 0)
	links[0].Up.Gilbert = emulator.Gilbert{Enter: 0.006, Leave: 0.125, BadLoss: 1}
	w := newWorld(t, links)
	a, droughts := w.connect(allOptions, endless, 0, false).flow.policy.(*adaptive), 0
	for held := false; w.now < 90*time.Second; held = a.drought.holds() {
		if w.run(w.now + 5*ms); a.drought.holds() && !held {
			droughts++
		}
	}
	if droughts == 0 || droughts > 3 {
		t.Errorf("%d droughts in about 90 bursts", droughts)
	}
}

func TestSiblingsTakeTurnsAtATightPolicer(t *testing.T) {
	w := newWorld(t, tightlyPoliced(0))
	w.dest = &Destination{}
	for range 4 {
		w.connect(allOptions, endless, 0, false)
	}
	if each, sum := w.goodput(2 * time.Minute); w.dropped() > 0.1 || sum < 0.44 || slices.Min(each) < sum/5 {
		t.Errorf("%.3f dropped, %.2f Mb/s", w.dropped(), each)
	}
}

func TestTheThrottleEndsWithItsPolicer(t *testing.T) {
	for _, loss := range []float64{0, 0.05} {
		links := tightlyPoliced(loss)
		p, _ := alone(t, links, 30*time.Second)
		if !p.flow.throttled() {
			t.Fatalf("at loss %v it never began", loss)
		}
		links[0].Up.PoliceRate = 0
		p.setHop(0, links[0])
		p.run(p.now + 10*time.Second)
		if _, mbps := p.goodput(3 * time.Second); ofBound(mbps, links) < 0.8 {
			t.Errorf("at loss %v: %.2f Mb/s", loss, mbps)
		}
	}
}

func TestAThrottleThatDoesNotStopTheLossEnds(t *testing.T) {
	links := chain(emulator.Link{Rate: 1e6, Delay: 2 * ms, Queue: 200 * ms}, 0.3)
	segments := overSeeds(15, func(seed uint64) int {
		w := newWorldOn(t, emulator.Line(links), seed, Adaptive)
		p := w.connect(allOptions, endless, 0, false)
		w.run(10 * time.Second)
		if p.flow.surge().throttle.cut(p.flow, p.now, 30_000); !p.flow.throttled() {
			t.Fatalf("seed %d: it never began", seed)
		}
		before := p.flow.board.serial
		for p.flow.throttled() && w.now < 30*time.Second {
			w.run(w.now + 100*ms)
		}
		return int(p.flow.board.serial - before)
	})
	if segments > 60 {
		t.Errorf("it held for %d segments", segments)
	}
}

func TestALinksOwnLossDoesNotKeepUpAThrottle(t *testing.T) {
	held := 0
	for seed := range uint64(12) {
		links := chain(emulator.Link{Rate: 1e6, Delay: 10 * ms, Queue: 200 * ms}, 0.05)
		w := newWorldOn(t, emulator.Line(links), seed, Adaptive)
		f := w.connect(allOptions, endless, 0, false).flow
		w.run(5 * time.Second)
		f.surge().throttle.cut(f, w.now, 15_000)
		if _, mbps := w.goodput(25 * time.Second); ofBound(mbps, links) < 0.3 {
			held++
		}
	}
	if held > 1 {
		t.Errorf("%d of 12 flows stayed slow for over 250 segments", held)
	}
}
