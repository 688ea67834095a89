package emulator

import (
	"math"
	"math/rand/v2"
	"time"

	"atcp/internal/packet"
	"atcp/internal/queue"
)

type hop struct {
	Hop
	partition Partition
	lanes     [2]lane // by the side that packets come from
}

// lane is the state of one direction of a hop.
type lane struct {
	waiting      queue.Ring[frame]
	waitingBytes int
	jumpers      int // packets still to go to the head of the queue
	sending      bool
	spent        float64 // bytes missing from the policer's bucket
	policedAt    time.Duration
	codel        codel
	replay       replay
	flight       flight

	random                      *rand.Rand
	losses                      losses
	corrupt, duplicate, reorder coin
	inOrder                     int // packets since one skipped the delay
}

func newRandom(seed uint64, index int) *rand.Rand {
	// Neighbouring seeds must not give related streams.
	mix := rand.NewPCG(seed, uint64(index))
	return rand.New(rand.NewPCG(mix.Uint64(), mix.Uint64()))
}

// enter offers a frame to a hop's queue.
func (p *Path) enter(now time.Duration, i int, f frame) {
	h, stats := &p.hops[i], p.statsOf(&f)
	l, link := &h.lanes[f.from], h.from(f.from)
	switch node := i + int(f.from); {
	case h.partition != Connected:
		if h.partition == Unreachable {
			p.reject(now, node, f, noRoute, 0)
		}
		p.drop(f, &stats.Partitioned)
	case link.MTU > 0 && f.size > link.MTU:
		p.reject(now, node, f, tooBig, link.MTU)
		p.drop(f, &stats.TooBig)
	case !l.conforms(now, link, f.size):
		p.drop(f, &stats.Policed)
	case l.full(now, link, f.size):
		p.drop(f, &stats.QueueDrops)
	default:
		if link.Mark > 0 && link.drainTime(l.waitingBytes) > link.Mark {
			mark(f.data, stats)
		}
		f.queuedAt = now
		l.add(f, link, stats)
		p.serve(now, i)
	}
}

func (l *lane) add(f frame, link *Link, stats *Stats) {
	l.waitingBytes += f.size
	switch {
	case l.jumpers == 0 || f.data == nil:
		l.waiting.Push(f)
		return
	case l.waiting.Len() == 0:
		// With nothing to overtake, this one waits as long as the jumpers and their ACKs would take.
		f.held, l.jumpers = time.Duration(min(2*float64(l.jumpers)*float64(link.sendTime(f.size)), float64(maxTime))), 0
	default:
		l.jumpers--
	}
	stats.Reordered++
	l.waiting.PushFront(f)
}

// serve starts the next transmission on each of a hop's idle channels.
func (p *Path) serve(now time.Duration, i int) {
	h := &p.hops[i]
	for from := range h.lanes {
		l, link, opposite := &h.lanes[from], h.from(Side(from)), &h.lanes[1-from]
		if l.sending || l.waiting.Len() == 0 {
			continue
		}
		if (h.Up.HalfDuplex || h.Down.HalfDuplex) && (opposite.sending ||
			opposite.waiting.Len() > 0 && opposite.waiting.At(0).queuedAt < l.waiting.At(0).queuedAt) {
			continue
		}
		f := p.dequeue(now, l, link)
		f.waited += now - f.queuedAt
		l.sending = true
		done := now + link.sendTime(f.size)
		if link.Trace != nil {
			done = l.replay.finish(now, link.Trace, &f)
		}
		p.events.Push(done, event{kind: sent, frame: f, index: i})
	}
}

// dequeue always finds a frame, because CoDel spares the last one.
func (p *Path) dequeue(now time.Duration, l *lane, link *Link) frame {
	for {
		f := l.waiting.Pop()
		l.waitingBytes -= f.size
		if !l.codel.signals(now, now-f.queuedAt, l.waitingBytes, link.CoDel) || mark(f.data, p.statsOf(&f)) {
			return f
		}
		p.drop(f, &p.statsOf(&f).QueueDrops)
	}
}

// sent decides the fate of a frame whose last bit has left.
func (p *Path) sent(now time.Duration, i int, f frame) {
	h, stats := &p.hops[i], p.statsOf(&f)
	l, link := &h.lanes[f.from], h.from(f.from)
	l.sending = false
	p.serve(now, i)
	if f.data == nil {
		return
	}
	damaged := link.BER > 0 && chance(l.random, 1-math.Pow(1-link.BER, float64(8*f.size)))
	if l.losses.next(link, l.random) && (!link.MarkLoss || !mark(f.data, stats)) || damaged {
		p.drop(f, &stats.Lost)
		return
	}
	at := now
	if l.inOrder+1 >= link.Gap && l.reorder.toss(l.random, link.Reorder, link.ReorderCorrelation) {
		l.inOrder = 0
		stats.Reordered++
	} else {
		l.inOrder++
		at = l.flight.arrival(now, link, f.size, l.random)
	}
	at, f.held = at+f.held, 0
	if chance(l.random, link.Late) {
		at += link.LateBy
		stats.Reordered++
	}
	if l.duplicate.toss(l.random, link.Duplicate, link.DuplicateCorrelation) {
		twin := f
		twin.data = p.clone(f.data)
		p.launch(at, i, twin)
		stats.Duplicated++
	}
	if l.corrupt.toss(l.random, link.Corrupt, link.CorruptCorrelation) {
		bit := l.random.IntN(8 * f.size)
		f.data[bit/8] ^= 1 << (bit % 8)
		stats.Corrupted++
	}
	p.launch(at, i, f)
}

func (l *lane) full(now time.Duration, link *Link, size int) bool {
	if l.waiting.Len()+l.flight.waiting(now) >= link.queuePackets() {
		return true
	}
	return link.Queue > 0 && l.waiting.Len() > 0 && link.drainTime(l.waitingBytes+size) > link.Queue
}

// conforms takes size bytes from the policer's bucket, if it has them.
func (l *lane) conforms(now time.Duration, link *Link, size int) bool {
	if link.PoliceRate == 0 {
		return true
	}
	l.spent = max(0, l.spent-(now-l.policedAt).Seconds()*float64(link.PoliceRate)/8)
	l.policedAt = now
	if l.spent+float64(size) > float64(link.PoliceBurst) {
		return false
	}
	l.spent += float64(size)
	return true
}

// mark sets CE, and reports whether the packet is ECN-capable.
func mark(b []byte, stats *Stats) bool {
	ip, err := packet.ParseIP(b)
	if err != nil || ip.ECN() == packet.NotECT {
		return false
	}
	if ip.ECN() != packet.CE {
		ip.SetECN(packet.CE)
		stats.Marked++
	}
	return true
}
