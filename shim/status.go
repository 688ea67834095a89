package shim

import (
	"cmp"
	"errors"
	"maps"
	"net/netip"
	"os"
	"slices"

	"atcp/tcpstate"
)

// StatusVersion is the version of the Status format. Fields may be added within a version.
const StatusVersion = 1

// Status is a snapshot of one daemon.
type Status struct {
	Version    int             `json:"version"`
	PID        int             `json:"pid"`
	Interfaces []string        `json:"interfaces"`
	Policy     tcpstate.Policy `json:"policy"`
	Flows      []FlowStatus    `json:"flows"`
	Counters   Counters        `json:"counters"`
}

// FlowStatus is a snapshot of one connection.
type FlowStatus struct {
	Local     netip.AddrPort  `json:"local"`
	Remote    netip.AddrPort  `json:"remote"`
	Interface string          `json:"interface"`
	State     tcpstate.State  `json:"state"`
	Reason    tcpstate.Reason `json:"reason"`
	ECN       string          `json:"ecn"`
	RTT       float64         `json:"rtt_seconds"`
	// Window is the shim's limit on bytes in flight; zero leaves the limit to the kernel.
	Window        int     `json:"window_bytes"`
	InFlight      int     `json:"in_flight_bytes"`
	Backlog       int     `json:"backlog_bytes"`
	Unacked       int     `json:"unacked_bytes"`
	PeerWindow    int     `json:"peer_window_bytes"`
	SegmentSize   int     `json:"segment_bytes"`
	SentBytes     int64   `json:"sent_bytes"`
	Repairs       int64   `json:"repairs"`
	RepairedBytes int64   `json:"repaired_bytes"`
	WithheldAcks  int64   `json:"withheld_acks"`
	Probes        int64   `json:"probes"`
	Frozen        float64 `json:"frozen_seconds"`
}

// Counters count since the daemon started.
type Counters struct {
	Flows uint64 `json:"flows"`
	// Released counts connections left to plain TCP, by cause.
	Released map[tcpstate.End]uint64 `json:"released_flows"`
	// The next four count packets that passed untouched.
	Untracked uint64 `json:"untracked_packets"`
	Fragments uint64 `json:"fragments"`
	Malformed uint64 `json:"malformed_packets"`
	TableFull uint64 `json:"table_full_packets"`
	// Errors counts failed writes and table updates.
	Errors uint64 `json:"errors"`
}

// Status returns a snapshot. It works while Run does.
func (s *Shim) Status() (status Status, err error) {
	if !s.loop.Call(func() { status, err = s.snapshot() }) {
		return Status{}, errors.New("the shim has stopped")
	}
	slices.SortFunc(status.Flows, func(a, b FlowStatus) int {
		return cmp.Or(a.Remote.Compare(b.Remote), a.Local.Compare(b.Local))
	})
	return status, err
}

func (s *Shim) snapshot() (Status, error) {
	status := Status{
		Version: StatusVersion, PID: os.Getpid(), Interfaces: slices.Clone(s.config.Interfaces), Policy: s.host.Policy,
		Flows: make([]FlowStatus, 0, len(s.flows)), Counters: s.counters,
	}
	now := s.loop.Now()
	for _, f := range s.flows {
		st := f.Status(now)
		status.Flows = append(status.Flows, FlowStatus{
			Local: f.key.Local, Remote: f.key.Remote, Interface: f.port.Name,
			State: st.State, Reason: st.Reason, ECN: st.ECN, RTT: st.RTT.Seconds(),
			Window: st.Window, InFlight: st.InFlight, Backlog: st.Backlog,
			Unacked: st.Unacked, PeerWindow: st.PeerWindow, SegmentSize: st.SegmentSize,
			SentBytes: st.SentBytes, Repairs: st.Repairs, RepairedBytes: st.RepairedBytes,
			WithheldAcks: st.WithheldAcks, Probes: st.Probes, Frozen: st.Frozen.Seconds(),
		})
	}
	kernel, err := s.diverter.Counters()
	c := &status.Counters
	c.Released = maps.Clone(c.Released)
	c.Untracked += kernel.Untracked
	c.Malformed += kernel.Malformed
	c.Fragments, c.TableFull = kernel.Fragments, kernel.TableFull
	return status, err
}
