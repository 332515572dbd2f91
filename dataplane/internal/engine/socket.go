package engine

import (
	"sync"

	"golang.org/x/sys/unix"

	"pepswitch/dataplane/afxdp"
	"pepswitch/dataplane/internal/drop"
)

const ethernetHeader = 14

// A socketQueue is a queue of an interface.
type socketQueue struct {
	port        *Port
	socket      *afxdp.Socket
	arena       *arena
	multiBuffer bool

	// These belong to the worker that receives.
	shares    int // of the arena
	receiving loan
	descs     [BatchSize]afxdp.Desc
	chunks    [BatchSize]uint64
	joining   joiner
	_         cacheLinePad

	// transmitting guards the rest. Only workers take it, once a batch.
	transmitting sync.Mutex
	sending      loan
	outgoing     []afxdp.Desc
	completed    [BatchSize]uint64
	_            cacheLinePad
}

// A loan records which buffers the kernel has. It does not give them back when
// a socket closes.
type loan struct {
	lent  []bool
	count int
}

func newSocketQueue(p *Port, socket *afxdp.Socket, a *arena, shares int, multiBuffer bool) *socketQueue {
	q := &socketQueue{port: p, socket: socket, arena: a, shares: shares, multiBuffer: multiBuffer}
	q.receiving.lent, q.sending.lent = make([]bool, len(a.next)), make([]bool, len(a.next))
	q.outgoing = make([]afxdp.Desc, 0, maxSending)
	// The first frames may come before any worker knows of the socket.
	first := cache{arena: a}
	q.fill(&first)
	a.push(first.free)
	return q
}

func (q *socketQueue) wakeOn() int   { return q.socket.FD() }
func (q *socketQueue) waiting() bool { return q.socket.Readable() }

func (q *socketQueue) replenish(w *Worker) bool {
	q.fill(&w.caches[q.arena.id])
	return q.receiving.count == q.shares*shareBuffers
}

func (q *socketQueue) fill(from *cache) {
	for {
		buffers := from.take(min(q.shares*shareBuffers-q.receiving.count, len(q.chunks)))
		lent, chunks := q.receiving.lent, q.chunks[:len(buffers)]
		for i, index := range buffers {
			lent[index], chunks[i] = true, q.arena.addressOf(index)
		}
		q.receiving.count += len(chunks)
		q.socket.Fill(chunks)
		if len(chunks) == 0 || q.receiving.count == q.shares*shareBuffers {
			return
		}
	}
}

func (q *socketQueue) receive(w *Worker, batch []Frame) (got int) {
	descs := q.descs[:q.socket.Receive(q.descs[:])]
	q.receiving.count -= len(descs)
	if len(descs) == BatchSize && q.shares < maxShares && q.arena.takeShares(1) {
		q.shares++
	}
	memory, size, lent, base := q.arena.memory, q.arena.size, q.receiving.lent, bufferID(q.arena.id)<<32
	for i := range descs {
		d := &descs[i]
		index := q.arena.chunkAt(d.Addr)
		lent[index] = false
		if d.Options&unix.XDP_PKT_CONTD != 0 || q.joining.length > 0 {
			if q.join(w, d, &batch[got]) {
				got++
			}
			continue
		}
		chunk, start := int(d.Addr)&-size, int(d.Addr)&(size-1)
		batch[got].set(memory[chunk:chunk+size:chunk+size], start, start+int(d.Len), base|bufferID(index))
		got++
	}
	return got
}

// A joiner gathers a frame that arrives in several chunks.
type joiner struct {
	frame     Frame
	hasBuffer bool
	length    int
}

// join takes one part of a frame, and reports whether that has completed whole.
func (q *socketQueue) join(w *Worker, d *afxdp.Desc, whole *Frame) (complete bool) {
	j := &q.joining
	if j.length == 0 {
		j.hasBuffer = w.allocate(&j.frame, jumboArena)
	}
	j.length += int(d.Len)
	if j.hasBuffer {
		j.frame.End += copy(j.frame.Buf[j.frame.End:], q.arena.memory[d.Addr:][:d.Len])
	}
	w.caches[q.arena.id].put(q.arena.chunkAt(d.Addr))
	if d.Options&unix.XDP_PKT_CONTD != 0 {
		return false
	}
	switch {
	case !j.hasBuffer:
		w.countUnreceived(q.port, j.length, drop.RxOverflow)
	case j.length > MaxFrame:
		w.countUnreceived(q.port, j.length, drop.TooBig)
		w.Free(j.frame)
	default:
		*whole, complete = j.frame, true
	}
	*j = joiner{}
	return complete
}

