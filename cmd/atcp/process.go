package main

import (
	"os"
	"os/signal"
	"strconv"

	"golang.org/x/sys/unix"
)

// niceness puts the daemon ahead of the programs whose packets it carries, as the
// kernel's own packet work is. Level with them, it loses its processor to each one that it wakes.
const niceness = -10

// becomeDaemon sets the process up to carry packets for long.
func becomeDaemon() {
	signal.Ignore(unix.SIGPIPE) // the log's reader may go
	raisePriority()
}

// raisePriority does nothing if the user has chosen a niceness, or if it is not permitted.
func raisePriority() {
	// Each thread has its own, and one may start meanwhile.
	for again := ordinary(0); again; {
		threads, _ := os.ReadDir("/proc/self/task")
		again = false
		for _, thread := range threads {
			if id, err := strconv.Atoi(thread.Name()); err == nil && ordinary(id) {
				again = unix.Setpriority(unix.PRIO_PROCESS, id, niceness) == nil || again
			}
		}
	}
}

func ordinary(thread int) bool {
	const zero = 20 // the system call returns 20 less the niceness
	priority, err := unix.Getpriority(unix.PRIO_PROCESS, thread)
	return err == nil && priority == zero
}
