package main

import (
	"fmt"
	"math/rand/v2"
	"strings"
	"time"
)

// randomCase is one of the benchmark's cases, with its targets, on a link of any rate and length.
type randomCase struct {
	dice
	rate float64 // bits a second
	// delay is there and back, and rtt adds one packet's time.
	delay, rtt, queue time.Duration
	duration          time.Duration
	mark              bool

	loss                 float64 // percent
	up, sysctl, workload string
	tables               strings.Builder
}

const (
	slowestLink = 9600
	// A slower link carries too few packets in one run to judge shares or percentiles by.
	slowestBusyLink = 256e3
)

// caseKinds take the numbers in turn.
var caseKinds = []struct {
	name    string
	slowest float64
	draw    func(*randomCase)
}{
	{"loss", slowestLink, (*randomCase).randomLoss},
	{"burst", slowestLink, (*randomCase).burst},
	{"reorder", slowestLink, (*randomCase).reorder},
	{"step", slowestLink, (*randomCase).step},
	{"no-option", slowestBusyLink, (*randomCase).noOption},
	{"requests", slowestBusyLink, (*randomCase).requests},
	{"cut", slowestBusyLink, (*randomCase).cut},
	{"versus-cubic", slowestBusyLink, (*randomCase).versusCubic},
	{"versus-bbr", slowestBusyLink, (*randomCase).versusBBR},
	{"eight", slowestBusyLink, (*randomCase).eight},
	{"policer", slowestBusyLink, (*randomCase).policer},
}

func caseScenario(number uint64) (name, text string) {
	kind := caseKinds[number%uint64(len(caseKinds))]
	c := &randomCase{dice: dice{rand.New(rand.NewPCG(number, 1))}}
	c.rate, c.delay = c.between(kind.slowest, 100e6), c.span(2*time.Millisecond, 1200*time.Millisecond)
	packet := packetTime(c.rate)
	c.rtt, c.mark = c.delay+packet, c.IntN(3) == 0
	c.queue = max(c.span(c.rtt/4, 3*c.rtt), c.span(12*packet, 100*packet))
	c.duration = min(max(250*c.rtt, 10_000*packet, 9*time.Second), 90*time.Second)
	kind.draw(c)
	return kind.name, c.scenario()
}

func (c *randomCase) scenario() string {
	link := fmt.Sprintf("rate %.0fbit delay %s queue %s", c.rate, micros(c.delay/2), micros(c.queue))
	if c.mark {
		link += " mark " + micros(c.queue/4)
	}
	return fmt.Sprintf(`version = 1
runs = 3
arms = ["cubic", "bbr", "adaptive", "adaptive/reno", "adaptive/bbr"]

[path]
hops = 1
link = %q
up = %q
loss = "%.1f%%"

[hosts]
sysctl = { "net.ipv4.tcp_ecn" = 1%s }

[workload]
duration = %q
%s%s`, link, c.up, c.loss, c.sysctl, millis(c.duration), c.workload, &c.tables)
}

// target adds a bar, such as at_least, for a figure: a number, or that multiple of the best of some arms.
func (c *randomCase) target(figure, bar string, value float64, of ...string) {
	fmt.Fprintf(&c.tables, "\n[[target]]\nfigure = %q\n%s = %.3f\n", figure, bar, value)
	if len(of) > 0 {
		fmt.Fprintf(&c.tables, "of = [\"%s\"]\n", strings.Join(of, `", "`))
	}
}

func (c *randomCase) keepsUp() { c.target("goodput_mbps", "at_least", 0.98, "cubic", "bbr") }

func (c *randomCase) setRate(at time.Duration, rate float64) {
	fmt.Fprintf(&c.tables, "\n[[event]]\nat = %q\nlink = \"rate %.0fbit\"\n", millis(at), rate)
}

func (c *randomCase) randomLoss() {
	c.loss = c.between(1, 30)
	c.keepsUp()
	c.target("needless_percent", "at_most", 3)
}

func (c *randomCase) burst() {
	c.up = "loss gemodel 0.658% 12.5%"
	c.keepsUp()
}

func (c *randomCase) reorder() {
	c.up = "late 10% " + micros(c.span(c.rtt/16, c.rtt/2))
	c.keepsUp()
}

func (c *randomCase) step() {
	c.rate = max(c.rate, 5*slowestLink)
	c.loss = float64(5 * c.IntN(2))
	c.setRate(c.duration/3, c.rate/5)
	c.setRate(2*c.duration/3, c.rate)
	c.keepsUp()
}

// noOption does not ask for three times CUBIC's rate, which can be more than the link has.
func (c *randomCase) noOption() {
	c.loss, c.sysctl = 5, fmt.Sprintf(`, "net.ipv4.tcp_%s" = 0`, []string{"sack", "timestamps"}[c.IntN(2)])
	c.keepsUp()
}

// requests come from so few clients that they do not fill the link.
func (c *randomCase) requests() {
	const size = 4000 // bytes
	clients := min(max(int(c.rate/8*c.rtt.Seconds()/size/2), 1), 20)
	requests := min(max(int(time.Minute/(4*c.rtt+4*packetTime(c.rate))), 10), 1000/clients)
	c.loss, c.duration = 10, 10*time.Minute
	c.workload = fmt.Sprintf("flows = %d\nrequests = %d\nsize = %d\nconnections = %q\n", clients, requests, size, []string{"new", "kept"}[c.IntN(2)])
	c.target("p99_ms", "at_most", 0.6, "bbr")
}

func (c *randomCase) cut() {
	at, length := c.duration/3, c.span(2*time.Second, 30*time.Second)
	c.loss, c.duration = float64(5*c.IntN(2)), at+length+max(5*time.Second, 10*c.rtt)
	fmt.Fprintf(&c.tables, "\n[[event]]\nat = %q\ncut = %q\nfor = %q\n", millis(at), []string{"silent", "icmp"}[c.IntN(2)], millis(length))
	c.setRate(at+length, c.rate/4)
	c.target("resume_seconds", "at_most", 0.5+2*(c.delay+packetTime(c.rate/4)).Seconds())
	c.target("probe_percent", "at_most", 2)
	c.target("restart_drops", "at_most", 0)
}

func (c *randomCase) beside(rival string, leastShare float64) {
	c.workload = fmt.Sprintf("rival = %q\n", rival)
	c.target("share_percent", "at_least", leastShare)
	c.target("share_percent", "at_most", 100-leastShare)
}

func (c *randomCase) versusCubic() { c.beside("cubic", 35) }

func (c *randomCase) versusBBR() {
	c.loss = 5
	c.beside("bbr", 25)
}

func (c *randomCase) eight() {
	c.loss, c.workload = 5, fmt.Sprintf("flows = 8\nstagger = %q\nwarmup = %q\n", millis(c.duration/40), millis(c.duration/4))
	c.target("jain", "at_least", 0.9)
	c.target("bound_percent", "at_least", 90)
	c.target("dropped_percent", "at_most", 3)
}

func (c *randomCase) policer() {
	rate := c.rate / c.between(1.5, 10)
	bucket := max(rate/8*c.span(10*time.Millisecond, 200*time.Millisecond).Seconds(), c.between(6000, 60_000))
	c.loss, c.up = float64(5*c.IntN(2)), fmt.Sprintf("police %.0fbit %.0f", rate, bucket)
	c.target("dropped_percent", "at_most", 10)
}
