package tcpstate

import (
	"slices"
	"testing"
	"time"

	"atcp/emulator"
	"atcp/packet"
	"atcp/seq"
)

// receiving plays what the daemon would read of a download.
type receiving struct {
	*timeline
	download *Download
	facts    Arrivals
}

func newReceiving(t *testing.T) *receiving {
	r := &receiving{timeline: unopened(t, Adaptive)}
	r.download = r.flow.host.NewDownload(0, &Link{}, r)
	latest := packet.Header{Seq: firstByte, Ack: peerByte, Flags: packet.ACK, Window: offeredBytes}
	r.facts = Arrivals{Streaming: true, Next: firstByte, Latest: r.build(&r.kernel, latest, 0)}
	return r
}

// pass lets time go by, with so many bytes arriving before each look.
func (r *receiving) pass(length time.Duration, bytes uint64) {
	for end := r.now + length; r.download.Deadline() <= end; {
		r.now = r.download.Deadline()
		if bytes > 0 {
			r.facts.Packets, r.facts.Bytes = r.facts.Packets+1, r.facts.Bytes+bytes
			r.facts.Latest.SetAck(r.facts.Latest.Ack().Add(int(bytes)))
		}
		r.download.Poll(r.now, r.facts)
	}
}

func TestADownloadIsSilentUntilItsDataStops(t *testing.T) {
	r := newReceiving(t)
	r.pass(2*time.Second, segment)
	if !r.download.KeepsBack() {
		t.Error("it keeps no ACK back")
	}
	r.expect()
	r.facts.Kept = true
	r.pass(900*ms, 0)
	r.expect("wire bare 0")
	r.pass(10*time.Second, 0)
	r.moved("disconnected silence")
	if len(r.out) < 30 || len(r.out) > 41 || slices.ContainsFunc(r.out, func(s string) bool { return s != "wire probe" }) {
		t.Errorf("in ten seconds it sent %q", r.out)
	}
	r.out = nil
	r.pass(time.Second, segment)
	r.moved("normal peer-answered")
	if r.download.Totals.Outages != 1 {
		t.Errorf("%+v", r.download.Totals)
	}
}

func TestADownloadThatHasEndedIsLeftAlone(t *testing.T) {
	for name, end := range map[string]func(*Arrivals){
		"a short segment": func(a *Arrivals) { a.Streaming = false },
		"a shut window":   func(a *Arrivals) { a.Latest.SetWindow(0) },
		"data of its own": func(a *Arrivals) { a.Busy = true },
	} {
		r := newReceiving(t)
		r.pass(time.Second, segment)
		end(&r.facts)
		r.pass(time.Minute, 0)
		if r.download.Deadline() != Never || len(r.out) > 0 {
			t.Errorf("after %s it sent %q", name, r.out)
		}
	}
}

func TestASenderThatHasOnlyPausedGetsOneProbe(t *testing.T) {
	r := newReceiving(t)
	r.pass(time.Second, segment)
	r.pass(1150*ms, 0)
	r.facts.Packets++
	r.pass(time.Minute, 0)
	r.expect("wire probe")
	r.moved()
}

func TestAnAnswerWithoutDataIsNoResumption(t *testing.T) {
	r := newReceiving(t)
	r.pass(time.Second, segment)
	r.facts.Kept = true
	r.pass(10*time.Second, 0)
	if !r.download.Waking() {
		t.Error("it is not waking its sender")
	}
	r.out = nil
	r.facts.Packets, r.facts.Bytes = r.facts.Packets+1, r.facts.Bytes+10*segment
	r.pass(2*time.Second, 0)
	r.expect()
	r.pass(time.Second, segment)
	if resume := r.download.Totals.Resume; resume < 1500*ms || resume > 2500*ms || r.download.Waking() {
		t.Errorf("data came 2 s after the answer, and it measured %v", resume)
	}
}

func TestAProbeReportsNoHole(t *testing.T) {
	r := newReceiving(t)
	h := packet.Header{Seq: firstByte, Ack: peerByte, Flags: packet.ACK, Window: offeredBytes, SACK: []seq.Range{{Start: peerByte + segment, End: peerByte + 2*segment}}}
	r.facts.Latest = r.build(&r.kernel, h, 0)
	var probes probeLog
	r.download.out = &probes
	r.pass(5*time.Second, 0)
	if len(probes) == 0 || slices.Max(probes) > 0 {
		t.Errorf("its probes had %v SACK blocks", probes)
	}
}

// probeLog holds the number of SACK blocks in each packet.
type probeLog []int

func (*probeLog) Changed(Transition) {}

func (l *probeLog) ToWire(p packet.Packet) {
	var s packet.Segment
	if s.Parse(p) == nil {
		*l = append(*l, s.SACKCount())
	}
}

// keepBack makes the receiver's ACKs lack a segment when its shim's would, and counts them.
func (w *world) keepBack(kept *int) {
	var newest seq.Range // what last reached the receiver, unless that was a repair
	var high seq.Num
	w.onWire = func(s *packet.Segment, arriving bool) {
		switch src, _ := s.Endpoints(); {
		case arriving && src.Addr() != farAddr:
			newest = seq.Range{}
			if high == 0 || s.Seq().Sub(high) >= 0 {
				newest, high = s.Span(), s.Span().End
			}
		case !arriving && src.Addr() == farAddr && newest.Len() > 0 && s.Ack() == high:
			s.SetAck(newest.Start)
			s.Finish()
			*kept++
		}
	}
}

func TestASenderIsNotSlowedByAcksThatKeepASegmentBack(t *testing.T) {
	path := emulator.Line(chain(emulator.Link{Rate: 4e6, Delay: 10 * ms, Queue: 100 * ms}, 0.01))
	for _, o := range []options{allOptions, {timestamps: true}} {
		var rates [2]float64
		kept := 0
		for run := range 16 {
			w := newWorldOn(t, path, uint64(1+run/2), Adaptive)
			w.connect(o, endless, 0, false).takeCharge()
			w.run(time.Second)
			if run%2 == 1 {
				w.keepBack(&kept)
			}
			_, rate := w.goodput(20 * time.Second)
			rates[run%2] += rate
		}
		if rates[1] < 0.95*rates[0] || kept == 0 {
			t.Errorf("%+v: %.2f of the rate, with %d ACKs kept back", o, rates[1]/rates[0], kept)
		}
	}
}

func TestNothingIsKeptFromASenderThatLossHoldsBack(t *testing.T) {
	r := newReceiving(t)
	for _, c := range []struct {
		hole, keeps bool
		segments    uint64
		length      time.Duration
	}{{true, true, 10, 3 * time.Second}, {true, false, 7, 3 * time.Second}, {false, true, 7, 8 * time.Second}} {
		if c.hole {
			r.facts.Repairs++
		}
		r.pass(c.length, c.segments*segment)
		if r.download.KeepsBack() != c.keeps {
			t.Errorf("%+v", c)
		}
	}
}
