package tcpstate

import (
	"math/rand/v2"
	"slices"
	"testing"
	"time"

	"atcp/emulator"
)

func TestBacksOffAPolicer(t *testing.T) {
	for _, loss := range []float64{0, 0.05} {
		links := chain(emulator.Link{Rate: 20e6, Delay: 15 * ms}, loss)
		links[0].Up.PoliceRate, links[0].Up.PoliceBurst = 3e6, 40000
		if p, mbps := alone(t, links, 21*time.Second); p.dropped() > 0.1 || mbps < 2.2 {
			t.Errorf("at loss %v: %.3f dropped, %.2f Mb/s", loss, p.dropped(), mbps)
		}
	}
}

func TestFlowsFromSeparateHostsBackOffASharedPolicer(t *testing.T) {
	links := chain(emulator.Link{Rate: 20e6, Delay: 25 * ms}, 0)
	links[0].Up.PoliceRate, links[0].Up.PoliceBurst = 6e6, 40000
	w := newWorld(t, links)
	if _, sum := staggered(w, 3); w.dropped() > 0.2 || sum < 5 {
		t.Errorf("%.3f dropped, %.2f Mb/s", w.dropped(), sum)
	}
}

func TestPairsTellAPolicerFromALossyLink(t *testing.T) {
	for followerLoss, want := range map[float64]pairFinding{0.25: open, 0.7: full} {
		var p pairs
		random, found, lastLost := rand.New(rand.NewPCG(1, 2)), map[pairFinding]int{}, false
		for i := range 20000 {
			loss := 0.25
			if i%2 == 1 && !lastLost {
				loss = followerLoss
			}
			o := outcome{follows: i%2 == 1, lost: random.Float64() < loss}
			finding, _ := p.settled(o, lastLost)
			lastLost = o.lost
			found[finding]++
		}
		if found[want] < 50*found[full+open-want] || found[want] == 0 {
			t.Errorf("with %v of followers lost: %v", followerLoss, found)
		}
	}
}

func TestSiblingsBackOffAPolicerTogether(t *testing.T) {
	for _, loss := range []float64{0, 0.04} {
		links := chain(emulator.Link{Rate: 20e6, Delay: 25 * ms}, loss)
		links[0].Up.PoliceRate, links[0].Up.PoliceBurst = 6e6, 40000
		w := newWorld(t, links)
		w.dest = &Destination{}
		if each, sum := staggered(w, 5); w.dropped() > 0.1 || sum < 5 || slices.Min(each) < sum/10 {
			t.Errorf("at loss %v: %.3f dropped, %.2f Mb/s", loss, w.dropped(), each)
		}
	}
}

func TestLongRunsAreASurgeOnlyIfTheyLast(t *testing.T) {
	const round = 100
	for name, c := range map[string]struct {
		lost func(i int) bool
		want bool
	}{
		"one burst":          {func(i int) bool { return i >= 1000 && i < 1000+round }, false},
		"most of each round": {func(i int) bool { return i >= 1000 && i%round >= 30 }, true},
	} {
		var s surge
		var w watch
		alarmed := false
		for i := range 1000 + 5*round {
			alarmed = s.settled(&w, outcome{serial: uint64(i + 1), lost: c.lost(i)}, round, empty) || alarmed
		}
		if alarmed != c.want {
			t.Errorf("%s: alarm %v", name, alarmed)
		}
	}
}

func TestADepthFoundOnceIsSoonForgotten(t *testing.T) {
	var l limits
	for _, life := range []int{16, 64, 256, 1024, 1024} {
		l.full = 5 * ms
		l.learn(0.8, 0, 30*ms)
		if l.review(&Flow{meter: meter{rounds: life}}, 0, 0); l.depth == 0 {
			t.Errorf("forgotten before %d rounds", life)
		}
		if l.review(&Flow{meter: meter{rounds: life + 1}}, 0, 0); l.depth != 0 {
			t.Errorf("remembered after %d rounds", life)
		}
	}
}

func TestTheBaseLossIsForgottenOnlyAfterALongQuiet(t *testing.T) {
	for quiet, kept := range map[time.Duration]bool{10 * time.Second: true, 10 * time.Minute: false} {
		f := (&Host{Policy: Adaptive}).NewFlow(&Destination{}, nil)
		s := f.surge()
		s.believe(ratio{300, 1000})
		f.surged(time.Hour, outcome{serial: 1})
		if f.surged(time.Hour+quiet, outcome{serial: 2}); f.surge() != s || (s.base() > 0.25) != kept {
			t.Errorf("after %v the base loss is %.2f", quiet, f.surge().base())
		}
	}
}

func TestBacksOffAPolicerOfAFewSegmentsARound(t *testing.T) {
	const seeds = 8
	links := chain(emulator.Link{Rate: 6e6, Delay: 14 * ms}, 0.05)
	links[0].Up.PoliceRate, links[0].Up.PoliceBurst = 1.2e6, 60000
	var dropped, mbps float64
	for seed := range uint64(seeds) {
		w := newWorldOn(t, emulator.Line(links), seed, Adaptive)
		w.connect(allOptions, endless, 0, false)
		_, got := w.goodput(time.Minute)
		dropped, mbps = dropped+w.dropped()/seeds, mbps+got/seeds
	}
	if dropped > 0.1 || mbps < 1 {
		t.Errorf("%.3f dropped, %.2f Mb/s", dropped, mbps)
	}
}

func TestALinkThatGetsWorseIsNoPolicer(t *testing.T) {
	link := emulator.Link{Rate: 2e6, Delay: 40 * ms, Queue: 400 * ms}
	p, _ := alone(t, chain(link, 0.05), 20*time.Second)
	worse := chain(link, 0.15)
	for i, hop := range worse {
		p.setHop(i, hop)
	}
	if _, mbps := p.goodput(30 * time.Second); ofBound(mbps, worse) < 0.85 {
		t.Errorf("%.2f of the bound", ofBound(mbps, worse))
	}
}

func TestALuckyStartOnABadLinkIsNoSurge(t *testing.T) {
	const runs = 200
	random, alarms := rand.New(rand.NewPCG(1, 2)), 0
	for range runs {
		s, w := surge{known: ratio{all: 12}}, watch{}
		for i := range uint64(100) {
			if s.settled(&w, outcome{serial: i + 1, lost: i == 0 || random.Float64() < 0.25}, 20, empty) {
				alarms++
				break
			}
		}
	}
	if alarms > runs/20 {
		t.Errorf("%d of %d runs met an alarm", alarms, runs)
	}
}

func TestAWidePathMeetsFewFalseAlarmsARound(t *testing.T) {
	if testing.Short() {
		t.Skip("too long a study for -short")
	}
	const round, rounds = 2000, 500
	random, alarms := rand.New(rand.NewPCG(1, 2)), 0
	s, w := surge{known: ratio{100, 2000}}, watch{}
	for i := range uint64(round * rounds) {
		if s.settled(&w, outcome{serial: i + 1, lost: random.Float64() < 0.05}, round, high) {
			alarms++
			s.restart(&w, i+1)
		}
	}
	if alarms > rounds/100 {
		t.Errorf("%d alarms in %d rounds", alarms, rounds)
	}
	for i := range uint64(round / 4) {
		if s.settled(&w, outcome{serial: round*rounds + i + 1, lost: random.Float64() < 0.2}, round, high) {
			return
		}
	}
	t.Error("a quarter of a round at 20% loss raised none")
}
