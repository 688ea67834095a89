package tcpstate

import (
	"math"
	"time"

	"atcp/internal/packet"
	"atcp/internal/seq"
)

// sender is what the shim needs to send segments of its own.
type sender struct {
	segment     int // payload bytes in the kernel's segments
	maxSegment  int // the most that the peer and the path allow
	urgent      seq.Num
	peerMSS     uint16
	kernelField packet.ECN
	hasUrgent   bool
	stamped     bool // segments leave room for a stamp
	clipped     bool // the kernel's last segment was cut short by the shim's own window
	// The program has closed the socket; and the kernel has dropped it since.
	orphaned, alone bool

	announcedAt uint64 // the last sending before CWR was all sent
	doubled     int64  // bytes of second copies

	paced  time.Duration // when the bytes sent so far are paid for
	paceAt time.Duration // when the pace lets waiting data go
}

const (
	// paceSlack is how far the pace may run ahead. It bounds a burst, and the rate of wake-ups.
	paceSlack = time.Millisecond
	// initialWindow is the burst, in segments, that any idle sender may make (RFC 6928).
	initialWindow = 10
	maxBatch      = 60 << 10
	// Doubled repairs may be one part in doubledShare of all bytes, after a start of doubledAllowance segments,
	// or of what a slow link carries in doubledTime.
	doubledShare     = 40
	doubledAllowance = 64
	doubledTime      = 250 * time.Millisecond
)

func (f *Flow) backlog() int { return f.kernel.seq.Sub(f.board.next) }

// segmentSize returns the payload size of the next new segment.
func (f *Flow) segmentSize() int {
	if f.stance.segment > 0 {
		return min(int(f.stance.segment), f.segment)
	}
	return f.segment
}

// room returns how many bytes the window and the pace allow now.
func (f *Flow) room(now time.Duration) int {
	room := f.stance.window - f.board.flight
	if f.stance.backlog == 0 && f.stance.window != unlimited && f.backlog() <= f.stance.window/2 && !f.owesRepair() {
		// What the kernel sent before a cut goes too, as it would have. Held
		// back, it would be overtaken by the kernel's repairs and taken for lost.
		room += f.stance.window / 2
	}
	if room <= 0 && f.stance.coasts != noCoasting {
		room = f.coast(now, room)
	}
	if f.stance.rate == 0 || room <= 0 {
		return room
	}
	if f.board.flight == 0 && f.paced <= now && !f.stance.reported && !f.throttled() {
		f.paced = min(f.paced, now-f.burstTime())
	}
	f.paced = max(f.paced, now-f.credit())
	if f.paced > now {
		f.paceAt = f.paced
		return 0
	}
	return min(room, max(f.segment, int((now+paceSlack-f.paced).Seconds()*f.stance.rate)))
}

// credit is how much unused sending time is kept.
func (f *Flow) credit() time.Duration {
	if f.stance.reported {
		return 2 * paceSlack
	}
	if f.meter.limited() {
		return max(2*paceSlack, f.meter.base()/16, f.paceTime(f.segment)) // enough to forgive a late wake-up
	}
	return f.burstTime()
}

// burstTime is the sending time that an idle flow may spend at once. A new route's first RTTs must meet no queue.
func (f *Flow) burstTime() time.Duration {
	if f.partition.endedAt != 0 && f.meter.current.start == f.partition.endedAt {
		return f.paceTime(f.segment)
	}
	if f.meter.stalled() { // it was not idle, and the queue that made the hole may be short
		return max(2*paceSlack, f.paceTime(leastWindow*f.segment))
	}
	return f.paceTime(initialWindow * f.segment)
}

func (f *Flow) paceTime(size int) time.Duration {
	return time.Duration(float64(size) / f.stance.rate * float64(time.Second))
}

func (f *Flow) owesRepair() bool {
	_, found := f.board.nextRepair()
	return found && f.repairing()
}

// mayForward reports whether new data from the kernel can go out at once and whole.
func (f *Flow) mayForward(now time.Duration, s *packet.Segment) bool {
	if f.state == Disconnected || f.owesRepair() || f.stance.bunches == gathered {
		return false
	}
	size := len(s.Payload())
	largest := size
	if s.SegmentSize > 0 {
		largest = s.SegmentSize
	}
	return !f.clipped && largest <= f.segmentSize() && size <= f.room(now)
}

