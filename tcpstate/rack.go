package tcpstate

import (
	"time"

	"atcp/internal/packet"
	"atcp/internal/seq"
)

// rack finds losses by time (RFC 8985): a segment is lost once a later one has
// arrived and reordering can no longer explain the difference.
type rack struct {
	newest     uint64        // the highest serial delivered
	newestRTT  time.Duration // how long that one took
	settledRTT time.Duration // and the last one before the oldest open sending
	lateness   time.Duration // the most by which a segment was recently overtaken
	claimed    time.Duration // by the last straggler of about this round
	checkAt    time.Duration // when the oldest open sending can be called lost
}

// outcome is how one sending ended. Outcomes come in sending order.
type outcome struct {
	lost    bool
	size    int
	index   int64
	sentAt  time.Duration // zero if it has been acknowledged cumulatively
	serial  uint64
	marked  bool
	follows bool
	doubled bool          // it had two chances, so it says little about the loss rate
	rtt     time.Duration // of a delivered one, if known
}

const duplicateThreshold = 3 // RFC 5681 section 3.2

// learn reads an acknowledgement's news. On a lossy path, a report that comes
// late because others were lost can pass for a straggler, so it takes two.
func (k *rack) learn(now time.Duration, n *news, m *meter, lossy bool) {
	r := &n.newest
	if !n.ambiguous() && r.serial > k.newest {
		k.newest, k.newestRTT = r.serial, now-r.sentAt
		if n.guessed || r.probed {
			k.newestRTT = m.smoothed
		}
		return
	}
	// Nothing newer came with it, so the straggler itself drew this
	// acknowledgement. It is not old news whose first report was lost.
	if late := now - r.firstSentAt - k.expected(m); !n.guessed && !n.byCopy && !r.probed && (n.ambiguous() || !r.resent) {
		if was := k.claimed; lossy {
			k.claimed, late = late, min(late, was)
			if was == 0 {
				return
			}
		}
		k.lateness = min(max(k.lateness, late+late/4, time.Millisecond), 2*m.smoothed)
	}
}

// probeTags is how many old bytes the probes choose from.
const probeTags = 32

// chase notes that a probe is to follow all that is in flight, and returns the old byte for it to carry.
// That names the last sending, so the DSACK tells which probe it answers.
func (b *scoreboard) chase() seq.Num {
	n, last := b.sendings.Len(), b.una-1
	if n == 0 {
		return last
	}
	s := b.sendings.At(n - 1)
	s.chased = true
	return last - (last-seq.Num(s.serial))%probeTags
}

// caughtUp takes a probe's answer: what went before that probe has been overtaken. An answer that
// names no byte may be the first probe's.
func (b *scoreboard) caughtUp(answer *packet.Segment) {
	for i := range b.sendings.Len() {
		if s := b.sendings.At(i); s.chased && (!reportsProbe(answer) || (answer.SACK(0).Start-seq.Num(s.serial))%probeTags == 0) {
			s.chased, b.newest = false, max(b.newest, s.serial)
			return
		}
	}
}

// expected returns how long an overtaken segment should have taken. After a pause in
// sending, the one that overtook it in the queue has waited there for much less time.
func (k *rack) expected(m *meter) time.Duration {
	if k.lateness > 0 {
		// A report that a break held up would otherwise put off every verdict for as long again.
		return max(k.newestRTT, min(k.settledRTT, 2*m.smoothed))
	}
	return k.newestRTT
}

// forget lets the allowance for reordering fade. It is called once a round.
func (k *rack) forget() {
	if k.claimed /= 2; k.claimed < time.Millisecond {
		k.claimed = 0
	}
	if k.lateness -= k.lateness / 64; k.lateness < time.Millisecond/2 {
		k.lateness = 0
	}
}

// settle returns the oldest open sending's outcome, if it is known by now.
func (b *scoreboard) settle(now time.Duration, m *meter, patient bool) (outcome, bool) {
	b.checkAt = Never
	for b.sendings.Len() > 0 {
		s := *b.sendings.At(0)
		o := outcome{index: s.index, size: int(s.size), serial: s.serial, marked: s.marked, doubled: s.doubled, follows: s.follows}
		switch r := b.at(s.index); {
		case r == nil:
		case r.serial != s.serial || r.fate == lost:
			b.sendings.Pop() // overtaken by a probe or a partition: nobody knows
			continue
		case r.fate == delivered:
			o.rtt, o.sentAt = r.rtt, r.sentAt
		case s.serial > b.newest:
			return o, false
		default:
			if due := r.sentAt + b.expected(m) + b.allowance(s.serial, m, patient); now < due {
				b.checkAt = due
				return o, false
			}
			if b.blind != nil && s.index != b.first {
				b.presume(r)
			} else {
				b.lose(s.index)
			}
			o.lost, o.sentAt = true, r.sentAt
		}
		b.sendings.Pop()
		return o, true
	}
	return outcome{}, false
}

// settledThrough returns the serial up to which no sending can still be on its way.
func (b *scoreboard) settledThrough() uint64 {
	if b.sendings.Len() > 0 {
		return min(b.newest, b.sendings.At(0).serial-1)
	}
	return b.newest
}

func (k *rack) allowance(serial uint64, m *meter, patient bool) time.Duration {
	if patient {
		return max(k.lateness, m.smoothed)
	}
	if k.lateness == 0 && k.newest-serial >= duplicateThreshold {
		return 0
	}
	return max(min(k.lateness, 2*m.smoothed), m.floor()/4)
}
