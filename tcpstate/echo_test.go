package tcpstate

import (
	"testing"
	"time"

	"atcp/emulator"
)

func TestEchoesCompareByTheHop(t *testing.T) {
	var e echoes
	for i, c := range []struct {
		rtt  time.Duration
		hops int
		want echo
	}{
		{5 * ms, 2, unclear},
		{11 * ms, 4, alike},
		{60 * ms, 3, unlike},
		{62 * ms, 3, unclear}, // a crowd can delay two by as much
		{3 * ms, 1, unlike},
		{8 * ms, 3, alike},
	} {
		if e.heard(c.rtt, c.hops); e.take() != c.want || e.take() != unclear {
			t.Errorf("echo %d, of %v over %d hops: want %v, and only once", i, c.rtt, c.hops, c.want)
		}
	}
}

// The spells are too short for the RTTs of data to tell.
func TestALoneFlowResumesAtOnceFromItsFirstBreaks(t *testing.T) {
	for seed := range uint64(5) {
		w := newSharedChain(t, 3, radioLink, emulator.Routing{}, seed)
		p := w.connect(allOptions, endless, 0, false)
		w.run(100 * ms)
		for range 6 {
			if wait := p.breakAndHeal(1, 2*time.Second); wait > time.Second {
				t.Fatalf("seed %d: at %v, it resumed %v after the path", seed, w.now, wait)
			}
			w.run(w.now + 100*ms)
		}
	}
}
