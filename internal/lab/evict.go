package lab

import (
	"fmt"
	"os"
	"slices"
	"strconv"
	"time"

	"golang.org/x/sys/unix"

	"atcp/internal/netns"
)

// identity names a network namespace. Linux reuses the inode soon, but never the cookie.
type identity struct {
	Inode  uint64 `json:"inode"`
	Cookie uint64 `json:"cookie"`
}

// read takes the calling thread's.
func (id *identity) read() error {
	var stat unix.Stat_t
	if err := unix.Stat("/proc/thread-self/ns/net", &stat); err != nil {
		return err
	}
	fd, err := unix.Socket(unix.AF_INET, unix.SOCK_DGRAM|unix.SOCK_CLOEXEC, 0)
	if err != nil {
		return err
	}
	defer unix.Close(fd)
	id.Inode = stat.Ino
	if id.Cookie, err = unix.GetsockoptUint64(fd, unix.SOL_SOCKET, unix.SO_NETNS_COOKIE); err != nil {
		return fmt.Errorf("identify a network namespace (this needs Linux 5.14): %w", err)
	}
	return nil
}

// lives reports whether a process is in one of the namespaces. It enters no other.
func lives(pid int, in []identity) bool {
	var stat unix.Stat_t
	if unix.Stat(fmt.Sprintf("/proc/%d/ns/net", pid), &stat) != nil ||
		!slices.ContainsFunc(in, func(id identity) bool { return id.Inode == stat.Ino }) {
		return false
	}
	ns, err := netns.Of(pid)
	if err != nil {
		return false
	}
	defer ns.Close()
	var id identity
	return ns.Do(id.read) == nil && slices.Contains(in, id)
}

// signalAll signals the namespaces' processes, and returns how many there are.
func signalAll(in []identity, signal unix.Signal) (n int, err error) {
	files, err := os.ReadDir("/proc")
	for _, file := range files {
		pid, _ := strconv.Atoi(file.Name())
		if pid == 0 || pid == os.Getpid() || !lives(pid, in) {
			continue
		}
		// The handle keeps the id from passing to another process, so look once more.
		if process, err := os.FindProcess(pid); err == nil {
			if lives(pid, in) && process.Signal(signal) == nil {
				n++
			}
			_ = process.Release()
		}
	}
	return n, err
}

// evict ends every process in some of the lab's namespaces, first by asking, and returns how many there were.
func (e *entry) evict(in ...identity) (int, error) {
	const grace, step = 2 * time.Second, 10 * time.Millisecond
	if len(in) == 0 {
		return 0, nil
	}
	found, err := signalAll(in, unix.SIGTERM)
	for left, start := found, time.Now(); left > 0 && err == nil; {
		time.Sleep(step)
		switch waited := time.Since(start); {
		case waited > 3*grace:
			return found, fmt.Errorf("lab %s: %d processes would not end", e.name, left)
		case waited > grace:
			left, err = signalAll(in, unix.SIGKILL)
		default:
			left, err = signalAll(in, unix.SIGCONT) // a stopped one cannot answer
		}
	}
	return found, err
}
