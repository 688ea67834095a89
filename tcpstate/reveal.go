package tcpstate

import (
	"time"

	"atcp/internal/packet"
	"atcp/internal/queue"
	"atcp/internal/seq"
)

// lag shows the kernel SACK blocks late. They keep a rate-based sender's window
// open, and by then most holes between them have been repaired.
type lag struct {
	shown seq.Num // blocks before this have been shown
	ripe  seq.Num // and those before this may be
	marks queue.Ring[mark]
	// late are blocks that reported a repair below shown.
	late []seq.Range
}

// mark is how far the kernel had sent at some time.
type mark struct {
	at  time.Duration
	seq seq.Num
}

// Under lagLoss, BBR copes with seeing every hole, and gains by hearing sooner.
const lagLoss = 0.14

// reveal gives the kernel the evidence of loss that it is now to have.
func (f *Flow) reveal(now time.Duration) {
	v, b := &f.veil, &f.board
	was := v.exposure
	if f.stance.lags {
		if v.lag == nil {
			v.lag = &lag{shown: b.una, ripe: b.una}
		}
		v.lag.follow(now, f)
	} else {
		v.lag = nil
	}
	switch v.exposure = f.exposure(); {
	case v.exposure == hidden && v.lag != nil:
		f.forgeBlocks(seq.Range{}, v.lag.late)
		v.lag.late = v.lag.late[:0]
	case v.exposure == hidden || v.exposure == delegated && was == delegated:
	case !f.sack:
		for ; was == hidden && v.duplicates >= duplicateThreshold; v.duplicates-- {
			f.forge(b.una, v.edge, nil)
		}
	case v.exposure == delegated:
		f.forgeBlocks(seq.Range{Start: b.una, End: b.next}, nil)
	default:
		f.revealLate(v.lag)
	}
}

// follow moves ripe up to what the kernel had sent a while ago, or to all of it if the link is going idle.
func (l *lag) follow(now time.Duration, f *Flow) {
	base := f.meter.base()
	if n := l.marks.Len(); n == 0 || now-l.marks.At(n-1).at >= base/16 {
		l.marks.Push(mark{now, f.kernel.seq})
	}
	l.shown, l.ripe = seq.Max(l.shown, f.board.una), seq.Max(l.ripe, f.board.una)
	wait := base * 7 / 5 // BBR's window of two base RTTs must outlast it
	if f.surge().base() < lagLoss || f.board.flight < f.stance.window/2 {
		wait = 0
	}
	for l.marks.Len() > 0 && now-l.marks.At(0).at >= wait {
		l.ripe = l.marks.Pop().seq
	}
}

func (f *Flow) revealLate(l *lag) {
	to := seq.Max(l.shown, seq.Min(l.ripe, f.board.highest))
	f.forgeBlocks(seq.Range{Start: l.shown, End: to}, l.late)
	l.shown, l.late = to, l.late[:0]
}

// keepBlocks saves the part of an ACK's blocks that is old enough to show.
func (f *Flow) keepBlocks(s *packet.Segment) {
	if f.veil.lag == nil || s.SACKCount() == 0 || s.DSACK() {
		return
	}
	l := f.veil.lag
	if block := s.SACK(0); f.board.holds(block) && block.Start.Before(l.shown) {
		l.late = append(l.late[:0], seq.Range{Start: block.Start, End: seq.Min(block.End, l.shown)})
	}
}

// forgeBlocks reports the delivered records within span, after the given blocks.
func (f *Flow) forgeBlocks(span seq.Range, first []seq.Range) {
	var store [packet.MaxSACK]seq.Range
	b, blocks := &f.board, append(store[:0], first...)
	for i := b.find(span.Start); span.Len() > 0 && i < b.end() && b.at(i).Start.Before(span.End); i++ {
		end := b.undelivered(i)
		if end == i {
			continue
		}
		if len(blocks) == len(store) {
			f.forge(f.veil.ack, f.veil.edge, blocks)
			blocks = blocks[:0]
		}
		block := seq.Range{Start: b.at(i).Start, End: seq.Min(b.at(end-1).End, span.End)}
		if len(blocks) == 1 && !blocks[0].Start.Before(block.Start) {
			blocks = blocks[:0] // a first block within the second would report a duplicate (RFC 2883 section 4)
		}
		blocks, i = append(blocks, block), end
	}
	if len(blocks) > 0 {
		f.forge(f.veil.ack, f.veil.edge, blocks)
	}
}
