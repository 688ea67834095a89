package tcpstate

import (
	"math"
	"time"

	"atcp/internal/packet"
	"atcp/internal/seq"
)

// Never is the deadline of a flow that waits for nothing.
const Never = time.Duration(math.MaxInt64)

// Output is a flow's way out. Packets hold only until the call returns.
type Output interface {
	ToWire(p packet.Packet)
	ToKernel(p packet.Packet)
	Changed(t Transition)
	// Socket is asked rarely: at the first loss, and when the flow is long idle.
	Socket() Socket
	// LeastRTT is the figure that a RateBased socket holds, or zero. It is asked once a second at most.
	LeastRTT() time.Duration
	// Orphaned reports whether the program has closed the socket. It is asked only in a partition.
	Orphaned() bool
}

// Socket is what the kernel says about its end of a flow.
type Socket uint8

const (
	// LossBased sockets, such as CUBIC's and Reno's, slow down when they see loss.
	LossBased Socket = iota
	// RateBased sockets (BBR) size their window from the delivery rate.
	RateBased
	// Gone sockets no longer exist.
	Gone
)

// Host holds what all flows share. Set its fields before the first flow.
type Host struct {
	Policy Policy
	// Offload says that ToWire takes packets of many segments.
	Offload bool
	// OldKernel says that the kernel ignores a window that only shrinks to zero, as before Linux 6.6.
	OldKernel bool
	// MaxFreeze is how long a flow may stay disconnected. It then ends with FreezeLimit.
	MaxFreeze time.Duration
	// MaxMemory bounds the bytes in all flows' buffers, and MaxFlowMemory, which must be
	// under 2 GiB, those of each. A flow that would exceed either ends with NoRoom.
	MaxMemory, MaxFlowMemory int

	memory  int
	scratch [packet.MaxLen]byte
	// A partner's room: the segment that it is to send, its stamped copy, and the blocks of the report in hand.
	leaving  packet.Segment
	stamping []byte
	reported []seq.Range
}

// Destination holds what flows to one address share. The zero value knows nothing.
type Destination struct {
	rtt            time.Duration
	lossy, relayed bool
	// tailsLost says that a timeout's copy has been needed. A flow of lone segments meets no other sign of loss.
	tailsLost bool
	route     uint8 // Route-control's number
	hops      uint8 // by the TTL of the last segment from there
	roams     bool  // that has changed
	// unreachable says that a router refused the last SYN. A program may go on trying, and early copies would multiply that.
	unreachable bool
	// rate is the best delivery rate seen, in bytes a second; filled says that it was the path's limit.
	rate      float64
	filled    bool
	nextProbe time.Duration
	spells    spells
	echoes    echoes
	restart   restart
	spares    spares
	losses    *surge // nil until there is one
	// total is what all the flows deliver together, in bytes a second, now and at best.
	total struct {
		since      time.Duration
		bytes      int
		rate, best float64
	}
	// climbing is the mean rate of the flows that would take more if they could.
	climbing float64
	// depth is that of a short queue, which last overflowed at depthAt.
	depth, depthAt time.Duration
	// seen is what a busy flow last knew of the path (RFC 9040). A newcomer would
	// take that flow's queue for distance.
	seen struct {
		at, floor, base time.Duration
	}
}

func (d *Destination) countHops(hops int) {
	d.roams = d.roams || d.hops != 0 && d.hops != uint8(hops)
	d.hops = uint8(hops)
}

func (f *Flow) countDelivered(now time.Duration, bytes int) {
	f.dest.spells.bytes += int64(bytes)
	t := &f.dest.total
	if t.bytes += bytes; now-t.since > 4*f.meter.smoothed {
		t.rate = float64(t.bytes) / (now - t.since).Seconds()
		t.since, t.bytes, t.best = now, 0, max(t.rate, 0.995*t.best)
	}
}

// amongSiblings reports whether the flow shares the path with others to the same
// address, and together they have lost nothing to an outsider.
func (f *Flow) amongSiblings() bool {
	t := &f.dest.total
	return f.meter.load < 0.6*t.rate && t.rate > 0.8*t.best
}

// climbed takes the rate of a flow that its window has limited for a round.
func (d *Destination) climbed(rate float64) {
	if d.climbing == 0 {
		d.climbing = rate
	}
	d.climbing += (rate - d.climbing) / 16
}

// share passes on what a flow of full-size segments knows.
func (f *Flow) share(now time.Duration) {
	if seen := &f.dest.seen; f.segment == f.maxSegment && f.meter.quiet.value() != 0 {
		seen.at, seen.floor, seen.base = now, f.meter.floor(), f.meter.base()
	}
}

// inherit takes it up, if it is so fresh that the route cannot have changed.
func (f *Flow) inherit(now time.Duration) {
	if seen := &f.dest.seen; seen.base != 0 && now-seen.at < 4*f.dest.rtt {
		f.meter.least, f.meter.quiet = extreme{current: seen.floor, since: now}, extreme{current: seen.base, since: now}
	}
}
