package cc

import (
	"cmp"

	"atcp/tcpstate/internal/path"
)

// rateModel is BBR's (draft-ietf-ccwg-bbr), made aware of the link's loss. Delay never lowers its estimate.
type rateModel struct {
	phase  phase
	rounds int // in this phase
	// before is the rate when startup last grew, or when the last probe began.
	before  float64
	crowded int // by how many the recent losses at a full queue outnumber the others
	queued  int // rounds since the RTT was last near its least
	// For so many more rounds, only the greatest rate since a cut counts.
	doubted  int
	sinceCut float64
	broken   bool // since the model began
	first    int  // the segments of a restart's first window; zero is the initial window
}

type phase uint8

const (
	startup phase = iota
	drain
	cruise
	probeUp
	probeRTT
)

var paceGain = [...]float64{startup: 2.5, drain: 0.75, cruise: 1, probeUp: 1.25, probeRTT: 0.75}

const (
	leastWindow = 2 // segments
	// The window is so many BDPs, and some segments for delayed ACKs.
	windowGain, startupGain, probeRTTGain = 1.5, 2.5, 0.7
	spareSegments                         = 3
	// Startup ends after plateauRounds in which the rate grew by less than startupGrowth.
	plateauRounds, startupGrowth = 3, 1.25
	// A probe that raised the rate by probeGrowth is repeated at once.
	probeGrowth = 1.1
	// The greatest of a few short rounds can be far too high, so a drain goes by at most meanGain times the mean.
	meanGain     = 1.1
	cruiseRounds = 3
	drainRounds  = 2
	// After staleRounds with the RTT above staleRTT times its least, that is measured anew.
	staleRounds, staleRTT, farRTT = 10, 1.25, 2
	// With so many more losses at a full queue than not, the window is one BDP.
	crowdedLosses  = 4
	narrowSegments = 4
)

// restart begins with what a route of a quarter of the old rate would hold.
func (m *rateModel) restart(old *path.Estimates, segment int) {
	bdp := old.Rate * old.MinRTT.Seconds() / float64(segment)
	m.broken = true
	m.first = min(leastWindow+int(bdp/4), InitialWindow)
}

func (m *rateModel) rate(c *Conn) float64 {
	if m.doubted > 0 {
		return m.sinceCut
	}
	return c.Path.Rate
}

func minRTT(c *Conn) float64 { return cmp.Or(c.Path.MinRTT, c.RTT.Smoothed).Seconds() }

func (m *rateModel) bdp(c *Conn) float64 { return m.rate(c) * minRTT(c) }

func (m *rateModel) firstWindow(c *Conn) float64 {
	if m.first > 0 {
		return float64(m.first * c.MaxSegment)
	}
	return float64(InitialWindow * c.MaxSegment * max(c.Path.Senders, 1))
}

// narrow reports whether the path has broken and holds few segments. Its hops may share a channel,
// where more would only collide, and a link whose retries run out is taken for broken.
func (m *rateModel) narrow(c *Conn) bool {
	return m.broken && m.bdp(c) < narrowSegments*float64(c.MaxSegment)
}

func (m *rateModel) window(c *Conn) float64 {
	switch {
	case m.narrow(c) && m.phase != probeRTT:
		return max(windowGain*m.bdp(c), leastWindow*float64(c.MaxSegment))
	case m.phase == startup:
		return max(startupGain*m.bdp(c), m.firstWindow(c))
	case m.phase == probeRTT:
		return probeRTTGain * min(m.rate(c), c.Path.MeanRate) * minRTT(c)
	}
	if m.crowded >= crowdedLosses {
		return m.bdp(c) + float64(spareSegments*c.MaxSegment)
	}
	return windowGain*m.bdp(c) + float64(spareSegments*c.MaxSegment)
}

func (m *rateModel) pace(c *Conn) float64 {
	rate := m.rate(c)
	if m.phase == startup || rate == 0 {
		rate = max(rate, m.firstWindow(c)/minRTT(c))
	}
	if m.effort() != path.Usual && c.Path.MeanRate > 0 {
		rate = min(rate, meanGain*c.Path.MeanRate)
	}
	return paceGain[m.phase] * rate
}

func (m *rateModel) effort() path.Effort {
	switch m.phase {
	case drain:
		return path.Gentle
	case probeRTT:
		return path.Drained
	}
	return path.Usual
}

func (m *rateModel) enter(p phase) { m.phase, m.rounds = p, 0 }

// congested forgets the rates that led to a cut.
func (m *rateModel) congested(c *Conn) {
	m.doubted, m.sinceCut = path.RateRounds, c.Path.Last.Rate
	if m.phase == startup || m.phase == probeUp {
		m.enter(drain)
	}
}

func (m *rateModel) roundOver(c *Conn) {
	last := &c.Path.Last
	m.sinceCut = max(m.sinceCut, last.Rate)
	if m.doubted > 0 && !last.AppLimited {
		m.doubted--
	}
	switch rise := last.LeastRTT.Seconds() / minRTT(c); {
	case rise < staleRTT:
		m.queued = 0
	case rise < farRTT:
		m.queued++
	default: // the window alone cannot make such a queue
		m.queued += staleRounds / 3
	}
	m.rounds++
	if m.queued >= staleRounds && m.phase != startup && m.phase != probeRTT {
		m.enter(probeRTT)
		return
	}
	switch rate := m.rate(c); m.phase {
	case startup:
		m.search(rate, last)
	case drain:
		switch {
		case rate > probeGrowth*m.before:
			m.before = rate
			m.enter(probeUp)
		case m.rounds >= drainRounds || float64(c.Path.Flight) <= m.bdp(c)+float64(c.MaxSegment):
			m.enter(cruise)
		}
	case cruise:
		if m.rounds >= cruiseRounds {
			m.before = rate
			m.enter(probeUp)
		}
	case probeUp:
		m.enter(drain)
	case probeRTT:
		m.queued = 0
		m.enter(cruise)
	}
}

func (m *rateModel) search(rate float64, last *path.Round) {
	switch {
	case rate >= startupGrowth*m.before:
		m.before, m.rounds = rate, 0
	case last.AppLimited:
		m.rounds--
	case m.rounds >= plateauRounds:
		m.before, m.first = rate, 0
		m.enter(drain)
	}
}

// judged takes a verdict on a loss. A flow alone drains its queue every few rounds, so if most losses meet a full one, others keep it full.
func (m *rateModel) judged(v path.Verdict) {
	if v == path.FullQueue {
		m.crowded = min(m.crowded+1, 2*crowdedLosses)
	} else if v != path.NoVerdict {
		m.crowded = max(m.crowded-1, 0)
	}
}
