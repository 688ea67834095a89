package e2e

import (
	"crypto/ecdh"
	"crypto/rand"
	"encoding/base64"
	"net"
	"net/netip"
	"os"
	"os/exec"
	"path/filepath"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"atcp/emulator"
	"atcp/shim"
	"atcp/tcpstate"
)

// cleanDownload has a window too small to overflow the queue. It returns the sender's socket.
func (r *rig) cleanDownload() (*stream, *net.TCPConn) {
	r.start()
	near, far := r.connect()
	check(r.t, far.SetWriteBuffer(16<<10))
	s := r.stream(far, near, 0)
	s.await(1e6)
	return s, far
}

// The cut is next to the receiver, so its last ACK has got through.
func TestADownloadWakesItsSender(t *testing.T) {
	realKernel(t, "ip", "nft")
	const outage = 6 * time.Second // plain TCP's next try is then about 3 s off
	sideBySide(t, rigLink, func(r *rig) time.Duration {
		s, sender := r.cleanDownload()
		r.firewall(r.Near, "forward", "drop")
		healAt := time.Now().Add(outage)
		r.awaitDisconnected(r.host)
		time.Sleep(time.Until(healAt))
		// Less would be no use whenever the sender's repair ran on past it.
		if info := r.info(sender); r.shimmed && s.total.Load()-int64(info.Bytes_acked) < int64(info.Snd_mss) {
			r.t.Errorf("of %d bytes that arrived, %d were acknowledged: want a whole segment kept back", s.total.Load(), info.Bytes_acked)
		}
		r.run(r.Near, "nft flush ruleset")
		wait := waitFor(s.total.Load, 10*time.Second)
		s.resumes()
		if r.shimmed {
			if f := r.status(r.host).Flows[0]; f.Outages != 1 || f.Unhelped != shim.MostlyReceives || f.BytesIn < 1e6 {
				r.t.Errorf("%+v", f)
			}
		}
		return wait
	}, func(plain, shim time.Duration) string { return unless(shim < plain/2, "it to resume in half the time") })
}

// The sender has heard of the hole, and of only a part of what arrived after it.
func TestAHoleAtTheCutDelaysADownloadNoLonger(t *testing.T) {
	realKernel(t, "ip", "nft")
	sideBySide(t, rigLink, func(r *rig) time.Duration {
		s, _ := r.cleanDownload()
		r.firewall(r.Near, "forward")
		r.run(r.Near, "nft add set inet lab hole { typeof tcp sequence ; flags dynamic ; size 1 ; } ; "+
			"add rule inet lab forward iifname r0 tcp option sack exists limit rate 1/hour burst 1 packets accept ; "+
			"add rule inet lab forward iifname r0 tcp option sack exists drop ; "+
			"add rule inet lab forward oifname r0 meta length > 1000 add @hole { tcp sequence } ; "+
			"add rule inet lab forward oifname r0 tcp sequence @hole drop")
		healAt := time.Now().Add(7 * time.Second) // the sender's timer is then due in about 3 s
		time.Sleep(400 * ms)
		r.run(r.Near, "nft insert rule inet lab forward drop")
		r.awaitDisconnected(r.host)
		time.Sleep(time.Until(healAt))
		r.run(r.Near, "nft flush ruleset")
		return waitFor(s.total.Load, 20*time.Second)
	}, func(plain, shim time.Duration) string {
		return unless(shim < plain+2*time.Second, "it to resume as soon")
	})
}

// No probe gets through, so the sender's own timer resends a segment whose ACK was lost in the cut.
func TestAnOutageIsNotTakenForTheSendersRTT(t *testing.T) {
	realKernel(t, "ip", "nft")
	const outage = 4 * time.Second
	r := newRig(t, true, rigLink)
	s, sender := r.cleanDownload()
	r.firewall(r.Near, "forward", "iifname r0 ip length 53 drop")
	r.outage(emulator.Silent, outage)
	var rtt time.Duration
	eventually(t, "the sender has an ACK", func() bool {
		info := r.info(sender)
		rtt = time.Duration(info.Rtt) * time.Microsecond
		return info.Retransmits == 0
	})
	if rtt > outage/10 { // a sample counts for an eighth
		t.Errorf("its smoothed RTT is %v", rtt)
	}
	s.resumes()
}

