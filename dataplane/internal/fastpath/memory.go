package fastpath

import (
	"errors"
	"fmt"
	"sync/atomic"
	"unsafe"

	"github.com/cilium/ebpf"
	"golang.org/x/sys/unix"
)

// sharedArray is a BPF array and its mapping into this process.
type sharedArray struct {
	*ebpf.Map
	memory []byte
}

func newSharedArray(spec *ebpf.MapSpec) (*sharedArray, error) {
	size := int(spec.ValueSize) * int(spec.MaxEntries)
	array, err := ebpf.NewMap(spec)
	if err != nil {
		return nil, fmt.Errorf("making the BPF map %s of %d bytes: %w", spec.Name, size, err)
	}
	memory, err := unix.Mmap(array.FD(), 0, size, unix.PROT_READ|unix.PROT_WRITE, unix.MAP_SHARED)
	if err != nil {
		return nil, errors.Join(fmt.Errorf("mapping the BPF map %s: %w", spec.Name, err), array.Close())
	}
	return &sharedArray{array, memory}, nil
}

func (a *sharedArray) close() error { return errors.Join(unix.Munmap(a.memory), a.Close()) }

func view[T xdpTables | xdpQueue](memory []byte, length int) []T {
	_ = memory[length*int(unsafe.Sizeof(*new(T)))-1]
	return unsafe.Slice((*T)(unsafe.Pointer(&memory[0])), length)
}

// setLabel points a label at a rule. Go has no atomic store of 16 bits, so it
// rewrites the word that the label shares with its neighbour. There is one writer.
func (t *xdpTables) setLabel(label uint32, rule uint16) {
	pair := [2]uint16(t.Labels[label&^1:])
	pair[label&1] = rule
	atomic.StoreUint32((*uint32)(unsafe.Pointer(&t.Labels[label&^1])), uint32(pair[0])|uint32(pair[1])<<16)
}

// setPort writes a struct port in one store. An MTU of 0 forbids redirects to it.
func (t *xdpTables) setPort(number, ifindex uint32, mtu uint16, slot uint8, receive bool) {
	word := uint64(ifindex) | uint64(mtu)<<32 | uint64(slot)<<48
	if receive {
		word |= 1 << 56
	}
	atomic.StoreUint64((*uint64)(unsafe.Pointer(&t.Ports[number])), word)
}
