//go:build soak

package e2e

import (
	"flag"
	"fmt"
	"net"
	"net/netip"
	"os"
	"slices"
	"strings"
	"sync"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"atcp/emulator"
	"atcp/tcpstate"
	"atcp/test/bench/page"
)

// These are `scripts/bench situations`. They take too long for every run of the tests.

const longOutage, longestWait = 30 * time.Second, 15 * time.Second

var resultsFile = flag.String("write", "", "put the situations' table between the marks in this Markdown file")

func TestSituations(t *testing.T) {
	realKernelAlone(t, "ip", "nft")
	table := page.Table{Name: "situations", Rows: [][]string{{"situation", "plain", "with the shim"}}}
	for _, measure := range []func(*testing.T) [][]string{measureOutages, measureLateStarts, measureBusyHost} {
		table.Rows = append(table.Rows, measure(t)...)
	}
	check(t, table.Publish(os.Stdout, *resultsFile))
}

// several runs a case many times at once, each with other losses, and returns the sorted results.
func several[T time.Duration | float64](t *testing.T, name string, runs int, shimmed bool, run func(*rig) T) []T {
	results := make([]T, runs)
	var all sync.WaitGroup
	for i := range results {
		all.Go(func() {
			t.Run(fmt.Sprint(name, " ", i), func(t *testing.T) {
				path := rigLink
				path.Rate, path.Seed, path.Seeded = 2e6, uint64(1+i), true
				time.Sleep(time.Duration(i) * 1370 * ms) // a processor that is busy with set-ups would lengthen the RTTs
				results[i] = run(newRig(t, shimmed, path))
			})
		})
	}
	all.Wait()
	slices.Sort(results)
	return results
}

// waits returns a row, and fails if the median wait is longer with the shim.
func waits(t *testing.T, what string, run func(*rig) time.Duration) []string {
	const runs = 10
	var plain, shim []time.Duration
	var both sync.WaitGroup
	both.Go(func() { plain = several(t, what+" plain", runs, false, run) })
	both.Go(func() { shim = several(t, what+" shim", runs, true, run) })
	both.Wait()
	if shim[runs/2] > plain[runs/2] {
		t.Errorf("%s: %v without the shim, %v with it", what, plain, shim)
	}
	seconds := func(wait time.Duration) string {
		if wait == never {
			return fmt.Sprint("over ", longestWait.Seconds()*float64(*patience))
		}
		return fmt.Sprintf("%.2g", wait.Seconds())
	}
	cell := func(sorted []time.Duration) string {
		quick, _ := slices.BinarySearch(sorted, time.Second)
		return fmt.Sprintf("%s (%s); %d in 1 s", seconds(sorted[runs/2]), seconds(sorted[runs-1]), quick)
	}
	return []string{"Seconds until " + what, cell(plain), cell(shim)}
}

func measureOutages(t *testing.T) [][]string {
	rows := make([][]string, 5)
	var all sync.WaitGroup
	for i, congestion := range []string{"cubic", "bbr"} {
		for j, loss := range []float64{0, 0.03} {
			all.Go(func() {
				rows[2*i+j] = waits(t, fmt.Sprintf("a download from %s at %g%% loss resumes", strings.ToUpper(congestion), 100*loss), func(r *rig) time.Duration {
					r.start()
					near, far := r.connect()
					r.apply(far, func(fd int) error {
						return unix.SetsockoptString(fd, unix.IPPROTO_TCP, unix.TCP_CONGESTION, congestion)
					})
					r.setLoss(loss)
					s := r.stream(far, near, 0)
					time.Sleep(5 * time.Second)
					if r.path.Seed%2 == 0 {
						r.outage(emulator.Silent, longOutage)
					} else { // beside the receiver, where the cut takes no ACK with it
						r.firewall(r.Near, "forward", "drop")
						time.Sleep(longOutage)
						r.run(r.Near, "nft flush ruleset")
					}
					return waitFor(s.total.Load, longestWait)
				})
			})
		}
	}
	all.Go(func() {
		rows[4] = waits(t, "a waiting `connect()` completes", func(r *rig) time.Duration {
			r.start()
			_, port := r.listen(r.Far, nil)
			r.cut(emulator.Silent)
			start := time.Now()
			time.AfterFunc(longOutage, func() { _ = r.SetPartition(1, emulator.Connected) })
			r.call(r.host, netip.AddrPort{}, r.farPort(port), nil)
			return (time.Since(start) - longOutage).Round(ms)
		})
	})
	all.Wait()
	return rows
}

