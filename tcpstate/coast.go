package tcpstate

import "time"

// coasting is how far a flow keeps its rate, beyond its window, while ACKs pause.
type coasting uint8

const (
	noCoasting     coasting = iota
	halfAWindow             // some of them may have been lost
	throughSilence          // their route may have broken, and not the data's
	throughBreaks           // and where the data's has, it may be the first to heal
)

// coastTime is the longest that a flow sends on with no answer.
const coastTime = 2 * time.Second

// coast adds to a full window's room what the path has carried since the ACKs
// paused. They may have been lost, and the link would idle until the next.
func (f *Flow) coast(now time.Duration, room int) int {
	pause, most := 4.0, f.stance.window/2 // segments, and bytes
	if f.stance.coasts >= throughSilence {
		pause, most = leastWindow+0.5, f.coastBytes() // a narrow path is empty by then
	}
	if -room >= most || f.meter.load == 0 {
		return room
	}
	due := f.tail.quietSince + max(segmentsTime(f, pause, f.meter.load), 2*paceSlack) + time.Duration(float64(-room)/f.meter.load*1e9)
	if f.stance.coasts >= throughSilence {
		due = max(due, f.board.lastSentAt()+segmentsTime(f, 0.75, f.meter.load)) // data that came late must not go in a burst
	}
	if now < due {
		f.paceAt = due
		return room
	}
	return 1
}

// coastBytes returns what the flow would send in the longest silence that it coasts through.
func (f *Flow) coastBytes() int { return int(f.meter.load * coastTime.Seconds()) }

// halted reports whether a partition has stopped all data.
func (f *Flow) halted() bool {
	needs := throughSilence
	switch {
	case f.state != Disconnected:
		return false
	case f.partition.noRoute || f.reason == reasonNoRoute || f.reason == reasonRouteFailed:
		return true // the host or a relay will tell when the route is back
	case f.partition.reported:
		needs = throughBreaks
	}
	return f.stance.coasts < needs || f.board.flight < f.stance.window
}

// coastsOn reports whether data is about to do a probe's work in a partition. Both would overload a narrow path.
func (f *Flow) coastsOn(now time.Duration) bool { return f.paceAt-now < probeInterval }

// company returns the bytes that were in the path with a segment. A frail flow that has passed its window has segments in flight
// which have long left the path. To count those would raise the rate of the next coast, until that broke the path.
func (f *Flow) company(r *record, rtt time.Duration) int {
	if f.stance.frail && f.meter.sampled && max(int(r.flight), f.meter.busiest())-f.segment >= f.stance.window {
		return min(int(r.flight), int(f.meter.load*rtt.Seconds()))
	}
	return int(r.flight)
}
