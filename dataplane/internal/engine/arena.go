package engine

import (
	"fmt"
	"math/bits"
	"sync/atomic"

	"golang.org/x/sys/unix"

	"pepswitch/dataplane/afxdp"
)

const (
	// chunkSize is the smallest that AF_XDP allows, and holds a 1500-byte MTU.
	chunkSize = afxdp.ChunkSize
	// jumboSize holds a frame that arrived in several chunks, in one piece.
	jumboSize = 16384
	// headroom is what the kernel leaves before a received frame.
	headroom = unix.XDP_PACKET_HEADROOM

	// The first two arenas are private: no socket sees them, so their pages
	// cost nothing until they are used.
	plainArena = 0
	jumboArena = 1

	// cacheSize is the most free buffers that a worker keeps of one arena.
	cacheSize = 2 * BatchSize
	// restockSize is the fewest that it fetches from the arena at a time. With
	// shorter runs, a CPU's prefetcher strays into another worker's buffers.
	restockSize = BatchSize
)

// An arena is a block of memory cut into equal buffers, with a lock-free stack
// of those that are in nobody's hands.
type arena struct {
	id     uint32
	memory []byte
	size   int // of one buffer, which is 1 << shift
	shift  int
	// next links the stack. Links are a buffer's index plus one; 0 ends it.
	next []atomic.Uint32
	// vacantShares is 0 in a private arena.
	vacantShares atomic.Int32

	_ cacheLinePad
	// top holds the first link, and above it a count of changes, so that a
	// stale reader's compare-and-swap fails.
	top  atomic.Uint64
	free atomic.Int64
	_    cacheLinePad
}

// cacheLinePad keeps what different CPUs write apart. CPUs fetch lines in pairs.
type cacheLinePad [128]byte

func (e *Engine) addPrivateArenas(workers int) error {
	// Each worker can hold a full cache, a batch and its staged copies.
	buffers := workers * (cacheSize + BatchSize + maxStaged)
	for _, size := range []int{plainArena: chunkSize, jumboArena: jumboSize} {
		if _, err := e.addArena(buffers, size); err != nil {
			return err
		}
	}
	return nil
}

func (e *Engine) addArena(buffers, size int) (*arena, error) {
	memory, err := unix.Mmap(-1, 0, buffers*size, unix.PROT_READ|unix.PROT_WRITE, unix.MAP_PRIVATE|unix.MAP_ANONYMOUS)
	if err != nil {
		return nil, fmt.Errorf("allocate %d bytes of packet buffers: %w", buffers*size, err)
	}
	a := &arena{id: uint32(len(e.arenas)), memory: memory, size: size, shift: bits.TrailingZeros(uint(size)), next: make([]atomic.Uint32, buffers)}
	all := make([]uint32, buffers)
	for i := range all {
		all[i] = uint32(i)
	}
	a.push(all)
	e.arenas = append(e.arenas, a)
	return a, nil
}

// The masks tell the compiler that a shift is short.
func (a *arena) chunkAt(address uint64) uint32 { return uint32(address >> (a.shift & 63)) }
func (a *arena) addressOf(index uint32) uint64 { return uint64(index) << (a.shift & 63) }

func (a *arena) unmap() error { return unix.Munmap(a.memory) }

func (a *arena) push(buffers []uint32) {
	if len(buffers) == 0 {
		return
	}
	for i, index := range buffers[1:] {
		a.next[buffers[i]].Store(index + 1)
	}
	last := &a.next[buffers[len(buffers)-1]]
	for {
		top := a.top.Load()
		last.Store(uint32(top))
		if a.top.CompareAndSwap(top, withLink(top, buffers[0]+1)) {
			a.free.Add(int64(len(buffers)))
			return
		}
	}
}

// pop appends up to n free buffers to into.
func (a *arena) pop(into []uint32, n int) []uint32 {
	for {
		top := a.top.Load()
		taken, link := into, uint32(top)
		for ; link != 0 && len(taken) < len(into)+n; link = a.next[link-1].Load() {
			taken = append(taken, link-1)
		}
		if len(taken) == len(into) {
			return into
		}
		if a.top.CompareAndSwap(top, withLink(top, link)) {
			a.free.Add(int64(len(into) - len(taken)))
			return taken
		}
	}
}

func withLink(top uint64, link uint32) uint64 { return (top>>32+1)<<32 | uint64(link) }

// A cache is one worker's free buffers of one arena. The last freed is the
// first reused, while the CPU still has it.
type cache struct {
	arena *arena
	free  []uint32
	_     cacheLinePad
}

// has reports whether n buffers, at most BatchSize, can be taken.
func (c *cache) has(n int) bool {
	if len(c.free) < n {
		c.free = c.arena.pop(c.free, max(n-len(c.free), restockSize))
	}
	return len(c.free) >= n
}

// take returns up to n buffers, in a slice that is valid until the next call.
func (c *cache) take(n int) []uint32 {
	c.has(n)
	rest := max(0, len(c.free)-n)
	taken := c.free[rest:]
	c.free = c.free[:rest]
	return taken
}

func (c *cache) put(index uint32) {
	if len(c.free) == cacheSize {
		c.spill()
	}
	c.free = append(c.free, index)
}

// extend is put for n buffers, at most BatchSize, whose indexes the caller writes into the result.
func (c *cache) extend(n int) []uint32 {
	if len(c.free)+n > cacheSize {
		c.spill()
	}
	c.free = c.free[:len(c.free)+n]
	return c.free[len(c.free)-n:]
}

// spill gives the colder half back to the arena.
func (c *cache) spill() {
	c.arena.push(c.free[:cacheSize/2])
	c.free = append(c.free[:0], c.free[cacheSize/2:]...)
}
