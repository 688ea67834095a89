package cc

import (
	"time"

	"atcp/seq"
	"atcp/tcpstate/internal/path"
	"atcp/tcpstate/internal/recovery"
)

// Adaptive leaves the kernel in charge of a clean path, and takes charge of a lossy
// one. It keeps the flow's state; all else is in its Group. docs/design.md explains the rules.
type Adaptive struct {
	group     *Group
	reduction Reduction
	// The present bout of loss or congestion lasts until Una passes recover.
	recover seq.Num
	// ceiling is on a kernel that has been handed the path back, whose window has grown unchecked meanwhile.
	ceiling brake
	held    bool // the shim was in charge at the last ACK
}

// NewAdaptive returns the controller of one more flow in a group.
func NewAdaptive(group *Group) *Adaptive { return &Adaptive{group: group} }

// Settled implements Controller.
func (a *Adaptive) Settled(c *Conn, o recovery.Outcome, v path.Verdict) {
	if o.Lost && c.State == Normal {
		a.enter(c, Loss, Unclassified)
	}
	if o.Lost && a.ceiling.window > 0 && o.SentAt > a.ceiling.cutAt {
		a.ceiling.cut(c, float64(c.Used))
	}
	switch g := a.group; {
	case g.settled(c, o.Outcome, v):
		a.enter(c, Congested, ExcessLoss)
	case v == path.NoVerdict:
	case g.owner.shim && (c.State != Congested || c.Reason == QueueLoss):
		a.enter(c, Loss, RandomLoss)
	case !g.owner.shim:
		a.enter(c, Congested, QueueLoss)
	}
}

func (a *Adaptive) enter(c *Conn, to State, why Reason) {
	if c.State != to {
		a.recover = c.Next
	}
	c.Enter(to, why)
}

// Acked implements Controller.
func (a *Adaptive) Acked(c *Conn, ack Ack) {
	a.group.acked(c, ack)
	a.handBack(c, ack)
	switch lossy := a.group.owner.lossy; {
	case c.State == Normal || a.recover.Between(c.Una+1, c.Next):
	case lossy:
		c.Enter(Loss, RandomLoss)
	case c.State == Congested:
		c.Enter(Normal, Slowed)
	case c.Reason == RandomLoss:
		c.Enter(Normal, LossEnded)
	default:
		c.Enter(Normal, Repaired)
	}
}

// handBack keeps the kernel to a CUBIC window until its own is no larger.
func (a *Adaptive) handBack(c *Conn, ack Ack) {
	switch shim := a.group.owner.shim; {
	case shim:
		a.held, a.ceiling = true, brake{}
	case a.held:
		a.held = false
		a.ceiling.cut(c, float64(c.Used)/cubicBeta)
	case ack.RoundOver && !c.Limited && c.Next == c.Written:
		a.ceiling = brake{}
	default:
		a.ceiling.grow(c, ack.Bytes)
	}
}

// Limits implements Controller.
func (a *Adaptive) Limits(c *Conn) Limits {
	switch {
	case a.group.owner.shim || a.held || c.State == Disconnected:
		return a.group.limits(c)
	case a.ceiling.window > 0:
		return Limits{Window: int(a.ceiling.window) * c.MaxSegment, Losses: Kernel}
	}
	return Limits{Window: Unlimited, Losses: Kernel, Passive: true}
}

// Marked implements Controller. A kernel that is in charge has the signal itself.
func (a *Adaptive) Marked(c *Conn, why Reason) {
	if a.group.owner.shim && a.reduction.Begin(c) {
		a.group.cut(c)
	} else if a.ceiling.window > 0 && why == ECN {
		a.ceiling.cut(c, float64(c.Used))
	}
	a.enter(c, Congested, why)
}

// Overdue implements Controller.
func (a *Adaptive) Overdue(c *Conn) {
	if c.State == Normal && a.group.owner.shim {
		a.enter(c, Loss, AckOverdue)
	}
}

// Reconnected implements Controller. The kernel's timer has backed off, so the shim restarts the flow.
func (a *Adaptive) Reconnected(c *Conn) {
	a.recover = c.Una
	a.group.owner.take()
	a.group.model.broken = true
}

// Waiting probes less once a relay has promised to tell, but goes on in case its notice is lost.
func (*Adaptive) Waiting(c *Conn) Wait {
	w := Wait{Resumes: true, Listens: true, Matches: true}
	if c.Reason == RouteFailed {
		w.ProbeEvery = 750 * time.Millisecond
	}
	return w
}

// Group is the controller that the flows to one address share (RFC 3124). The zero value is ready.
type Group struct {
	owner owner
	model rateModel
	brake brake
}

// Restart is for a path that is being forgotten, of which these were the estimates.
func (g *Group) Restart(old *path.Estimates, segment int, broken bool) {
	g.model, g.brake = rateModel{}, brake{}
	if broken {
		g.model.restart(old, segment)
	}
}

// Clean reports whether the path has long been in the kernel's charge with no loss.
func (g *Group) Clean() bool { return g.owner.clean() }

// Suspect notes a loss of which no more is known.
func (g *Group) Suspect() { g.owner.suspect() }

// Shook notes a handshake that lost nothing.
func (g *Group) Shook() { g.owner.shook() }

// settled reports whether the outcome has made the brake cut.
func (g *Group) settled(c *Conn, o path.Outcome, v path.Verdict) bool {
	g.owner.settled(o, v, c.SACK)
	g.model.judged(v)
	if !g.owner.shim || !g.brake.excess(&c.Path, o) {
		return false
	}
	g.cut(c)
	return true
}

func (g *Group) cut(c *Conn) {
	if g.brake.cut(c, min(g.model.window(c), float64(max(c.Path.Flight, c.Used)))) {
		g.model.congested(c)
	}
}

func (g *Group) acked(c *Conn, a Ack) {
	if g.owner.shim {
		g.brake.grow(c, a.Bytes)
		if b := &g.brake; b.window > b.peak && b.window*float64(c.MaxSegment) > 2*g.model.window(c) {
			b.window = 0 // the model is well within it
		}
	}
	if !a.PathRoundOver {
		return
	}
	g.owner.roundOver(&c.Path, g.model.narrow(c))
	if g.owner.shim {
		g.model.roundOver(c)
	} else {
		g.model, g.brake = rateModel{}, brake{}
	}
}

// limits gives a flow an even share of the window, and more while the others leave it unused.
func (g *Group) limits(c *Conn) Limits {
	window := g.brake.limit(c, g.model.window(c))
	senders := c.Path.Senders
	if c.Flight == 0 {
		senders++
	}
	share := max(int(window)/max(senders, 1), int(window)-(c.Path.Flight-c.Flight), leastWindow*c.MaxSegment)
	if c.Written.Sub(c.Una) <= ShortExchange*c.MaxSegment && g.model.first == 0 {
		share = max(share, ShortExchange*c.MaxSegment)
	}
	return Limits{
		Window: share, Pace: g.model.pace(c), SharedPace: true, Effort: g.model.effort(),
		Backlog: FullBacklog, AnswersMarks: true, Lossy: g.owner.lossy,
	}
}

// ShortExchange is the most segments that count as a request or a reply.
const ShortExchange = InitialWindow / 2
