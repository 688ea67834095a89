package tcpstate

import (
	"testing"
	"time"

	"atcp/emulator"
	"atcp/internal/packet"
	"atcp/internal/seq"
)

// Heavy loss of ACKs makes old news come late, and pass for a quick answer to a copy.
func TestLostAcksDistortNoMeasurement(t *testing.T) {
	link := emulator.Link{Rate: 8e6, Delay: 25 * ms, Queue: 250 * ms}
	misled := 0
	for seed := range uint64(12) {
		w := newWorldOn(t, emulator.Line(chain(link, 0.3)), seed, Adaptive)
		f := w.connect(allOptions, endless, 0, false).flow
		var lateness time.Duration
		for w.now < 20*time.Second {
			w.run(w.now + 100*ms)
			lateness = max(lateness, f.board.lateness)
		}
		if f.meter.floor() < 4*link.Delay {
			t.Errorf("seed %d: the least RTT is %v", seed, f.meter.floor())
		}
		if lateness > link.Delay {
			misled++
		}
	}
	if misled > 4 { // two false stragglers in a row come in about one run in eight
		t.Errorf("segments seemed late in %d runs", misled)
	}
}

func TestReorderingCostsNothingOnceItIsKnown(t *testing.T) {
	links := chain(emulator.Link{Rate: 8e6, Delay: 25 * ms, Queue: 250 * ms, Mark: 60 * ms}, 0)
	links[1].Up.Late, links[1].Up.LateBy = 0.15, 12*ms
	for seed := range uint64(3) {
		w := newWorldOn(t, emulator.Line(links), seed, Adaptive)
		p := w.connect(allOptions, endless, 0, false)
		w.run(3 * time.Second)
		if _, mbps := w.goodput(25 * time.Second); ofBound(mbps, links) < 0.975 || p.near.threshold != modelWindow {
			t.Errorf("seed %d: %.3f of the bound, and the kernel's threshold is %d", seed, ofBound(mbps, links), p.near.threshold)
		}
	}
}

// A marked straggler that arrives after the last CWR starts the echo again, and would cost a second cut.
func TestSteadyReorderingStaysKnown(t *testing.T) {
	const lateBy = 10 * ms
	links := chain(emulator.Link{Rate: 10e6, Delay: 20 * ms, Queue: 250 * ms, Mark: 50 * ms}, 0)
	links[1].Up.Late, links[1].Up.LateBy = 0.1, lateBy
	for seed := range uint64(3) {
		w := newWorldOn(t, emulator.Line(links), seed, Adaptive)
		f := w.connect(allOptions, endless, 0, false).flow
		for w.run(2 * time.Second); w.now < 20*time.Second; w.run(w.now + time.Second) {
			if got := f.board.lateness; got < lateBy*3/4 || got > 3*lateBy {
				t.Fatalf("seed %d: at %v, segments seem %v late", seed, w.now, got)
			}
		}
	}
}

// Linux undoes a recovery only when every copy is excused, and ignores all excuses once it has had too many.
func TestEachOfBBRsRepairsIsExcusedOnce(t *testing.T) {
	w := newWorld(t, chain(emulator.Link{Rate: 8e6, Delay: 25 * ms, Queue: 250 * ms}, 0.2))
	p := w.connect(allOptions, 3<<20, 0, false)
	p.socket = RateBased
	repairs, emit := 0, p.near.emit
	p.near.emit = func(pkt packet.Packet) {
		if span := w.parse(pkt).Span(); span.Len() > 0 && span.Start != p.near.next {
			repairs++
		}
		emit(pkt)
	}
	w.run(10 * time.Minute)
	if excused := p.near.excused; repairs < 20 || excused > repairs || excused < repairs*9/10 {
		t.Errorf("%d repairs, %d excused", repairs, excused)
	}
}

func TestShownBlocksNeverPassForADuplicate(t *testing.T) {
	w := newWorld(t, chain(emulator.Link{Rate: 8e6, Delay: 25 * ms, Queue: 250 * ms}, 0.2))
	p := w.connect(allOptions, endless, 0, false)
	b := &p.flow.board
	for b.sacked == 0 {
		w.run(w.now + ms)
	}
	// What has been shown ends inside a record, which the next span shows whole.
	record := b.at(b.find(b.highest - 1)).Range
	shown := record.Start.Add(record.Len() / 2)
	before := p.near.excused
	p.flow.revealLate(&lag{shown: shown, ripe: b.highest, late: []seq.Range{{Start: record.Start, End: shown}}})
	if w.run(w.now + ms); p.near.excused != before {
		t.Error("the kernel was told of a duplicate")
	}
}

// On a slow link every early RTT includes the first burst's queue, and a repair beats them all.
func TestAQuickRepairIsNotReordering(t *testing.T) {
	link := emulator.Link{Rate: 24e3, Delay: 30 * ms, HalfDuplex: true, QueuePackets: 40}
	for seed := range uint64(24) {
		w := newWorldOn(t, emulator.Line(emulator.Chain(3, link, 0.3)), seed, Adaptive)
		f := w.connect(allOptions, endless, 0, false).flow
		if w.run(90 * time.Second); f.board.lateness > f.meter.smoothed/2 {
			t.Errorf("seed %d: segments seemed %v late", seed, f.board.lateness)
		}
	}
}

// What arrived just before a break is reported only after it.
func TestAReportThatABreakHeldUpPutsOffNoVerdict(t *testing.T) {
	link := emulator.Link{Rate: 1e6, Delay: 5 * ms, Queue: 100 * ms, Mark: 24 * ms}
	for seed := range uint64(4) {
		w := newWorldOn(t, emulator.Line(emulator.Chain(5, link, 0.25)), seed, Adaptive)
		p := w.connect(allOptions, endless, 0, false)
		for w.run(5 * time.Second); w.now < time.Minute; w.run(w.now + 2*time.Second) {
			p.flow.board.lateness = 10 * ms
			p.breakAndHeal(0, 3*time.Second)
			if w.run(w.now + 500*ms); p.flow.board.checkAt != Never && p.flow.board.checkAt > w.now+time.Second {
				t.Fatalf("seed %d: at %v, a loss is to be known %v later", seed, w.now, p.flow.board.checkAt-w.now)
			}
		}
	}
}

// Early copies of the SYN leave only a guess of such a path's RTT.
func TestAnEarlierCopysAnswerIsNoSampleOnALongPath(t *testing.T) {
	link := emulator.Link{Rate: 600e3, Delay: 190 * ms, Queue: 2 * time.Second}
	for seed := range uint64(12) {
		w := newWorldOn(t, emulator.Line(chain(link, 0.3)), seed, Adaptive)
		f := w.connect(allOptions, endless, 0, false).flow
		for w.now < time.Minute {
			if w.run(w.now + 20*ms); f.meter.sampled && f.meter.latest < 2*link.Delay {
				t.Fatalf("seed %d: at %v, an RTT of %v", seed, w.now, f.meter.latest)
			}
		}
	}
}
