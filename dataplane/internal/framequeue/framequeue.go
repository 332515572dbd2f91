// Package framequeue carries copies of frames from one writer to one reader, with no lock and no allocation.
package framequeue

import "sync/atomic"

// A Queue holds frames, each with a note of the type T.
type Queue[T any] struct {
	slots []slot[T]
	data  []byte

	pushed      atomic.Uint64 // written by the writer, like pushedBytes
	pushedBytes uint64
	taken       atomic.Uint64 // written by the reader, like takenBytes
	takenBytes  atomic.Uint64
}

type slot[T any] struct {
	note  T
	frame []byte
	end   uint64 // where the frame ends, in bytes ever queued
}

// New returns a queue for at most so many frames and bytes.
func New[T any](frames, bytes int) *Queue[T] {
	return &Queue[T]{slots: make([]slot[T], frames), data: make([]byte, bytes)}
}

// Push copies a frame in, and reports whether there was room.
func (q *Queue[T]) Push(note T, frame []byte) bool {
	start, size, room := q.pushedBytes, uint64(len(frame)), uint64(len(q.data))
	if rest := room - start%room; size > rest { // a frame does not wrap
		start += rest
	}
	if q.pushed.Load()-q.taken.Load() == uint64(len(q.slots)) || start+size-q.takenBytes.Load() > room {
		return false
	}
	kept := q.data[start%room:][:size:size]
	copy(kept, frame)
	q.pushedBytes = start + size
	q.slots[q.pushed.Load()%uint64(len(q.slots))] = slot[T]{note, kept, q.pushedBytes}
	q.pushed.Add(1)
	return true
}

// Drain takes the frames that are in the queue now. Each is valid until take returns.
func (q *Queue[T]) Drain(take func(note *T, frame []byte)) {
	for at, end := q.taken.Load(), q.pushed.Load(); at != end; at++ {
		slot := &q.slots[at%uint64(len(q.slots))]
		take(&slot.note, slot.frame)
		q.takenBytes.Store(slot.end)
		q.taken.Store(at + 1)
	}
}