// Each upload is measured from 10 s after the shim could first have known of the loss.
func measureLateStarts(t *testing.T) (rows [][]string) {
	starts := []struct {
		name  string
		start func(*rig) *stream
	}{
		{"a new upload", func(r *rig) *stream { r.start(); s, _ := r.lossyUpload(); return s }},
		{"one older than the daemon", func(r *rig) *stream { s, _ := r.lossyUpload(); time.Sleep(5 * time.Second); r.start(); return s }},
		{"one that was clean for a minute", func(r *rig) *stream {
			r.start()
			near, far := r.connect()
			s := r.stream(near, far, 0)
			time.Sleep(time.Minute)
			r.setLoss(0.05)
			return s
		}},
	}
	rates := make([][]float64, len(starts))
	var all sync.WaitGroup
	for i, c := range starts {
		all.Go(func() {
			rates[i] = several(t, c.name, 5, true, func(r *rig) float64 {
				s := c.start(r)
				time.Sleep(10 * time.Second)
				return float64(s.gained(10*time.Second)) * 8 / 10e6
			})
		})
	}
	all.Wait()
	for i, c := range starts {
		rows = append(rows, []string{"Mb/s at 5% loss of " + c.name, "", fmt.Sprintf("%.2f (%.2f)", rates[i][2], rates[i][0])})
		if rates[i][2] < 0.9*rates[0][2] {
			t.Errorf("%s is under 90%% of a new one", c.name)
		}
	}
	return rows
}

func measureBusyHost(t *testing.T) [][]string {
	const listeners, each = 5, 3800 // the far ends wait unaccepted, which halves the descriptors needed
	fast := emulator.Link{Rate: 100e6, Delay: 100 * time.Microsecond, QueuePackets: 5000}
	r := newRig(t, true, fast)
	r.start()
	conns := make([]*net.TCPConn, listeners*each)
	var callers sync.WaitGroup
	for part := range slices.Chunk(conns, each) {
		_, port := r.listen(r.Far, nil)
		callers.Go(func() {
			for i := range part {
				part[i] = r.call(r.host, netip.AddrPort{}, r.farPort(port), nil)
			}
		})
	}
	callers.Wait()
	r.cut(emulator.Silent)
	for _, conn := range conns {
		r.write(conn, 5)
	}
	time.Sleep(longOutage)
	during := r.status(r.host)
	r.cut(emulator.Connected)
	healed, soon := time.Now(), 0
	eventually(t, "all have delivered", func() bool {
		conns = slices.DeleteFunc(conns, func(c *net.TCPConn) bool { return r.info(c).Unacked == 0 })
		if time.Since(healed) < 3*time.Second {
			soon = listeners*each - len(conns)
		}
		time.Sleep(100 * ms)
		return len(conns) == 0
	})
	took := time.Since(healed)
	if c := r.status(r.host).Counters; c.Stalled > 0 || during.States[tcpstate.Disconnected] < listeners*each*9/10 {
		t.Errorf("the daemon stalled, or missed the outage: %+v", c)
	}
	return [][]string{{
		fmt.Sprintf("Of %d connections, those that deliver in 3 s (seconds until all have), in one run", listeners*each), "", fmt.Sprintf("%d (%.0f)", soon, took.Seconds()),
	}}
}
