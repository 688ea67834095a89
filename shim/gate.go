package shim

import (
	"slices"
	"time"

	"atcp/internal/packet"
)

// side is where a packet comes from.
type side uint8

const (
	wireSide side = iota
	kernelSide
)

// gate decides which connections become flows. Unfinished handshakes get only
// a share of the table, so a SYN flood leaves room for the others, and stays in the kernel.
type gate struct {
	limit    int
	halfOpen [2]int // by the side that opened
	shut     [2]bool
	// rivals are SYNs for the ports of other flows, which may or may not be real.
	rivals map[*flow]rival
}

type rival struct {
	syn  packet.Packet
	from side
	at   time.Duration
}

func newGate(flows int) gate {
	return gate{limit: max(flows/8, min(flows, 16)), rivals: map[*flow]rival{}}
}

func opens(seg *packet.Segment) bool {
	return seg.Flags()&(packet.SYN|packet.ACK|packet.RST|packet.FIN) == packet.SYN
}

// find returns the flow that is to take a segment, which may be a new one. With none, the segment goes on untouched.
func (s *Shim) find(now time.Duration, p *port, from side, key packet.Key, seg *packet.Segment) *flow {
	f := s.flows[key]
	switch {
	case f != nil && (!seg.Has(packet.SYN) || !f.Open() && (f.opener == kernelSide || from == kernelSide && opens(seg))):
		return f
	case f != nil:
		return s.reopen(now, f, from, seg)
	case !opens(seg):
		s.counters.Untracked++
	case s.gate.shut[from] || len(s.flows) >= s.config.Limits.Flows:
		s.counters.TableFull++
	default:
		return s.add(p, from, key, seg)
	}
	s.forget(key)
	return nil
}

// reopen takes a SYN or SYN-ACK for a flow that is open, or that the peer began. This kernel's SYN means that
// the port is in use again. Anybody else's does so only once it is answered.
func (s *Shim) reopen(now time.Duration, f *flow, from side, seg *packet.Segment) *flow {
	const longestSYN = 2048
	r, contested := s.gate.rivals[f]
	var syn packet.Segment
	switch {
	case opens(seg) && from == kernelSide && !f.Forwarded():
		s.remove(f)
		return s.add(f.port, from, f.key, seg)
	case opens(seg) && seg.Seq() != f.first && len(seg.Bytes) <= longestSYN:
		r = rival{seg.Packet, from, now}
		r.syn.Bytes = slices.Clone(seg.Bytes)
		s.gate.rivals[f] = r
	case contested && from != r.from && seg.Has(packet.ACK) && syn.Parse(r.syn) == nil && seg.Ack().Between(syn.Seq()+1, syn.Span().End):
		s.remove(f)
		f = s.add(f.port, r.from, f.key, &syn)
		f.muted = true // the SYN has gone by already
		f.take(r.at, f.port, r.from, &syn)
		if f.muted = false; f.Ended() != "" {
			s.settle(f)
			return nil
		}
	}
	return f
}

// countHalfOpen keeps count of the unfinished handshakes that one side began.
func (s *Shim) countHalfOpen(from side, change int) {
	g := &s.gate
	g.halfOpen[from] += change
	shut := g.halfOpen[from] >= g.limit || g.shut[from] && g.halfOpen[from] > g.limit*3/4
	if shut == g.shut[from] {
		return
	}
	g.shut[from] = shut
	s.count(s.diverter.Refuse(g.shut[wireSide], g.shut[kernelSide]))
	if shut {
		s.sweepAt = min(s.sweepAt, s.loop.Now()+sweepAgain) // a flood may have overrun the devices
	}
}
