package trial

import (
	"context"
	"errors"
	"net"
	"sort"
	"time"

	"golang.org/x/sys/unix"

	"atcp/emulator"
	"atcp/shim"
	"atcp/tcpstate"
)

// Result is what a trial measured. Times count from its start.
type Result struct {
	Flows   []FlowResult
	Path    emulator.Stats // from the near host
	Elapsed time.Duration
}

// FlowResult is what one flow did.
type FlowResult struct {
	Arrivals []Arrival
	Complete bool  // all of Flow.Size arrived, and then the end of the stream
	Broken   error // what the sending application was told, if the connection broke
	Kernel   []KernelSample
	// Changes and Samples come from the shim, if the flow had it.
	Changes []tcpstate.Transition
	Samples []Sample
}

// Arrival is one read by the receiving application.
type Arrival struct {
	At    time.Duration
	Total int64
}

// Sample is the shim's status of a flow at one time.
type Sample struct {
	At time.Duration
	shim.FlowStatus
}

// KernelSample is the sending kernel's view of a flow at one time.
type KernelSample struct {
	At time.Duration
	*unix.TCPInfo
}

func (f *FlowResult) firstAfter(at time.Duration) int {
	return sort.Search(len(f.Arrivals), func(i int) bool { return f.Arrivals[i].At > at })
}

// Bytes returns how many verified bytes the application had read by the given time.
func (f *FlowResult) Bytes(by time.Duration) int64 {
	if i := f.firstAfter(by); i > 0 {
		return f.Arrivals[i-1].Total
	}
	return 0
}

// Mbps returns the goodput between two times, in Mb/s.
func (f *FlowResult) Mbps(from, to time.Duration) float64 {
	return float64(f.Bytes(to)-f.Bytes(from)) * 8 / 1e6 / (to - from).Seconds()
}

// Resumed returns how long after the given time the next byte came, if one did.
func (f *FlowResult) Resumed(after time.Duration) (time.Duration, bool) {
	if i := f.firstAfter(after); i < len(f.Arrivals) {
		return f.Arrivals[i].At - after, true
	}
	return 0, false
}

const sampleEvery = 100 * time.Millisecond

func (f *FlowResult) watchKernel(ctx context.Context, conn *net.TCPConn, start time.Time) {
	for sleepUntil(ctx, time.Now().Add(sampleEvery)) {
		if info, err := KernelInfo(conn); err == nil {
			f.Kernel = append(f.Kernel, KernelSample{time.Since(start), info})
		}
	}
}

// KernelInfo returns the kernel's view of a connection.
func KernelInfo(conn *net.TCPConn) (info *unix.TCPInfo, err error) {
	raw, err := conn.SyscallConn()
	if err != nil {
		return nil, err
	}
	closed := raw.Control(func(fd uintptr) { info, err = unix.GetsockoptTCPInfo(int(fd), unix.IPPROTO_TCP, unix.TCP_INFO) })
	return info, errors.Join(closed, err)
}

func (r *Result) watch(ctx context.Context, daemon *shim.Shim, start time.Time) error {
	for sleepUntil(ctx, time.Now().Add(sampleEvery)) {
		status, err := daemon.Status()
		if err != nil {
			return err
		}
		for _, s := range status.Flows {
			f := &r.Flows[s.Remote.Port()-FirstPort]
			f.Samples = append(f.Samples, Sample{time.Since(start), s})
		}
	}
	return nil
}
