package shim

import (
	"cmp"
	"errors"
	"time"

	"atcp/packet"
	"atcp/shim/internal/conntrack"
	"atcp/tcpstate"
	"atcp/tun"
)

// download ties the watch on a receiving connection to the daemon. It reads the connection's entry, and none of its packets.
type download struct {
	*tcpstate.Download
	shim    *Shim
	key     packet.Key
	dest    *destination
	port    *port
	timer   timer
	watch   tun.Watch
	tracked bool // by conntrack, at the start
	own     bool // it has one of this host's addresses
	// scale is that of its window. No ACK is kept back unless it is known.
	scale      uint8
	knowsScale bool
}

// maxDownloads bounds the processor time that polling takes.
const maxDownloads = 1024

func (s *Shim) watchDownload(now time.Duration, p *port, key packet.Key) {
	if s.downloads[key] != nil || len(s.downloads) >= maxDownloads || s.host.Policy != tcpstate.Adaptive {
		return
	}
	entry, _ := s.tracker.Lookup(key)
	d := &download{shim: s, key: key, dest: s.destination(key.Remote.Addr()), port: p, watch: tun.Polled, tracked: entry.Exists(), own: s.addresses[key.Local.Addr()]}
	d.scale, d.knowsScale = s.windowScale(key, p, entry)
	d.Download, d.timer.owner = s.host.NewDownload(now, &p.link, d), d
	d.dest.users++
	s.downloads[key] = d
	s.timers.arm(&d.timer, d.Deadline())
}

func (s *Shim) windowScale(key packet.Key, p *port, tracked conntrack.Entry) (scale uint8, known bool) {
	if f := s.flows[key]; f != nil && f.Open() {
		return f.Agreement().KernelScale, true
	}
	if m := s.memos[key]; m != nil && m.forwarded != nil {
		e, _ := s.diverter.Entry(key)
		return m.forwarded.Agreement.KernelScale, !m.forwarded.inherited || m.forwarded.matches(e.Next, e.PeerNext)
	}
	socket, err := s.sockets.Lookup(ownKey(key, tracked), p.Index)
	return socket.Scale, err == nil
}

func (d *download) tick(now time.Duration) {
	s := d.shim
	var latest packet.Segment
	e, ok := s.diverter.Entry(d.key)
	if ok && e.TwoWay && e.Mode != tun.Ignored && e.Latest(&latest, &s.header) == nil && !latest.Signed && !latest.Multipath {
		d.port = cmp.Or(s.portOf(e.Interface), d.port)
		d.Poll(now, tcpstate.Arrivals{
			Packets: e.Arrivals, Repairs: e.Repeats, Bytes: e.Bytes.Received, Streaming: e.Streaming, Kept: e.Kept,
			Busy: e.PeerAck != e.Next || e.PeerFinished, Latest: &latest, Next: e.Next,
		})
	} else {
		d.End()
	}
	watch := tun.Polled
	switch {
	case d.Deadline() == tcpstate.Never:
		watch = tun.Unwatched
		delete(s.downloads, d.key)
		s.leave(now, d.dest, d.Totals)
		if ok && d.Totals != (tcpstate.Totals{}) {
			s.memo(d.key, &e).totals.Add(d.Totals)
		}
	case d.Waking():
		watch = tun.Waking
	case d.KeepsBack() && d.knowsScale:
		watch = tun.KeepingBack
	}
	if watch != d.watch {
		d.watch = watch
		s.diverter.SetWatch(d.key, watch, d.scale)
	}
	if watch != tun.Unwatched {
		s.timers.arm(&d.timer, d.Deadline())
	}
}

// ToWire sends nothing from an address that the host has lost, nor what would draw an answer that a NAT no longer expects.
func (d *download) ToWire(p packet.Packet) {
	s := d.shim
	if d.tracked {
		if _, err := s.tracker.Lookup(d.key); errors.Is(err, conntrack.ErrForgotten) {
			return
		}
	}
	if d.port.Up && (!d.own || s.addresses[d.key.Local.Addr()]) {
		s.write(d.port, wireSide, p)
	}
}

func (d *download) Changed(t tcpstate.Transition) { d.shim.changed(d.port, d.key, t) }
