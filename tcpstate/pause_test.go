package tcpstate

import (
	"testing"
	"time"

	"atcp/internal/seq"
)

// renewals returns the samples that BBR is shown in three minutes. It takes each as its least RTT.
func renewals(t *testing.T, clockTick time.Duration) (shown []time.Duration) {
	l := newTimeline(t, Adaptive)
	l.leastRTT = lineRTT
	var u unpause
	last := l.now
	for ; l.now < 3*time.Minute; l.now += 50 * ms {
		u.heard(l.now, seq.Num(l.now/clockTick))
		if ticks := u.sample(l.now, l.flow); ticks > 0 {
			if gap := l.now - last; gap > 9*time.Second {
				t.Errorf("%v passed between two samples", gap)
			}
			l.leastRTT, last = time.Duration(ticks)*tick, l.now
			shown = append(shown, l.leastRTT)
		}
	}
	return shown
}

func TestBBRsLeastRTTFallsByTicksAndNotFar(t *testing.T) {
	shown := renewals(t, time.Millisecond)
	for i, rtt := range shown {
		if rtt != lineRTT-time.Duration(i+1)*tick {
			t.Fatalf("it was shown %v", shown)
		}
	}
	if len(shown) != int(lineRTT/8/tick) {
		t.Errorf("it was shown %v, want an eighth off in all", shown)
	}
	if shown := renewals(t, time.Microsecond); len(shown) > 0 {
		t.Errorf("with timestamps in microseconds, it was shown %v", shown)
	}
}

func TestASampleWaitsForASecondSegment(t *testing.T) {
	l := newTimeline(t, Adaptive)
	l.launch()
	l.flow.veil.unpause = &unpause{due: 90}
	l.ack(0, 2)
	l.expect("kernel ack 1") // only the window moves
	l.ack(0, 3)
	l.expect("kernel ack 1 sack 1.001-3", "kernel ack 2", "kernel ack 3", "kernel ack 3")

	// No second segment follows the last.
	l.ack(0, 5)
	l.flow.veil.unpause.due = 90
	l.ack(0, 6)
	l.expect("kernel ack 5", "kernel ack 6")
}
