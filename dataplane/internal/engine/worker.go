package engine

import (
	"runtime"
	"sync/atomic"

	"golang.org/x/sys/unix"

	"pepswitch/dataplane/internal/drop"
	"pepswitch/dataplane/internal/tap"
)

// A queue is one receive and transmit queue of a port: an AF_XDP socket, or
// its twin for tc or in memory. One worker receives from it; any may transmit on it.
type queue interface {
	// receive moves waiting frames to batch, which has room for BatchSize, and returns their number.
	receive(w *Worker, batch []Frame) int
	// replenish gives the queue buffers to receive into, and reports whether
	// it has enough to be left alone.
	replenish(w *Worker) bool
	// wakeOn returns a descriptor that is readable while frames wait, or -1
	// if the queue rings the worker's bell instead.
	wakeOn() int
	// waiting reports whether receive would find something.
	waiting() bool

	// transmit takes ownership of frames, of which there may be none, and
	// pushes the queue along.
	transmit(w *Worker, frames []Frame) progress

	countBuffers(*BufferCounts)
}

// An input is a queue that a worker receives from.
type input struct {
	port  *Port
	queue queue
}

// A Worker serves some of the receive queues. Its methods are for its Handler,
// during Process or a function given to Submit.
type Worker struct {
	_       cacheLinePad
	engine  *Engine
	index   int
	handler Handler
	stopped bool
	// takesTurns is set while the worker shares its thread with the control goroutines.
	takesTurns bool

	ports    []*Port
	byNumber []*Port
	inputs   []input
	pollFDs  []unix.PollFd // the bell, then the inputs
	stack    stackInputs
	caches   []cache // by arena

	batch   [BatchSize]Frame
	scratch [MaxFrame + 1]byte // for a frame whose length is not known yet
	// staged lists the lanes that hold frames, and stagedFrames counts those.
	staged       []*lane
	stagedFrames int
	// unfinished lists the lanes whose queues still have some of their frames.
	unfinished []*lane
	// starved is set while some input lacks buffers.
	starved bool

	drops [drop.NumReasons]atomic.Uint64
	tap   *tap.Tap // nil unless a capture runs

	_       cacheLinePad
	bell    bell
	mailbox mailbox
	_       cacheLinePad
}

func newWorker(e *Engine, index int) (*Worker, error) {
	w := &Worker{engine: e, index: index, staged: make([]*lane, 0, MaxPorts), unfinished: make([]*lane, 0, MaxPorts)}
	if err := w.bell.open(); err != nil {
		return nil, err
	}
	w.adopt(e.planFor(w))
	w.handler = e.config.NewHandler(w)
	return w, nil
}

// Index numbers the workers from 0.
func (w *Worker) Index() int { return w.index }

// Port returns the port with this number, or nil.
func (w *Worker) Port(number uint32) *Port {
	if uint(number) < uint(len(w.byNumber)) {
		return w.byNumber[number]
	}
	if last := len(w.ports) - 1; last >= 0 && w.ports[last].number == number { // LocalPort
		return w.ports[last]
	}
	return nil
}

// Ports returns all ports by rising number. The caller must not change it.
func (w *Worker) Ports() []*Port { return w.ports }

// run is the worker's goroutine. It reports on started whether it got its CPU,
// and serves its mailbox either way, so that Close can stop it.
func (w *Worker) run(started chan<- error) {
	var err error
	if cpus := w.engine.config.CPUs; len(cpus) > 0 {
		err = pinThread(cpus[w.index])
	}
	started <- err
	defer w.bell.parking.close()
	w.takesTurns = w.engine.config.singleThreaded()
	var idle idler
	for {
		busy := w.round()
		switch {
		case w.stopped:
			return
		case w.takesTurns && busy:
			runtime.Gosched()
		case w.takesTurns:
			w.sleep()
		case busy:
			idle.foundWork()
		case !w.engine.config.BusyPoll && !idle.keepSpinning():
			w.sleep()
		}
	}
}

// round serves the mailbox and one batch of each input, and reports whether
// there was anything to do.
func (w *Worker) round() bool {
	busy := w.readMail()
	if len(w.unfinished) > 0 {
		w.retryUnfinished()
	}
	w.starved = false
	w.stack.poll()
	for i := range w.inputs {
		in := &w.inputs[i]
		if w.serve(in) > 0 {
			busy = true
		}
		if !in.queue.replenish(w) {
			w.starved = true
		}
	}
	return busy
}

func (w *Worker) drain(port uint32) (emptied bool) {
	const moreThanAQueueHolds = 4096
	w.stack.poll()
	for i := range w.inputs {
		in := &w.inputs[i]
		for frames := 0; in.port.number == port && in.queue.waiting(); in.queue.replenish(w) {
			if frames += max(w.serve(in), 1); frames > moreThanAQueueHolds {
				return false
			}
		}
	}
	return true
}

func (w *Worker) serve(in *input) int {
	frames := in.queue.receive(w, w.batch[:])
	if frames > 0 {
		w.process(in.port, w.batch[:frames])
	}
	return frames
}

func (w *Worker) process(in *Port, frames []Frame) {
	counters, bytes := &in.lanes[w.index].counters, 0
	for i := range frames {
		bytes += frames[i].End - frames[i].Start
	}
	counters.rxPackets.Add(uint64(len(frames)))
	counters.rxBytes.Add(uint64(bytes))
	w.offer(tap.Received, in, drop.None, frames)
	if reason := in.loadState().refusesInput(); reason != drop.None {
		counters.rxDropped.Add(uint64(len(frames)))
		w.discard(in, frames, reason)
		return
	}
	w.handler.Process(in, frames)
	w.flush()
}

// countUnreceived accounts for a frame that arrived but could not be taken in.
func (w *Worker) countUnreceived(p *Port, bytes int, reason drop.Reason) {
	counters := &p.lanes[w.index].counters
	counters.rxPackets.Add(1)
	counters.rxBytes.Add(uint64(bytes))
	counters.rxDropped.Add(1)
	w.drops[reason].Add(1)
}

func (w *Worker) discard(p *Port, frames []Frame, reason drop.Reason) {
	w.offer(tap.Dropped, p, reason, frames)
	for i := range frames {
		w.release(frames[i].buffer)
	}
	w.drops[reason].Add(uint64(len(frames)))
}