func (q *socketQueue) transmit(w *Worker, frames []Frame) progress {
	q.transmitting.Lock()
	defer q.transmitting.Unlock()
	if q.sending.count > 0 {
		q.reclaim(w)
	}
	descs, room := q.outgoing[:0], min(q.socket.Room(), maxSending-q.sending.count)
	lent, arena := q.sending.lent, q.arena.id
	for i := range frames {
		f := &frames[i]
		if f.buffer.arena() != arena || f.End-f.Start < ethernetHeader || len(descs) == room {
			descs = q.appendCopy(w, descs, f, room)
			continue
		}
		index := f.buffer.index()
		lent[index] = true
		descs = append(descs, afxdp.Desc{Addr: q.arena.addressOf(index) + uint64(f.Start), Len: uint32(f.End - f.Start)})
	}
	q.sending.count += len(descs)
	q.socket.Send(descs)

	report := q.socket.Flush()
	live := q.port.Live()
	refusal := drop.TxError
	if !live {
		refusal, report.Waiting = drop.PortDown, 0 // nobody waits for a dead link
	}
	w.countSent(q.port, report.Packets, report.Bytes)
	w.countUnsent(q.port, report.Refused, refusal)
	w.countUnsent(q.port, report.Withdrawn, drop.PortDown)
	q.reclaim(w)
	return progress{backlog: report.Waiting > 0, lent: q.sending.count > 0}
}

// appendCopy deals with a frame that cannot be sent from where it lies: it
// copies it into the socket's arena or counts why not, and frees it.
func (q *socketQueue) appendCopy(w *Worker, descs []afxdp.Desc, f *Frame, room int) []afxdp.Desc {
	defer w.release(f.buffer)
	data, buffers := f.bytes(), &w.caches[q.arena.id]
	parts := int(q.arena.chunkAt(uint64(len(data) + q.arena.size - 1)))
	reason := drop.None
	switch {
	case len(data) < ethernetHeader:
		reason = drop.Runt
	case parts > 1 && !q.multiBuffer:
		reason = drop.TooBig
	case len(descs)+parts > room:
		reason = drop.TxOverflow
	case !buffers.has(parts):
		reason = drop.NoBuffer
	}
	if reason != drop.None {
		w.dropUnsent(q.port, data, reason)
		return descs
	}
	for _, index := range buffers.take(parts) {
		address := q.arena.addressOf(index)
		n := copy(q.arena.memory[address:][:q.arena.size], data)
		data = data[n:]
		q.sending.lent[index] = true
		descs = append(descs, afxdp.Desc{Addr: address, Len: uint32(n), Options: unix.XDP_PKT_CONTD})
	}
	descs[len(descs)-1].Options = 0
	return descs
}

// reclaim frees the buffers that the kernel has finished sending.
func (q *socketQueue) reclaim(w *Worker) {
	buffers, lent := &w.caches[q.arena.id], q.sending.lent
	for n := len(q.completed); n == len(q.completed); {
		n = q.socket.Completed(q.completed[:])
		q.sending.count -= n
		freed := buffers.extend(n)
		for i, address := range q.completed[:len(freed)] {
			freed[i] = q.arena.chunkAt(address)
			lent[freed[i]] = false
		}
	}
}

func (q *socketQueue) countBuffers(counts *BufferCounts) {
	q.transmitting.Lock()
	defer q.transmitting.Unlock()
	counts.Receiving += q.receiving.count
	counts.Sending += q.sending.count
}

// abandon counts the frames left in a queue that no worker has any longer, and
// returns the buffers that will be free once its socket is closed.
func (q *socketQueue) abandon(w *Worker) (buffers []uint32) {
	length := q.joining.length
	if q.joining.hasBuffer {
		w.engine.arenas[jumboArena].push([]uint32{q.joining.frame.buffer.index()})
	}
	for q.socket.Readable() {
		for _, d := range q.descs[:q.socket.Receive(q.descs[:])] {
			length += int(d.Len)
			if d.Options&unix.XDP_PKT_CONTD == 0 {
				w.countUnreceived(q.port, length, drop.PortDown)
				length = 0
			}
		}
	}
	w.countUnsent(q.port, q.socket.Unsent(), drop.PortDown)
	for index := range q.receiving.lent {
		if q.receiving.lent[index] || q.sending.lent[index] {
			buffers = append(buffers, uint32(index))
		}
	}
	return buffers
}
