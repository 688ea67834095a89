package tcpstate

import "time"

// echoes time the short packets that go while no data is under way: handshakes, and a partition's probes.
// On a quiet channel each hop takes them the same time, whatever the route. One frame of a crowd multiplies it.
type echoes struct {
	probedAt    time.Duration // zero once answered
	last, least time.Duration // for one hop
	news        echo
}

// echo is how one compares with the one before.
type echo uint8

const (
	unclear echo = iota
	alike        // and both are near the least
	unlike
)

func (e *echoes) heard(rtt time.Duration, hops int) {
	before := e.last
	e.probedAt, e.last, e.news = 0, max(rtt/time.Duration(hops), time.Microsecond), unclear
	if before == 0 {
		e.least = e.last
		return
	}
	e.least = min(e.least, e.last)
	if slower := max(before, e.last); slower < e.least*3/2 {
		e.news = alike
	} else if slower > 2*min(before, e.last) {
		e.news = unlike
	}
}

// take returns the latest comparison once.
func (e *echoes) take() (news echo) {
	news, e.news = e.news, unclear
	return news
}
