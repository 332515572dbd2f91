package afxdp

import (
	"fmt"
	"sync/atomic"
	"unsafe"

	"golang.org/x/sys/unix"
)

// This file holds all of the package's unsafe code.

// A ring is shared with the kernel. We produce on the fill and transmit rings
// and consume the other two. The indexes run freely and wrap at 2^32. Entries
// are written before the producer index is stored and read after it is loaded,
// which Go's atomics order on every architecture.
type ring[T any] struct {
	mapping []byte
	entries []T
	// producer and consumer are each written by that side alone; flags by the kernel.
	producer, consumer, flags *atomic.Uint32
	// position is our own side's index, which may be ahead of the shared one.
	position uint32
}

func (r *ring[T]) open(fd, option int, page int64, at unix.XDPRingOffset, size int) error {
	if err := unix.SetsockoptInt(fd, unix.SOL_XDP, option, size); err != nil {
		return fmt.Errorf("create a ring of %d entries: %w", size, err)
	}
	length := int(at.Desc) + size*int(unsafe.Sizeof(*new(T)))
	mapping, err := unix.Mmap(fd, page, length, unix.PROT_READ|unix.PROT_WRITE, unix.MAP_SHARED|unix.MAP_POPULATE)
	if err != nil {
		return fmt.Errorf("map a ring: %w", err)
	}
	word := func(offset uint64) *atomic.Uint32 { return (*atomic.Uint32)(unsafe.Pointer(&mapping[offset])) }
	*r = ring[T]{
		mapping:  mapping,
		entries:  unsafe.Slice((*T)(unsafe.Pointer(&mapping[at.Desc])), size),
		producer: word(at.Producer), consumer: word(at.Consumer), flags: word(at.Flags),
	}
	return nil
}

func (r *ring[T]) close() error {
	mapping := r.mapping
	if mapping == nil {
		return nil
	}
	*r = ring[T]{}
	return unix.Munmap(mapping)
}

func (r *ring[T]) slot(index uint32) int { return int(index) & (len(r.entries) - 1) }

func (r *ring[T]) at(index uint32) *T { return &r.entries[r.slot(index)] }

func (r *ring[T]) needsWakeup() bool { return r.flags.Load()&unix.XDP_RING_NEED_WAKEUP != 0 }

// write adds entries that the caller knows there is room for.
func (r *ring[T]) write(entries []T) {
	n := copy(r.entries[r.slot(r.position):], entries)
	copy(r.entries, entries[n:])
	r.position += uint32(len(entries))
}

func (r *ring[T]) publish() { r.producer.Store(r.position) }

func (r *ring[T]) available() int { return int(r.producer.Load() - r.position) }

func (r *ring[T]) read(into []T) int {
	into = into[:min(len(into), r.available())]
	if len(into) == 0 {
		return 0
	}
	n := copy(into, r.entries[r.slot(r.position):])
	copy(into[n:], r.entries)
	r.position += uint32(len(into))
	r.consumer.Store(r.position)
	return len(into)
}

func registerUMEM(fd int, memory []byte, pageChunks bool) error {
	umem := unix.XDPUmemReg{Addr: uint64(uintptr(unsafe.Pointer(unsafe.SliceData(memory)))), Len: uint64(len(memory)), Size: ChunkSize, Headroom: labelRoom}
	if pageChunks {
		umem.Size, umem.Headroom = PageChunkSize, 0
	}
	_, _, errno := unix.Syscall6(unix.SYS_SETSOCKOPT, uintptr(fd), unix.SOL_XDP, unix.XDP_UMEM_REG,
		uintptr(unsafe.Pointer(&umem)), unsafe.Sizeof(umem), 0)
	if errno != 0 {
		return errno
	}
	return nil
}

func getOption[T any](fd, option int) (value T, err error) {
	size := uint32(unsafe.Sizeof(value))
	_, _, errno := unix.Syscall6(unix.SYS_GETSOCKOPT, uintptr(fd), unix.SOL_XDP, uintptr(option),
		uintptr(unsafe.Pointer(&value)), uintptr(unsafe.Pointer(&size)), 0)
	if errno != 0 {
		return value, errno
	}
	return value, nil
}

// kick makes an empty sendto or recvfrom. It cannot block, so the scheduler
// need not hear of it.
func kick(call uintptr, fd int) unix.Errno {
	_, _, errno := unix.RawSyscall6(call, uintptr(fd), 0, 0, unix.MSG_DONTWAIT, 0, 0)
	return errno
}
