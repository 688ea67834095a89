package tcpstate

import (
	"slices"
	"testing"
	"time"

	"atcp/internal/packet"
)

// delegating has two segments in flight, whose repair is left to the kernel, and four in the backlog.
func delegating(t *testing.T) *timeline {
	l := newTimeline(t, Adaptive)
	a := l.flow.policy.(*adaptive)
	a.impose(cubicLaw)
	a.cubic.window, a.delegating, a.recover, l.flow.state = 2, true, at(2), Congested
	l.flow.segment = segment
	l.flow.stance = a.stance(l.flow)
	l.send(0, 2)
	l.fromKernel(packet.Header{Seq: at(2), Ack: peerByte, Flags: packet.ACK}, 4*segment)
	if l.flow.backlog() != 4*segment {
		t.Fatalf("the backlog is %d after %v", l.flow.backlog(), l.out)
	}
	l.out = nil
	return l
}

func TestARepairThatReachesIntoTheBacklogGoesOut(t *testing.T) {
	l := delegating(t)
	l.now += 2 * lineRTT
	l.fromKernel(packet.Header{Seq: at(1) + segment/2, Ack: peerByte, Flags: packet.ACK}, segment)
	if l.flow.board.next != at(2)+segment/2 || !slices.Contains(l.out, "wire again 1.5") {
		t.Errorf("sent up to %v: %v", number(l.flow.board.next), l.out)
	}
	l.out = nil
}

func TestASlowKernelsRepairIsMadeForIt(t *testing.T) {
	l := delegating(t)
	var repairs []time.Duration
	for l.now < 30*time.Second {
		l.wait(l.flow.Deadline() - l.now)
		if slices.Contains(l.out, "wire again 0") {
			repairs = append(repairs, l.now)
		}
		l.ack(0, 0) // the probes get through
		l.out = nil
	}
	if n := len(repairs); n < 8 || n > 10 || repairs[n-1]-repairs[n-2] != 2*(repairs[n-2]-repairs[n-3]) {
		t.Errorf("repairs at %v, want about nine that back off", repairs)
	}
}

func TestAKernelWithoutSACKKeepsItsOwnTimeout(t *testing.T) {
	l := newTimeline(t, Adaptive)
	l.flow.policy.(*adaptive).socket, l.flow.sack, l.flow.losses.lossy = RateBased, false, true
	l.launch()
	if l.wait(silentTime); l.flow.tail.fruitless < lateKernel {
		t.Errorf("the timer fired %d times", l.flow.tail.fruitless)
	}
	l.expect()
}