// transmit sends repairs and then the backlog, as far as the stance allows.
func (f *Flow) transmit(now time.Duration) {
	f.paceAt = Never
	for before := f.board.serial; !f.halted(); {
		repairing := f.owesRepair()
		if !repairing && f.sendable() == 0 {
			if repairing = f.sweep(now); !repairing {
				return
			}
		}
		if !repairing && f.board.serial == before && f.gathering(now) {
			return
		}
		room := f.room(now)
		if f.follows(f.board.serial - before) {
			room = max(room, 1)
		}
		switch {
		case room <= 0:
			f.meter.current.limited = true
			return
		case repairing:
			index, _ := f.board.repairs.Pop()
			f.resend(now, index)
		default:
			f.sendNew(now, room)
			f.stance = f.policy.stance(f)
		}
	}
}

// gathering reports whether new data should wait for the rest of its train. It waits little longer than that should take to come.
func (f *Flow) gathering(now time.Duration) bool {
	if f.stance.bunches != gathered || f.board.flight == 0 {
		return false
	}
	waiting := f.sendable()
	if waiting%f.segment != 0 || f.kernel.finished {
		return false // a short segment ends what the program wrote
	}
	if waiting >= trainSegments*f.segment && f.board.flight+(trainSegments-1)*f.segment < f.stance.window {
		return false
	}
	due := f.board.lastSentAt() + segmentsTime(f, trainSegments+leastWindow, f.meter.load)
	if now < due {
		f.paceAt = due
	}
	return now < due
}

// follows reports whether a segment should go right behind so many that have just gone.
func (f *Flow) follows(gone uint64) bool {
	if f.stance.bunches >= inTrains {
		return gone > 0 && gone < trainSegments && f.board.flight < f.stance.window
	}
	return f.stance.bunches == inPairs && gone == 1 && f.board.serial%pairEvery == 0
}

// sendable returns how much of the backlog lies within the peer's window.
func (f *Flow) sendable() int {
	if f.board.next == f.mirror.end {
		return f.backlog() // a FIN needs no window
	}
	n := max(0, min(f.backlog(), f.peer.edge().Sub(f.board.next)))
	if f.clipped && f.board.flight > 0 && n == f.backlog() {
		n -= n % f.segment // the rest of that segment will follow
	}
	return n
}

// sendNew sends whole segments from the backlog: room's worth, and at least one.
func (f *Flow) sendNew(now time.Duration, room int) {
	segment := f.segmentSize()
	size := segment
	if f.host.Offload && f.stance.segment == 0 {
		size *= max(1, min(room, maxBatch)/segment)
	}
	span, present := f.mirror.run(seq.Range{Start: f.board.next, End: f.board.next.Add(min(size, f.sendable()))})
	if !present {
		f.board.add(now, min(span.Len(), segment)) // lost until the kernel sends it again
		f.tail.sent(now, f)
		return
	}
	f.sentNew(now, span, segment, f.emit(now, span, segment, true))
}

// sentNew puts new data on the scoreboard, one record a segment.
func (f *Flow) sentNew(now time.Duration, span seq.Range, segment int, field packet.ECN) {
	for f.board.next != span.End {
		size := span.End.Sub(f.board.next)
		if data := f.mirror.end.Sub(f.board.next); size > segment && data > segment {
			size = segment // otherwise a FIN rides on the last one
		}
		f.board.sent(now, f.board.add(now, size), field != packet.NotECT && !f.ecn.Proven())
	}
	f.spent(now, span.Len())
}

// resend sends a record again, cut to today's segment size.
func (f *Flow) resend(now time.Duration, index int64) {
	whole := f.board.at(index).Range
	if !f.mirror.has(whole) {
		return
	}
	f.board.sent(now, index, false)
	f.repeat(now, whole)
	if f.stance.doubles && (f.sack || index == f.board.first) && f.mayDouble(whole.Len()) {
		f.doubled += int64(whole.Len())
		f.board.sendings.At(f.board.sendings.Len() - 1).doubled = true
		f.repeat(now, whole)
		if f.board.blind != nil {
			f.board.blind.haunt(f.board.serial)
		}
	}
}

