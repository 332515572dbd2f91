package engine

import (
	"encoding/binary"
	"sync/atomic"
)

const (
	// frameRingBytes holds over a thousand full-size frames.
	frameRingBytes = 2 << 20
	lengthBytes    = 4
)

// A frameRing is a queue of frames for one writer and one reader. Each frame
// follows its length, and one that starts near the end runs on into spare room
// instead of wrapping.
type frameRing struct {
	data    []byte
	written atomic.Uint64
	_       cacheLinePad
	read    atomic.Uint64
	_       cacheLinePad
}

func (r *frameRing) empty() bool { return r.read.Load() == r.written.Load() }

// push copies in a frame of at most jumboSize bytes, if there is room.
func (r *frameRing) push(frame []byte) bool {
	at, size := r.written.Load(), uint64(lengthBytes+len(frame))
	if at+size-r.read.Load() > frameRingBytes {
		return false
	}
	if r.data == nil {
		r.data = make([]byte, frameRingBytes+lengthBytes+jumboSize)
	}
	record := r.data[at%frameRingBytes:]
	binary.NativeEndian.PutUint32(record, uint32(len(frame)))
	copy(record[lengthBytes:], frame)
	r.written.Store(at + size)
	return true
}

// front returns the oldest frame of a ring that is not empty.
func (r *frameRing) front() []byte {
	record := r.data[r.read.Load()%frameRingBytes:]
	return record[lengthBytes:][:binary.NativeEndian.Uint32(record)]
}

func (r *frameRing) dropFront() { r.read.Add(uint64(lengthBytes + len(r.front()))) }
