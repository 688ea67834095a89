package main

import (
	"fmt"
	"math/rand/v2"
	"strings"
	"time"
)

func pathScenario(number uint64) (name, text string) { return "path", drawPath(number).scenario() }

// randomPath is a chain of equal hops, with one kind of loss and one more trouble, or with a rival.
type randomPath struct {
	dice
	hops  int
	rate  float64 // bits a second
	rtt   time.Duration
	queue time.Duration

	jitter, everyHop, firstHop string // link words
	loss, event                string
	rival                      bool
}

func drawPath(number uint64) *randomPath {
	p := &randomPath{dice: dice{rand.New(rand.NewPCG(number, 0))}}
	p.hops, p.rate, p.rtt = 1+p.IntN(6), p.between(9600, 10e6), p.span(10*time.Millisecond, 1200*time.Millisecond)
	packet := packetTime(p.rate)
	p.queue = max(p.span(p.rtt/4, 4*p.rtt), p.span(4*packet, 30*packet))
	if p.IntN(5) == 0 {
		p.everyHop = fmt.Sprintf(" mark %v", micros(max(p.queue/4, 2*packet)))
	}
	if p.rival = p.IntN(5) == 0; !p.rival {
		p.drawLoss()
		p.drawTrouble()
	}
	return p
}

func (p *randomPath) drawLoss() {
	switch p.IntN(6) {
	case 0:
	case 1:
		burst := p.between(2, 10)
		p.firstHop = fmt.Sprintf("loss gemodel %.3f%% %.1f%%", p.between(0.5, 10)/burst, 100/burst)
	case 2:
		p.firstHop = fmt.Sprintf("ber %.1e", p.between(1e-6, 3e-5))
	default:
		p.loss = fmt.Sprintf("%.1f%%", p.between(0.2, 25))
	}
}

func (p *randomPath) drawTrouble() {
	delay, every := p.rtt/time.Duration(2*p.hops), millis(p.span(8*time.Second, 25*time.Second))
	switch p.IntN(9) {
	case 0:
		p.jitter = " " + micros(p.span(delay/10, delay/2))
	case 1:
		p.everyHop += " half-duplex"
	case 2:
		p.firstHop += fmt.Sprintf(" late %.1f%% %s", p.between(1, 15), micros(p.span(p.rtt/16, p.rtt/2)))
	case 3:
		p.event = fmt.Sprintf("at = %q\nevery = %[1]q\ncut = %q\nfor = %q", every, []string{"silent", "icmp"}[p.IntN(2)], millis(p.span(time.Second/2, 5*time.Second)))
	case 4:
		p.event = fmt.Sprintf("at = %q\nevery = %[1]q\nlink = [\"rate %.0fbit\", \"rate %.0fbit\"]", every, p.rate, p.rate/p.between(1.5, 5))
	case 5:
		p.event = fmt.Sprintf("at = %q\nevery = %[1]q\nlink = [\"delay %s\", \"delay %s\"]", every, micros(delay), micros(p.span(delay/2, 2*delay)))
	}
}

func (p *randomPath) scenario() string {
	var b strings.Builder
	link := fmt.Sprintf("rate %.0fbit delay %s%s queue %s%s", p.rate, micros(p.rtt/time.Duration(2*p.hops)), p.jitter, micros(p.queue), p.everyHop)
	fmt.Fprintf(&b, "version = 1\nruns = 3\narms = [\"cubic\", \"bbr\", \"adaptive\", \"adaptive/bbr\"]\n\n[path]\nhops = %d\nlink = %q\n", p.hops, link)
	if p.loss != "" {
		fmt.Fprintf(&b, "loss = %q\n", p.loss)
	}
	if p.firstHop != "" {
		fmt.Fprintf(&b, "\n[[path.hop]]\nnumber = 1\nlink = %q\n", strings.TrimSpace(p.firstHop))
	}
	if p.event != "" {
		fmt.Fprintf(&b, "\n[[event]]\n%s\n", p.event)
	}
	b.WriteString("\n[hosts]\nsysctl = { \"net.ipv4.tcp_ecn\" = 1 }\n\n[workload]\nduration = \"90s\"\n")
	if p.rival {
		b.WriteString("rival = \"cubic\"\n\n[[target]]\nfigure = \"share_percent\"\nat_least = 35\n\n[[target]]\nfigure = \"share_percent\"\nat_most = 65\n")
	} else {
		b.WriteString("\n[[target]]\nfigure = \"goodput_mbps\"\nat_least = 0.98\nof = [\"cubic\", \"bbr\"]\n")
	}
	return b.String()
}
