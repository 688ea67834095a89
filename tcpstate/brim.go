package tcpstate

import "time"

// These rules keep a wide, clean link full for a flow that has it to itself. Behind a queue of under half a
// round trip, CUBIC's cut idles the link, and so does any burst or overshoot, because it costs another cut.

const (
	// brimPace is how far over the capacity a flow may send after a hole, and aimedPace in a search.
	brimPace  = 1.03
	aimedPace = 1.1
	// A loss costs at least a tenth, for the queue may hold less than two segments.
	lossCut = 0.9
)

func (a *adaptive) wide() wideLink {
	if a.solo == nil {
		return wideLink{}
	}
	return a.solo.survey.link
}

// kept returns the window that a cut for a queue's loss should leave.
func (a *adaptive) kept(f *Flow) float64 {
	kept := a.solo.kept(f)
	if l := a.wide(); l.owned {
		kept = min(l.capacity, f.dest.rate)*f.meter.floor().Seconds() + float64(leastWindow*f.segment)
	}
	return min(kept, lossCut*f.usedWindow())
}

// brimming reports whether the last cut spared a lone flow its pipe.
func (a *adaptive) brimming() bool { return a.law == cubicLaw && a.spared }

// keepBrimming lets the kernel's window grow into a backlog that outlasts a hidden hole.
func (a *adaptive) keepBrimming(f *Flow, s *stance) {
	if !a.brimming() || a.delegating {
		return
	}
	if a.socket != RateBased { // BBR is shown its holes, and would end each probe in the backlog
		s.backlog = s.window * 5 / 4
	}
	if l := a.wide(); l.owned && f.meter.stalled() {
		s.rate = min(s.rate, brimPace*l.capacity)
	}
}

// followFall cuts to the new pipe when the latest train and the deliveries both show a link that holds under
// half the window. Cuts of the usual size would take a dozen rounds of heavy loss.
func (a *adaptive) followFall(f *Flow, now time.Duration) {
	l := a.wide()
	if l.capacity == 0 || f.state != Congested {
		return
	}
	rate := max(a.solo.train.rate(), l.delivered) / float64(f.segment)
	if held := rate * max(f.meter.last.mean, f.meter.latest).Seconds(); 2*held < a.cubic.window {
		a.cubic.cutTo(now, held, max(leastWindow, lossCut*held))
		a.pipe, a.spared, a.uncut.valid = held*float64(f.segment), false, false
	}
}

// underfills reports whether a lone flow's window is well short of its link's pipe.
func (a *adaptive) underfills(f *Flow, window float64) bool {
	l := a.wide()
	return window < fullShare*l.pipe(f) && (l.owned || a.solo.alone(f)) && f.state == Normal
}

// misfits reports whether a window is so far from an owned link's pipe that an empty queue calls for a search.
func (a *adaptive) misfits(f *Flow, window float64) bool {
	l := a.wide()
	return l.owned && (a.underfills(f, window) || window > 1.1*l.pipe(f))
}

// aimSearch has a search on a clean path end at the link's pipe. The RTT would tell a round too late.
func (a *adaptive) aimSearch(f *Flow) {
	c, pipe := &a.cruise, a.wide().pipe(f)
	switch {
	case c.drain.pipe > 0 && !c.aimed || a.gauge != nil: // a restart has its own end
	case pipe > 0 && !f.losses.lossy && (c.aimed || c.window < pipe):
		c.drain.pipe, c.aimed = pipe, true
	default:
		c.drain.pipe, c.aimed = 0, false
	}
}

// easeSearch keeps such a search measuring the link, and from overrunning the queue before the pipe is full.
func (a *adaptive) easeSearch(f *Flow, s *stance) {
	c := &a.cruise
	if c.phase != searching || f.losses.lossy || a.wide().capacity == 0 {
		return
	}
	if s.bunches = inTrains; c.aimed {
		s.rate = min(s.rate, aimedPace*c.drain.pipe/f.meter.floor().Seconds())
	}
}

// gatherTrains has a wide flow under BBR, whose pace leaves no trains to measure the link by, send one now and then.
// The queue must have shown room for it.
func (a *adaptive) gatherTrains(f *Flow, s *stance) {
	const every = 16 // segments
	if a.socket != RateBased || f.losses.lossy || s.bunches != singly || f.board.serial%every >= trainSegments {
		return
	}
	if m := &f.meter; pipeSegments(f) >= widePipe/2 && m.peak()-m.floor() >= segmentsTime(f, trainSegments+leastWindow, m.load) {
		s.bunches = gathered
	}
}
