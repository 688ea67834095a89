package tcpstate

import "time"

// meter measures the path, by acknowledgement and by round. A round ends when
// a segment sent after its start is delivered.
type meter struct {
	smoothed, variation time.Duration // RFC 6298
	latest              time.Duration
	handshake           time.Duration
	sampled             bool  // by data, not only by the handshake
	afresh              bool  // the next sample replaces the estimate
	scattered           bool  // a drain has shown jitter that the base does not
	shortRun            uint8 // samples since one of a full-size segment
	// unqueued is the most that was in flight when a segment met the least RTT.
	unqueued int32

	least extreme // of single samples
	// quiet is the least mean of a round. Unlike least, it includes the path's
	// usual jitter and the receiver's delays, so anything above it is queue.
	quiet extreme
	top   extreme // the greatest mean of a round, negated

	// load is bytes in flight over the RTT that they met: by Little's law, the
	// rate at which the path takes them, in bytes a second.
	load float64
	// drainRate is how fast a recent stretch of sendings was answered, lost ones included.
	drainRate float64
	stretch   struct {
		at     time.Duration
		offset uint32
	}

	rounds        int
	current, last round
}

type round struct {
	start        time.Duration
	serial       uint64 // the latest sending before it began
	total, least time.Duration
	delivered    int
	maxFlight    int32
	samples      int32
	limited      bool // the shim's window or pace held data back
	stalled      bool // the kernel had a hole to wait behind, and no backlog to go on with

	mean time.Duration // set once it is over
}

// extreme is the least value of the last one to two periods.
type extreme struct {
	current, previous time.Duration // zero if none
	since             time.Duration
}

func (e *extreme) note(now, period, v time.Duration) {
	if now-e.since > period {
		e.previous, e.current, e.since = e.current, 0, now
	}
	if e.current == 0 || v < e.current {
		e.current = v
	}
}

func (e *extreme) value() time.Duration {
	if e.previous == 0 {
		return e.current
	}
	return min(e.current, e.previous)
}

// open takes the handshake's RTT: a guess, and the most that it can have been, which stands as the latest.
func (m *meter) open(guess, most time.Duration) {
	m.handshake, m.latest, m.smoothed, m.variation = guess, most, guess, guess/2
}

// floor returns the least recent RTT.
func (m *meter) floor() time.Duration {
	if v := m.least.value(); v != 0 {
		return v
	}
	return m.handshake
}

// quickest returns a time that no answer can beat. On a slow link the floor may
// still include the first burst's queue, which the handshake did not meet.
func (m *meter) quickest() time.Duration { return min(m.floor(), m.handshake) }

// base returns the RTT with no queue.
func (m *meter) base() time.Duration {
	if v := m.quiet.value(); v != 0 {
		return min(v, m.floor()*5/4)
	}
	if v := m.least.value(); v != 0 {
		return v
	}
	return m.smoothed
}

// answerDue returns the earliest that a record's answer can be called late.
func (m *meter) answerDue(r *record) time.Duration { return r.sentAt + min(m.latest, m.smoothed) }

// jittery reports whether RTTs scatter widely even with no queue.
func (m *meter) jittery() bool { return m.scattered || m.base() > m.floor()+m.floor()/8 }

// bursty reports whether the flow is young, and the queue was empty, or nearly so beside the RTT, for part of this round.
func (m *meter) bursty() bool {
	const youngRounds = 12
	r := &m.current
	if r.samples == 0 {
		r = &m.last
	}
	return m.rounds < youngRounds && r.least-m.floor() < max(m.noise(), m.floor()/16)
}

// noise is the least delay that counts as a queue.
func (m *meter) noise() time.Duration {
	return min(max(m.floor()/16, 2*time.Millisecond), 8*time.Millisecond)
}

// peak returns the RTT at the fullest that the queue has recently been.
func (m *meter) peak() time.Duration { return -m.top.value() }

func (m *meter) lowerPeak(rtt time.Duration) { m.top.current, m.top.previous = -rtt, 0 }

// forgetPath drops what no longer holds after a change of route or of segment size.
func (m *meter) forgetPath() {
	m.least, m.quiet, m.top, m.unqueued, m.scattered = extreme{}, extreme{}, extreme{}, 0, false
}

// memory is how long the least RTT is trusted: long enough to span the fill
// and drain of a deep queue.
func (m *meter) memory() time.Duration { return max(time.Minute, 64*m.smoothed) }

// typical reports whether a segment of this size says what the least RTT is. A short one
// crosses a slow link faster, so it counts only if the flow has been sending nothing longer.
func (m *meter) typical(size, full int) bool {
	const usualRun = 4
	if m.shortRun = min(m.shortRun+1, usualRun); size >= full*15/16 {
		m.shortRun = 0
		return true
	}
	return size >= full/4 && (m.shortRun == usualRun || !m.sampled)
}

// sample takes one RTT.
func (m *meter) sample(now, rtt time.Duration, flight int, typical bool) {
	rtt = max(rtt, time.Microsecond)
	load := float64(flight) / rtt.Seconds()
	if !m.sampled {
		m.handshake = min(m.latest, rtt) // under too low a guess, an earlier copy's answer would pass for a sample
	}
	if !m.sampled || m.afresh {
		m.sampled, m.afresh, m.smoothed, m.variation, m.load = true, false, rtt, rtt/2, load
	}
	m.variation += ((m.smoothed - rtt).Abs() - m.variation) / 4
	m.smoothed += (rtt - m.smoothed) / 8
	m.load += (load - m.load) / 4
	m.latest = rtt
	if typical {
		if rtt < m.floor()-m.noise()/2 {
			m.unqueued = 0
		} else if rtt < m.floor()+m.noise()/2 {
			m.unqueued = max(m.unqueued, int32(flight))
		}
		m.least.note(now, m.memory(), rtt)
		m.handshake = min(m.handshake, rtt) // it outlasts the floor
		m.current.total += rtt
		if m.current.samples++; m.current.samples == 1 || rtt < m.current.least {
			m.current.least = rtt
		}
	}
}

// answered times the answer to the sending that brought the bytes sent to offset.
func (m *meter) answered(now time.Duration, offset uint32) {
	if elapsed := now - m.stretch.at; elapsed >= m.base()/4 {
		rate := float64(offset-m.stretch.offset) / elapsed.Seconds()
		m.drainRate = max(rate, (rate+m.drainRate)/2)
		m.stretch.at, m.stretch.offset = now, offset
	}
}

func (m *meter) endRound(now time.Duration, serial uint64) {
	r := &m.current
	r.mean = m.last.mean
	if r.samples > 0 {
		if r.mean = r.total / time.Duration(r.samples); r.samples < 4 {
			r.mean = r.least // one delayed ACK would skew so few
		}
		if r.samples >= 4 {
			m.quiet.note(now, m.memory(), r.mean)
		}
		m.top.note(now, 32*m.smoothed, -r.mean)
	}
	m.last, m.current = *r, round{start: now, serial: serial}
	m.rounds++
}

// lastRate returns the bytes a second that the round which has just ended delivered.
func (m *meter) lastRate() float64 {
	return float64(m.last.delivered) / max(m.current.start-m.last.start, m.latest).Seconds()
}

// busiest returns the most bytes in flight in this round and the last.
func (m *meter) busiest() int { return int(max(m.current.maxFlight, m.last.maxFlight)) }

// stalled reports whether the kernel waited behind a hole in this round or the last.
func (m *meter) stalled() bool { return m.current.stalled || m.last.stalled }

// limited reports whether the shim held data back in this round or the last.
func (m *meter) limited() bool { return m.current.limited || m.last.limited }
