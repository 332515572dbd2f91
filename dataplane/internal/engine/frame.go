package engine

import "math"

// A Frame is the bytes Buf[Start:End]. The rest of Buf is room to grow into:
// at least 128 bytes before a received frame, and enough after it to reach 60.
// A Handler may move Start and End, but must leave Buf as it is.
type Frame struct {
	Buf        []byte
	Start, End int
	buffer     bufferID
}

// bufferID is an arena's id above a buffer's index in it. The frame's class rides on top, where it costs no store.
type bufferID uint64

func (b bufferID) arena() uint32 { return uint32(uint16(b >> 32)) }
func (b bufferID) class() uint16 { return uint16(b >> classAt) }
func (b bufferID) index() uint32 { return uint32(b) }

const classAt = 48

// SetQueue makes the frame leave a port on tc by class 1:queue+1 of its qdisc, or by the default one if there is no such number.
func (f *Frame) SetQueue(queue uint32) {
	f.buffer &= 1<<classAt - 1
	if queue < math.MaxUint16 {
		f.buffer |= bufferID(queue+1) << classAt
	}
}

// Follow gives f the queue of another frame.
func (f *Frame) Follow(other *Frame) { f.SetQueue(uint32(other.buffer.class()) - 1) }

func (f *Frame) bytes() []byte { return f.Buf[f.Start:f.End] }

// set writes field by field. Assigning a whole Frame that was just built goes
// through the stack and stalls the CPU for several nanoseconds.
func (f *Frame) set(buf []byte, start, end int, buffer bufferID) {
	f.Buf, f.Start, f.End, f.buffer = buf, start, end, buffer
}

// Free gives up a frame. It counts nothing.
func (w *Worker) Free(f Frame) { w.release(f.buffer) }

func (w *Worker) release(b bufferID) { w.caches[b.arena()].put(b.index()) }

// Clone returns a copy of f at the same offsets in a buffer of the same size,
// or false if there is no free buffer. It counts nothing.
func (w *Worker) Clone(f Frame) (Frame, bool) {
	var clone Frame
	if !w.allocate(&clone, f.buffer.arena()) && (len(f.Buf) != chunkSize || !w.allocate(&clone, plainArena)) {
		return Frame{}, false
	}
	clone.Start, clone.End = f.Start, f.End
	clone.Follow(&f)
	copy(clone.bytes(), f.bytes())
	return clone, true
}

// Copy returns a frame of at most MaxFrame bytes in a buffer of its own, or false if there is no free buffer. It counts nothing.
func (w *Worker) Copy(data []byte) (f Frame, ok bool) {
	ok = w.copyIn(&f, data)
	return f, ok
}

// allocate makes f an empty frame, if the arena has a free buffer.
func (w *Worker) allocate(f *Frame, arena uint32) bool {
	c := &w.caches[arena]
	if len(c.free) == 0 && !c.has(1) {
		return false
	}
	last := len(c.free) - 1
	index, size := c.free[last], c.arena.size
	c.free = c.free[:last]
	at := int(index) * size
	f.set(c.arena.memory[at:at+size:at+size], headroom, headroom, bufferID(arena)<<32|bufferID(index))
	return true
}

// copyIn makes f a copy of at most MaxFrame bytes, if there is a free buffer.
func (w *Worker) copyIn(f *Frame, data []byte) bool {
	var arena uint32 = plainArena
	if headroom+len(data) > chunkSize {
		arena = jumboArena
	}
	if !w.allocate(f, arena) {
		return false
	}
	f.End += copy(f.Buf[f.End:], data)
	return true
}

// BufferCounts says where the buffers are. Between batches no Handler holds
// any, so the parts add up to Total unless a buffer was lost.
type BufferCounts struct {
	Total int
	Free  int
	// Receiving are with the kernel for frames to come, and Sending are frames
	// that it has not finished with.
	Receiving, Sending int
}

// Lost is how many buffers are unaccounted for.
func (b BufferCounts) Lost() int { return b.Total - b.Free - b.Receiving - b.Sending }

// Buffers counts the buffers. With several workers it is exact only while no
// traffic flows.
func (e *Engine) Buffers() BufferCounts {
	e.changing.Lock()
	defer e.changing.Unlock()
	var counts BufferCounts
	for _, w := range e.workers {
		w.call(func(w *Worker) {
			for i := range w.caches {
				counts.Free += len(w.caches[i].free)
			}
			for _, in := range w.inputs {
				in.queue.countBuffers(&counts)
			}
			if w.index > 0 {
				return
			}
			for _, r := range e.refunds {
				counts.Receiving += len(r.buffers)
			}
			for _, a := range e.arenas {
				counts.Total += len(a.next)
				counts.Free += int(a.free.Load())
			}
		})
	}
	return counts
}