func TestAKeptAckTakesNothingFromASmallWindow(t *testing.T) {
	realKernel(t, "ip")
	sideBySide(t, rigLink, func(r *rig) int64 {
		r.start()
		near, far := r.dial(r.host, r.Far, r.to, intOption(unix.SOL_SOCKET, unix.SO_RCVBUF, 6<<10))
		s := r.stream(far, near, 0)
		s.await(3e5)
		return s.gained(4 * time.Second)
	}, func(plain, shim int64) string { return unless(shim > plain*96/100, "96% of plain TCP's bytes") })
}

func TestAnIdleConnectionGetsNoProbes(t *testing.T) {
	realKernel(t, "ip")
	r := newRig(t, true, rigLink)
	r.start()
	near, far := r.connect()
	r.cross(far, near, 300_000)
	r.cut(emulator.Silent)
	time.Sleep(4 * time.Second)
	if s := r.status(r.host); s.Counters.Probes > 0 || s.Flows[0].State != tcpstate.Normal || s.Flows[0].BytesIn != 300_000 {
		t.Errorf("%+v", s)
	}
}

// Only the far side can mend a download's losses, so the user's own server does it inside a tunnel.
func TestAGatewayOnATunnelMendsADownload(t *testing.T) {
	realKernel(t, "ip", "wg", "wireguard-go")
	sideBySide(t, rigLink, func(r *rig) int64 {
		origin := r.newNode()
		r.veth(origin, "e0", r.Far, "wan0")
		r.forward(r.Far)
		r.ip(r.Far, "addr add 198.19.8.1/24 dev wan0")
		r.ip(origin, "addr add 198.19.8.2/24 dev e0", "route add default via 198.19.8.1 congctl cubic")
		client, server := r.tunnel(r.host, "198.19.9.2"), r.tunnel(r.Far, "198.19.9.1")
		r.run(r.host, "wg set "+client.name+" peer "+server.key+" allowed-ips 0.0.0.0/0 endpoint 198.18.2.2:51820")
		r.run(r.Far, "wg set "+server.name+" peer "+client.key+" allowed-ips 198.19.9.2/32")
		r.ip(r.host, "route add 198.19.8.0/24 dev "+client.name)
		r.start()
		if r.shimmed {
			r.daemonOn(r.Far, server.name, append(r.flags, "--gateway")...)
		}
		near, far := r.dial(r.host, origin, netip.MustParseAddr("198.19.8.2"), nil)
		r.setLoss(0.05)
		s := r.stream(far, near, 0)
		time.Sleep(2 * time.Second)
		gained := s.gained(4 * time.Second)
		if r.shimmed {
			eventually(r.t, "the outer interface is said to carry only a tunnel", func() bool { return r.status(r.host).Links[0].Unhelped == shim.OnlyTunnel })
		}
		return gained
	}, func(plain, shim int64) string { return unless(shim > 2*plain, "twice as many bytes") })
}

type tunnelEnd struct{ name, key string }

// tunnel starts wireguard-go. Its control socket is a file that all namespaces share, so each has a name of its own.
func (r *rig) tunnel(n node, addr string) tunnelEnd {
	r.t.Helper()
	private, err := ecdh.X25519().GenerateKey(rand.Reader)
	check(r.t, err)
	end := tunnelEnd{"wg" + rand.Text()[:10], base64.StdEncoding.EncodeToString(private.PublicKey().Bytes())}
	keyFile := filepath.Join(r.t.TempDir(), "key")
	check(r.t, os.WriteFile(keyFile, []byte(base64.StdEncoding.EncodeToString(private.Bytes())), 0o600))
	cmd := exec.Command("wireguard-go", "--foreground", end.name)
	check(r.t, n.Start(cmd))
	r.t.Cleanup(func() { _, _ = cmd.Process.Signal(unix.SIGTERM), cmd.Wait() })
	eventually(r.t, "the tunnel takes its key", func() bool {
		_, err := try(n, exec.Command("wg", "set", end.name, "listen-port", "51820", "private-key", keyFile))
		return err == nil
	})
	r.ip(n, "addr add "+addr+"/24 dev "+end.name, "link set "+end.name+" up")
	return end
}
