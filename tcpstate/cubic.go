package tcpstate

import (
	"math"
	"time"
)

// cubic is the window of a CUBIC flow (RFC 9438), in segments. It caps a kernel
// that did not see a congestion signal or that ignores it, as BBR does.
type cubic struct {
	window float64
	peak   float64 // W_max
	reno   float64 // W_est
	k      float64 // seconds until the window is back at peak
	age    float64 // seconds of use since the last cut
	lastAt time.Duration
}

const (
	cubicC    = 0.4
	cubicBeta = 0.7
)

// cut answers congestion at the given window.
func (c *cubic) cut(now time.Duration, window float64) {
	peak := window
	if window < c.peak { // section 4.7
		peak *= (1 + cubicBeta) / 2
	}
	c.cutTo(now, peak, max(2, window*cubicBeta))
}

// cutTo sets the window, which then grows back towards peak.
func (c *cubic) cutTo(now time.Duration, peak, window float64) {
	*c = cubic{window: window, peak: peak, reno: window, k: math.Cbrt(max(0, peak-window) / cubicC), lastAt: now}
}

// grow takes acknowledged segments. Time counts only while the window is in use (section 5.8).
func (c *cubic) grow(now, rtt time.Duration, acked float64, used bool) {
	elapsed := min(now-c.lastAt, rtt)
	c.lastAt = now
	if !used {
		return
	}
	c.age += elapsed.Seconds()
	t := c.age + rtt.Seconds() - c.k
	target := min(max(c.peak+cubicC*t*t*t, c.window), 1.5*c.window)
	c.reno += 3 * (1 - cubicBeta) / (1 + cubicBeta) * acked / c.window
	c.window = max(c.window+(target-c.window)*min(1, acked/c.window), c.reno)
}

// trend is the best delivery rate after each of the last two rounds.
type trend struct{ last, before float64 }

func (t *trend) note(rate float64) { t.last, t.before = rate, t.last }

// present brings a rate up to date. It is two rounds behind the window, which
// matters to a flow that is still winning its share from others.
func (t *trend) present(rate float64) float64 {
	if t.before == 0 || t.last < t.before {
		return rate
	}
	growth := t.last / t.before
	return rate * growth * growth
}
