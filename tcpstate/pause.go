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
	due                 int // the sample that waits for two segments to ride on, in ticks
}

const (
	// renewAfter leaves a few looks before BBR's ten seconds are over.
	renewAfter = 6 * time.Second
	lookEvery  = time.Second
	tick       = time.Millisecond
	spareTicks = 256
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
	if u.lookedAt = now; now-u.renewedAt < renewAfter-min(2*f.meter.smoothed, renewAfter/2) {
		return 0
	}
	// The clock may be a tick further than it seems, so a try can fail. A long RTT can spare that tick.
	if u.tries++; u.least > spareTicks*tick {
		u.tries = max(u.tries, 2)
	}
	m, ticks := &f.meter, int((u.least-1)/tick)-u.tries+1
	// BBR's window is two of its least RTTs, and three segments.
	if shown := time.Duration(ticks) * tick; shown < m.floor()*7/8 || shown < (m.last.least-segmentsTime(f, 3, m.load))*9/16 {
		return 0
	}
	return ticks
}

// renewLeastRTT acknowledges the next two segments in three steps, if it is time to. Linux
// takes a sample from the echoed timestamp only if the data has been reported before.
func (f *Flow) renewLeastRTT(now time.Duration) {
	v, u := &f.veil, f.veil.unpause
	second := seq.Range{Start: v.ack.Add(f.maxSegment), End: v.ack.Add(2 * f.maxSegment)}
	if u == nil {
		return
	}
	if u.due == 0 {
		u.due = u.sample(now, f)
	}
	if u.due == 0 || f.board.una.Before(second.End) || v.swallowed.pending() {
		return
	}
	edge := seq.Max(v.edge, second.End)
	f.forge(v.ack, edge, []seq.Range{{Start: v.ack + 1, End: second.End}})
	f.forge(second.Start, edge, nil)
	echo := f.peer.tsEcr
	f.peer.tsEcr = u.stamp.Add(int((now-u.stampAt)/tick) - u.due)
	f.forge(second.End, edge, nil)
	f.peer.tsEcr, u.due = echo, 0
}

// awaitsSecond reports whether a sample needs one more segment's acknowledgement. On a slow link each has its own.
func (f *Flow) awaitsSecond() bool {
	end := f.veil.ack.Add(2 * f.maxSegment)
	return f.veil.unpause != nil && f.veil.unpause.due > 0 && f.board.una.Before(end) && !f.board.next.Before(end)
}
