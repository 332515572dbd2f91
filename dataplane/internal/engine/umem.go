package engine

import (
	"slices"
	"time"

	"golang.org/x/sys/unix"
)

// The kernel pins a socket's memory for good, so an arena cannot grow. Instead
// each is divided into shares, a socket takes a share, and the engine adds an
// arena when they run out. A frame is copied only to leave its arena.
const (
	arenaShares = 6
	// shareBuffers is how long a burst a socket takes while its worker is away.
	shareBuffers = 3 * BatchSize
	// zeroCopyShares is more, since the driver fills its own ring from them.
	zeroCopyShares = 3
	// driverGrace is how long a zero-copy driver may use a closed socket's
	// buffers. The kernel stops it from a work queue, and tells nobody.
	driverGrace = 2 * time.Second
)

// reserve takes shares of the first arena that has them.
func (e *Engine) reserve(shares int) (*arena, error) {
	for _, a := range e.arenas {
		if a.vacantShares >= shares {
			a.vacantShares -= shares
			return a, nil
		}
	}
	a, err := e.addArena(e.umemBuffers(), chunkSize)
	if err != nil {
		return nil, err
	}
	// Frames come from all over the arena, so huge pages save TLB misses.
	// Where there are none, it works as well without.
	_ = unix.Madvise(a.memory, unix.MADV_HUGEPAGE)
	a.vacantShares = arenaShares - shares
	return a, nil
}

func (e *Engine) umemBuffers() int { return arenaShares*shareBuffers + len(e.workers)*cacheSize }

// A refund is what a closed socket gives back to its arena.
type refund struct {
	arena   *arena
	shares  int
	buffers []uint32
	due     time.Time
}

// payRefunds makes the refunds that are due.
func (e *Engine) payRefunds() {
	e.refunds = slices.DeleteFunc(e.refunds, func(r refund) bool {
		if time.Now().Before(r.due) {
			return false
		}
		r.arena.push(r.buffers)
		r.arena.vacantShares += r.shares
		return true
	})
}
