package icmpwatch

import (
	"errors"
	"fmt"
	"net/netip"

	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"
)

// Routes watches the host's routing table. When a route goes, no packet
// reaches the interface and no ICMP error comes back, so only this can tell.
type Routes struct {
	events int
	lookup *netlink.Handle
}

// WatchRoutes watches the calling thread's namespace.
func WatchRoutes() (*Routes, error) {
	fd, err := unix.Socket(unix.AF_NETLINK, unix.SOCK_RAW|unix.SOCK_NONBLOCK|unix.SOCK_CLOEXEC, unix.NETLINK_ROUTE)
	if err != nil {
		return nil, fmt.Errorf("watch routes: %w", err)
	}
	r := &Routes{events: fd}
	// IPv4 routes go without a message of their own when their link or address does.
	err = unix.Bind(fd, &unix.SockaddrNetlink{
		Family: unix.AF_NETLINK,
		Groups: unix.RTMGRP_IPV4_ROUTE | unix.RTMGRP_IPV6_ROUTE | unix.RTMGRP_IPV4_RULE | unix.RTMGRP_IPV4_IFADDR | unix.RTMGRP_LINK,
	})
	if err == nil {
		r.lookup, err = netlink.NewHandle(unix.NETLINK_ROUTE)
	}
	if err != nil {
		return nil, errors.Join(fmt.Errorf("watch routes: %w", err), unix.Close(fd))
	}
	return r, nil
}

// Fd returns a descriptor that is readable when routes may have changed.
func (r *Routes) Fd() int { return r.events }

// Drain discards the pending notices. Their content does not matter, and
// neither does an overflow: Interface asks the kernel afresh.
func (r *Routes) Drain() {
	var discard [1]byte
	for {
		if _, err := unix.Read(r.events, discard[:]); err != nil && !errors.Is(err, unix.ENOBUFS) {
			return
		}
	}
}

// Interface returns the index of the interface that packets with the given
// mark take from local to remote, or zero if they have no route.
func (r *Routes) Interface(local, remote netip.Addr, mark uint32) int {
	routes, err := r.lookup.RouteGetWithOptions(remote.AsSlice(), &netlink.RouteGetOptions{SrcAddr: local.AsSlice(), Mark: mark})
	if err != nil || len(routes) == 0 {
		return 0
	}
	return routes[0].LinkIndex
}

// Close stops watching.
func (r *Routes) Close() error {
	r.lookup.Close()
	return unix.Close(r.events)
}
