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
