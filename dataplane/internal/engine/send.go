package engine

import (
	"slices"
	"sync/atomic"

	"pepswitch/dataplane/internal/drop"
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
	// awaited is the value of progress.taken that held tickets wait for.
	awaited uint64

	counters laneCounters
	_        cacheLinePad
}

type laneCounters struct {
	rxPackets, rxBytes, rxDropped atomic.Uint64
	txPackets, txBytes, txDropped atomic.Uint64
}

// progress says how far a transmit queue has got.
type progress struct {
	// queued counts all that was ever put on the queue, and taken the part of
	// it that the device has been given.
	queued, taken uint64
	// lent is set while the kernel has buffers to give back.
	lent bool
}

func (p progress) backlog() bool { return p.taken < p.queued }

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
			w.discard(l.frames, reason)
		} else {
			l.progress = l.queue.transmit(w, l.frames)
			if !l.unfinished && (l.progress.backlog() || l.progress.lent) {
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
		l.unfinished = l.progress.backlog() || l.progress.lent
		return !l.unfinished
	})
	if w.ticketsHeld {
		w.advanceTickets()
	}
}

func (w *Worker) hasBacklog() bool {
	return slices.ContainsFunc(w.unfinished, func(l *lane) bool { return l.progress.backlog() })
}

// tickets holds an input's ticket back while frames that came before it are
// still in a transmit ring: the fast path would overtake them. There are two
// stages so that a ring that never empties cannot hold a ticket for ever.
type tickets struct {
	// latest has not been given a goal yet; awaiting is released when every
	// lane has reached its awaited position.
	latest, awaiting       uint64
	hasLatest, hasAwaiting bool
}

func (w *Worker) reportProcessed(in *input, ticket uint64) {
	if !w.ticketsHeld && !w.hasBacklog() {
		in.fast.Processed(in.number, ticket)
		return
	}
	in.tickets.latest, in.tickets.hasLatest = ticket, true
	w.ticketsHeld = true
}

func (w *Worker) advanceTickets() {
	for _, l := range w.unfinished {
		if l.progress.taken < l.awaited {
			return
		}
	}
	for _, l := range w.unfinished {
		l.awaited = l.progress.queued
	}
	w.ticketsHeld = false
	for i := range w.inputs {
		in := &w.inputs[i]
		if in.tickets.hasAwaiting {
			in.fast.Processed(in.number, in.tickets.awaiting)
		}
		in.tickets = tickets{awaiting: in.tickets.latest, hasAwaiting: in.tickets.hasLatest}
		w.ticketsHeld = w.ticketsHeld || in.tickets.hasAwaiting
	}
}
