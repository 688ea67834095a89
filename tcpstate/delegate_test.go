package tcpstate

import (
	"slices"
	"testing"
	"time"

	"atcp/emulator"
	"atcp/internal/packet"
)

// delegating has two segments in flight, whose repair is left to the kernel, and four in the backlog.
func delegating(t *testing.T) *timeline {
	l := newTimeline(t, Adaptive)
	a := l.flow.policy.(*adaptive)
	a.impose(l.flow, cubicLaw)
	a.cubic.window, a.delegating, a.recover, l.flow.state = 2, true, at(2), Congested
	l.flow.segment = segment
	l.flow.stance = a.stance(l.flow)
	l.send(0, 2)
	l.fromKernel(packet.Header{Seq: at(2), Ack: peerByte, Flags: packet.ACK}, 4*segment)
	if l.flow.backlog() != 4*segment {
		t.Fatalf("the backlog is %d after %v", l.flow.backlog(), l.out)
	}
	l.out = nil
	return l
}

func TestARepairThatReachesIntoTheBacklogGoesOut(t *testing.T) {
	l := delegating(t)
	l.now += 2 * lineRTT
	l.fromKernel(packet.Header{Seq: at(1), Ack: peerByte, Flags: packet.ACK}, segment*3/2)
	if l.flow.board.next != at(2)+segment/2 || !slices.Contains(l.out, "wire again 1") {
		t.Errorf("sent up to %v: %v", number(l.flow.board.next), l.out)
	}
	l.out = nil
}

func TestARepairOfPartOfASegmentSendsItAll(t *testing.T) {
	l := delegating(t)
	l.now += 2 * lineRTT
	before := l.flow.totals.SentBytes
	l.fromKernel(packet.Header{Seq: at(0), Ack: peerByte, Flags: packet.ACK}, segment/4)
	l.fromKernel(packet.Header{Seq: at(0) + segment/4, Ack: peerByte, Flags: packet.ACK}, segment*3/4)
	if l.expect("wire again 0"); l.flow.totals.SentBytes-before != segment {
		t.Errorf("%d bytes of the segment went out", l.flow.totals.SentBytes-before)
	}
}

func TestASlowKernelsRepairIsMadeForIt(t *testing.T) {
	l := delegating(t)
	var repairs []time.Duration
	for l.now < 30*time.Second {
		l.wait(l.flow.Deadline() - l.now)
		if slices.Contains(l.out, "wire again 0") {
			repairs = append(repairs, l.now)
		}
		l.ack(0, 0) // the probes get through
		l.out = nil
	}
	if n := len(repairs); n < 8 || n > 10 || repairs[n-1]-repairs[n-2] != 2*(repairs[n-2]-repairs[n-3]) {
		t.Errorf("repairs at %v, want about nine that back off", repairs)
	}
}

func TestAKernelWithoutSACKKeepsItsOwnTimeout(t *testing.T) {
	l := newTimeline(t, Adaptive)
	l.flow.sack, l.flow.dest.lossy = false, true
	l.launch()
	l.flow.policy.(*adaptive).delegating = true
	for end := l.now + silentTime; l.flow.tail.fruitless < lateKernel; l.wait(l.flow.Deadline() - l.now) {
		if l.flow.Deadline() > end {
			t.Fatalf("the timer fired %d times", l.flow.tail.fruitless)
		}
	}
	l.expect()
	// Its silence is no partition until probes have met with the same.
	for l.flow.state != Disconnected {
		l.wait(l.flow.Deadline() - l.now)
	}
	if len(l.out) == 0 || slices.ContainsFunc(l.out, func(sent string) bool { return sent != "wire probe" }) {
		t.Errorf("before the partition it sent %q", l.out)
	}
	l.out = nil
}

// underCeiling is a flow with a CUBIC window of so many segments, which has proven congestion.
func underCeiling(t *testing.T, window float64) (*timeline, *adaptive) {
	l := newTimeline(t, Adaptive)
	a := l.flow.policy.(*adaptive)
	a.impose(l.flow, cubicLaw)
	a.cubic.cut(l.now, window/cubicBeta)
	l.flow.segment, l.flow.losses.episodes, l.flow.losses.packets = segment, provenEpisodes, provenPackets
	l.flow.stance = a.stance(l.flow)
	t.Cleanup(func() { l.out = nil })
	return l, a
}

func TestABoutThatTheShimBeganToRepairStaysItsOwn(t *testing.T) {
	for _, repaired := range []bool{false, true} {
		l, a := underCeiling(t, 10)
		if l.send(0, 6); repaired {
			l.flow.resend(l.now, l.flow.board.first)
		}
		if a.settled(l.flow, l.now, outcome{serial: 2}, queueLoss); a.delegating == repaired {
			t.Errorf("repaired %v: delegating %v", repaired, a.delegating)
		}
	}
}

func TestAWindowFreedAtOnceIsPaced(t *testing.T) {
	l, a := underCeiling(t, 40)
	l.flow.meter.last.stalled = true
	l.flow.stance = a.stance(l.flow)
	if l.send(0, 40); len(l.out) > initialWindow+1 {
		t.Errorf("%d segments went in one burst", len(l.out))
	}
	if l.wait(lineRTT); len(l.out) < 40 || l.flow.backlog() > 0 {
		t.Errorf("%d segments went in a round trip", len(l.out))
	}
}

