package shim

import (
	"crypto/rand"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"net"
	"os"
	"slices"
	"strings"
	"time"

	"golang.org/x/sys/unix"
)

// The control socket is abstract, so it belongs to a network namespace and
// leaves no file behind. Its name is random, so nobody can take it first. Having
// no file permissions, each end checks who the other is.
const (
	controlPrefix  = "@atcp/"
	controlTimeout = 5 * time.Second
	statusRequest  = 's'
)

func listenControl() (net.Listener, error) {
	l, err := net.Listen("unix", controlPrefix+rand.Text())
	if err != nil {
		return nil, fmt.Errorf("open the control socket: %w", err)
	}
	return l, nil
}

func (s *Shim) serveControl() {
	for {
		conn, err := s.control.Accept()
		switch {
		case errors.Is(err, net.ErrClosed):
			return
		case err != nil:
			time.Sleep(100 * time.Millisecond) // out of descriptors
		case !trusted(peer(conn)):
			_ = conn.Close()
		default:
			go s.answer(conn)
		}
	}
}

func (s *Shim) answer(conn net.Conn) {
	defer conn.Close()
	_ = conn.SetDeadline(time.Now().Add(controlTimeout))
	var request [1]byte
	if _, err := io.ReadFull(conn, request[:]); err != nil || request[0] != statusRequest {
		return
	}
	if status, err := s.Status(); err == nil {
		_ = json.NewEncoder(conn).Encode(status) // the client reports a short answer
	}
}

// peer returns the process at the other end; its user is nobody's if that is unknown.
func peer(conn net.Conn) unix.Ucred {
	who := unix.Ucred{Uid: ^uint32(0)}
	if raw, err := conn.(*net.UnixConn).SyscallConn(); err == nil {
		_ = raw.Control(func(fd uintptr) {
			if cred, err := unix.GetsockoptUcred(int(fd), unix.SOL_SOCKET, unix.SO_PEERCRED); err == nil {
				who = *cred
			}
		})
	}
	return who
}

func trusted(who unix.Ucred) bool { return who.Uid == 0 || int(who.Uid) == os.Geteuid() }

// administers reports whether a process has CAP_NET_ADMIN, as any real daemon does.
func administers(who unix.Ucred) bool {
	var caps [2]unix.CapUserData
	err := unix.Capget(&unix.CapUserHeader{Version: unix.LINUX_CAPABILITY_VERSION_3, Pid: who.Pid}, &caps[0])
	return err == nil && who.Pid != 0 && caps[0].Effective&(1<<unix.CAP_NET_ADMIN) != 0
}

// Query returns the status of each daemon in the calling thread's network
// namespace. Only root and a daemon's own user may ask.
func Query() ([]Status, error) {
	table, err := os.ReadFile("/proc/thread-self/net/unix")
	if err != nil {
		return nil, fmt.Errorf("list local sockets: %w", err)
	}
	var names []string
	for field := range strings.FieldsSeq(string(table)) {
		if strings.HasPrefix(field, controlPrefix) && !slices.Contains(names, field) {
			names = append(names, field)
		}
	}
	var statuses []Status
	failure := errors.New("no atcp daemon runs in this network namespace: start one with `atcp run`")
	for _, name := range names {
		if status, err := query(name); err != nil {
			failure = err
		} else {
			statuses = append(statuses, status)
		}
	}
	if len(statuses) == 0 {
		return nil, failure
	}
	slices.SortFunc(statuses, func(a, b Status) int { return slices.Compare(a.Interfaces, b.Interfaces) })
	return statuses, nil
}

func query(name string) (status Status, err error) {
	conn, err := net.DialTimeout("unix", name, controlTimeout)
	if err != nil {
		return status, fmt.Errorf("reach the daemon: %w", err)
	}
	defer conn.Close()
	who := peer(conn)
	if me := os.Geteuid(); me != 0 && me != int(who.Uid) {
		return status, errors.New("the daemon belongs to another user: run this with sudo")
	}
	if !trusted(who) && !administers(who) {
		return status, fmt.Errorf("socket %q belongs to user %d, who cannot be running a daemon", name, who.Uid)
	}
	_ = conn.SetDeadline(time.Now().Add(controlTimeout))
	if _, err = conn.Write([]byte{statusRequest}); err == nil {
		err = json.NewDecoder(conn).Decode(&status)
	}
	if err != nil {
		return status, fmt.Errorf("read the daemon's status: %w", err)
	}
	return status, nil
}
