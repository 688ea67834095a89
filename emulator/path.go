// Package emulator models a chain of imperfect links between two hosts.
//
// A Path is pure: it is given packets and the time, hands packets out, and
// names its next deadline, so it runs the same in virtual and in real time.
// One seed and one sequence of packets always give one result. Package testbed
// connects a Path to real kernels.
package emulator

import (
	"errors"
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

// Path is a chain of hops. Times count from any fixed origin and never go back.
type Path struct {
	hops    []hop
	events  queue.Heap[time.Duration, event]
	deliver func(at time.Duration, to Side, packet []byte)
	stats   [2]Stats
	spare   [][]byte
}

type hop struct {
	Link
	partition Partition
	lanes     [2]lane // by the side that packets come from
}

// frame is a packet under way.
type frame struct {
	data     []byte
	from     Side
	queuedAt time.Duration
	waited   time.Duration // in all queues so far
}

// event is a frame leaving a hop's channel or reaching its other end.
type event struct {
	frame
	hop     int
	arrived bool
}

// NewPath joins links in order from Near to Far. Packets that reach an end go
// to deliver, which must not keep them.
func NewPath(links []Link, seed uint64, deliver func(at time.Duration, to Side, packet []byte)) (*Path, error) {
	if len(links) == 0 {
		return nil, errors.New("a path needs at least one hop")
	}
	p := &Path{hops: make([]hop, len(links)), deliver: deliver}
	for i, link := range links {
		if err := p.SetLink(i, link); err != nil {
			return nil, err
		}
		for from := range p.hops[i].lanes {
			p.hops[i].lanes[from] = newLane(seed, 2*i+from)
		}
	}
	return p, nil
}

// SetLink changes a hop. Packets in its queues stay.
func (p *Path) SetLink(hop int, link Link) error {
	if err := errors.Join(p.checkHop(hop), link.validate()); err != nil {
		return fmt.Errorf("hop %d: %w", hop, err)
	}
	p.hops[hop].Link = link
	return nil
}

// SetPartition cuts or heals a hop. A cut also takes the packets that are on the hop.
func (p *Path) SetPartition(hop int, state Partition) error {
	if err := p.checkHop(hop); err != nil {
		return fmt.Errorf("hop %d: %w", hop, err)
	}
	p.hops[hop].partition = state
	return nil
}

func (p *Path) checkHop(hop int) error {
	if hop < 0 || hop >= len(p.hops) {
		return fmt.Errorf("the path has hops 0 to %d", len(p.hops)-1)
	}
	return nil
}

// Send puts a copy of an IP packet on the path. Advance to now first.
func (p *Path) Send(now time.Duration, from Side, packet []byte) {
	p.stats[from].Packets++
	p.stats[from].Bytes += int64(len(packet))
	first := 0
	if from == Far {
		first = len(p.hops) - 1
	}
	p.enter(now, first, frame{data: p.clone(packet), from: from})
}

// Deadline returns when Advance next has work.
func (p *Path) Deadline() time.Duration {
	if p.events.Len() == 0 {
		return Never
	}
	return p.events.Min()
}

// Advance runs everything that is due by now. Each step counts from its own
// scheduled time, so a late call delays packets without slowing the links.
func (p *Path) Advance(now time.Duration) {
	for p.events.Len() > 0 && p.events.Min() <= now {
		at, e := p.events.Pop()
		switch {
		case !e.arrived:
			p.sent(at, e.hop, e.frame)
		case p.hops[e.hop].partition != Connected:
			p.drop(e.frame, &p.stats[e.from].Partitioned)
		default:
			p.forward(at, e.hop, e.frame)
		}
	}
}

// Stats returns the counts for packets sent from one side.
func (p *Path) Stats(from Side) Stats {
	s := p.stats[from]
	s.waits = slices.Clone(s.waits)
	return s
}

// forward hands on a frame that has crossed the given hop.
func (p *Path) forward(now time.Duration, crossed int, f frame) {
	next := crossed + 1
	if f.from == Far {
		next = crossed - 1
	}
	if next >= 0 && next < len(p.hops) {
		p.enter(now, next, f)
		return
	}
	p.stats[f.from].delivered(f.waited)
	p.deliver(now, f.from.other(), f.data)
	p.spare = append(p.spare, f.data)
}

func (p *Path) drop(f frame, counter *int64) {
	*counter++
	p.spare = append(p.spare, f.data)
}

func (p *Path) clone(packet []byte) []byte {
	var buf []byte
	if last := len(p.spare) - 1; last >= 0 {
		buf, p.spare = p.spare[last], p.spare[:last]
	}
	return append(buf[:0], packet...)
}
