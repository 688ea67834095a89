package tcpstate

import "time"

// restart is what the flows to one address learn together when its path returns. Each meets
// the others' queue and would take it for distance, and each one's first doubling is a burst in sum.
type restart struct {
	at    time.Duration
	floor time.Duration // the least RTT that any has met since
	flows int           // busy ones
}

// After jointRounds, each flow has seen enough of the path to judge alone.
const jointRounds = 8

// join adds a flow whose partition began at since.
func (r *restart) join(f *Flow, since, now time.Duration) {
	if r.at < since {
		*r = restart{at: now}
	}
	if f.busy() {
		r.flows++
	}
}

// segments returns the first window of the latest to join. The first few make up one flow's initial window.
func (r *restart) segments() int {
	if r.flows*leastWindow > initialWindow {
		return 1
	}
	return leastWindow
}

// crowded takes a searching flow's RTT, and reports whether the flows together have filled the path.
func (r *restart) crowded(f *Flow, now time.Duration) bool {
	m := &f.meter
	if r.flows == 0 || f.partition.endedAt < r.at || m.least.value() == 0 || now-r.at > jointRounds*m.smoothed {
		return false
	}
	if r.floor == 0 || m.floor() < r.floor {
		r.floor = m.floor()
	}
	if r.flows < 2 {
		return false
	}
	m.least.note(now, m.memory(), r.floor)
	return m.latest-r.floor > allowance(f)
}
