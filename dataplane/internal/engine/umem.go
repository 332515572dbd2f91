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
	// maxShares is what a socket may grow to, once bursts show the need and while
	// its arena has shares vacant. One TCP stream overflows a single share. A
	// zero-copy socket starts with them all, since the driver fills its own ring.
	maxShares = 3
	// ringSize holds maxShares.
	ringSize = 4096
	// zeroCopyReceiveRing leaves the NIC over half of maxShares when it is full, so that an overflow
	// happens where it is counted.
	zeroCopyReceiveRing = 1024
	// maxSending keeps a slow link from taking the buffers of other ports.
	maxSending = 4 * BatchSize
	// driverGrace is how long a zero-copy driver may use a closed socket's
	// buffers. The kernel stops it from a work queue, and tells nobody.
	driverGrace = 2 * time.Second
)

// reserve takes shares of the first arena that has them, in buffers of a size.
func (e *Engine) reserve(shares, size int) (*arena, error) {
	for _, a := range e.arenas {
		if a.size == size && a.takeShares(shares) {
			return a, nil
		}
	}
	a, err := e.addArena(e.umemBuffers(), size)
	if err != nil {
		return nil, err
	}
	// Frames come from all over the arena, so huge pages save TLB misses.
	// Where there are none, it works as well without.
	_ = unix.Madvise(a.memory, unix.MADV_HUGEPAGE)
	a.returnShares(arenaShares - shares)
	return a, nil
}

func (a *arena) takeShares(n int) bool {
	for {
		vacant := a.vacantShares.Load()
		if vacant < int32(n) {
			return false
		}
		if a.vacantShares.CompareAndSwap(vacant, vacant-int32(n)) {
			return true
		}
	}
}

func (a *arena) returnShares(n int) { a.vacantShares.Add(int32(n)) }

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
		r.arena.returnShares(r.shares)
		return true
	})
}
