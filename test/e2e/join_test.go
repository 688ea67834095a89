package e2e

import (
	"fmt"
	"net"
	"net/netip"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"atcp/emulator"
	"atcp/shim"
	"atcp/tcpstate"
)

// awaitOwn waits until the rig's daemon has a flow that meets the condition.
func (r *rig) awaitOwn(what string, holds func(shim.FlowStatus) bool) {
	r.t.Helper()
	eventually(r.t, what, func() bool { return slices.ContainsFunc(r.status(r.host).Flows, holds) })
}

func repairing(f shim.FlowStatus) bool { return f.Repairs > 10 && f.Window > 0 }

func (r *rig) lossyUpload() (*stream, *net.TCPConn) {
	near, far := r.connect()
	r.setLoss(0.05)
	s := r.stream(near, far, 0)
	s.await(5e4)
	return s, near
}

func TestALateDaemonJoinsAnUpload(t *testing.T) {
	realKernel(t, "ip")
	for _, setUp := range []string{"nothing", "IPv6"} {
		t.Run(setUp, func(t *testing.T) {
			t.Parallel()
			sideBySide(t, rigLink, func(r *rig) int64 {
				setUps[setUp](r)
				s, _ := r.lossyUpload()
				r.start()
				time.Sleep(6 * time.Second)
				return s.gained(3 * time.Second)
			}, func(plain, shim int64) string { return unless(shim > 2*plain, "twice as many bytes") })
		})
	}
}

func TestALateDaemonJoinsInAPartition(t *testing.T) {
	realKernel(t, "ip")
	r := newRig(t, true, rigLink)
	near, far := r.connect()
	s := r.stream(near, far, 1e6)
	s.await(2e5)
	r.cut(emulator.Silent)
	eventually(t, "the kernel has timed out", func() bool { return r.info(near).Retransmits > 0 })
	r.start()
	r.awaitOwn("the sender is frozen", func(f shim.FlowStatus) bool { return f.State == tcpstate.Disconnected && f.Frozen > 1 })
	r.awaitZeroWindow(near)
	r.cut(emulator.Connected)
	s.finish()
	if c := r.status(r.host).Counters; c.Outages != 1 || c.Joined == 0 {
		t.Errorf("%+v", c)
	}
}

// A bare ACK is numbered beyond all that is in flight, so it must not pass for the segment that the kernel is retrying.
func TestAJoinAcknowledgesNothingThatHasNotArrived(t *testing.T) {
	realKernel(t, "ip")
	r := newRig(t, true, rigLink)
	near, far := r.dial(r.host, r.Far, r.to, func(fd int) error { return unix.SetsockoptInt(fd, unix.SOL_SOCKET, unix.SO_RCVBUF, 8<<10) })
	check(t, far.SetWriteDeadline(deadline()))
	_, err := far.Write(make([]byte, 20_000))
	check(t, err)
	eventually(t, "the near window is shut", func() bool { return r.info(far).Snd_wnd < 1448 && r.info(far).Unacked == 0 })
	r.cut(emulator.Silent)
	acked := r.info(near).Bytes_acked
	s := r.stream(near, far, 10_000)
	eventually(t, "the kernel has backed off", func() bool { return r.info(near).Retransmits > 3 })
	r.start()
	sent := r.info(near).Segs_out
	_, err = near.Read(make([]byte, 20_000))
	check(t, err)
	eventually(t, "the kernel has sent a window update", func() bool { return r.info(near).Segs_out > sent })
	r.awaitOwn("the sender is frozen", func(f shim.FlowStatus) bool { return f.Frozen > 0.5 || r.info(near).Bytes_acked != acked })
	if now := r.info(near).Bytes_acked; now != acked {
		t.Fatalf("%d bytes were acknowledged through a cut", now-acked)
	}
	r.cut(emulator.Connected)
	s.finish()
}

func TestProtectionOutlastsTheDaemon(t *testing.T) {
	realKernel(t, "ip", "nft")
	for name, c := range map[string]struct {
		setUp string
		harm  func(*rig)
	}{
		"crash":                {"nothing", faults["restart"]},
		"stall":                {"nothing", faults["stall"]},
		"upgrade of a gateway": {"NAT", func(r *rig) { r.stop(unix.SIGTERM); r.start() }},
		"crash of a gateway":   {"NAT", func(r *rig) { r.awaitStore(); faults["restart"](r) }},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			r := newRig(t, true, rigLink)
			setUps[c.setUp](r)
			r.start()
			s, _ := r.lossyUpload()
			r.awaitOwn("the shim repairs", repairing)
			c.harm(r)
			eventually(t, "the flow is joined", func() bool { return r.status(r.host).Counters.Joined > 0 })
			before := r.status(r.host).Counters.Repairs
			r.awaitOwn("the shim repairs again", func(f shim.FlowStatus) bool { return f.Repairs > before+10 })
			s.resumes()
		})
	}
}

