package tcpstate

import (
	"sort"
	"time"

	"atcp/internal/queue"
	"atcp/internal/seq"
)

type fate uint8

const (
	inFlight fate = iota
	lost
	delivered
)

// record follows one segment from its first sending until it is acknowledged.
type record struct {
	seq.Range
	serial      uint64 // of its latest sending
	prior       uint64 // and of the one before
	sentAt      time.Duration
	firstSentAt time.Duration
	rtt         time.Duration // the path's, when it was delivered
	flight      int32         // bytes in flight once it was sent
	offset      uint32        // bytes sent by then, modulo 2^32
	skip        int32         // this many records after a delivered one are delivered too
	fate        fate
	resent      bool
	// probed records were resent without proof of loss, so an answer may be for either copy.
	probed bool
	// requested records were resent by the kernel too soon to be let through.
	requested bool
}

// sending is one transmission whose outcome is open.
type sending struct {
	index   int64
	serial  uint64
	size    int32
	marked  bool // ECN-capable
	doubled bool // sent twice
	follows bool // at the same instant as the one before
	chased  bool // a probe of the path went behind it
}

// scoreboard knows the fate of every segment between una and next. The work for
// an acknowledgement grows with the news in it, not with the window.
type scoreboard struct {
	una, next seq.Num
	highest   seq.Num // end of the highest delivered record
	records   queue.Ring[record]
	first     int64 // index of records.At(0); indexes never repeat
	sendings  queue.Ring[sending]
	repairs   queue.Heap[int64, struct{}] // indexes of lost records, and some stale ones
	serial    uint64                      // of the latest sending
	offset    uint32
	sacked    int32 // records delivered beyond a hole
	flight    int
	blind     *blind // nil with SACK, and until the first duplicate ACK
	rack
}

// news is what one acknowledgement added.
type news struct {
	bytes   int
	newest  record // the last sent of the delivered records
	haste   haste  // of the answer for newest
	guessed bool
	byCopy  bool // a duplicate segment drew it
}

// haste is how soon after its last sending a record was reported.
type haste uint8

const (
	timely haste = iota
	// A hasty answer beat the present RTT. With other news, it is likelier to be for an
	// earlier copy whose own reports were lost, and would make all sent since look lost.
	hasty
	// A premature one cannot be the last copy's (RFC 8985 section 6.2, step 2).
	premature
)

func (n *news) ambiguous() bool { return n.haste == premature }

func (b *scoreboard) outstanding() bool { return b.una != b.next }

// lastSentAt returns when the latest open sending went, or zero.
func (b *scoreboard) lastSentAt() time.Duration {
	if n := b.sendings.Len(); n > 0 {
		if r := b.at(b.sendings.At(n - 1).index); r != nil {
			return r.sentAt
		}
	}
	return 0
}

// oldestInFlight returns the record of the earliest open sending that may still be on its way, or nil.
func (b *scoreboard) oldestInFlight() *record {
	for i := range b.sendings.Len() {
		if r := b.at(b.sendings.At(i).index); r != nil && r.fate == inFlight {
			return r
		}
	}
	return nil
}

// mending reports whether the first hole has been sent again.
func (b *scoreboard) mending() bool { return b.outstanding() && b.at(b.first).resent }

// holds reports whether a SACK block lies within what is outstanding.
func (b *scoreboard) holds(block seq.Range) bool {
	return block.Start.Between(b.una, b.next) && block.End.Between(block.Start, b.next)
}

// at returns the record with the given index, or nil if it has been acknowledged.
func (b *scoreboard) at(index int64) *record {
	if index < b.first {
		return nil
	}
	return b.records.At(int(index - b.first))
}

func (b *scoreboard) end() int64 { return b.first + int64(b.records.Len()) }

// find returns the index of the first record that ends after n.
func (b *scoreboard) find(n seq.Num) int64 {
	return b.first + int64(sort.Search(b.records.Len(), func(i int) bool { return b.records.At(i).End.After(n) }))
}

// add appends an unsent record of size bytes and returns its index.
func (b *scoreboard) add(now time.Duration, size int) int64 {
	b.records.Push(record{Range: seq.Range{Start: b.next, End: b.next.Add(size)}, fate: lost, firstSentAt: now})
	b.next = b.next.Add(size)
	return b.end() - 1
}

