package tcpstate

// drought keeps a flow that has lost most of a flight from sending it all again at once. An empty policer
// would drop that too, and a surge shows only in dozens of segments. A link that has only got slower
// still delivers among the losses, and the flow keeps that much.
//
// As in RFC 6937, deliveries then earn the right to send. An unbroken series
// earns it faster, since the loss may have been the link's burst.
type drought struct {
	deficit int // losses, less the deliveries since
	passed  int // those deliveries

	limit    int    // segments in flight; zero outside a drought
	from     uint64 // the last sending before it
	series   int    // deliveries in a row
	relapses int    // losses in spite of the limit
}

const (
	// A drought begins at a deficit of three quarters of the flight, and at least leastDeficit.
	leastDeficit = 8
	// It ends with so many deliveries in a row.
	wetSeries = 6
	// Each one that proves needless doubles the deficit for the next, up to mostNeedless times.
	mostNeedless = 3
)

func (d *drought) holds() bool { return d != nil && d.limit > 0 }

func (d *drought) settled(f *Flow, o outcome) {
	s := f.surge()
	switch {
	case !d.holds() && !o.lost:
		if d.deficit, d.passed = d.deficit-1, d.passed+1; d.deficit <= 0 {
			*d = drought{}
		}
	case !d.holds():
		if d.deficit++; d.deficit >= max(leastDeficit, f.meter.busiest()/max(f.segment, 1)*3/4)<<s.needless {
			*d = drought{limit: max(leastWindow, d.passed), from: f.board.serial}
		}
	case o.serial <= d.from:
	case o.lost:
		d.limit, d.series, d.relapses = max(1, d.limit-1), 0, d.relapses+1
	case d.series+1 < wetSeries:
		d.series++
		d.limit += d.series
	case d.relapses > wetSeries:
		*d, s.needless = drought{}, 0
	default:
		*d, s.needless = drought{}, min(s.needless+1, mostNeedless)
	}
	if d.holds() {
		s.throttle.stretches.open.dry = true
	}
}

// restrain leaves a throttled flow to its pace.
func (d *drought) restrain(f *Flow, s *stance) {
	if d.holds() && !f.throttled() {
		s.window, s.backlog = min(s.window, d.limit*f.segment), max(s.backlog, 1)
		s.bunches, s.doubles, s.coasts = singly, false, noCoasting
	}
}
