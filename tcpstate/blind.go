package tcpstate

import (
	"time"

	"atcp/internal/seq"
)

// blind follows a peer without SACK. While it has a hole it answers each segment, so
// duplicate ACKs tell how many sendings have left the path, though not which of them arrived.
// Those all pass for delivered, until a partial ACK shows the next hole (RFC 6582).
//
// The count may lag, until a repair's answer puts it right. It must never lead: the
// room that it freed would fill the queue, and each needless copy would free more.
type blind struct {
	credited uint64 // the last sending that an ACK was put down to
	// ghosts are answers still to come for sendings that no longer count as in flight.
	ghosts    int
	lastGhost uint64
	// partial says that the last ACK to advance left another hole.
	partial bool
	swept   int64 // the last record that sweep queued
}

func (d *blind) haunt(serial uint64) { d.ghosts, d.lastGhost = d.ghosts+1, max(d.lastGhost, serial) }

// guess takes a duplicate ACK. The oldest open sending drew it, unless that is the hole's.
func (b *scoreboard) guess(now time.Duration, m *meter, n *news) {
	if b.blind == nil {
		b.blind = &blind{}
	}
	d := b.blind
	if d.ghosts > 0 {
		d.ghosts--
		return
	}
	if b.at(b.first).fate == delivered {
		b.lose(b.first)
	}
	oldest := b.serial + 1 - uint64(b.sendings.Len())
	for serial := max(d.credited+1, oldest); serial <= b.serial; serial++ {
		index := b.sendings.At(int(serial - oldest)).index
		r := b.at(index)
		if r == nil || r.fate != inFlight || r.serial != serial || index == b.first {
			d.credited = serial
			continue
		}
		if now-r.sentAt >= m.floor()*3/4 {
			b.deliver(now, r, m, n)
			d.credited, n.guessed = serial, true
		}
		return
	}
}

// credible reports whether a guess is a fair sample of the RTT. Repairs alone give too few to show a queue.
// A guess errs late, and by much after a pause in sending.
func (n *news) credible(now time.Duration, m *meter) bool {
	rtt := now - n.newest.sentAt
	return n.haste == timely && rtt >= m.floor() && rtt < m.smoothed*5/4
}

// acknowledgeBlindly takes a cumulative ACK. If it passes a hole, the repair drew it, and later copies are still on their way.
func (b *scoreboard) acknowledgeBlindly(now time.Duration, ack seq.Num, m *meter, n *news) {
	head, d := *b.at(b.first), b.blind
	repaired := head.resent && head.fate == inFlight && !head.probed && now-head.sentAt >= m.quickest()*3/4
	if (repaired || !head.resent) && head.serial > d.lastGhost {
		d.ghosts = 0 // their answers were lost
	}
	for i := b.first; i < b.end() && !b.at(i).End.After(ack); i++ {
		if r := b.at(i); r.resent && r.fate == inFlight && (!repaired || r.serial > head.serial) {
			d.haunt(r.serial)
		}
	}
	switch b.acknowledge(now, ack, m, n); {
	case n.bytes == 0:
	case head.resent && !repaired: // an earlier copy may be what arrived
		n.newest, n.haste, n.guessed = head, hasty, true
		n.newest.serial = head.prior
	default:
		if repaired {
			n.newest, n.haste = head, timely
		}
		if d.credited > n.newest.serial {
			d.ghosts = max(d.ghosts, int(d.credited-n.newest.serial))
		}
	}
	d.partial = head.resent && b.sacked > 0
	if b.outstanding() && b.at(b.first).fate == delivered && (head.resent || b.at(b.first).serial < n.newest.serial) {
		b.lose(b.first)
	}
}

// presume takes a sending that has left the path unanswered. One was lost, but this is no likelier than the rest to be it.
func (b *scoreboard) presume(r *record) {
	r.fate, r.rtt = delivered, 0
	b.flight -= r.Len()
	b.sacked++
}

// sweep spends room that new data cannot use on the segments behind a hole, and reports whether it has
// queued one. ACKs show only one hole a round trip, and a wide lossy path or a queue's overflow makes many.
func (f *Flow) sweep(now time.Duration) bool {
	b, d := &f.board, f.board.blind
	if d == nil || !d.partial && !f.stance.doubles || f.stance.window == unlimited || !f.repairing() || !b.mending() || b.sacked < initialWindow {
		return false
	}
	next := max(d.swept, b.first) + 1
	if next >= b.end() || b.at(next).fate != delivered || f.room(now) <= 0 {
		return false
	}
	b.lose(next)
	d.swept = next
	return true
}
