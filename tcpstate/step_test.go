package tcpstate

import (
	"testing"
	"time"

	"atcp/emulator"
)

// stepped runs a flow for three equal times, the second at a fifth of the link's rate.
// It returns the share of the bound that the flow had in each.
func stepped(t *testing.T, link emulator.Link, loss float64, each time.Duration, seed uint64) (shares [3]float64) {
	w := newWorldOn(t, emulator.Line(emulator.Chain(1, link, loss)), seed, Adaptive)
	w.connect(allOptions, endless, 0, false)
	for i, rate := range []int64{link.Rate, link.Rate / 5, link.Rate} {
		link.Rate = rate
		links := emulator.Chain(1, link, loss)
		w.setHop(0, links[0])
		_, mbps := w.goodput(each)
		shares[i] = ofBound(mbps, links)
	}
	return shares
}

func TestFollowsARateThatFallsAndComesBack(t *testing.T) {
	for _, c := range []struct {
		name       string
		link       emulator.Link
		loss       float64
		each       time.Duration
		seed       uint64
		down, back float64
	}{
		{"a drought keeps what the link still carries", emulator.Link{Rate: 13e6, Delay: 137 * ms, Queue: 213 * ms}, 0.05, 23 * time.Second, 191, 0.95, 0.8},
		{"a drought's limit is not cut again", emulator.Link{Rate: 53e6, Delay: 10 * ms, Queue: 21 * ms}, 0, 1670 * ms, 1, 0.96, 0.85},
		{"the kernel keeps its window", emulator.Link{Rate: 12.6e6, Delay: 99 * ms, Queue: 84 * ms}, 0, 16 * time.Second, 1, 0.9, 0.7},
	} {
		shares := stepped(t, c.link, c.loss, c.each, c.seed)
		if shares[1] < c.down || shares[2] < c.back {
			t.Errorf("%s: %.2f of the bound", c.name, shares)
		}
	}
}

// CUBIC stays near its last peak for seconds, and a queue that marks early leaves that under the pipe.
func TestSearchesSoonWhenTheLinkGetsFaster(t *testing.T) {
	const rtt = 160 * ms
	for at := 20 * time.Second; at < 26*time.Second; at += time.Second {
		link := emulator.Link{Rate: 10e6, Delay: rtt / 2, Queue: 56 * ms, Mark: 14 * ms}
		w := newWorld(t, []emulator.Hop{emulator.Both(link)})
		a := w.connect(allOptions, endless, 0, false).flow.policy.(*adaptive)
		w.run(at)
		link.Rate *= 5
		w.setHop(0, emulator.Both(link))
		for a.law != cruiseLaw && w.now < at+60*rtt {
			w.run(w.now + rtt/4)
		}
		if w.now > at+7*rtt {
			t.Errorf("after a rise at %v, no search until %v", at, w.now)
		}
	}
}
