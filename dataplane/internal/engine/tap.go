package engine

import (
	"pepswitch/dataplane/internal/drop"
	"pepswitch/dataplane/internal/tap"
)

// SetTaps gives each worker a Tap from next, which may be nil, and returns when all use theirs.
func (e *Engine) SetTaps(next func() *tap.Tap) {
	for _, w := range e.workers {
		t := next()
		w.call(func(w *Worker) { w.tap = t })
	}
}

// Count counts one dropped packet, which came in at a port. The frame still has to be freed.
func (w *Worker) Count(reason drop.Reason, port uint32, frame []byte) {
	w.drops[reason].Add(1)
	w.tap.Offer(tap.Dropped, port, reason, frame)
}

func (w *Worker) offer(event tap.Event, p *Port, reason drop.Reason, frames []Frame) {
	if w.tap == nil {
		return
	}
	for i := range frames {
		w.tap.Offer(event, p.number, reason, frames[i].bytes())
	}
}

// dropUnsent accounts for a frame that was meant for p and cannot leave. It still has to be freed.
func (w *Worker) dropUnsent(p *Port, frame []byte, reason drop.Reason) {
	w.countUnsent(p, 1, reason)
	w.tap.Offer(tap.Dropped, p.number, reason, frame)
}
