package fastpath

import (
	"errors"
	"fmt"
	"os"
	"runtime"
	"sync/atomic"
	"unsafe"

	"github.com/cilium/ebpf"
	"golang.org/x/sys/unix"

	"pepswitch/dataplane/internal/compiled"
	"pepswitch/dataplane/internal/heap"
	"pepswitch/dataplane/internal/mactable"
	"pepswitch/internal/pinned"
)

const pageWords = heap.PageWords

// MaxMasks is the most masks that the program tries in one lookup.
const MaxMasks = 128

var _ [pinned.ControlSize]byte = [unsafe.Sizeof(bpfTables{}.Dft)]byte{}

// mappings are BPF arrays as this process sees them. Each keeps its array alive.
type mappings [][]byte

func (m *mappings) add(array *ebpf.Map) ([]byte, error) {
	memory, err := unix.Mmap(array.FD(), 0, int(array.ValueSize())*int(array.MaxEntries()), unix.PROT_READ|unix.PROT_WRITE, unix.MAP_SHARED)
	if err != nil {
		return nil, fmt.Errorf("mapping the BPF map %v: %w", array, err)
	}
	*m = append(*m, memory)
	return memory, nil
}

func (m mappings) unmap() (err error) {
	for _, memory := range m {
		err = errors.Join(err, unix.Munmap(memory))
	}
	return err
}

func (p *Path) makeMap(name string) error {
	spec := p.spec.Maps[name]
	m, err := ebpf.NewMap(spec)
	if err != nil {
		return fmt.Errorf("making the BPF map %s of %d bytes: %w", name, int(spec.ValueSize)*int(spec.MaxEntries), err)
	}
	p.maps[name] = m
	return nil
}

// share makes one of the program's arrays, with length elements, and returns its memory.
func share[T bpfTables | bpfCpu | mactable.Memory | byte](p *Path, name string, length int) ([]T, error) {
	p.spec.Maps[name].MaxEntries = uint32(length)
	if err := p.makeMap(name); err != nil {
		return nil, err
	}
	memory, err := p.memory.add(p.maps[name])
	if err != nil {
		return nil, err
	}
	return unsafe.Slice((*T)(unsafe.Pointer(&memory[0])), len(memory)/int(unsafe.Sizeof(*new(T)))), nil
}

// ShareDFT provides the memory of the DFT, all of which the kernel allocates at once.
func (p *Path) ShareDFT(buckets, entries int) (m pinned.Memory, err error) {
	m.Control = unsafe.Slice((*byte)(unsafe.Pointer(&p.shared.Dft)), pinned.ControlSize)
	for _, part := range []struct {
		memory *[]byte
		name   string
		length int
	}{
		{&m.Index, bpfMapDftIndex, buckets}, {&m.Entries, bpfMapDftEntries, entries},
		{&m.Infos, bpfMapDftInfos, entries}, {&m.Successors, bpfMapDftSuccessors, entries/4 + 1},
	} {
		if *part.memory, err = share[byte](p, part.name, part.length); err != nil {
			return m, err
		}
		touch(p.maps[part.name])
	}
	return m, nil
}

// touch has the kernel write zeros to each page of a new array. Where a hypervisor keeps the page tables,
// a page's first use takes some microseconds, which would otherwise fall on new flows.
func touch(array *ebpf.Map) {
	var zero [64]byte
	for key := uint32(0); key < array.MaxEntries(); key += uint32(os.Getpagesize()) / array.ValueSize() {
		_ = array.Put(key, zero[:array.ValueSize()]) // the array works without
	}
}

// Labels returns the memory of the index of labels.
func (p *Path) Labels() (*[compiled.LabelSlots]atomic.Uint64, *atomic.Uint32) {
	return (*[len(p.shared.Labels)]atomic.Uint64)(unsafe.Pointer(&p.shared.Labels)), (*atomic.Uint32)(unsafe.Pointer(&p.shared.Settings.LabelFloor))
}

// ShareHosts provides the memory of NORMAL's table.
func (p *Path) ShareHosts() (*mactable.Memory, error) {
	memory, err := share[mactable.Memory](p, bpfMapHosts, 1)
	if err != nil {
		return nil, err
	}
	return &memory[0], nil
}

// Stripes returns the number of copies that each rule's counters need.
func (p *Path) Stripes() int { return min(len(p.cpus), maxStripes) }

// Segment returns a segment of the heap that the program can read, or nil if the kernel can hold no more.
func (p *Path) Segment(number int) *heap.Segment {
	if number == 0 {
		return (*heap.Segment)(p.shared.Heap.Words[:])
	}
	memory, err := p.addSegment(uint32(number))
	if err != nil {
		p.config.Full(err)
		return nil
	}
	return (*heap.Segment)(unsafe.Pointer(&memory[0]))
}

func (p *Path) addSegment(number uint32) ([]byte, error) {
	segments := p.maps[bpfMapSegments]
	if number >= segments.MaxEntries() {
		return nil, fmt.Errorf("they have reached their limit of %d MiB", number*heap.SegmentWords*8>>20)
	}
	array, err := ebpf.NewMap(p.spec.Maps[bpfMapSegments].InnerMap)
	if err != nil {
		return nil, fmt.Errorf("making a BPF map: %w", err)
	}
	memory, err := p.memory.add(array)
	if err != nil {
		return nil, errors.Join(err, array.Close())
	}
	// The kernel stores the segment at once, and then waits some milliseconds for programs that had the old one.
	stored := make(chan error, 1)
	p.growing.Go(func() { stored <- errors.Join(segments.Put(number, array), array.Close()) })
	for id := uint32(0); len(stored) == 0; runtime.Gosched() {
		if segments.Lookup(number, &id) == nil {
			return memory, nil
		}
	}
	return memory, <-stored
}
