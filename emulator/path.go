// Package emulator models a chain of imperfect links between two hosts.
//
// A Path is pure: it is given packets and the time, hands packets out, and
// names its next deadline, so it runs the same in virtual and in real time.
// One seed and one sequence of packets always give one result. Package testbed
// connects a Path to real kernels.
package emulator

import (
	"cmp"
	"fmt"
	"math"
	"slices"
	"time"

	"atcp/internal/queue"
)

// Side is one end of a path.
type Side uint8

// The two ends. Hop 0 touches Near.
const (
	Near Side = iota
	Far
)

func (s Side) other() Side { return 1 - s }

// Partition is the condition of a hop.
type Partition uint8

const (
	// Connected hops carry packets.
	Connected Partition = iota
	// Silent hops drop everything and tell nobody.
	Silent
	// Unreachable hops answer each packet with an ICMP or ICMPv6 unreachable.
	Unreachable
)

// Never is the deadline of a path with nothing on it.
const Never = time.Duration(math.MaxInt64)

// Path is a chain of hops with a router between each two. Hop i joins nodes i
// and i+1, and node 0 is the near host. Times count from zero and never go back.
type Path struct {
	hops  []hop
	cross []Cross
	seed  uint64
	// landings are frames on their last hop. No other event shows outside sooner than lookahead.
	events, landings queue.Heap[time.Duration, event]
	lookahead        time.Duration

	deliver    func(at time.Duration, to Side, packet []byte)
	stats      [2]Stats
	crossStats Stats
	spare      [][]byte
}

// frame is a packet under way.
type frame struct {
	data     []byte // nil for cross traffic
	size     int
	from     Side
	queuedAt time.Duration
	waited   time.Duration // in all queues so far
	held     time.Duration // on this hop, beyond its delay
}

type event struct {
	frame
	kind  eventKind
	index int // of the hop, or of the cross traffic
}

type eventKind uint8

const (
	sent    eventKind = iota // the frame leaves a hop's channel
	arrived                  // it reaches the hop's other end
	crossDue
)

// NewPath joins hops in order from Near to Far. Packets that reach an end go
// to deliver, which must not keep them.
func NewPath(hops []Hop, seed uint64, deliver func(at time.Duration, to Side, packet []byte)) (*Path, error) {
	if len(hops) == 0 || len(hops) > MaxHops {
		return nil, fmt.Errorf("a path has 1 to %d hops, not %d", MaxHops, len(hops))
	}
	p := &Path{hops: make([]hop, len(hops)), seed: seed, deliver: deliver}
	for i, h := range hops {
		if err := p.SetHop(i, h); err != nil {
			return nil, err
		}
	}
	return p, nil
}

// SetHop changes a hop. Packets in its queues stay. Advance to the present first.
func (p *Path) SetHop(i int, to Hop) error {
	if err := cmp.Or(p.checkHop(i), to.Up.Check(), to.Down.Check()); err != nil {
		return fmt.Errorf("hops[%d]: %w", i, err)
	}
	h := &p.hops[i]
	for _, from := range []Side{Near, Far} {
		l, was, link := &h.lanes[from], h.from(from), to.from(from)
		if link.Seeded && (!was.Seeded || was.Seed != link.Seed) {
			l.random = newRandom(link.Seed, 2*i+int(from))
		} else if l.random == nil {
			l.random = newRandom(p.seed, 2*i+int(from))
		}
	}
	h.Hop = to
	p.lookahead = min(p.hops[0].Down.leastDelay(), p.hops[len(p.hops)-1].Up.leastDelay())
	return nil
}

// Hops returns each hop's present settings and condition.
func (p *Path) Hops() (hops []Hop, partitions []Partition) {
	for i := range p.hops {
		hops, partitions = append(hops, p.hops[i].Hop), append(partitions, p.hops[i].partition)
	}
	return hops, partitions
}

// SetPartition cuts or heals a hop. A cut also takes the packets that are on the hop.
func (p *Path) SetPartition(hop int, state Partition) error {
	err := p.checkHop(hop)
	if err == nil {
		p.hops[hop].partition = state
	}
	return err
}

