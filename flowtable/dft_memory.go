package flowtable

import (
	"sync/atomic"
	"unsafe"

	"golang.org/x/sys/unix"
)

// The XDP program and the assembly rely on these sizes.
var (
	_ [64]byte = [unsafe.Sizeof(dftControl{})]byte{}
	_ [64]byte = [unsafe.Sizeof(Entry{})]byte{}
	_ [32]byte = [unsafe.Sizeof(denseBucket{})]byte{}
)

const hugePage = 2 << 20

// arena is memory that the garbage collector does not see, and that the kernel
// provides only when it is first written. It keeps the first error.
type arena struct {
	mappings [][]byte
	err      error
}

// reserve maps count values. Dense ones get huge pages, which spare a lookup
// in a large table most of its TLB misses.
func reserve[T denseBucket | Entry | entryInfo | dftControl | record | atomic.Uint64 | atomic.Uint32 | atomic.Int32 | int64](a *arena, count int, dense bool) []T {
	if a.err != nil {
		return nil
	}
	size := count * int(unsafe.Sizeof(*new(T)))
	huge := dense && size >= hugePage-hugePage/16
	if huge {
		size = (size + hugePage - 1) &^ (hugePage - 1) // the kernel aligns such a mapping
	}
	memory, err := unix.Mmap(-1, 0, size, unix.PROT_READ|unix.PROT_WRITE, unix.MAP_PRIVATE|unix.MAP_ANONYMOUS|unix.MAP_NORESERVE)
	if err != nil {
		a.err = err
		return nil
	}
	a.mappings = append(a.mappings, memory)
	advice := unix.MADV_NOHUGEPAGE
	if huge {
		advice = unix.MADV_HUGEPAGE
	}
	_ = unix.Madvise(memory, advice) // only advice: a kernel without huge pages refuses it
	return unsafe.Slice((*T)(unsafe.Pointer(&memory[0])), count)
}

func (a *arena) free() {
	for _, memory := range a.mappings {
		_ = unix.Munmap(memory) // fails only for an address that is not a mapping
	}
	a.mappings = nil
}

func (d *DFT) allocate(config DFTConfig) error {
	buckets, front, entries := bucketCount(config.MaxFlows, denseLoad), 0, config.MaxFlows+1
	if config.Mirror != nil {
		front = frontCount(config.MaxFlows)
		buckets = bucketCount(config.MaxFlows-front*mirroredLoad, mirroredLoad)
		entries = (buckets+front)*bucketSlots + 1
		d.fresh.Store(uint32(entries - 1))
	}
	m := &d.memory
	d.infos = reserve[entryInfo](m, entries, true)
	d.chunkDue = reserve[atomic.Uint32](m, entries/chunkSize+1, false)
	d.portFlows = reserve[atomic.Int32](m, 1<<16, false)
	d.records.states = reserve[atomic.Uint64](m, numRecords, false)
	d.records.lists = reserve[record](m, numRecords, false)
	d.clock.ended = reserve[int64](m, numTicks, false)
	if config.Mirror == nil {
		d.index = index{unsafe.Pointer(unsafe.SliceData(reserve[denseBucket](m, buckets, true))), unsafe.Sizeof(denseBucket{}), uint32(buckets), 0}
		d.entries = reserve[Entry](m, entries, true)
		d.control = unsafe.SliceData(reserve[dftControl](m, 1, false))
		return m.err
	}
	control, tags, table, err := config.Mirror.Memory(buckets+front, entries)
	if err != nil {
		return err
	}
	d.control = (*dftControl)(unsafe.Pointer(&control[:64][0]))
	d.index = index{unsafe.Pointer(&tags[:(buckets+front)*8][0]), unsafe.Sizeof(bucket{}), uint32(buckets), uint32(front)}
	for b := range d.index.front {
		d.index.at(d.index.buckets + b).Store(onePassed)
	}
	d.entries = unsafe.Slice((*Entry)(unsafe.Pointer(&table[:entries*64][0])), entries)
	return m.err
}

// index is an array of bucket, or of denseBucket.
type index struct {
	first  unsafe.Pointer
	stride uintptr
	// The buckets of the front follow the others.
	buckets, front uint32
}

// A denseBucket also names the entry in each slot, in three bytes, so that one cache line leads to it.
// Only the holder of a slot writes its id, before it shows the tag.
type denseBucket struct {
	bucket
	ids [3*bucketSlots + 3]byte
}

// at needs a bucket that home, start or next has returned.
func (x *index) at(b uint32) *bucket { return (*bucket)(unsafe.Add(x.first, uintptr(b)*x.stride)) }

func (x *index) dense() bool { return x.stride == unsafe.Sizeof(denseBucket{}) }

// idAt returns the entry in a slot that is taken.
func (x *index) idAt(b, slot uint32) uint32 {
	if x.dense() {
		return *(*uint32)(unsafe.Add(unsafe.Pointer(x.at(b)), 8+3*slot)) & (1<<24 - 1)
	}
	return b*bucketSlots + slot + 1
}

func (x *index) setID(b, slot, id uint32) {
	bytes := (*denseBucket)(unsafe.Pointer(x.at(b))).ids[3*slot:][:3]
	bytes[0], bytes[1], bytes[2] = byte(id), byte(id>>8), byte(id>>16)
}

func (d *DFT) idOf(e *Entry) uint32 {
	return uint32((uintptr(unsafe.Pointer(e)) - uintptr(unsafe.Pointer(&d.entries[0]))) / unsafe.Sizeof(*e))
}

// state is stamp (low half) and record (high half) as one word. Hits store the
// stamp alone; everyone else changes either half by compare-and-swap.
func (e *Entry) state() *atomic.Uint32 { return (*atomic.Uint32)(unsafe.Pointer(&e.stamp)) }

func prefetchAll[T Entry | entryInfo](array []T, ids []uint32) {
	prefetch(unsafe.Pointer(unsafe.SliceData(array)), unsafe.Sizeof(array[0]), ids)
}

// prefetch starts loading base+size*id for each id.
//
//go:noescape
func prefetch(base unsafe.Pointer, size uintptr, ids []uint32)
