package tcpstate

import (
	"time"

	"atcp/packet"
	"atcp/seq"
)

// Download watches a connection that receives in bulk. After an outage its sender waits for a timer that
// has backed off, unless an ACK brings news. So in a silence the shim repeats the last ACK, on a probe.
//
// It needs none of the connection's packets, only what Poll is told of them. It acknowledges nothing
// that the kernel has not, and is silent while data comes or after a message has ended.
type Download struct {
	host *Host
	link *Link
	out  DownloadOutput

	// What the last poll showed.
	packets uint32
	rcvNxt  seq.Num
	// When it last heard the peer and last polled, and when its next probe is due.
	heardAt, polledAt, probeAt time.Duration
	gap                        time.Duration // the longest recent pause
	slack                      slack
	unanswered                 int
	weight                     int32
	released                   bool // the ACK that was kept back has gone
	answeredAt                 time.Duration
	state                      State
	over                       bool
	Totals                     Totals
}

// DownloadOutput is a download's way out.
type DownloadOutput interface {
	ToWire(p packet.Packet)
	Changed(t Transition)
}

// Arrivals is what is known of a download at one time.
type Arrivals struct {
	Packets uint32
	Repairs uint32 // those of the packets that came after later data
	Bytes   uint64
	// Streaming says that the last data came in a full segment, so its sender has more.
	Streaming bool
	// Kept says that the last ACK left out a segment.
	Kept bool
	// Busy says that the connection has data of its own in flight, or that a side has finished.
	Busy bool
	// Latest is the kernel's last segment, and Next the end of all that it has sent.
	Latest *packet.Segment
	Next   seq.Num
}

const (
	// An ACK is kept back for no longer than Linux would delay it, and only while data comes at every look.
	quickPoll, slowPoll = 20 * time.Millisecond, 100 * time.Millisecond
	// A silence is suspect after quietGaps of the longest recent pauses.
	quietGaps = 3
)

// NewDownload starts watching.
func (h *Host) NewDownload(now time.Duration, link *Link, out DownloadOutput) *Download {
	return &Download{host: h, link: link, out: out, heardAt: now, polledAt: now, gap: silentTime, state: Normal}
}

// State is Normal or Disconnected.
func (d *Download) State() State { return d.state }

// KeepsBack reports whether ACKs should leave out their last segment. If the
// last whole one reached the sender before an outage, a repeat would be no news.
func (d *Download) KeepsBack() bool {
	return !d.over && d.state == Normal && d.gap < 4*quickPoll && !d.slack.none
}

// Waking reports whether probes are unanswered, so that the kernel's idea of the sender's clock is stale.
func (d *Download) Waking() bool { return !d.over && d.unanswered > 0 }

// Deadline returns when to Poll next. It is Never once the download is over.
func (d *Download) Deadline() time.Duration {
	switch {
	case d.over:
		return Never
	case d.unanswered == 0 && d.polledAt-d.heardAt < slowPoll:
		return d.polledAt + quickPoll
	}
	// An answer that is seen late costs nothing, so a long wait for the next probe needs few looks.
	return d.polledAt + max(slowPoll, min((d.probeAt-d.polledAt)/2, silentTime))
}

// Poll takes the present facts.
func (d *Download) Poll(now time.Duration, a Arrivals) {
	// Bytes would not do: a bare answer to a probe is numbered after all that was lost.
	heard, progressed := a.Packets != d.packets, a.Latest.Ack() != d.rcvNxt
	d.packets, d.rcvNxt, d.polledAt = a.Packets, a.Latest.Ack(), now
	d.slack.note(now, a)
	switch quiet := now - d.heardAt; {
	case heard:
		d.hear(now, progressed)
	case a.Kept && !d.released:
		d.released = true
		d.repeat(a, 0)
	case d.answeredAt != 0 && quiet < 4*silentTime: // the sender is restarting
	case !expecting(a) && quiet >= slowPoll, quiet > d.host.MaxFreeze:
		d.End()
	case quiet >= max(silentTime, quietGaps*d.gap) && now >= d.probeAt:
		d.probe(now, a)
	}
}

// expecting reports whether more data is owed: the last segment was full and the window is open, or there is a hole.
func expecting(a Arrivals) bool {
	s := a.Latest
	return !a.Busy && s.Window() > 0 && (a.Streaming || s.SACKCount() > 0 && !s.DSACK())
}

func (d *Download) hear(now time.Duration, progressed bool) {
	if d.state == Disconnected {
		d.enter(now, Normal, PeerAnswered)
		d.Totals.Outages++
		d.answeredAt = now
	}
	switch {
	case progressed && d.answeredAt != 0:
		d.Totals.Resume, d.answeredAt = max(now-d.answeredAt, quickPoll), 0
	case progressed && d.unanswered == 0:
		d.gap = max(now-d.heardAt, d.gap*3/4)
	case !progressed && d.unanswered > 0 && d.answeredAt == 0:
		d.End() // the path is whole, and the sender has only paused
	}
	d.heardAt, d.unanswered, d.released = now, 0, d.released && !progressed
	d.claim(0)
}

func (d *Download) probe(now time.Duration, a Arrivals) {
	if d.answeredAt != 0 {
		d.End() // the sender has had all the news that there is
		return
	}
	if d.unanswered >= silentProbes && d.state == Normal {
		d.enter(now, Disconnected, Silence)
	}
	d.claim(weigh(now - d.heardAt))
	d.probeAt = now + max(probeInterval, min(d.gap, slowestInterval), d.link.probes.stretch(2*linkInterval, d.weight))
	if d.link.allow(now) {
		d.unanswered++
		d.Totals.Probes++
		d.repeat(a, 1)
	}
}

// repeat sends the kernel's last ACK again. With an old byte it is also a probe, and then echoes
// no timestamp: the sender would take the whole outage for an RTT, and its timeout for a false one.
//
// It carries no SACK blocks. If they are the only news, Linux undoes its timeout (F-RTO) yet takes the
// hole's repair to be still in flight, and restarts its timer with the outage as the RTT.
func (d *Download) repeat(a Arrivals, oldBytes int) {
	s := a.Latest
	h := packet.Header{Seq: a.Next.Add(-oldBytes), Ack: s.Ack(), Flags: s.Flags() & (packet.ACK | packet.ECE | packet.AE), Window: s.Window(), Timestamps: s.HasTimestamps()}
	if s.Has(packet.AE) || s.Span().Len() == 0 {
		h.Flags |= s.Flags() & packet.CWR // as part of AccECN's counter
	}
	if h.Timestamps {
		h.TSVal = s.TSVal()
	}
	if h.Timestamps && oldBytes == 0 {
		h.TSEcr = s.TSEcr()
	}
	var template packet.Template
	template.Learn(s)
	p, payload := template.Build(d.host.scratch[:], &h, oldBytes)
	clear(payload)
	d.out.ToWire(p)
}

func (d *Download) claim(weight int32) {
	d.link.probes += claims(weight - d.weight)
	d.weight = weight
}

func (d *Download) enter(now time.Duration, to State, why Reason) {
	d.out.Changed(Transition{At: now, From: d.state, To: to, Reason: why})
	d.state = to
}

// End stops watching.
func (d *Download) End() {
	d.over = true
	d.claim(0)
}
