package flowtable

import (
	"fmt"
	"math/rand/v2"
	"sync"
	"sync/atomic"
	"time"
)

// Limits of the DFT.
const (
	// MaxFlows is the most entries that a DFT can be made for. An entry's id fits in 24 bits.
	MaxFlows = 16_000_000
	// MaxRecordedActions is the longest list of actions that an entry can hold.
	MaxRecordedActions = 64
)

// DFTConfig sizes a DFT.
type DFTConfig struct {
	MaxFlows        int
	MaxFlowsPerPort int // 0 for no limit
	// OneWorker promises that no two calls of Hit overlap, which makes counting cheaper.
	OneWorker bool
	Mirror    Mirror // nil keeps the table to this process
}

// A Mirror lets a reader outside Go, the XDP program, use the same table.
// The layout of the memory is private to one build of pepswitch.
type Mirror interface {
	// Memory returns zeroed, page-aligned memory for one control block of 64
	// bytes, buckets of 8 bytes and entries of 64 bytes. It must outlive the table.
	Memory(buckets, entries int) (control, index, table []byte, err error)
	// Recorded announces a list of actions before any entry refers to it by id.
	// It is called on the packet path.
	Recorded(id uint16, actions []Action)
}

// DFT is the detailed flow table: an exact-match hash table of pinned flows.
//
// Entries never move, so anyone can update their counters in place. All that a
// packet needs is in one cache line, for IPv6 too. Nothing is on the Go heap.
//
// A small index leads from a hash to a slot. In a private table the slot names
// an entry, and entries are dense, so memory is touched only as flows arrive.
// A Mirror's memory is allocated in full, and XDP cannot prefetch, so there each
// slot has its own entry, and a lookup takes one cache miss in place of two.
// The first flows gather in a small part of it, the front.
//
// Any number of goroutines may look up, count and Insert at once; none of them
// waits for the other methods, which form the control path. A removed entry is
// reused only after the grace period that the caller gives to Reclaim.
type DFT struct {
	control *dftControl
	index   index
	entries []Entry     // entry 0 is unused, so that 0 can mean none
	infos   []entryInfo // beside entries
	records recordTable
	// contended says that several may count on an entry at once.
	contended atomic.Bool

	// chunkDue holds the earliest time at which each run of entries needs a visit.
	chunkDue         []atomic.Uint32
	portFlows        []atomic.Int32
	limit, portLimit int32
	memory           arena

	_         [64]byte      // inserts write below; lookups read above
	taken     atomic.Int32  // entries that hold a slot
	fresh     atomic.Uint32 // the highest entry that may be in use
	freeList  atomic.Uint64 // a counter against ABA, then the first free entry
	kindFlows [numKinds]atomic.Int32

	mu      sync.Mutex
	clock   tickClock
	retired []retiredEntry
}

// dftControl is what every lookup reads first. It fills one cache line.
type dftControl struct {
	seed    [6]uint64
	buckets uint32
	kinds   atomic.Uint32 // a bit for each KeyKind that has entries
	stamp   atomic.Uint32 // what a hit leaves in Entry.stamp
	front   uint32
}

// Entry is the part of a pinned flow that its packets touch.
type Entry struct {
	src, dst       Value
	meta           uint64
	packets, bytes uint64 // read and written whole
	ports          uint32
	stamp          uint16 // the tick of the last hit; 0 if there was none since the last visit
	record         uint16 // shares a 32-bit word with stamp: see state
}

// entryInfo is the part that only the control path reads.
type entryInfo struct {
	cookie  uint64
	created time.Duration
	used    atomic.Uint32 // in tenths; of a free entry, the next free one
	due     atomic.Uint32 // in tenths, when to visit; 0 unless the entry is in the table

	idleTimeout, hardTimeout, priority uint16
	flags                              RuleFlags
}

// Flows for each bucket of a full table. An empty slot costs a mirrored table a whole entry.
const (
	denseLoad    = 4
	mirroredLoad = 6
)

// NewDFT returns an empty table. Close frees it.
func NewDFT(config DFTConfig) (*DFT, error) {
	if config.MaxFlows < 1 || config.MaxFlows > MaxFlows {
		return nil, fmt.Errorf("the DFT holds 1 to %d flows, not %d", MaxFlows, config.MaxFlows)
	}
	if config.MaxFlowsPerPort < 0 {
		return nil, fmt.Errorf("the limit of flows for each port is negative: %d", config.MaxFlowsPerPort)
	}
	d := &DFT{limit: int32(config.MaxFlows), portLimit: int32(min(config.MaxFlowsPerPort, MaxFlows))}
	if err := d.allocate(config); err != nil {
		d.Close()
		return nil, fmt.Errorf("memory for %d flows: %w", config.MaxFlows, err)
	}
	d.contended.Store(!config.OneWorker || config.Mirror != nil)
	d.control.buckets, d.control.front = d.index.buckets, d.index.front
	for i := range d.control.seed {
		d.control.seed[i] = rand.Uint64()
	}
	d.records.seed, d.records.mirror = rand.Uint64(), config.Mirror
	d.control.stamp.Store(uint32(d.clock.stamp()))
	return d, nil
}

// Close frees the table. Nothing may use it, or its entries, afterwards.
func (d *DFT) Close() { d.memory.free() }

// Len returns the number of entries.
func (d *DFT) Len() int {
	n := 0
	for kind := range d.kindFlows {
		n += int(d.kindFlows[kind].Load())
	}
	return n
}

// Hit counts a packet of the given length on e, keeps e from expiring, and returns its actions.
func (d *DFT) Hit(e *Entry, length int) []Action {
	if d.contended.Load() {
		atomic.AddUint64(&e.packets, 1)
		atomic.AddUint64(&e.bytes, uint64(length))
	} else {
		e.packets++
		e.bytes += uint64(length)
	}
	e.stamp = uint16(d.control.stamp.Load())
	return d.Actions(e)
}

// Actions returns what e does to a packet. The list is shared: do not change it.
func (d *DFT) Actions(e *Entry) []Action { return d.records.actions(e.record) }

// Cookie returns the cookie of the rule that made e.
func (d *DFT) Cookie(e *Entry) uint64 { return d.infos[d.idOf(e)].cookie }
