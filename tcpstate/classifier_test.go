package tcpstate

import (
	"testing"
	"time"
)

// judge feeds a classifier whole rounds, on a path whose least RTT is lineRTT.
type judge struct {
	classifier
	meter meter
	now   time.Duration
}

const judgedWindow = 100

func newJudge() *judge {
	j := &judge{}
	j.deliver(lineRTT)
	return j
}

func (j *judge) deliver(rtt time.Duration) verdict {
	j.meter.sample(j.now, rtt, judgedWindow*segment, true)
	return j.settled(outcome{size: segment, rtt: rtt}, &j.meter)
}

// rounds has segments meet each of the queues in turn.
func (j *judge) rounds(n int, queues ...time.Duration) {
	for range n {
		for i := range judgedWindow {
			j.deliver(lineRTT + queues[i%len(queues)])
		}
		j.now += lineRTT
		j.meter.current.maxFlight = judgedWindow * segment
		j.meter.endRound(j.now, 0)
		j.roundEnded()
	}
}

func (j *judge) lose(queue time.Duration) verdict {
	j.settled(outcome{size: segment, lost: true}, &j.meter)
	return j.deliver(lineRTT + queue)
}

func TestOneLossAtThePeakProvesNothing(t *testing.T) {
	j := newJudge()
	for bout, want := range []bool{false, true} {
		j.rounds(10, 0)
		j.rounds(2, 80*ms)
		if v := j.lose(80 * ms); v != queueLoss || j.congested() != want {
			t.Errorf("bout %d: verdict %d, congested %v", bout, v, j.congested())
		}
	}
}

func TestAPassingPeakDoesNotHideAFullQueue(t *testing.T) {
	j := newJudge()
	for range provenEpisodes {
		j.rounds(2, 0)
		j.rounds(1, 80*ms)
		j.lose(80 * ms)
	}
	j.rounds(1, 240*ms) // the link's rate fell under a full queue
	j.rounds(2, 80*ms)
	if v := j.lose(80 * ms); v != queueLoss {
		t.Errorf("a loss at the old depth has verdict %d", v)
	}
	if j.rounds(2, 20*ms); j.lose(20*ms) == queueLoss {
		t.Error("a loss far below it is a queue's")
	}
}

func TestJitterIsNoFullQueue(t *testing.T) {
	j := newJudge()
	j.rounds(2, 0, 40*ms)
	j.rounds(1, 30*ms, 70*ms)
	j.rounds(2, 0, 40*ms)
	if v := j.lose(45 * ms); v != randomLoss {
		t.Errorf("a loss beside one slow segment has verdict %d", v)
	}
	j.rounds(1, 30*ms, 70*ms)
	if v := j.lose(45 * ms); v != queueLoss {
		t.Errorf("a loss among many slow segments has verdict %d", v)
	}
}

// A fall in the link's rate leaves a peak far above where the queue overflows once the rate is back.
func TestALossBehindADeepQueueIsNotRandom(t *testing.T) {
	for queue, want := range map[time.Duration]verdict{lineRTT / 2: randomLoss, 2 * lineRTT: queueLoss} {
		j := newJudge()
		j.rounds(2, 0)
		j.rounds(2, 10*lineRTT)
		j.rounds(2, queue)
		if got := j.lose(queue); got != want {
			t.Errorf("behind %v: verdict %d, want %d", queue, got, want)
		}
	}
}

// The backlog of a link whose rate has fallen makes a peak before congestion is proven.
func TestRunsOfLossAfterAFallShowTheQueuesRealDepth(t *testing.T) {
	const depth = lineRTT / 4
	for run, want := range map[int]verdict{1: randomLoss, longestRun: queueLoss} {
		j := newJudge()
		j.rounds(2, 0)
		j.rounds(1, 3*depth)
		j.lose(3 * depth)
		j.deliver(lineRTT + depth)
		for range run - 1 {
			j.settled(outcome{size: segment, lost: true}, &j.meter)
		}
		during := j.lose(depth)
		j.rounds(5, depth)
		if later := j.lose(depth); during != want || later != want {
			t.Errorf("a run of %d: verdicts %d and %d, want %d", run, during, later, want)
		}
	}
}
