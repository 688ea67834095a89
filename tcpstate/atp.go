package tcpstate

import (
	"time"

	"atcp/internal/packet"
	"atcp/internal/seq"
)

// atp is the sender of ATP (Sundaresan, Anantharaman, Hsieh and Sivakumar, section 4.3).
// It paces at the rate that the relays stamp, and hears from the receiver once an epoch.
type atp struct {
	fallback elfn
	reporter reporter
	stamps   stamps
	acts     Acts

	// delay is the latest report's, and zero if no relay has stamped one.
	delay time.Duration
	rate  float64 // segments a second
	// started says that quick-start is over: a report has told of data on this route.
	started    bool
	asked      bool
	adjustedAt time.Duration
	// silentAt ends the epoch in which something must be heard, and missed counts those that ended so.
	silentAt time.Duration
	missed   int

	lastRTT    time.Duration
	lost, sent int // since the rate was adjusted
	marked     bool
	decreased  uint64 // the last sending before a decrease, which has answered for all losses up to there
	// unseen is true until unseenTill, after congestion at a queue that no relay reports.
	unseen     bool
	unseenTill time.Duration
}

const (
	epoch = time.Second
	// The paper's k; and its phi, for which it gives no value.
	increaseShare = 5
	maintainBand  = 0.1
	silentEpochs  = 3
	unseenTime    = 30 * time.Second
)

func newATP() policy { return &atp{silentAt: Never, reporter: reporter{dueAt: Never}} }

func (a *atp) active(f *Flow) bool { return a.stamps.heard && a.delay > 0 && !a.unseen && f.sack }

func (a *atp) arrived(f *Flow, now time.Duration, s *packet.Segment) {
	stamp := a.stamps.take(f, s, packet.DelayStamp, packet.ReportStamp)
	a.missed, a.silentAt = 0, Never
	if stamp.Kind != packet.ReportStamp {
		a.reporter.arrived(now, s, stamp)
		return
	}
	a.acts.Reports++
	a.delay, a.asked = stamp.Delay, false
	if f.Open() {
		f.host.reported = s.TakeReport(f.host.reported[:0])
		s.SetSeq(seq.Max(s.Seq(), f.kernel.ack))
	}
	if !a.started && a.delay > 0 { // quick-start
		a.rate, a.adjustedAt = 1/a.delay.Seconds(), now
		a.started = f.Open() && f.totals.SentBytes > 0 && (f.state != Disconnected || now >= f.partition.answerFrom)
	}
}

// adjust is figure 7, lines 11 to 16.
func (a *atp) adjust(f *Flow, now time.Duration) {
	// Loss is ATP's to ignore, but not where the stamps cannot account for it.
	// One report may have been late for reasons of its own.
	rtt := min(f.meter.latest, a.lastRTT)
	a.lastRTT = f.meter.latest
	unexplained := rtt-f.meter.floor() > 2*time.Duration(f.dest.hops)*a.delay+f.meter.noise()
	available := 1 / a.delay.Seconds()
	if a.rate <= available && ((a.marked || a.lost > 0) && unexplained || a.lost >= initialWindow && 4*a.lost > a.sent) {
		a.unseen, a.unseenTill = true, now+unseenTime
		a.fallback.marks = reno{window: max(a.rate/2*f.meter.floor().Seconds(), 2) * float64(f.segment)}
	}
	switch {
	case a.marked:
		a.rate = min(a.rate/2, available)
	case a.rate < available-maintainBand*a.rate:
		a.rate += min((available-a.rate)/increaseShare, a.rate)
	case a.rate > available:
		a.rate, a.decreased = available, f.board.serial
	}
	a.rate = max(a.rate, 1/epoch.Seconds())
	a.adjustedAt, a.lost, a.sent, a.marked = now, 0, 0, false
}

func (a *atp) settled(f *Flow, now time.Duration, o outcome, v verdict) {
	if !a.active(f) {
		a.fallback.settled(f, now, o, v)
		return
	}
	if a.sent++; o.lost && o.serial > a.decreased {
		a.lost++
	}
}

func (a *atp) acked(f *Flow, now time.Duration, p progress) {
	if a.unseen = a.unseen && now < a.unseenTill; !a.active(f) {
		a.fallback.acked(f, now, p)
		// The stamps would overshoot an unseen queue again, so the next try begins at the kernel's rate.
		a.started, a.rate = a.unseen, max(1, f.meter.load/float64(f.maxSegment))
		return
	}
	if f.board.outstanding() {
		a.await(f, now)
	}
	// Reports that were asked for bring no extra steps.
	if a.started && now-a.adjustedAt >= epoch*3/4 {
		a.adjust(f, now)
	}
	switch {
	case a.marked:
	case f.board.sacked > 0:
		f.enter(now, Loss, reasonAnyLoss)
	case f.state != Normal:
		f.enter(now, Normal, reasonRepaired)
	}
}

