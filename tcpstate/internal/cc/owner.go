package cc

import "atcp/tcpstate/internal/path"

// owner decides who is in charge of a path: the kernel, until it loses what no queue explains.
type owner struct {
	shim, lossy bool
	// Since the last loss with no queue, or the last break:
	rounds, segments int
	gap              int // the usual segments between such losses
	// A trial counts the losses among the segments that follow one which an overflow may or may not explain.
	trial, trialLost int
	tried            bool
	// roomy counts the losses in a row that met a queue with room.
	roomy int
	// Since any loss:
	cleanRounds, cleanSegments int
}

const (
	// The shim hands back after so many rounds with no sign of the link's loss, and so many of its usual gaps.
	quietRounds, quietGaps = 48, 10
	// On a narrow path that has broken, the kernel's window may well break it again.
	narrowRounds = 20 * quietRounds
	longestGap   = 2000
	quietLoss    = 0.005
	// Slow start, or any burst, that overflows a queue loses more than a quarter of what follows.
	trialSegments, overflowLosses = 16, 4
	// A first loss within so many segments is slow start's or the link's.
	earlySegments = 1000
	// Active queue management drops early too, but the next drop soon meets the same delay.
	roomyRuns = 4
	// A path is clean after so many rounds and segments with no loss. A handshake counts for several.
	cleanRounds, cleanSegments, handshakeSegments = 32, 4096, 16
)

func (o *owner) take() { *o = owner{shim: true, lossy: o.lossy, gap: o.gap, tried: true} }

func (o *owner) suspect() { o.cleanRounds, o.cleanSegments = 0, 0 }

func (o *owner) shook() {
	o.cleanRounds, o.cleanSegments = min(o.cleanRounds+1, cleanRounds), min(o.cleanSegments+handshakeSegments, cleanSegments)
}

func (o *owner) clean() bool {
	return !o.shim && o.cleanRounds >= cleanRounds && o.cleanSegments >= cleanSegments
}

func (o *owner) settled(outcome path.Outcome, v path.Verdict, sack bool) {
	o.segments, o.cleanSegments = min(o.segments+1, quietGaps*longestGap), min(o.cleanSegments+1, cleanSegments)
	if outcome.Lost {
		o.suspect()
		o.trialLost++
	}
	// Without SACK a trial would see only the first of an overflow's losses.
	if sack && (outcome.Lost && !o.tried && o.segments < earlySegments || v == path.BurstPeak && o.trial == 0) {
		o.trial, o.trialLost = trialSegments, 1
	}
	o.tried = o.tried || outcome.Lost
	if o.trial == 1 && o.trialLost <= overflowLosses && !o.shim {
		o.linkLost()
	}
	o.trial = max(0, o.trial-1)
	switch v {
	case path.NoQueue:
		o.linkLost()
	case path.SomeQueue:
		o.roomy++
		if o.roomy >= roomyRuns && !o.shim {
			o.linkLost()
		}
	case path.FullQueue:
		o.roomy = 0
	}
}

func (o *owner) linkLost() {
	gap := min(o.segments, longestGap)
	if o.lossy {
		gap = (gap + 3*o.gap) / 4
	}
	o.lossy, o.gap = true, gap
	o.take()
}

func (o *owner) roundOver(p *path.Estimates, narrow bool) {
	o.rounds, o.cleanRounds = min(o.rounds+1, narrowRounds), min(o.cleanRounds+1, cleanRounds)
	if o.shim && o.rounds >= quietRounds && (!narrow || o.rounds == narrowRounds) && o.segments >= quietGaps*o.gap && (p.LinkLoss.After(0) < quietLoss && p.LinkLoss.All >= 1/quietLoss || o.cleanRounds == cleanRounds) {
		o.shim, o.lossy, o.gap = false, false, 0
	}
}
