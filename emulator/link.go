package emulator

import (
	"errors"
	"fmt"
	"math"
	"time"
)

// Link describes one hop. Each direction has its own queue and its own random draws.
// The zero value is a perfect, instant link.
type Link struct {
	Rate  int64         // bits of IP packet a second; zero is unlimited
	Delay time.Duration // one way
	// Jitter varies Delay uniformly by up to this much either way. It keeps packets in order.
	Jitter time.Duration
	// HalfDuplex makes both directions take turns on one channel, oldest packet first.
	HalfDuplex bool
	MTU        int // larger packets draw a packet-too-big error; zero is unlimited

	Loss float64 // share of packets lost, after they used the channel
	// Burst, if above 1, is the mean length of a run of losses (a two-state Gilbert-Elliott model).
	Burst float64
	BER   float64 // chance that a bit flips; a damaged packet is dropped

	Reorder      float64       // share of packets held back for later ones to overtake
	ReorderDelay time.Duration // how long they are held
	Duplicate    float64       // share of packets delivered twice

	// Queue is the most that may wait, as sending time at Rate; one packet may always wait.
	// Zero leaves the limit to QueuePackets.
	Queue        time.Duration
	QueuePackets int // most packets that may wait; zero means 1000
	// Mark sets CE on an ECN-capable packet that finds more than this waiting; zero never marks.
	Mark time.Duration

	PoliceRate  int64 // bits a second that a token bucket lets in; zero has no policer
	PoliceBurst int   // the bucket's size in bytes
}

const defaultQueuePackets = 1000

func (l Link) validate() error {
	for _, share := range []struct {
		name  string
		value float64
	}{{"loss", l.Loss}, {"bit error rate", l.BER}, {"reorder", l.Reorder}, {"duplicate", l.Duplicate}} {
		if !(share.value >= 0 && share.value <= 1) {
			return fmt.Errorf("%s is %v; it must be from 0 to 1", share.name, share.value)
		}
	}
	switch {
	case min(l.Rate, l.PoliceRate) < 0 || min(l.MTU, l.QueuePackets) < 0 ||
		min(l.Delay, l.Jitter, l.ReorderDelay, l.Queue, l.Mark) < 0:
		return errors.New("rates, times and sizes must not be negative")
	case l.Jitter > l.Delay:
		return fmt.Errorf("jitter %v exceeds delay %v", l.Jitter, l.Delay)
	case l.Burst > 1 && l.Loss > l.Burst/(l.Burst+1):
		return fmt.Errorf("bursts of %v packets are too short for a loss of %v", l.Burst, l.Loss)
	case l.PoliceRate > 0 && l.PoliceBurst <= 0:
		return errors.New("a policer needs a burst size")
	}
	return nil
}

// sendTime returns how long size bytes occupy the channel.
func (l *Link) sendTime(size int) time.Duration {
	if l.Rate == 0 {
		return 0
	}
	return time.Duration(int64(size) * 8 * int64(time.Second) / l.Rate)
}

// Chain returns hops copies of link, which together lose the given share of
// packets in each direction.
func Chain(hops int, link Link, loss float64) []Link {
	link.Loss = 1 - math.Pow(1-loss, 1/float64(hops))
	links := make([]Link, hops)
	for i := range links {
		links[i] = link
	}
	return links
}

// Reference returns the path that the documented figures use: four full-duplex
// hops of 10 Mb/s and 10 ms, which mark above 50 ms of queue and drop at 200 ms.
func Reference(loss float64) []Link {
	return Chain(4, Link{
		Rate:  10_000_000,
		Delay: 10 * time.Millisecond,
		Queue: 200 * time.Millisecond,
		Mark:  50 * time.Millisecond,
	}, loss)
}
