package tcpstate

import (
	"testing"
	"time"

	"atcp/emulator"
)

var bloatedLink = emulator.Link{Rate: 24e3, Delay: 30 * ms, QueuePackets: 25}

// longestRTT runs for a while, and returns the greatest RTT meanwhile.
func (p *pair) longestRTT(length time.Duration) (most time.Duration) {
	for end := p.now + length; p.now < end; p.run(p.now + time.Second) {
		most = max(most, p.flow.meter.latest)
	}
	return most
}

// The run outlasts the meter's memory of the floor several times.
func TestALoneFlowKeepsASlowLinkFullAndItsQueueShort(t *testing.T) {
	links := chain(bloatedLink, 0)
	p, mbps := alone(t, links, 90*time.Second)
	if got := ofBound(mbps, links); got < 0.98 {
		t.Errorf("%.2f of the bound", got)
	}
	most := p.flow.meter.floor() + 5*bloatedLink.SendTime(1500)
	if rtt := p.longestRTT(30 * time.Minute); rtt > most || p.dropped() > 0 {
		t.Errorf("the RTT reached %v, want at most %v; %.3f dropped", rtt, most, p.dropped())
	}
}

func TestTheCeilingLiftsForAnotherFlow(t *testing.T) {
	w := newWorld(t, chain(emulator.Link{Rate: 96e3, Delay: 30 * ms, QueuePackets: 60}, 0))
	p := w.connect(allOptions, endless, 0, false)
	if w.run(30 * time.Second); !p.flow.policy.(*adaptive).solo.holds() {
		t.Fatal("a lone flow has no ceiling")
	}
	w.connect(allOptions, endless, 0, false).flow = nil
	if each, sum := w.goodput(time.Minute); each[0] < 0.35*sum {
		t.Errorf("the flow kept %.3f of %.3f Mb/s", each[0], sum)
	}
}

func TestTheCeilingFollowsThePath(t *testing.T) {
	for name, change := range map[string]func(*emulator.Link){
		"faster": func(l *emulator.Link) { l.Rate, l.Delay, l.QueuePackets = 20*l.Rate, 5*l.Delay, 5000 },
		"longer": func(l *emulator.Link) { l.Delay = 2 * time.Second },
	} {
		p, _ := alone(t, chain(bloatedLink, 0), time.Minute)
		link := bloatedLink
		change(&link)
		links := chain(link, 0)
		for i, hop := range links {
			p.setHop(i, hop)
		}
		p.run(p.now + time.Minute)
		if _, mbps := p.goodput(time.Minute); ofBound(mbps, links) < 0.85 {
			t.Errorf("%s: %.2f of the bound", name, ofBound(mbps, links))
		}
	}
}

func TestEarlyMarksDoNotIdleALoneFlowsLink(t *testing.T) {
	link := emulator.Link{Rate: 5e6, Delay: 3 * ms, Queue: 11 * ms, Mark: 4 * ms}
	links := emulator.Chain(6, link, 0.03)
	p, mbps := alone(t, links, 20*time.Second)
	if got := ofBound(mbps, links); got < 0.95 || p.dropped() > 0.02 || p.path.Stats(0).Marked == 0 {
		t.Errorf("%.2f of the bound, %.3f dropped, %d marked", got, p.dropped(), p.path.Stats(0).Marked)
	}
}

func TestAnIdleFlowForgetsItsLink(t *testing.T) {
	w := newWorld(t, chain(emulator.Link{Rate: 1e6, Delay: 10 * ms, Queue: time.Second}, 0))
	p := w.connect(allOptions, 100_000, endless, false)
	a := p.flow.policy.(*adaptive)
	if w.run(500 * ms); a.solo == nil {
		t.Fatal("a busy flow has not measured its link")
	}
	w.run(5 * time.Second)
	if p.flow.idle(w.now); a.solo != nil {
		t.Error("an idle flow still has its measurements")
	}
}

// A drain leaves a slow link's last two segments queued, as a rival that does not drain would.
func TestALoneFlowContestsNothing(t *testing.T) {
	w := newWorld(t, chain(emulator.Link{Rate: 64e3, Delay: 60 * ms, Queue: 5 * time.Second}, 0.1))
	p := w.connect(allOptions, endless, 0, false)
	for a := p.flow.policy.(*adaptive); w.now < 400*time.Second; w.run(w.now + time.Second) {
		if a.controls != nil && a.cruise.contest.on {
			t.Fatalf("a contest at %v", w.now)
		}
	}
}

func TestAShortQueuesLossDoesNotIdleALoneFlowsLink(t *testing.T) {
	links := emulator.Chain(3, emulator.Link{Rate: 3e6, Delay: 25 * ms, Queue: 30 * ms}, 0)
	if p, mbps := alone(t, links, time.Minute); ofBound(mbps, links) < 0.97 || p.dropped() > 0.03 {
		t.Errorf("%.2f of the bound, %.3f dropped", ofBound(mbps, links), p.dropped())
	}
}