func (a *atp) congestion(f *Flow, now time.Duration, why Reason) {
	if !a.active(f) {
		a.fallback.congestion(f, now, why)
		return
	}
	f.ecn.Reduced(lossyCWRs)
	a.marked = true
	f.enter(now, Congested, why)
}

func (*atp) overdue(*Flow, time.Duration) {}

func (a *atp) waiting(f *Flow, now time.Duration) wait {
	if !a.active(f) {
		return a.fallback.waiting(f, now)
	}
	return wait{probeAfter: epoch, withData: true}
}

func (a *atp) reconnected(f *Flow, now time.Duration) {
	if a.lost, a.sent = 0, 0; !a.active(f) {
		a.fallback.reconnected(f, now)
	}
}

// pace is in bytes a second. It halves with each epoch of silence.
func (a *atp) pace(f *Flow) float64 {
	return a.rate * float64(max(f.segment, leastSegment)) / float64(int(1)<<a.missed)
}

func (a *atp) stance(f *Flow) stance {
	if !a.active(f) {
		return a.fallback.stance(f)
	}
	// The window only bounds what the kernel hands over. It allows all that is sent before silence ends in probing.
	window := min(a.rate*(2*epoch+2*f.meter.floor()).Seconds()*float64(f.maxSegment), maxWindow)
	if window += float64(2 * f.maxSegment); !a.started {
		window = float64(f.maxSegment) // a SYN is too short to show what data will meet
	}
	return stance{
		window: int(window), backlog: 2 * f.maxSegment, rate: a.pace(f),
		reported: true, frail: true, answersMarks: true, batchesAcks: true,
	}
}

// asks reports whether a segment needs an answer before the epoch ends: the kernel
// hands over no more until it gets one, and the shim is about to run out.
func (a *atp) asks(f *Flow, s *packet.Segment) bool {
	if !a.active(f) || !a.started || f.state == Disconnected || f.tail.unanswered > 0 {
		return true
	}
	left := f.sendable() - max(0, s.Span().End.Sub(f.board.next))
	if f.owesRepair() {
		left += f.segment
	}
	left = min(left, f.stance.window-f.board.flight-s.Span().Len())
	return left < f.segment || !a.asked && float64(left) < 1.5*a.pace(f)*f.meter.smoothed.Seconds()
}

func (a *atp) send(f *Flow, now time.Duration, s *packet.Segment) {
	if s.Span().Len() == 0 || s.Has(packet.SYN) && s.Has(packet.ACK) {
		a.reporter.acknowledge(f, now, s, &a.stamps)
		return
	}
	a.started = a.started && f.state != Disconnected
	stamp := packet.Stamp{Kind: packet.DelayStamp}
	if !a.started {
		stamp.Flags |= packet.Probe
	}
	if s.Has(packet.SYN) || a.asks(f, s) {
		stamp.Flags, a.asked = stamp.Flags|packet.Ask, true
	}
	if a.stamps.put(f, s, stamp, nil); a.silentAt == Never && a.active(f) && f.state != Disconnected {
		a.await(f, now)
	}
}

func (a *atp) await(f *Flow, now time.Duration) { a.silentAt = now + epoch + reportSlack + f.timeout() }

func (a *atp) deadline() time.Duration { return min(a.silentAt, a.reporter.dueAt) }

func (a *atp) tick(f *Flow, now time.Duration) {
	if now >= a.reporter.dueAt {
		a.reporter.report(f, now, f.bareAck(), &a.stamps)
	}
	if now < a.silentAt {
		return
	}
	switch a.silentAt = Never; {
	case f.state == Disconnected || !a.active(f) || !f.board.outstanding() || f.tail.givenUp:
	case a.missed+1 >= silentEpochs:
		f.disconnect(now, reasonSilence)
	default:
		a.missed, a.silentAt = a.missed+1, now+max(epoch, f.timeout())
		f.enter(now, Congested, reasonOverdue)
	}
}

func (a *atp) describe(f *Flow, s *Status) {
	switch s.Acts = a.acts; {
	case !a.stamps.heard || !f.sack:
		s.Fallback = NoPeer
	case a.delay == 0 && f.totals.SentBytes > 0:
		s.Fallback = NoRelay
	case a.unseen:
		s.Fallback = UnseenQueue
	case a.delay > 0:
		s.Rate = a.pace(f)
	}
}