// Overtake sends each of the next n packets from one side to the head of a hop's
// queue. If that is empty, the next packet is held for n others to pass it.
func (p *Path) Overtake(hop int, from Side, n int) error {
	err := p.checkHop(hop)
	if err == nil {
		p.hops[hop].lanes[from].jumpers = max(0, n)
	}
	return err
}

func (p *Path) checkHop(hop int) error {
	if hop < 0 || hop >= len(p.hops) {
		return fmt.Errorf("there is no hop with index %d: the path has 0 to %d", hop, len(p.hops)-1)
	}
	return nil
}

// Send puts a copy of an IP packet on the path. Advance to now first.
func (p *Path) Send(now time.Duration, from Side, packet []byte) {
	if len(packet) == 0 {
		return
	}
	p.stats[from].Packets++
	p.stats[from].Bytes += int64(len(packet))
	p.depart(now, int(from)*len(p.hops), frame{data: p.clone(packet), size: len(packet), from: from})
}

// Deadline returns the earliest that a packet can next reach an end.
func (p *Path) Deadline() time.Duration {
	next := Never
	if p.events.Len() > 0 {
		next = p.events.Min() + p.lookahead
	}
	if p.landings.Len() > 0 {
		next = min(next, p.landings.Min())
	}
	return next
}

// Advance runs everything that is due by now. Each step counts from its own
// scheduled time, so a late call delays packets without slowing the links.
func (p *Path) Advance(now time.Duration) {
	for {
		next := &p.events
		if next.Len() == 0 || p.landings.Len() > 0 && p.landings.Min() < next.Min() {
			next = &p.landings
		}
		if next.Len() == 0 || next.Min() > now {
			return
		}
		switch at, e := next.Pop(); {
		case e.kind == crossDue:
			p.sendCross(at, e.index)
		case e.kind == sent:
			p.sent(at, e.index, e.frame)
		case p.hops[e.index].partition != Connected:
			p.drop(e.frame, &p.stats[e.from].Partitioned)
		default:
			p.arrive(at, e.index+1-int(e.from), e.frame)
		}
	}
}

// Stats returns the counts for packets sent from one side.
func (p *Path) Stats(from Side) Stats {
	s := p.stats[from]
	s.waits = slices.Clone(s.waits)
	return s
}

func (p *Path) statsOf(f *frame) *Stats {
	if f.data == nil {
		return &p.crossStats
	}
	return &p.stats[f.from]
}

// end returns the node that a frame is bound for.
func (p *Path) end(f *frame) int { return int(f.from.other()) * len(p.hops) }

// launch has a frame reach the other end of a hop at the given time.
func (p *Path) launch(at time.Duration, hop int, f frame) {
	list := &p.events
	if hop+1-int(f.from) == p.end(&f) {
		list = &p.landings
	}
	list.Push(at, event{kind: arrived, frame: f, index: hop})
}

func (p *Path) arrive(now time.Duration, node int, f frame) {
	if node == p.end(&f) || p.route(now, node, f) {
		p.depart(now, node, f)
	}
}

// depart sends a frame on from a node, or hands it to the host there.
func (p *Path) depart(now time.Duration, node int, f frame) {
	if node != p.end(&f) {
		p.enter(now, node-int(f.from), f)
		return
	}
	p.stats[f.from].delivered(f.waited)
	p.deliver(now, f.from.other(), f.data)
	p.recycle(f)
}

func (p *Path) drop(f frame, counter *int64) {
	*counter++
	p.recycle(f)
}

func (p *Path) recycle(f frame) {
	if f.data != nil {
		p.spare = append(p.spare, f.data)
	}
}

func (p *Path) clone(packet []byte) []byte {
	var buf []byte
	if last := len(p.spare) - 1; last >= 0 {
		buf, p.spare = p.spare[last], p.spare[:last]
	}
	return append(buf[:0], packet...)
}
