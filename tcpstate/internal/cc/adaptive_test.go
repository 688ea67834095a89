package cc

import (
	"math/rand/v2"
	"testing"
	"time"

	"atcp/tcpstate/internal/path"
	"atcp/tcpstate/internal/recovery"
)

// lossyPath holds 100 segments.
func lossyPath() (*Adaptive, *Conn) {
	c := &Conn{Now: time.Second, State: Normal, MaxSegment: 1000, Segment: 1000, Flight: 100_000, Used: 100_000, Next: 100_000, Written: 200_000}
	c.Path = path.Estimates{MinRTT: 100 * time.Millisecond, Rate: 1e6, MeanRate: 1e6, Flight: c.Flight, Senders: 1, LinkLoss: path.Ratio{Failed: 15, All: 300}}
	c.Path.Last, c.RTT.Smoothed = path.Round{LeastRTT: c.Path.MinRTT, Rate: 1e6}, c.Path.MinRTT
	a := NewAdaptive(&Group{})
	a.Settled(c, recovery.Outcome{}, path.NoQueue)
	for a.group.model.phase != cruise {
		a.Acked(c, Ack{PathRoundOver: true})
	}
	return a, c
}

func TestThePaceCyclesAndAskingChangesNothing(t *testing.T) {
	a, c := lossyPath()
	for i, gain := range []float64{1, 1, 1, 1.25, 0.75, 1} {
		flow, group, conn := *a, *a.group, *c
		if l := a.Limits(c); l.Pace != gain*1e6 || l.Window != 153_000 || (l.Effort == path.Gentle) != (gain < 1) {
			t.Errorf("round %d: %+v", i, l)
		}
		a.Waiting(c)
		if *a != flow || *a.group != group || *c != conn {
			t.Fatal("asking changed something")
		}
		a.Acked(c, Ack{PathRoundOver: true})
	}
}

func TestOnlyLossAboveTheLinksBrakes(t *testing.T) {
	for loss, brakes := range map[float64]bool{0.05: false, 0.25: true} {
		a, c := lossyPath()
		r := rand.New(rand.NewPCG(1, 2))
		for range 3000 {
			a.Settled(c, recovery.Outcome{Outcome: path.Outcome{Lost: r.Float64() < loss, SentAt: c.Now}}, path.NoVerdict)
		}
		if window := a.Limits(c).Window; window == 70_000 != brakes || c.State == Congested != brakes {
			t.Errorf("at a loss of %v: %s, with a window of %d", loss, c.State, window)
		}
	}
}

func TestFlowsShareTheWindow(t *testing.T) {
	a, c := lossyPath()
	c.Path.Senders = 3
	for others, want := range map[int]int{20_000: 133_000, 150_000: 51_000} {
		c.Path.Flight = c.Flight + others
		if a.Limits(c).Window != want {
			t.Errorf("beside %d bytes: %+v", others, a.Limits(c))
		}
	}
}
