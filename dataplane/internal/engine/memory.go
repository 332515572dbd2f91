package engine

import (
	"slices"
	"sync"
	"sync/atomic"

	"pepswitch/dataplane/internal/drop"
)

// A MemoryPort is the far end of a port that has no interface. Each direction
// holds 2 MB of frames. Its methods may be called from any goroutine.
type MemoryPort struct {
	engine             *Engine
	port               *Port
	queue              memoryQueue
	receiver           *Worker
	sending, receiving sync.Mutex
}

// AddMemory adds a port in memory, with its link up and an MTU of 1500.
func (e *Engine) AddMemory(number uint32, name string) (*MemoryPort, error) {
	e.changing.Lock()
	defer e.changing.Unlock()
	p, err := e.newPort(number, name)
	if err != nil {
		return nil, err
	}
	m := &MemoryPort{engine: e, port: p}
	m.queue.port = p
	p.queues, p.txQueues = e.deal([]queue{&m.queue}), 1
	m.receiver = p.queues[0].worker
	p.setState(func(s *portState) {
		s.MAC = [6]byte{0x02, 0, 0, 0, byte(number >> 8), byte(number)}
		s.MTU, s.Queues, s.LinkUp, s.XDPMode = 1500, 1, true, "memory"
	})
	e.insert(p)
	e.report(p, PortAdded)
	return m, nil
}

// Send copies a frame into the switch. It returns false, and nothing is
// counted, if the link is down, the frame is over MaxFrame or there is no room.
func (m *MemoryPort) Send(frame []byte) bool {
	if len(frame) > MaxFrame || !m.port.loadState().LinkUp {
		return false
	}
	m.sending.Lock()
	defer m.sending.Unlock()
	if !m.queue.in.push(frame) {
		return false
	}
	m.receiver.bell.ring()
	return true
}

// Receive copies the oldest frame that the switch has sent into buf, cutting
// it short if it does not fit. It does not wait.
func (m *MemoryPort) Receive(buf []byte) (n int, ok bool) {
	m.receiving.Lock()
	defer m.receiving.Unlock()
	if m.queue.out.empty() {
		return 0, false
	}
	n = copy(buf, m.queue.out.front())
	m.queue.out.dropFront()
	return n, true
}

// SetSource makes the worker call next for frames, as fast as it can take
// them, until next returns nil or the source is replaced. The frame is copied.
func (m *MemoryPort) SetSource(next func() []byte) {
	m.receiver.call(func(*Worker) { m.queue.source = next })
}

// SetSink gives the frames that the switch sends to sink instead of Receive.
// Workers call it one at a time, and the frame is valid during the call.
func (m *MemoryPort) SetSink(sink func(frame []byte)) {
	m.queue.sink.Store(&sink)
	m.engine.Quiesce()
}

// SetLink raises or lowers the link.
func (m *MemoryPort) SetLink(up bool) { m.update(func(s *portState) { s.LinkUp = up }) }

// SetMTU changes the MTU, to at most MaxMTU.
func (m *MemoryPort) SetMTU(mtu int) { m.update(func(s *portState) { s.MTU = min(mtu, MaxMTU) }) }

// SetUnfinishedChecksums says whether the port stands for a veth in that respect.
func (m *MemoryPort) SetUnfinishedChecksums(on bool) {
	m.update(func(s *portState) { s.unfinishedChecksums = on })
}

func (m *MemoryPort) update(change func(*portState)) {
	m.engine.changing.Lock()
	defer m.engine.changing.Unlock()
	if slices.Contains(m.engine.ports, m.port) {
		m.engine.update(m.port, change)
	}
}

// memoryQueue is the workers' end of a MemoryPort. Like a socket in copy mode,
// it copies frames in and out.
type memoryQueue struct {
	port   *Port
	source func() []byte
	in     frameRing

	transmitting sync.Mutex // taken by workers only
	sink         atomic.Pointer[func([]byte)]
	out          frameRing
}

func (q *memoryQueue) receive(w *Worker, batch []Frame) (got int) {
	for range batch {
		var data []byte
		queued := !q.in.empty()
		if queued {
			data = q.in.front()
		} else if data = q.generate(); data == nil {
			break
		}
		if len(data) > MaxFrame {
			w.countUnreceived(q.port, len(data), drop.TooBig)
		} else if w.copyIn(&batch[got], data) {
			got++
		} else {
			w.countUnreceived(q.port, len(data), drop.RxOverflow)
		}
		if queued {
			q.in.dropFront()
		}
	}
	return got
}

func (q *memoryQueue) generate() []byte {
	if q.source == nil {
		return nil
	}
	data := q.source()
	if data == nil {
		q.source = nil
	}
	return data
}

func (q *memoryQueue) transmit(w *Worker, frames []Frame) progress {
	q.transmitting.Lock()
	defer q.transmitting.Unlock()
	var sink func([]byte)
	if set := q.sink.Load(); set != nil {
		sink = *set
	}
	sent, bytes := 0, 0
	for i := range frames {
		data := frames[i].bytes()
		if sink != nil {
			sink(data)
		}
		if sink != nil || q.out.push(data) {
			sent++
			bytes += len(data)
		} else {
			w.dropUnsent(q.port, data, drop.TxOverflow)
		}
		w.release(frames[i].buffer)
	}
	w.countSent(q.port, sent, bytes)
	return progress{}
}

func (q *memoryQueue) waiting() bool            { return q.source != nil || !q.in.empty() }
func (*memoryQueue) replenish(*Worker) bool     { return true }
func (*memoryQueue) wakeOn() int                { return -1 }
func (*memoryQueue) countBuffers(*BufferCounts) {}