// mayDouble keeps second copies, which are mostly wasted, to a small share.
func (f *Flow) mayDouble(size int) bool {
	allowance, rate := float64(doubledAllowance*f.segment), f.dest.rate
	if !f.dest.filled {
		rate *= 8 // it is only a lower bound, and three rounds of slow start may be left
	}
	if rate > 0 {
		allowance = min(allowance, rate*doubledTime.Seconds())
	}
	return f.doubled+int64(size) <= f.totals.SentBytes/doubledShare+int64(allowance)
}

func (f *Flow) repeat(now time.Duration, whole seq.Range) {
	for at := whole.Start; at != whole.End; {
		piece := seq.Range{Start: at, End: whole.End}
		if seq.Min(piece.End, f.mirror.end).Sub(at) > f.segment {
			piece.End = at.Add(f.segment)
		}
		f.emit(now, piece, f.segment, false)
		f.totals.Repairs++
		at = piece.End
	}
	f.totals.RepairedBytes += int64(whole.Len())
	f.spent(now, whole.Len())
}

func (f *Flow) spent(now time.Duration, size int) {
	f.totals.SentBytes += int64(size)
	f.meter.current.maxFlight = max(f.meter.current.maxFlight, int32(f.board.flight))
	if f.board.flight+f.segment > f.stance.window {
		f.meter.current.limited = true
	}
	if f.stance.rate > 0 {
		if f.paced += f.paceTime(size); f.throttled() {
			f.paced = max(f.paced, f.surge().throttle.book(now, size))
		}
	}
	f.tail.sent(now, f)
}

// emit builds span from the mirror, sends it, and returns its ECN field.
func (f *Flow) emit(now time.Duration, span seq.Range, segment int, newData bool) packet.ECN {
	h := f.header(span.Start, newData)
	size := seq.Min(span.End, f.mirror.end).Sub(span.Start)
	if size < span.Len() {
		h.Flags |= packet.FIN
	}
	if span.End == f.kernel.seq || !newData {
		h.Flags |= packet.PSH
	}
	if ahead := f.urgent.Sub(span.Start); f.hasUrgent && ahead > 0 {
		h.Flags, h.Urgent = h.Flags|packet.URG, uint16(min(ahead, math.MaxUint16))
	}
	p, payload := f.kernel.template.Build(f.host.scratch[:], &h, size)
	f.mirror.read(span.Start, payload)
	if size > segment {
		p.SegmentSize = segment
	}
	f.toWire(now, p)
	return h.ECN
}

// header carries the kernel's latest acknowledgement, window and timestamp:
// the peer would drop a copy with stale ones (RFC 7323 section 5.3).
func (f *Flow) header(at seq.Num, newData bool) packet.Header {
	h := packet.Header{
		Seq: at, Ack: f.kernel.ack, Window: uint16(f.kernel.window >> f.kernel.scale),
		Timestamps: f.timestamps, TSVal: f.kernel.tsVal, TSEcr: f.peer.tsVal,
	}
	h.Flags, h.ECN = f.stamp(packet.ACK, f.kernelField, newData)
	return h
}

func (f *Flow) stamp(flags packet.Flags, field packet.ECN, newData bool) (packet.Flags, packet.ECN) {
	if newData && f.ecn.Announcing() {
		f.announcedAt = f.board.serial
	}
	return f.ecn.Stamp(flags, field, newData)
}

// probePath sends one byte that the peer has already acknowledged. That always
// draws an answer, whereas Linux answers only two empty probes a second.
//
// A peer that has acknowledged nothing may still be half open. Having answered an old byte,
// Linux 6.15 would reject every echo of that answer's timestamp, so it gets the first byte.
func (f *Flow) probePath(now time.Duration) {
	f.totals.Probes++
	old := f.board.chase()
	if f.state == Disconnected {
		old = f.board.una - 1 // the one by which a relay's notice is believed
	}
	first, whole := seq.Range{Start: f.board.una, End: f.board.una + 1}, f.state == Disconnected && f.policy.waiting(f, now).withData
	if whole {
		first.End = seq.Min(first.Start.Add(f.segment), f.board.next)
	}
	if (whole || !f.tail.established) && f.board.outstanding() && f.mirror.has(first) {
		f.emit(now, first, f.segment, false)
		return
	}
	h := f.header(old, false)
	p, payload := f.kernel.template.Build(f.host.scratch[:], &h, 1)
	payload[0] = 0
	f.toWire(now, p)
}
