package engine

import (
	"slices"
	"sync/atomic"

	"pepswitch/dataplane/internal/drop"
	"pepswitch/dataplane/internal/tap"
)

// maxStaged bounds the buffers that a flood's copies hold before they leave.
const maxStaged = BatchSize

// A lane is one worker's share of a port.
type lane struct {
	port   *Port
	queue  queue // where it transmits; nil while the port has no interface
	frames []Frame

	// unfinished says that the lane is in its worker's list of that name.
	unfinished bool
	progress   progress

	counters laneCounters
	_        cacheLinePad
}

type laneCounters struct {
	rxPackets, rxBytes, rxDropped atomic.Uint64
	txPackets, txBytes, txDropped atomic.Uint64
}

// progress says how far a transmit queue has got.
type progress struct {
	// backlog is set while the queue has frames that the device has not been given.
	backlog bool
	// lent is set while the kernel has buffers to give back.
	lent bool
}

// Send takes ownership of f and transmits it on p, at the latest when Process
// returns. A frame that cannot leave is counted under its reason.
func (w *Worker) Send(p *Port, f Frame) { w.SendPart(p, &f, f.Start, f.End) }

// SendPart is Send with other bounds. Changing them in a Frame just before it is copied stalls the CPU.
func (w *Worker) SendPart(p *Port, f *Frame, start, end int) {
	l := &p.lanes[w.index]
	n := len(l.frames)
	if n == 0 {
		w.staged = append(w.staged, l)
	}
	l.frames = l.frames[:n+1] // its capacity is maxStaged
	l.frames[n].set(f.Buf, start, end, f.buffer)
	w.stagedFrames++
	if w.stagedFrames == maxStaged {
		w.flush()
	}
}

// flush transmits the staged frames.
func (w *Worker) flush() {
	for _, l := range w.staged {
		reason := l.port.loadState().refusesOutput()
		if l.queue == nil {
			reason = drop.PortDown
		}
		if reason != drop.None {
			l.counters.txDropped.Add(uint64(len(l.frames)))
			w.discard(l.port, l.frames, reason)
		} else {
			w.offer(tap.Sent, l.port, drop.None, l.frames)
			l.progress = l.queue.transmit(w, l.frames)
			if !l.unfinished && (l.progress.backlog || l.progress.lent) {
				l.unfinished = true
				w.unfinished = append(w.unfinished, l)
			}
		}
		l.frames = l.frames[:0]
	}
	w.staged, w.stagedFrames = w.staged[:0], 0
}

// countSent accounts for frames that p's device took.
func (w *Worker) countSent(p *Port, packets, bytes int) {
	counters := &p.lanes[w.index].counters
	counters.txPackets.Add(uint64(packets))
	counters.txBytes.Add(uint64(bytes))
}

// countUnsent accounts for frames that were meant for p and did not leave.
func (w *Worker) countUnsent(p *Port, packets int, reason drop.Reason) {
	if packets > 0 {
		p.lanes[w.index].counters.txDropped.Add(uint64(packets))
		w.drops[reason].Add(uint64(packets))
	}
}

// retryUnfinished pushes along the queues that a slow device left frames in:
// nothing else would, if no more traffic came.
func (w *Worker) retryUnfinished() {
	w.unfinished = slices.DeleteFunc(w.unfinished, func(l *lane) bool {
		l.progress = l.queue.transmit(w, nil)
		l.unfinished = l.progress.backlog || l.progress.lent
		return !l.unfinished
	})
}

func (w *Worker) hasBacklog() bool {
	return slices.ContainsFunc(w.unfinished, func(l *lane) bool { return l.progress.backlog })
}
