package engine

import (
	"errors"

	"golang.org/x/sys/unix"

	"pepswitch/dataplane/internal/drop"
	"pepswitch/dataplane/internal/tchook"
	"pepswitch/internal/hostlink"
)

// A stackQueue reads a port's exceptions from the tc hook, and sends through the port's qdisc.
type stackQueue struct {
	port *Port
	from *tchook.Queue
	to   *hostlink.Claim
	// readable is set by the worker that receives, which asks the kernel about all such queues at once.
	readable bool
	audit    sendAudit
}

func (q *stackQueue) wakeOn() int                { return q.from.FD }
func (q *stackQueue) waiting() bool              { return q.readable }
func (q *stackQueue) replenish(*Worker) bool     { return true }
func (q *stackQueue) countBuffers(*BufferCounts) {}

// stackBatch is small, since each frame takes two system calls while other ports wait.
const stackBatch = 64

func (q *stackQueue) receive(w *Worker, batch []Frame) (got int) {
	for tries := 0; q.readable && tries < stackBatch; tries++ {
		switch n := q.from.Read(w.scratch[:]); {
		case n == 0:
			q.readable = false
		case n > MaxFrame:
			w.countUnreceived(q.port, n, drop.TooBig)
		case w.copyIn(&batch[got], w.scratch[:n]):
			got++
		default:
			w.countUnreceived(q.port, n, drop.NoBuffer)
		}
	}
	return got
}

func (q *stackQueue) transmit(w *Worker, frames []Frame) progress {
	q.to.Lock() // Only workers take it, once a batch.
	defer q.to.Unlock()
	for i := range frames {
		q.audit.refused.Add(1)
		if !errors.Is(w.sendByStack(q.port, q.to, &frames[i]), unix.ENOBUFS) {
			q.audit.refused.Add(^uint64(0))
		}
	}
	return progress{}
}

// sendByStack counts the frame and frees it, and returns what the kernel said.
func (w *Worker) sendByStack(p *Port, stack *hostlink.Claim, f *Frame) error {
	data := f.bytes()
	err := stack.Send(data, f.buffer.class())
	switch {
	case err == nil:
		w.countSent(p, 1, len(data))
	case len(data) < ethernetHeader:
		w.dropUnsent(p, data, drop.Runt)
	case errors.Is(err, unix.ENOBUFS), errors.Is(err, unix.EAGAIN):
		w.dropUnsent(p, data, drop.TxOverflow)
	case errors.Is(err, unix.EMSGSIZE):
		w.dropUnsent(p, data, drop.TooBig)
	default:
		w.dropUnsent(p, data, drop.TxError)
	}
	w.release(f.buffer)
	return err
}

// abandon counts the frames left in a queue that no worker has any longer.
func (q *stackQueue) abandon(w *Worker) {
	frame := make([]byte, MaxFrame)
	for n := q.from.Read(frame); n > 0; n = q.from.Read(frame) {
		w.countUnreceived(q.port, n, drop.PortDown)
	}
	q.from.Release()
}

// stackInputs are the stackQueues of one worker.
type stackInputs struct {
	queues []*stackQueue
	fds    []unix.PollFd
}

func (s *stackInputs) poll() {
	if len(s.fds) == 0 {
		return
	}
	if n, _ := unix.Poll(s.fds, 0); n > 0 { // after an error, the next round asks again
		for i, q := range s.queues {
			q.readable = s.fds[i].Revents != 0
		}
	}
}

// addOverflow needs the engine's mu. The kernel does not say which port's frames they were.
func (e *Engine) addOverflow(drops *[drop.NumReasons]uint64) {
	if f := e.funnel; f != nil {
		_ = e.host.Do(func() error { // fails once the interface has gone, and then the last count stands
			count, err := f.Overflowed()
			f.overflowed = max(f.overflowed, count)
			return err
		})
		drops[drop.RxOverflow] += f.overflowed
	}
}
