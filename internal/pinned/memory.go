package pinned

import (
	"unsafe"

	"golang.org/x/sys/unix"
)

// Memory is the parts of a table that others read: zeroed, aligned to pages, and outliving the table.
// A part that is nil stays private.
type Memory struct {
	Control []byte // ControlSize bytes
	Index   []byte // 8 bytes for each bucket
	// These have 64, 32 and 2 bytes for each entry.
	Entries, Infos, Successors []byte
}

// ControlSize is the size of Memory.Control.
const ControlSize = unsafe.Sizeof(control{})

var (
	_ [64]byte = [unsafe.Sizeof(Entry{})]byte{}
	_ [32]byte = [unsafe.Sizeof(info{})]byte{}
)

const hugePage = 2 << 20

// arena is memory that the garbage collector does not see, and that the kernel
// provides only when it is first written. It keeps the first error.
type arena struct {
	mappings [][]byte
	err      error
}

// lay returns count values in shared memory or, if that is nil, in new memory of a's. Huge pages
// spare a lookup in a large table most of its TLB misses.
func lay[T bucket | Entry | info | control | Record | uint64 | int64](a *arena, shared []byte, count int, wantHuge bool) []T {
	size := count * int(unsafe.Sizeof(*new(T)))
	if shared == nil {
		shared = a.reserve(size, wantHuge && size >= hugePage-hugePage/16)
	}
	if a.err != nil {
		return nil
	}
	return unsafe.Slice((*T)(unsafe.Pointer(&shared[:size][0])), count)
}

func (a *arena) reserve(size int, huge bool) []byte {
	advice := unix.MADV_NOHUGEPAGE
	if huge {
		advice, size = unix.MADV_HUGEPAGE, (size+hugePage-1)&^(hugePage-1) // the kernel aligns such a mapping
	}
	memory, err := unix.Mmap(-1, 0, size, unix.PROT_READ|unix.PROT_WRITE, unix.MAP_PRIVATE|unix.MAP_ANONYMOUS|unix.MAP_NORESERVE)
	if err != nil {
		a.err = err
		return nil
	}
	a.mappings = append(a.mappings, memory)
	_ = unix.Madvise(memory, advice) // only advice: a kernel without huge pages refuses it
	return memory
}

func (a *arena) free() {
	for _, memory := range a.mappings {
		_ = unix.Munmap(memory) // fails only for an address that is not a mapping
	}
	a.mappings = nil
}

func (t *Table) allocate(config Config) (err error) {
	t.index = sizeIndex(config.MaxFlows)
	buckets := int(t.index.main + t.index.front)
	entries := buckets*bucketSlots + 1
	var shared Memory
	if config.Share != nil {
		if shared, err = config.Share(buckets, entries); err != nil {
			return err
		}
	}
	m := &t.memory
	t.control = unsafe.SliceData(lay[control](m, shared.Control, 1, false))
	t.index.buckets = lay[bucket](m, shared.Index, buckets, true)
	t.entries = lay[Entry](m, shared.Entries, entries, true)
	t.infos = lay[info](m, shared.Infos, entries, true)
	t.successors = lay[Record](m, shared.Successors, entries, false)
	t.overflow = lay[uint64](m, nil, privateWords+maxBlock, false)
	t.clock.ended = lay[int64](m, nil, numTicks, false)
	if m.err != nil {
		return m.err
	}
	for b := range t.index.front {
		t.index.buckets[t.index.main+b].Store(onePassed)
	}
	return nil
}

func (t *Table) idOf(e *Entry) uint32 {
	return uint32((uintptr(unsafe.Pointer(e)) - uintptr(unsafe.Pointer(&t.entries[0]))) / unsafe.Sizeof(*e))
}

// state is stamp (low half) and record (high half) as one word. Hits store the
// stamp alone; everyone else changes either half by compare-and-swap.
func (e *Entry) state() *uint32 { return (*uint32)(unsafe.Pointer(&e.stamp)) }

// triples views words as values of three words each.
func triples[T Action | Guard](words []uint64, count int) []T {
	return unsafe.Slice((*T)(unsafe.Pointer(unsafe.SliceData(words[:3*count]))), count)
}

// Words views values of three words each, such as flowtable's actions, as Actions.
func Words[T comparable](values []T) []Action { return recast[Action](values) }

// Values undoes Words.
func Values[T comparable](actions []Action) []T { return recast[T](actions) }

func recast[To, From comparable](from []From) []To {
	if unsafe.Sizeof(*new(To)) != unsafe.Sizeof(*new(From)) {
		panic("an action is not three words") // the compiler removes this from every right use
	}
	return unsafe.Slice((*To)(unsafe.Pointer(unsafe.SliceData(from))), len(from))
}
