package tcpstate

import (
	"fmt"
	"maps"
	"math"
	"slices"
	"strings"
	"time"

	"atcp/internal/seq"
)

// Policy names a set of rules for the states Normal, Loss and Congested.
type Policy string

const (
	// Adaptive takes charge while loss is not congestion, and paces the flow itself.
	Adaptive Policy = "adaptive"
	// Paper follows Liu and Singh's rules of 2001.
	Paper Policy = "paper"
	// TCPF snoozes from a relay's notice of a failed route to its notice of a new one.
	TCPF Policy = "tcp-f"
	// ELFN freezes on any notice of a failed route, and probes at a fixed interval.
	ELFN Policy = "elfn"
	// Freeze has the receiver bound and shut its window by the forward delay and the hops.
	Freeze Policy = "freeze"
	// RouteControl resends after one NACK, where relays vouch that the route has not changed.
	RouteControl Policy = "route-control"
	// ATP paces by the delay that relays stamp, and has one report a second in place of ACKs.
	ATP Policy = "atp"
)

var policies = map[Policy]func() policy{
	Adaptive:     func() policy { return &adaptive{} },
	Paper:        func() policy { return &paper{} },
	TCPF:         func() policy { return &tcpF{} },
	ELFN:         func() policy { return &elfn{} },
	Freeze:       newFreezeTCP,
	RouteControl: func() policy { return &routeControl{} },
	ATP:          newATP,
}

// Receives reports whether the policy has work to do on the receiving host.
func (p Policy) Receives() bool {
	if policies[p] == nil {
		return false
	}
	_, ok := policies[p]().(partner)
	return ok
}

// ParsePolicy returns the policy with the given name, in any letter case.
func ParsePolicy(name string) (Policy, error) {
	if p := Policy(strings.ToLower(strings.TrimSpace(name))); policies[p] != nil {
		return p, nil
	}
	return "", fmt.Errorf("there is no policy %q: choose from %v", name, slices.Sorted(maps.Keys(policies)))
}

// policy is the seam between the shared machinery and one set of rules. It
// hears of events, moves the flow between states with enter, and states its
// wishes as a stance. It sends nothing, and hears of no event while Disconnected.
type policy interface {
	// settled gives each sending's outcome, and a verdict just after a run of losses.
	settled(f *Flow, now time.Duration, o outcome, v verdict)
	acked(f *Flow, now time.Duration, p progress)
	// congestion is an explicit signal: ECN or Source Quench.
	congestion(f *Flow, now time.Duration, why Reason)
	// overdue means that acknowledgements have stopped.
	overdue(f *Flow, now time.Duration)
	// waiting is asked when a partition begins, and after each probe.
	waiting(f *Flow, now time.Duration) wait
	// reconnected is called while the meter still holds the old path.
	reconnected(f *Flow, now time.Duration)
	stance(f *Flow) stance
}

// describer is a policy with more to say in a flow's status.
type describer interface{ describe(f *Flow, s *Status) }

// shrinker is a policy with memory to give back when a flow is idle.
type shrinker interface{ shrink() }

// wait is how a policy spends a partition.
type wait struct {
	probeAfter time.Duration // the least time to the next probe
	resumes    bool          // at a relay's notice of a new route, without waiting for the peer
	listens    bool          // an answer within a round trip of the break counts, if it must be for something sent since
	bridges    bool          // a break of under a round trip is only a run of losses
	withData   bool          // a probe is a whole segment, so that it meets what data would
}

// progress describes one acknowledgement.
type progress struct {
	bytes      int  // newly delivered
	advanced   bool // una moved
	duplicates int  // duplicate ACKs since it last did
	timed      bool // it gave the meter a sample
	roundOver  bool
	reordered  bool // a segment taken for lost has turned up
	newest     sent // of the segments that it delivered
}

// sent is a segment's last transmission.
type sent struct {
	serial uint64
	at     time.Duration
	offset uint32 // bytes sent by then, modulo 2^32
	start  seq.Num
	resent bool
}

// exposure is how much the kernel has to do with losses.
type exposure uint8

const (
	hidden    exposure = iota // it sees none, and the shim repairs
	shown                     // it sees them late, and the shim repairs
	delegated                 // it sees and repairs them
)

// bunching is which segments go right behind another, whatever the pace.
type bunching uint8

const (
	singly   bunching = iota
	inPairs           // one now and then, even beyond the window
	inTrains          // a few at a time
	gathered          // new data waits until it makes a train
)

// stance is what a policy wants of the machinery.
type stance struct {
	exposure     exposure
	freeze       bool // show the kernel a zero window
	answersMarks bool // hide ECE from the kernel
	batchesAcks  bool // give the kernel few, large acknowledgements
	lags         bool // keep the history that shown needs
	unpauses     bool // spare BBR its pauses
	doubles      bool // send each repair twice
	coasts       coasting
	bunches      bunching
	frail        bool   // every packet may break the path, so a silence is met with few
	patient      bool   // only time proves a loss, however many later segments arrive
	reported     bool   // the peer answers seldom, but always to the last segment that there is; the pace allows no burst
	mindsGaps    bool   // probe for breaks that end within a timeout
	tries        bool   // short segments are only on trial, and their RTTs are not the path's
	segment      uint16 // payload bytes in the next segment; zero is the kernel's size
	window       int    // most bytes in flight
	// backlog is the most bytes that may wait in the shim. With none, the kernel
	// feels the window as the receiver's, and keeps its own clock and order.
	backlog int
	rate    float64 // the pace in bytes a second; zero is unpaced
}

const unlimited = math.MaxInt32

// invisible holds nothing back.
var invisible = stance{window: unlimited}

// reduction lets a window fall once for all signals about one flight (RFC 3168 section 6.1.2).
type reduction struct {
	serial uint64 // the last sending before the cut; zero if there has been none
}

// lossyCWRs is how many segments announce a cut where any one may be lost.
const lossyCWRs = 4

// begin reports whether a signal that arrives now calls for a new cut.
func (r *reduction) begin(f *Flow) bool {
	if !r.over(f) {
		return false
	}
	r.serial = f.board.serial
	// A marked segment that the last CWR overtook would start the echo again.
	announcing := 1 + f.board.lateness.Seconds()*f.meter.load/float64(max(f.segment, 1))
	if f.losses.lossy {
		announcing += lossyCWRs - 1
	}
	f.ecn.Reduced(uint8(min(announcing, math.MaxUint8)))
	return true
}

// over reports whether the peer has answered data sent after the last cut.
func (r *reduction) over(f *Flow) bool {
	return r.serial == 0 || !f.ecn.Announcing() && f.board.settledThrough() > max(r.serial, f.announcedAt)
}

// recovered reports whether the window may grow again. A CWR waits for new data, which a long repair holds up.
func (r *reduction) recovered(f *Flow) bool {
	return r.over(f) || f.board.settledThrough() > r.serial && f.owesRepair()
}

// usedWindow returns the window that the flow has really been using.
func (f *Flow) usedWindow() float64 { return float64(min(f.meter.busiest(), f.stance.window)) }
