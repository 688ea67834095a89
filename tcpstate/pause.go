package tcpstate

import (
	"time"

	"atcp/internal/packet"
	"atcp/internal/seq"
)

// unpause spares BBR the pause in which it measures its least RTT anew. The shim limits the
// flight itself, so the pause only idles the link: for 200 ms and a round trip or more, every 10 s.
//
// BBR pauses when no sample has beaten its least RTT for that long. So the shim gives it one
// that is a tick lower, until that has shrunk BBR's window too far or the path has grown longer.
type unpause struct {
	// The kernel's timestamp clock: a reading, and when it was made.
	stamp   seq.Num
	stampAt time.Duration
	ticking bool // it has been seen to count milliseconds

	least time.Duration // what BBR held at the last look
	// renewedAt is a time before that was set, and lookedAt the last look.
	renewedAt, lookedAt time.Duration
	tries               int
}

const (
	// renewAfter leaves a few looks before BBR's ten seconds are over.
	renewAfter = 6 * time.Second
	lookEvery  = time.Second
	tick       = time.Millisecond
)

// watchClock keeps an unpause for as long as the stance wants one.
func (f *Flow) watchClock(now time.Duration, s *packet.Segment) {
	v := &f.veil
	if !f.stance.unpauses || !f.sack || !s.HasTimestamps() {
		v.unpause = nil
		return
	}
	if v.unpause == nil {
		v.unpause = &unpause{renewedAt: now - renewAfter, lookedAt: now - renewAfter}
	}
	v.unpause.heard(now, s.TSVal())
}

// heard reads the clock from a segment of the kernel's.
func (u *unpause) heard(now time.Duration, stamp seq.Num) {
	elapsed := now - u.stampAt
	if u.stampAt != 0 && elapsed < lookEvery/4 {
		return
	}
	// A route may ask for timestamps in microseconds.
	u.ticking = u.stampAt != 0 && (time.Duration(stamp.Sub(u.stamp))*tick-elapsed).Abs() < elapsed/8
	u.stamp, u.stampAt = stamp, now
}

// sample returns the RTT to show BBR now, in ticks, or zero.
func (u *unpause) sample(now time.Duration, f *Flow) int {
	if !u.ticking || now-u.lookedAt < lookEvery {
		return 0
	}
	if least := f.out.LeastRTT(); least != u.least {
		u.least, u.renewedAt, u.tries = least, u.lookedAt, 0
	}
	if u.lookedAt = now; now-u.renewedAt < renewAfter {
		return 0
	}
	// The clock may be a tick further than it seems, so a try can fail.
	u.tries++
	ticks := int((u.least-1)/tick) - u.tries + 1
	if shown := time.Duration(ticks) * tick; shown < f.meter.floor()*7/8 || shown < f.meter.last.least*9/16 {
		return 0
	}
	return ticks
}

// renewLeastRTT acknowledges the next two segments in three steps, if it is time to. Linux
// takes a sample from the echoed timestamp only if the data has been reported before.
func (f *Flow) renewLeastRTT(now time.Duration) {
	v, u := &f.veil, f.veil.unpause
	second := seq.Range{Start: v.ack.Add(f.maxSegment), End: v.ack.Add(2 * f.maxSegment)}
	if u == nil || f.board.una.Before(second.End) || v.swallowed.pending() {
		return
	}
	ticks := u.sample(now, f)
	if ticks == 0 {
		return
	}
	edge := seq.Max(v.edge, second.End)
	f.forge(v.ack, edge, []seq.Range{{Start: v.ack + 1, End: second.End}})
	f.forge(second.Start, edge, nil)
	echo := f.peer.tsEcr
	f.peer.tsEcr = u.stamp.Add(int((now-u.stampAt)/tick) - ticks)
	f.forge(second.End, edge, nil)
	f.peer.tsEcr = echo
}
