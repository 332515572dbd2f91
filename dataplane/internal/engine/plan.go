package engine

import (
	"slices"

	"golang.org/x/sys/unix"
)

// A plan is a worker's view of the ports, built on the control path.
type plan struct {
	ports, byNumber []*Port
	outputs         []queue // for each of ports
	inputs          []input
	pollFDs         []unix.PollFd
	stack           stackInputs
	newCaches       []cache
}

// A dealtQueue is a queue and the worker that receives from it. That never
// changes, which keeps the queue's frames in order.
type dealtQueue struct {
	queue
	worker *Worker
}

// deal gives each queue to the worker that has the fewest.
func (e *Engine) deal(queues []queue) []dealtQueue {
	load := make([]int, len(e.workers))
	for _, p := range e.ports {
		for _, q := range p.queues {
			load[q.worker.index]++
		}
	}
	dealt := make([]dealtQueue, len(queues))
	for i, q := range queues {
		least := slices.Index(load, slices.Min(load))
		load[least]++
		dealt[i] = dealtQueue{q, e.workers[least]}
	}
	return dealt
}

// publish makes every worker use the present ports and queues. Afterwards none
// touches a queue that is no longer listed.
func (e *Engine) publish() {
	for _, w := range e.workers {
		plan := e.planFor(w)
		w.call(func(w *Worker) { w.adopt(plan) })
	}
}

func (e *Engine) planFor(w *Worker) plan {
	next := plan{ports: slices.Clone(e.ports), pollFDs: []unix.PollFd{{Fd: int32(w.bell.fd), Events: unix.POLLIN}}}
	for _, p := range e.ports {
		if p.number != LocalPort {
			next.byNumber = append(next.byNumber, make([]*Port, int(p.number)-len(next.byNumber))...)
			next.byNumber = append(next.byNumber, p)
		}
		var output queue
		if len(p.queues) > 0 {
			output = p.queues[w.index%p.txQueues].queue
		}
		next.outputs = append(next.outputs, output)
		for _, q := range p.queues {
			if q.worker == w {
				next.inputs = append(next.inputs, input{port: p, queue: q.queue})
				fd := unix.PollFd{Fd: int32(q.wakeOn()), Events: unix.POLLIN}
				next.pollFDs = append(next.pollFDs, fd)
				if stack, ok := q.queue.(*stackQueue); ok {
					next.stack.queues, next.stack.fds = append(next.stack.queues, stack), append(next.stack.fds, fd)
				}
			}
		}
	}
	for _, a := range e.arenas[len(w.caches):] {
		next.newCaches = append(next.newCaches, cache{arena: a, free: make([]uint32, 0, cacheSize)})
	}
	return next
}

// adopt runs on the worker, with nothing staged.
func (w *Worker) adopt(next plan) {
	for _, p := range w.ports {
		if !slices.Contains(next.ports, p) {
			p.lanes[w.index].connect(nil)
		}
	}
	for i, p := range next.ports {
		p.lanes[w.index].connect(next.outputs[i])
	}
	w.unfinished = slices.DeleteFunc(w.unfinished, func(l *lane) bool { return !l.unfinished })
	w.bell.parking.close()
	w.ports, w.byNumber, w.inputs, w.pollFDs, w.stack = next.ports, next.byNumber, next.inputs, next.pollFDs, next.stack
	if len(next.newCaches) > 0 {
		w.caches = append(w.caches, next.newCaches...)
	}
}

func (l *lane) connect(q queue) {
	if l.queue != q {
		l.queue, l.unfinished, l.progress = q, false, progress{}
	}
}
