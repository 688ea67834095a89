package emulator

import (
	"math"
	"time"
)

// Stats counts what happened to the packets from one side. A router's ICMP
// errors count as delivered or dropped in the direction that they travel.
type Stats struct {
	Packets, Bytes int64 // sent by the host
	Delivered      int64
	Lost           int64 // to Loss or BER
	QueueDrops     int64
	Policed        int64
	Partitioned    int64
	TooBig         int64
	Marked         int64

	waits []int64 // delivered packets by logarithm of their queueing delay
}

const waitBucketRatio = 1.02

func (s *Stats) delivered(waited time.Duration) {
	s.Delivered++
	bucket := int(math.Log1p(float64(waited.Microseconds())) / math.Log(waitBucketRatio))
	if missing := bucket + 1 - len(s.waits); missing > 0 {
		s.waits = append(s.waits, make([]int64, missing)...)
	}
	s.waits[bucket]++
}

// QueueDelay returns a quantile, from 0 to 1, of the time that delivered
// packets spent in queues, to within 2%.
func (s Stats) QueueDelay(quantile float64) time.Duration {
	var seen int64
	for bucket, n := range s.waits {
		if seen += n; n > 0 && float64(seen) >= quantile*float64(s.Delivered) {
			return time.Duration(math.Pow(waitBucketRatio, float64(bucket))-1) * time.Microsecond
		}
	}
	return 0
}