func (r *rig) awaitStore() (file string) {
	r.t.Helper()
	eventually(r.t, "the connection is written down", func() bool {
		files, _ := filepath.Glob(filepath.Join(r.flags[1], "*.json"))
		file = strings.Join(files, "")
		return file != ""
	})
	return file
}

func TestStateThatCannotBeTrustedIsDiscarded(t *testing.T) {
	realKernel(t, "ip", "nft")
	for name, spoil := range map[string]func(string) string{
		"cut short": func(text string) string { return text[:len(text)/2] },
		// The connection with these ports is then another than the one that was written down.
		"other numbers": func(text string) string {
			number := regexp.MustCompile(`"next":(\d+)`).FindStringSubmatch(text)
			next, _ := strconv.ParseUint(number[1], 10, 32)
			return strings.Replace(text, number[0], fmt.Sprint(`"next":`, next^1<<31), 1)
		},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			r := newRig(t, true, rigLink)
			r.addClient()
			r.start()
			s, near := r.lossyUpload()
			file := r.awaitStore()
			r.stop(unix.SIGTERM)
			text, err := os.ReadFile(file)
			check(t, err)
			check(t, os.WriteFile(file, []byte(spoil(string(text))), 0o600))
			r.start()
			resent := r.info(near).Total_retrans
			eventually(t, "it repairs its own losses", func() bool { return r.info(near).Total_retrans > resent+5 })
			s.resumes()
			if c := r.status(r.host).Counters; c.Joined > 0 || c.Untracked == 0 {
				t.Errorf("%+v", c)
			}
		})
	}
}

func TestAFlowIsTakenUpAgainWhenItsRouteReturns(t *testing.T) {
	realKernel(t, "ip")
	r := newRig(t, true, rigLink)
	r.veth(r.host, "e1", r.Near, "r1")
	r.ip(r.host, "addr add 198.19.2.2/24 dev e1")
	r.ip(r.Near, "addr add 198.19.2.1/24 dev r1")
	r.sysctl(r.Near, "net.ipv4.conf.all.rp_filter", "0", "net.ipv4.conf.r1.rp_filter", "0")
	r.start()
	s, _ := r.lossyUpload()
	r.ip(r.host, "route replace default via 198.19.2.1")
	eventually(t, "the flow is let go", func() bool { return r.status(r.host).Counters.Released[tcpstate.Bypassed] > 0 })
	s.resumes()
	r.configure()
	before := r.status(r.host).Counters.Repairs
	r.awaitOwn("the shim repairs again", func(f shim.FlowStatus) bool { return f.Repairs > before+10 })
}

func TestAHealthyFlowStaysInTheKernelUntilItsTrouble(t *testing.T) {
	realKernel(t, "ip")
	frozen := func(f shim.FlowStatus) bool { return f.State == tcpstate.Disconnected && f.Frozen > 0.5 }
	for name, c := range map[string]struct {
		trouble func(*rig)
		holds   func(shim.FlowStatus) bool
	}{
		"loss":     {func(r *rig) { r.setLoss(0.05) }, repairing},
		"silence":  {func(r *rig) { r.cut(emulator.Silent) }, frozen},
		"refusal":  {func(r *rig) { r.cut(emulator.Unreachable) }, frozen},
		"no route": {func(r *rig) { r.ip(r.host, "route del default") }, func(f shim.FlowStatus) bool { return f.Reason == "no-route" }},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			r := newRig(t, true, rigLink)
			r.start()
			r.proveHealthy()
			before := r.status(r.host).Counters.Flows
			near, far := r.connect()
			check(t, near.SetWriteBuffer(16<<10)) // so that it overflows no queue
			s := r.stream(near, far, 0)
			s.await(1e5)
			if got := r.status(r.host); got.Destinations[0].Healthy && got.Counters.Joined == 0 && (got.Counters.Flows != before || !got.Flows[0].InKernel) {
				t.Errorf("a new connection did not start in the kernel: %+v", got)
			}
			c.trouble(r)
			r.awaitOwn("the shim is at work", c.holds)
			r.cut(emulator.Connected)
			r.configure()
			s.resumes()
			r.awaitOwn("its segments are whole", func(f shim.FlowStatus) bool { return f.InKernel || f.SegmentSize > 500 })
		})
	}
}

func TestAConnectOutlastsAnOutage(t *testing.T) {
	realKernel(t, "ip")
	const outage = 7500 * ms // the kernel's own tries are then seconds apart
	sideBySide(t, rigLink, func(r *rig) time.Duration {
		r.start()
		_, port := r.listen(r.Far, nil)
		r.cut(emulator.Silent)
		start := time.Now()
		time.AfterFunc(outage, func() { _ = r.SetPartition(1, emulator.Connected) })
		conn := r.call(r.host, netip.AddrPort{}, r.farPort(port), nil)
		if rtt := time.Duration(r.info(conn).Rtt) * time.Microsecond; rtt > outage/4 {
			r.t.Errorf("the kernel took %v for the RTT", rtt)
		}
		return (time.Since(start) - outage).Round(ms)
	}, func(plain, shim time.Duration) string {
		return unless(shim < plain/2, "it to connect in half the time")
	})
}