// sent notes a transmission of a record that is not yet delivered.
func (b *scoreboard) sent(now time.Duration, index int64, marked bool) {
	r, follows := b.at(index), now != 0 && b.lastSentAt() == now
	r.resent, r.probed = r.serial != 0, r.fate == inFlight
	if r.fate == lost {
		b.flight += r.Len()
	}
	b.serial++
	b.offset += uint32(r.Len())
	r.offset = b.offset
	r.prior, r.requested = r.serial, false
	r.fate, r.serial, r.sentAt, r.flight = inFlight, b.serial, now, int32(b.flight)
	b.sendings.Push(sending{index: index, serial: b.serial, size: int32(r.Len()), marked: marked, follows: follows})
}

// lose queues a record for repair, whatever was believed of it.
func (b *scoreboard) lose(index int64) {
	r := b.at(index)
	switch r.fate {
	case inFlight:
		b.flight -= r.Len()
	case delivered:
		b.sacked--
	}
	r.fate, r.skip = lost, 0
	b.repairs.Push(index, struct{}{})
}

// loseAll queues for repair every record that match accepts. No outcome is reported for them.
func (b *scoreboard) loseAll(match func(*record) bool) {
	for i := b.first; i < b.end(); i++ {
		if b.at(i).skip = 0; match(b.at(i)) {
			b.lose(i)
		}
	}
}

// nextRepair returns the lowest lost record.
func (b *scoreboard) nextRepair() (index int64, ok bool) {
	for ; b.repairs.Len() > 0; b.repairs.Pop() {
		if r := b.at(b.repairs.Min()); r != nil && r.fate == lost {
			return b.repairs.Min(), true
		}
	}
	return 0, false
}

// acknowledge takes a cumulative ACK within (una, next].
func (b *scoreboard) acknowledge(now time.Duration, ack seq.Num, m *meter, n *news) {
	for b.records.Len() > 0 && !b.records.At(0).End.After(ack) {
		b.deliver(now, b.records.At(0), m, n)
		b.records.Pop()
		b.first++
		b.sacked--
	}
	b.una = ack
	if b.records.Len() > 0 {
		r := b.records.At(0)
		if r.fate == inFlight {
			b.flight -= ack.Sub(r.Start)
		}
		r.Start = ack
	}
}

// sack takes a block, unless it reaches beyond what is outstanding.
func (b *scoreboard) sack(now time.Duration, block seq.Range, m *meter, n *news) {
	if !b.holds(block) {
		return
	}
	i := b.find(block.Start)
	if i < b.end() && b.at(i).Start.Before(block.Start) {
		i++
	}
	for i = b.undelivered(i); i < b.end() && !b.at(i).End.After(block.End); i = b.undelivered(i) {
		b.deliver(now, b.at(i), m, n)
	}
}

// undelivered returns the first index from i whose record is not delivered, or end.
func (b *scoreboard) undelivered(i int64) int64 {
	j := i
	for j < b.end() && b.at(j).fate == delivered {
		j += 1 + int64(b.at(j).skip)
	}
	if j > i {
		b.at(i).skip = int32(j - i - 1)
	}
	return j
}

func (b *scoreboard) deliver(now time.Duration, r *record, m *meter, n *news) {
	switch r.fate {
	case delivered:
		return
	case inFlight:
		b.flight -= r.Len()
	}
	r.fate, r.rtt = delivered, 0
	b.sacked++
	b.highest = seq.Max(b.highest, r.End)
	n.bytes += r.Len()
	haste := timely
	switch rtt := now - r.sentAt; {
	case !r.resent:
		r.rtt = rtt
		// A straggler must not set the measure of its own lateness.
		if b.sendings.Len() > 0 && b.sendings.At(0).serial == r.serial && (r.serial > b.newest || rtt < b.settledRTT) {
			b.settledRTT = rtt
		}
	case r.probed && rtt < m.smoothed*3/4:
		r.serial = r.prior // the earlier copy may be what arrived
	case rtt < m.quickest()*3/4:
		haste = premature
	case rtt < b.newestRTT-m.noise()/2:
		haste = hasty
	}
	if n.newest.serial == 0 || haste < n.haste || haste == n.haste && r.serial > n.newest.serial {
		n.newest, n.haste = *r, haste
	}
}

// shrink gives back the memory of an idle scoreboard.
func (b *scoreboard) shrink() {
	b.records, b.sendings, b.repairs = queue.Ring[record]{}, queue.Ring[sending]{}, queue.Heap[int64, struct{}]{}
}
