package lab

import (
	"errors"
	"io/fs"
	"os"
	"strings"

	"atcp/emulator/testbed"
)

// socket is a line of /proc/net/tcp or its like, whose numbers are in hexadecimal.
type socket struct{ remote, state, unacked string }

func anySocket(host *testbed.Host, protocol string, matches func(socket) bool) (found bool, err error) {
	err = host.Do(func() error {
		for _, family := range []string{"", "6"} {
			table, err := os.ReadFile("/proc/thread-self/net/" + protocol + family)
			if err != nil && !errors.Is(err, fs.ErrNotExist) {
				return err
			}
			for line := range strings.Lines(string(table)) {
				if f := strings.Fields(line); len(f) > 4 && strings.HasSuffix(f[0], ":") {
					unacked, _, _ := strings.Cut(f[4], ":")
					found = found || matches(socket{f[2], f[3], unacked})
				}
			}
		}
		return nil
	})
	return found, err
}

const listenState = "0A"

// listening reports whether the host has a TCP listener, or a UDP socket that is bound and not connected.
func listening(host *testbed.Host) (bool, error) {
	if found, err := anySocket(host, "tcp", func(s socket) bool { return s.state == listenState }); found || err != nil {
		return found, err
	}
	return anySocket(host, "udp", func(s socket) bool { return strings.HasSuffix(s.remote, ":0000") })
}

// sending reports whether the host has TCP data, or a FIN, that is not yet acknowledged.
func sending(host *testbed.Host) (bool, error) {
	return anySocket(host, "tcp", func(s socket) bool { return s.state != listenState && strings.Trim(s.unacked, "0") != "" })
}
