package testbed

import (
	"context"
	"fmt"
	"net"
	"net/netip"
	"os/exec"
	"syscall"

	"golang.org/x/sys/unix"

	"atcp/internal/netns"
)

// Interface is the name of each host's interface to the path.
const Interface = "lab0"

// Host is one end of a testbed.
type Host struct {
	Addr4, Addr6 netip.Addr
	ns           *netns.Namespace
}

// Do runs fn inside the host. Sockets and devices that fn opens stay there;
// goroutines that it starts do not.
func (h *Host) Do(fn func() error) error { return h.ns.Do(fn) }

// Start starts cmd inside the host. It is killed if this process dies.
func (h *Host) Start(cmd *exec.Cmd) error { return h.ns.Start(cmd) }

// Listen accepts TCP connections on a port of the host, over IPv4 and IPv6.
func (h *Host) Listen(ctx context.Context, port uint16) (l net.Listener, err error) {
	var config net.ListenConfig
	config.SetMultipathTCP(false) // Go's listeners default to MPTCP
	config.KeepAlive = -1
	err = h.Do(func() error {
		l, err = config.Listen(ctx, "tcp", fmt.Sprintf(":%d", port))
		return err
	})
	return l, err
}

// Dial connects from the host. An empty congestion control means the host's default.
func (h *Host) Dial(ctx context.Context, to netip.AddrPort, congestion string) (c *net.TCPConn, err error) {
	dialer := net.Dialer{KeepAlive: -1}
	if congestion != "" {
		dialer.Control = func(_, _ string, raw syscall.RawConn) error { return setCongestion(raw, congestion) }
	}
	err = h.Do(func() error {
		c, err = dialer.DialTCP(ctx, "tcp", netip.AddrPort{}, to)
		return err
	})
	if err == nil && congestion != "" {
		// The route's choice replaces the socket's during connect, so choose again.
		var raw syscall.RawConn
		if raw, err = c.SyscallConn(); err == nil {
			err = setCongestion(raw, congestion)
		}
	}
	return c, err
}

func setCongestion(raw syscall.RawConn, name string) error {
	var refused error
	if err := raw.Control(func(fd uintptr) {
		refused = unix.SetsockoptString(int(fd), unix.IPPROTO_TCP, unix.TCP_CONGESTION, name)
	}); err != nil {
		return err
	}
	if refused != nil {
		return fmt.Errorf("congestion control %q is not available (try `modprobe tcp_%s`): %w", name, name, refused)
	}
	return nil
}
