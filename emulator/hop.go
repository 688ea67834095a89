package emulator

import (
	"cmp"
	"math"
	"math/rand/v2"
	"time"

	"atcp/internal/packet"
	"atcp/internal/queue"
)

// lane is one direction of a hop.
type lane struct {
	waiting      queue.Ring[frame]
	waitingBytes int
	sending      bool
	lastArrival  time.Duration
	inBurst      bool
	spent        float64 // bytes missing from the policer's bucket
	policedAt    time.Duration
	random       *rand.Rand
}

func newLane(seed uint64, index int) lane {
	// Neighbouring seeds must not give related streams.
	mix := rand.NewPCG(seed, uint64(index))
	return lane{random: rand.New(rand.NewPCG(mix.Uint64(), mix.Uint64()))}
}

// enter offers a frame to a hop's queue.
func (p *Path) enter(now time.Duration, i int, f frame) {
	h, stats := &p.hops[i], &p.stats[f.from]
	l := &h.lanes[f.from]
	switch {
	case h.partition != Connected:
		if h.partition == Unreachable {
			p.reject(now, i, f, 0)
		}
		p.drop(f, &stats.Partitioned)
	case h.MTU > 0 && len(f.data) > h.MTU:
		p.reject(now, i, f, h.MTU)
		p.drop(f, &stats.TooBig)
	case !l.conforms(now, &h.Link, len(f.data)):
		p.drop(f, &stats.Policed)
	case l.full(&h.Link, len(f.data)):
		p.drop(f, &stats.QueueDrops)
	default:
		if h.Mark > 0 && h.sendTime(l.waitingBytes) > h.Mark && mark(f.data) {
			stats.Marked++
		}
		f.queuedAt = now
		l.waiting.Push(f)
		l.waitingBytes += len(f.data)
		p.serve(now, i)
	}
}

// serve starts the next transmission on each of a hop's idle channels.
func (p *Path) serve(now time.Duration, i int) {
	h := &p.hops[i]
	for from := range h.lanes {
		l, opposite := &h.lanes[from], &h.lanes[1-from]
		if l.sending || l.waiting.Len() == 0 {
			continue
		}
		if h.HalfDuplex && (opposite.sending ||
			opposite.waiting.Len() > 0 && opposite.waiting.At(0).queuedAt < l.waiting.At(0).queuedAt) {
			continue
		}
		f := l.waiting.Pop()
		l.waitingBytes -= len(f.data)
		l.sending = true
		f.waited += now - f.queuedAt
		p.events.Push(now+h.sendTime(len(f.data)), event{frame: f, hop: i})
	}
}

// sent decides the fate of a frame whose last bit has left.
func (p *Path) sent(now time.Duration, i int, f frame) {
	h := &p.hops[i]
	l := &h.lanes[f.from]
	l.sending = false
	p.serve(now, i)
	if l.loses(&h.Link, len(f.data)) {
		p.drop(f, &p.stats[f.from].Lost)
		return
	}
	at := now + h.Delay
	if h.Jitter > 0 {
		at += time.Duration(l.random.Int64N(2*int64(h.Jitter)+1)) - h.Jitter
	}
	at = max(at, l.lastArrival)
	l.lastArrival = at
	if l.chance(h.Reorder) {
		at += h.ReorderDelay
	}
	p.events.Push(at, event{frame: f, hop: i, arrived: true})
	if l.chance(h.Duplicate) {
		f.data = p.clone(f.data)
		p.events.Push(at, event{frame: f, hop: i, arrived: true})
	}
}

func (l *lane) chance(p float64) bool { return p > 0 && l.random.Float64() < p }

func (l *lane) loses(link *Link, size int) bool {
	damaged := link.BER > 0 && l.chance(1-math.Pow(1-link.BER, float64(8*size)))
	switch {
	case link.Burst <= 1:
		return l.chance(link.Loss) || damaged
	case l.inBurst:
		l.inBurst = !l.chance(1 / link.Burst)
	default:
		l.inBurst = l.chance(link.Loss / (1 - link.Loss) / link.Burst)
	}
	return l.inBurst || damaged
}

func (l *lane) full(link *Link, size int) bool {
	if l.waiting.Len() >= cmp.Or(link.QueuePackets, defaultQueuePackets) {
		return true
	}
	return link.Queue > 0 && l.waiting.Len() > 0 && link.sendTime(l.waitingBytes+size) > link.Queue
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

// mark sets CE on an ECN-capable packet that does not have it yet.
func mark(b []byte) bool {
	ip, err := packet.ParseIP(b)
	if err != nil || ip.ECN() == packet.NotECT || ip.ECN() == packet.CE {
		return false
	}
	ip.SetECN(packet.CE)
	return true
}
