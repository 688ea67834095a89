package tcpstate

import (
	"testing"
	"time"

	"atcp/emulator"
)

func TestOnlyALoneFlowSendsOnWithoutAcks(t *testing.T) {
	for name, c := range map[string]struct {
		jitter  time.Duration // stands for other flows' frames
		oneWay  bool
		sendsOn bool
	}{
		"alone":              {0, true, true},
		"in a crowd":         {8 * ms, true, false},
		"breaks of two ways": {0, false, false},
	} {
		link := radioLink
		links := chain(link, 0)
		links[0].Down.Delay, links[0].Down.Jitter = c.jitter, c.jitter
		p, _ := alone(t, links, time.Second)
		p.cut(1, emulator.Unreachable, 500*ms)
		var sent int64
		for range 3 {
			p.run(p.now + 3*time.Second)
			broken := emulator.Both(link)
			if broken.Down.Loss = 1; !c.oneWay {
				broken.Up.Loss = 1
			}
			sent = -p.flow.totals.SentBytes
			p.setHop(1, broken)
			p.run(p.now + 3*time.Second)
			sent += p.flow.totals.SentBytes
			p.setHop(1, emulator.Both(link))
		}
		if second := link.Rate / 8; sent > second/3 != c.sendsOn || sent > second*5/4 {
			t.Errorf("%s: %d bytes went into a silence of 3 s", name, sent)
		}
	}
}

func TestCoastingDoesNotMakeAPathWide(t *testing.T) {
	w := newSharedChain(t, 3, radioLink, emulator.Routing{}, 1)
	p := w.connect(allOptions, endless, 0, false)
	w.run(time.Second)
	p.breakAndHeal(1, 2*time.Second)
	deaf, r := emulator.Both(radioLink), &p.flow.policy.(*adaptive).frailty
	deaf.Down.Loss = 1
	for length := 600 * ms; length >= 400*ms; length -= 20 * ms {
		w.run(w.now + 2*time.Second)
		r.oneWay = oneWayBreaks
		w.setHop(1, deaf)
		w.run(w.now + length)
		w.setHop(1, emulator.Both(radioLink))
		if w.run(w.now + 300*ms); !r.holds() || r.window > narrowPipe*modelMSS {
			t.Fatalf("after %v without ACKs, the limit is %d bytes", length, r.window)
		}
	}
}

func TestAStrayShortSegmentSetsNoFloor(t *testing.T) {
	m := meter{sampled: true}
	for i, c := range []struct {
		size    int
		typical bool
	}{{1448, true}, {1000, false}, {1448, true}, {700, false}, {700, false}, {700, false}, {700, true}, {100, false}} {
		if m.typical(c.size, 1448) != c.typical {
			t.Errorf("sample %d, of %d bytes: want %v", i, c.size, c.typical)
		}
	}
}

var radioLink = emulator.Link{Rate: 2e6, QueuePackets: 50}

func TestALongChainKeepsMoreThanTheLeastWindow(t *testing.T) {
	least, all := 0, 0
	for seed := range uint64(4) {
		w := newSharedChain(t, 6, radioLink, emulator.Routing{}, seed)
		p := w.connect(allOptions, endless, 0, false)
		for w.run(10 * time.Second); w.now < time.Minute; all++ {
			if w.run(w.now + 100*ms); p.flow.stance.window <= leastWindow*modelMSS {
				least++
			}
		}
	}
	if least > all/25 {
		t.Errorf("the window was the least in %d of %d looks", least, all)
	}
}

func TestBreaksDoNotHoldBackALossyLinkWithNoRelay(t *testing.T) {
	links := emulator.Chain(1, emulator.Link{Rate: 300e3, Delay: 13 * ms, Queue: 400 * ms}, 0.07)
	p, _ := alone(t, links, 6*time.Second)
	for range 3 {
		p.breakAndHeal(0, time.Second)
		p.run(p.now + 5*time.Second)
	}
	p.breakAndHeal(0, time.Second)
	if _, mbps := p.goodput(10 * time.Second); ofBound(mbps, links) < 0.93 {
		t.Errorf("%.2f of the bound", ofBound(mbps, links))
	}
}
