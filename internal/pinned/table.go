// Package pinned is the DFT as memory: an exact-match hash table of flows that Go and the
// kernel's program both search and insert into. It works on words, and knows no rule.
//
// A small index leads from a hash to a slot, and each slot has its own entry, so a lookup takes one
// cache miss; an index of ids would not stay in the cache. Entries never move, so anyone can update
// their counters in place. Nothing is on the Go heap.
//
// Any number of goroutines and CPUs may look up, count and insert at once; none of them waits for
// the other methods, which form the control path. A removed entry is reused only after the
// grace period that the caller gives to Reclaim. The program's side of all this is in dft.h and pin.h.
package pinned

import (
	"fmt"
	"math/rand/v2"
	"sync"
	"sync/atomic"
	"time"
)

// Limits of a table.
const (
	MaxFlows   = 16_000_000
	MaxActions = 64 // of one entry
	MaxGuards  = 24 // of one entry: more than a header has words
	// MaxRivals is how many entries, which differ in their guards, may share a key.
	MaxRivals = 8
)

// Config sizes a table.
type Config struct {
	MaxFlows        int
	MaxFlowsPerPort int // 0 for no limit
	// Alone promises that no two calls of Hit overlap, which makes counting cheaper.
	Alone bool
	// Share, if not nil, provides the memory that others read.
	Share func(buckets, entries int) (Memory, error)
	// Recorded, if not nil, hears of a list of actions before any entry refers to it.
	Recorded func(Record, []Action)
}

// Table is a table of pinned flows.
type Table struct {
	control *control
	index   index
	entries []Entry // entry 0 is unused, so that 0 can mean none
	// These two lie beside entries.
	infos      []info
	successors []Record

	private  pool
	overflow []uint64 // the blocks of the private pool
	recorded func(Record, []Action)
	// contended says that several may count on an entry at once.
	contended atomic.Bool
	memory    arena

	mu      sync.Mutex
	clock   tickClock
	retired []ending
	stage   stage
}

// control is all of a table whose size is fixed.
type control struct {
	// Every lookup reads this line.
	seed    [6]uint64
	buckets uint32
	kinds   atomic.Uint32 // a bit for each Kind that has entries
	stamp   atomic.Uint32 // what a hit leaves in Entry.stamp
	front   uint32

	changeAt, pinFrom atomic.Uint64 // versions: see Stage and PinFrom
	limit, portLimit  int32
	_                 [5]uint64

	// Inserts write from here on.
	taken     atomic.Int32 // entries that hold a slot
	kindFlows [NumKinds]atomic.Int32
	orphaned  atomic.Uint32 // some record has lost its last user
	shared    pool
	portFlows [1 << 16]atomic.Int32
	// chunkDue holds the earliest time at which each run of entries needs a visit.
	chunkDue [maxChunks]atomic.Uint32
	records  [numRecords]recordSlot
	blocks   [sharedWords + maxBlock]uint64
}

// Entry is the part of a flow that its packets touch: one cache line, for IPv6 too.
type Entry struct {
	src, dst       [2]uint64
	meta           uint64
	packets, bytes uint64 // read and written whole
	ports          uint32
	stamp          uint16 // the tick of the last hit; 0 if there was none since the last visit
	record         Record // shares a 32-bit word with stamp: see state
}

// Terms are what a flow has of a rule, beside its actions.
type Terms struct {
	Cookie                                    uint64
	IdleTimeout, HardTimeout, Priority, Flags uint16
}

// info is the part of a flow that only the control path reads.
type info struct {
	Terms
	created time.Duration
	used    atomic.Uint32 // in tenths
	due     atomic.Uint32 // in tenths, when to visit; 0 unless the entry is in the table
}

// New returns an empty table. Close frees it.
func New(config Config) (*Table, error) {
	if config.MaxFlows < 1 || config.MaxFlows > MaxFlows {
		return nil, fmt.Errorf("the DFT holds 1 to %d flows, not %d", MaxFlows, config.MaxFlows)
	}
	if config.MaxFlowsPerPort < 0 {
		return nil, fmt.Errorf("the limit of flows for each port is negative: %d", config.MaxFlowsPerPort)
	}
	t := &Table{recorded: config.Recorded}
	if err := t.allocate(config); err != nil {
		t.Close()
		return nil, fmt.Errorf("memory for %d flows: %w", config.MaxFlows, err)
	}
	t.contended.Store(!config.Alone || config.Share != nil)
	c := t.control
	c.buckets, c.front = t.index.main, t.index.front
	c.limit, c.portLimit = int32(config.MaxFlows), int32(min(config.MaxFlowsPerPort, MaxFlows))
	for i := range c.seed {
		c.seed[i] = rand.Uint64()
	}
	c.stamp.Store(uint32(t.clock.stamp()))
	return t, nil
}

// Close frees the table. Nothing may use it, or its entries, afterwards.
func (t *Table) Close() { t.memory.free() }

// Len returns the number of entries.
func (t *Table) Len() int {
	n := 0
	for kind := range t.control.kindFlows {
		n += int(t.control.kindFlows[kind].Load())
	}
	return n
}

// Hit counts a packet of the given length on e, and keeps e from expiring.
func (t *Table) Hit(e *Entry, length int) {
	if t.contended.Load() {
		atomic.AddUint64(&e.packets, 1)
		atomic.AddUint64(&e.bytes, uint64(length))
	} else {
		e.packets++
		e.bytes += uint64(length)
	}
	e.stamp = uint16(t.control.stamp.Load())
}

// Contend makes counting atomic from now on, as a reset of counters needs. It reports whether it was not before.
func (t *Table) Contend() bool { return !t.contended.Swap(true) }
