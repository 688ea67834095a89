package tcpstate

import (
	"testing"
	"time"

	"atcp/emulator"
)

// shortQueue is a slow path whose queue holds less than an initial window.
func shortQueue(t *testing.T, socket Socket) *pair {
	t.Helper()
	w := newWorld(t, chain(emulator.Link{Rate: 100e3, Delay: 100 * ms, QueuePackets: 4}, 0))
	p := w.connect(allOptions, endless, 0, false)
	p.socket = socket
	return p
}

func (p *pair) underCubicLaw() bool {
	return p.flow.policy.(*adaptive).law == cubicLaw && p.flow.stance.exposure != delegated
}

func TestAStallBehindAHoleEarnsNoBurst(t *testing.T) {
	p := shortQueue(t, LossBased)
	// The bursts that the pace would allow after a pause, by whether a hole has just closed.
	most, hole := map[bool]int{}, false
	for f := p.flow; p.now < time.Minute; p.run(p.now + 10*ms) {
		closed := hole && f.board.sacked == 0
		if hole = f.board.sacked > 0; p.underCubicLaw() && f.stance.rate > 0 {
			most[closed] = max(most[closed], int(f.burstTime().Seconds()*f.stance.rate/modelMSS+0.5))
		}
	}
	if most[true] != leastWindow || most[false] != initialWindow {
		t.Errorf("a burst may have %d segments after a hole, and %d otherwise", most[true], most[false])
	}
}

func TestOnlyBBRIsShownAQueuesFirstLosses(t *testing.T) {
	for socket, want := range map[Socket]exposure{LossBased: hidden, RateBased: shown} {
		p := shortQueue(t, socket)
		for !p.underCubicLaw() && p.now < time.Minute {
			p.run(p.now + 10*ms)
		}
		if !p.underCubicLaw() || p.flow.veil.exposure != want {
			t.Errorf("socket %d at %v: exposure %d, want %d", socket, p.now, p.flow.veil.exposure, want)
		}
	}
}
