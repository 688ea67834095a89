package tcpstate

import (
	"time"
	"unsafe"

	"atcp/internal/seq"
)

const (
	// maxWindow bounds every window that the shim works out. It is far above Linux's default send buffer.
	maxWindow = 64 << 20
	// maxGaps bounds the work for a segment, which grows with the mirror's gaps.
	maxGaps = 1024
)

// Memory returns the bytes in all flows' buffers.
func (h *Host) Memory() int { return h.memory }

// footprint counts the scoreboard too: for tiny segments it outweighs the mirror.
func (f *Flow) footprint() int {
	const repairSize = 24
	b := &f.board
	return f.mirror.size() + b.repairs.Cap()*repairSize +
		b.records.Cap()*int(unsafe.Sizeof(record{})) + b.sendings.Cap()*int(unsafe.Sizeof(sending{}))
}

// affords reports whether the flow may grow by so many bytes.
func (f *Flow) affords(bytes int) bool {
	h := f.host
	return bytes <= 0 || bytes <= h.MaxFlowMemory-int(f.charged) && bytes <= h.MaxMemory-h.memory
}

// mayMirror reports whether there is room for the data up to end.
func (f *Flow) mayMirror(end seq.Num) bool {
	return f.affords(f.mirror.growth(end)) && len(f.mirror.gaps) < maxGaps
}

// account brings the host's total up to date, and lets go of a flow that has outgrown a limit.
func (f *Flow) account(now time.Duration) {
	if f.end != "" {
		return
	}
	change := f.footprint() - int(f.charged)
	if !f.affords(change) {
		f.Release(now, NoRoom)
		return
	}
	f.charged += int32(change)
	f.host.memory += change
}

func (f *Flow) freeMemory() {
	f.mirror.trim(f.mirror.end)
	f.host.memory -= int(f.charged)
	f.charged = 0
}

const (
	shrinkAfter = 2 * time.Second
	checkAfter  = 5 * time.Minute
)

func (f *Flow) touch(now time.Duration) { f.activeAt, f.idleAt = now, now+shrinkAfter }

// idle frees a quiet flow's buffers, and ends one whose socket died without a word.
func (f *Flow) idle(now time.Duration) {
	quiet := now - f.activeAt
	f.idleAt = now + max(checkAfter, quiet/2)
	if f.board.una == f.kernel.seq {
		f.board.shrink()
		if policy, ok := f.policy.(shrinker); ok {
			policy.shrink()
		}
		f.mirror = mirror{base: f.mirror.end, end: f.mirror.end}
		f.account(now)
	}
	switch {
	case quiet < checkAfter:
	case f.kernel.finished && f.peer.finished && f.board.una == f.kernel.seq || f.gateway == nil && f.out.Socket() == Gone:
		f.finish(Closed)
	case f.gateway != nil && quiet >= forwardedLife:
		f.finish(Idle)
	}
}
