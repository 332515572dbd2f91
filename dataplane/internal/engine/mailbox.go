package engine

import (
	"sync"
	"sync/atomic"
	"time"
)

const mailboxSize = 256

// A mailbox carries functions from the control path to one worker, which
// takes them without a lock.
type mailbox struct {
	posting sync.Mutex
	shut    bool
	jobs    [mailboxSize]func(*Worker)
	posted  atomic.Uint32 // written by posters
	done    atomic.Uint32 // written by the worker
}

func (m *mailbox) empty() bool { return m.posted.Load() == m.done.Load() }

// post queues job for the worker, waiting for room if need be.
func (w *Worker) post(job func(*Worker)) error {
	w.mailbox.posting.Lock()
	defer w.mailbox.posting.Unlock()
	return w.postLocked(job)
}

func (w *Worker) postLocked(job func(*Worker)) error {
	m := &w.mailbox
	if m.shut {
		return ErrClosed
	}
	for m.posted.Load()-m.done.Load() == mailboxSize {
		if !w.readMailIfManual() {
			time.Sleep(50 * time.Microsecond)
		}
	}
	m.jobs[m.posted.Load()%mailboxSize] = job
	m.posted.Add(1)
	w.bell.ring()
	return nil
}

// call runs job on the worker, after all earlier frames have been transmitted,
// and waits for it. On a closed engine it only waits for the worker's last jobs.
func (w *Worker) call(job func(*Worker)) {
	done := make(chan struct{})
	err := w.post(func(w *Worker) {
		w.flush()
		job(w)
		close(done)
	})
	if err == nil {
		w.readMailIfManual()
		<-done
		return
	}
	for !w.mailbox.empty() {
		time.Sleep(50 * time.Microsecond)
	}
}

// stop ends the worker once it has run what is already in its mailbox.
func (w *Worker) stop() {
	w.mailbox.posting.Lock()
	defer w.mailbox.posting.Unlock()
	_ = w.postLocked(func(w *Worker) { w.stopped = true }) // only stop shuts the mailbox
	w.mailbox.shut = true
	w.readMailIfManual()
}

func (w *Worker) readMailIfManual() bool {
	if !w.engine.config.Manual {
		return false
	}
	w.engine.stepping.Lock()
	defer w.engine.stepping.Unlock()
	w.readMail()
	return true
}

// readMail runs the jobs that are waiting and reports whether there were any.
func (w *Worker) readMail() bool {
	m := &w.mailbox
	first, end := m.done.Load(), m.posted.Load()
	if first == end {
		return false
	}
	for i := first; i != end; i++ {
		job := m.jobs[i%mailboxSize]
		m.jobs[i%mailboxSize] = nil
		job(w)
	}
	w.flush()
	m.done.Store(end)
	return true
}
