package tcpstate

import (
	"testing"
	"time"

	"atcp/emulator"
)

// shortQueues hold under a third of their round trip.
var shortQueues = []emulator.Link{
	{Rate: 16e6, Delay: 30 * ms, Queue: 9 * ms},
	{Rate: 12e6, Delay: 50 * ms, Queue: 20 * ms},
	{Rate: 8e6, Delay: 100 * ms, Queue: 30 * ms},
	{Rate: 6e6, Delay: 150 * ms, Queue: 45 * ms},
}

// brimmed runs a lone flow until it has left its start behind.
func brimmed(t *testing.T, link emulator.Link) (*pair, *adaptive) {
	w := newWorld(t, emulator.Chain(1, link, 0))
	p := w.connect(allOptions, endless, 0, false)
	w.run(60 * link.Delay)
	return p, p.flow.policy.(*adaptive)
}

func TestALoneFlowKeepsAShortQueuesLinkFull(t *testing.T) {
	for _, link := range shortQueues {
		p, a := brimmed(t, link)
		_, mbps := p.goodput(200 * link.Delay)
		if got := ofBound(mbps, emulator.Chain(1, link, 0)); got < 0.98 || p.dropped() > 0.01 || !a.wide().owned {
			t.Errorf("%d b/s: %.3f of the bound, %.3f dropped, %+v", link.Rate, got, p.dropped(), a.wide())
		}
		if waiting := p.flow.backlog(); waiting < p.flow.stance.window/4 {
			t.Errorf("%d b/s: only %d bytes wait to outlast a hole", link.Rate, waiting)
		}
	}
}

func TestTheWindowFollowsAFallWithinAFewRounds(t *testing.T) {
	for _, link := range shortQueues {
		p, a := brimmed(t, link)
		link.Rate /= 5
		p.setHop(0, emulator.Both(link))
		p.run(p.now + 12*link.Delay)
		pipe := float64(link.Rate) / 8 * (2 * link.Delay).Seconds() / modelMSS
		if a.cubic.window < pipe/2 || a.cubic.window > 2*pipe {
			t.Errorf("%d b/s: a window of %.0f segments for a pipe of %.0f", link.Rate, a.cubic.window, pipe)
		}
	}
}

// The kernel's window has grown far past the pipe by then, so it must not be left to itself.
func TestAnOwnedLinkIsSharedWithALatecomer(t *testing.T) {
	for _, link := range shortQueues[:2] {
		p, a := brimmed(t, link)
		p.connect(allOptions, endless, 0, false).flow = nil
		for end := p.now + 400*link.Delay; p.now < end; p.run(p.now + link.Delay) {
			if a.law == kernelLaw {
				t.Fatalf("%d b/s: no ceiling at %v", link.Rate, p.now)
			}
		}
		if each, sum := p.goodput(600 * link.Delay); each[0] < 0.35*sum || each[0] > 0.65*sum || a.wide().owned {
			t.Errorf("%d b/s: the flow kept %.2f of %.2f Mb/s, with %+v", link.Rate, each[0], sum, a.wide())
		}
	}
}

func TestASearchOnACleanLinkEndsAtItsPipe(t *testing.T) {
	for _, link := range shortQueues {
		p, a := brimmed(t, link)
		pipe, before := a.wide().pipe(p.flow), p.path.Stats(0).QueueDrops
		a.cubic.cutTo(p.now, pipe/3/modelMSS, pipe/3/modelMSS)
		most, searched := 0, false
		for end := p.now + 24*link.Delay; p.now < end && (!searched || a.law == cruiseLaw); p.run(p.now + 5*time.Millisecond) {
			if searched = searched || a.law == cruiseLaw; searched {
				most = max(most, p.flow.board.flight)
			}
		}
		if got, drops := float64(most)/pipe, p.path.Stats(0).QueueDrops-before; got < 0.9 || got > 1.15 || drops > 2 {
			t.Errorf("%d b/s: the flight reached %.2f pipes, with %d drops", link.Rate, got, drops)
		}
	}
}

func TestStrayTrainsDoNotMoveTheCapacity(t *testing.T) {
	var s survey
	f := &Flow{}
	for i := range 40 {
		s.sample(f, throughput{3000, []float64{0.003, 0.040, 0.003, 0.0001, 0.003}[i%5]}, true)
		s.sample(f, throughput{}, false)
	}
	if got := s.median(); got != 1e6 {
		t.Errorf("%.0f bytes a second, want a million", got)
	}
}