func TestTheCeilingLiftsBeforeBBRMeetsIt(t *testing.T) {
	for _, c := range []struct {
		socket Socket
		flight int32 // segments, of a pipe of 16
		queue  time.Duration
		want   law
	}{
		{RateBased, 21, 0, cruiseLaw},
		{RateBased, 17, 0, cubicLaw},
		{RateBased, 21, lineRTT / 4, cubicLaw},
		{LossBased, 21, 0, cubicLaw},
	} {
		l, a := underCeiling(t, 30)
		a.socket, a.pipe = c.socket, 16*segment
		m := &l.flow.meter
		for _, flight := range []int32{16, 16, c.flight} {
			m.last = round{mean: m.base() + c.queue, maxFlight: flight * segment}
			a.reviewCeiling(l.flow)
		}
		if a.law != c.want {
			t.Errorf("%+v: law %d", c, a.law)
		}
	}
}

func TestAFlowFarUnderItsOldRateSearchesSooner(t *testing.T) {
	for best, want := range map[float64]law{2: cubicLaw, 5: cruiseLaw} {
		l, a := underCeiling(t, 21)
		a.socket, a.pipe = LossBased, 20*segment
		l.flow.dest.total.rate, l.flow.dest.total.best = 1, best
		for range emptyRounds {
			l.flow.meter.last = round{mean: l.flow.meter.base(), limited: true}
			a.reviewCeiling(l.flow)
			a.cubic.window++
		}
		if a.law != want {
			t.Errorf("at 1/%v of its best: law %d", best, a.law)
		}
	}
}

// The kernel's segments end at the window's edge, so the least window is never quite full.
func TestTheLeastWindowGrows(t *testing.T) {
	l, a := underCeiling(t, leastWindow)
	for next := at(0); l.now < 2*time.Second; {
		for _, size := range []int{segment / 2, segment} {
			l.fromKernel(packet.Header{Seq: next, Ack: peerByte, Flags: packet.ACK}, size)
			next = next.Add(size)
		}
		l.wait(lineRTT)
		l.fromWire(packet.Header{Seq: peerByte, Ack: next, Flags: packet.ACK, Window: offeredBytes})
	}
	if a.cubic.window < leastWindow+0.4 {
		t.Errorf("the window is still %.2f segments", a.cubic.window)
	}
}

// A CWR goes only on new data, of which there is none until a lost flight has been repaired.
func TestTheWindowGrowsDuringALongRepair(t *testing.T) {
	l, a := underCeiling(t, 40)
	l.send(0, 40)
	l.wait(lineRTT)
	l.flow.board.loseAll(func(*record) bool { return true })
	a.slowAsTCP(l.flow, l.now, reasonQueueLoss, true)
	a.cubic.cut(l.now, leastWindow)
	l.flow.proceed(l.now)
	for acked := 2; acked < 20; acked += 2 {
		l.wait(lineRTT)
		l.ack(0, acked)
	}
	if a.cubic.window < leastWindow+1 {
		t.Errorf("the window is still %.2f segments", a.cubic.window)
	}
}

func TestALatecomerIsCutNoDeeperThanCUBIC(t *testing.T) {
	w := newWorld(t, []emulator.Hop{emulator.Both(emulator.Link{Rate: 6e6, Delay: 250 * ms, Queue: 400 * ms})})
	w.connect(allOptions, endless, 0, false)
	w.run(10 * time.Second)
	late := w.connect(allOptions, endless, 0, false).flow
	a, cuts := late.policy.(*adaptive), 0
	for w.now < 50*time.Second {
		law, used, peak := a.law, late.usedWindow()/modelMSS, 0.0
		if law == cubicLaw {
			peak = a.cubic.peak
		}
		if w.run(w.now + 5*ms); law == cubicLaw && a.cubic.peak != peak {
			if cuts++; a.cubic.window < 0.95*cubicBeta*used {
				t.Errorf("at %v: cut from %.0f segments to %.0f", w.now, used, a.cubic.window)
			}
		}
	}
	if cuts == 0 {
		t.Error("it met no loss")
	}
}

// A paced flow would leave a full queue's drops to the others, and a bursty one would take most of them.
func TestAcksClockAFlowThatSharesAQueue(t *testing.T) {
	for _, c := range []struct {
		socket               Socket
		window               float64
		unproven, delegating bool
		shortQueue           bool
		paced, clocked       bool
	}{
		{socket: LossBased, window: 20, clocked: true},
		{socket: LossBased, window: 80, clocked: true},
		{socket: LossBased, window: 20, delegating: true, clocked: true},
		{socket: LossBased, window: 20, unproven: true},
		{socket: RateBased, window: 20, clocked: true},
		{socket: RateBased, window: 20, delegating: true},
		{socket: RateBased, window: 80, paced: true},
		{socket: RateBased, window: 80, shortQueue: true, clocked: true},
	} {
		l, a := underCeiling(t, c.window)
		a.solo, l.flow.dest.rate = &solo{survey: survey{link: wideLink{capacity: 1e6}}}, 0.5e6
		peak := 2 * lineRTT
		if c.shortQueue {
			peak = lineRTT * 5 / 4
		}
		l.flow.meter.top.note(l.now, time.Minute, -peak)
		if a.socket, a.delegating = c.socket, c.delegating; c.unproven {
			l.flow.losses.episodes = 1
		}
		backlog := 0
		if c.clocked {
			backlog = clockedBacklog * segment
		}
		if s := a.stance(l.flow); (s.rate != 0) != c.paced || s.backlog != backlog {
			t.Errorf("%+v: a pace of %.0f, and a backlog of %d", c, s.rate, s.backlog)
		}
	}
}
