package tcpstate

import "time"

// contest is the cruise's answer to a flow that will not drain with it, such as
// BBR's. To keep draining would hand that flow the link, so the cruise takes
// its window back and lives with a longer queue.
type contest struct {
	on     bool
	failed int     // drains in a row that left the queue standing
	window float64 // what the flow had before them
	lastAt int     // the last round in which it was on
	empty  int     // rounds in a row with no queue
}

const (
	// failedDrains leaves a newcomer of our own kind the time to find its base RTT.
	failedDrains = 5
	// contestAllowances is a queue of 1.6 base RTTs, more than BBR's window can hold.
	contestAllowances = 4
	// contestMemory is for how many rounds one failed drain is enough to resume.
	contestMemory = 128
	// holdRounds is how long a contest passes over marks, which never stop while
	// the other flow ignores them, and over a delay that CUBIC too would cause.
	holdRounds = 24
	// peaceRounds with no queue end a contest. BBR's own pauses are shorter.
	peaceRounds = 8
)

// holding reports whether a contest is in its first rounds since a drain.
func (c *cruise) holding() bool { return c.contest.on && c.rounds < holdRounds }

// began notes the start of a drain.
func (c *contest) began(window float64) {
	switch {
	case c.on:
		c.window = markCut * window
	case c.failed == 0:
		c.window = window
	}
}

// judge takes the end of a drain, and returns the window to take back, if any.
func (c *contest) judge(m *meter, standing bool) (window float64) {
	if !standing {
		c.on, c.failed = false, 0
		return 0
	}
	if c.failed++; c.failed < failedDrains && (c.lastAt == 0 || m.rounds-c.lastAt > contestMemory) {
		return 0
	}
	c.on = true
	return c.window
}

func (c *contest) review(m *meter, queue time.Duration) {
	if c.empty++; queue > m.noise() {
		c.empty = 0
	}
	if c.on = c.on && c.empty < peaceRounds; c.on {
		c.lastAt = m.rounds
	}
}
