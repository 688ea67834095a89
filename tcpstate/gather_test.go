package tcpstate

import (
	"slices"
	"testing"
	"time"

	"atcp/internal/packet"
)

const pacedStep = 2 * ms

// pacedFlow has a pipe of 50 segments, and has met a queue of the given length.
func pacedFlow(t *testing.T, socket Socket, queue time.Duration) *timeline {
	l, a := underCeiling(t, 60)
	m := &l.flow.meter
	m.sample(l.now, lineRTT, int(lineRTT/pacedStep)*segment, true)
	m.top.note(l.now, time.Minute, -lineRTT-queue)
	a.socket, a.askedSocket = socket, true
	l.flow.proceed(l.now)
	return l
}

// pace has the kernel send segments one by one, and returns how many reached the wire with each.
func (l *timeline) pace(segments int) (bursts []int) {
	for i := range segments {
		l.wait(pacedStep)
		before := l.flow.board.serial
		l.send(i, i+1)
		bursts = append(bursts, int(l.flow.board.serial-before))
	}
	return bursts
}

func TestOnlyBBRIsGatheredIntoTrainsThatTheQueueCanHold(t *testing.T) {
	for _, c := range []struct {
		socket  Socket
		queue   time.Duration
		longest int
	}{
		{RateBased, 15 * pacedStep, trainSegments},
		{RateBased, 3 * pacedStep, 1},
		{LossBased, 15 * pacedStep, 1},
	} {
		l := pacedFlow(t, c.socket, c.queue)
		if bursts := l.pace(40); slices.Max(bursts) != c.longest || l.flow.backlog() != 0 {
			t.Errorf("%+v: bursts of %v, and %d bytes left", c, bursts, l.flow.backlog())
		}
	}
}

func TestAnUnfinishedTrainDoesNotWaitLong(t *testing.T) {
	const sent = 18 // two into a train
	for name, end := range map[string]func(*timeline){
		"a pause":         func(l *timeline) { l.wait(trainSegments * pacedStep) },
		"a short segment": func(l *timeline) { l.fromKernel(packet.Header{Seq: at(sent), Ack: peerByte, Flags: packet.ACK}, 10) },
		"a FIN": func(l *timeline) {
			l.fromKernel(packet.Header{Seq: at(sent), Ack: peerByte, Flags: packet.ACK | packet.FIN}, segment-1)
		},
	} {
		l := pacedFlow(t, RateBased, 15*pacedStep)
		if l.pace(sent); l.flow.backlog() == 0 {
			t.Fatal("nothing waits")
		}
		if end(l); l.flow.backlog() != 0 {
			t.Errorf("%d bytes wait after %s", l.flow.backlog(), name)
		}
	}
}
