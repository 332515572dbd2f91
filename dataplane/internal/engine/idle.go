package engine

import (
	"encoding/binary"
	"fmt"
	"sync"
	"sync/atomic"
	"time"

	"golang.org/x/sys/unix"
)

const (
	// spinTime is about what it costs to sleep and be woken.
	spinTime = 50 * time.Microsecond
	// maxSkippedSpins bounds the back-off, so that spinning resumes soon after
	// traffic picks up, and costs a lightly loaded switch under 1 µs a packet.
	maxSkippedSpins = 64
	// backlogRetry is how soon a device that was too busy is tried again.
	backlogRetry = 50 * time.Microsecond
	// bufferRetry is how soon a starved input looks for free buffers again.
	bufferRetry = time.Millisecond
	// reclaimRetry is how soon it looks for buffers that the kernel was still
	// sending, which another worker may be starved of.
	reclaimRetry = 20 * time.Millisecond
)

// An idler decides whether a worker with nothing to do spins or sleeps. Spinning
// pays only if the sender runs on another CPU and its next frame comes soon,
// so each spin that finds nothing doubles the number that are skipped.
type idler struct {
	spinning       bool
	since          time.Time
	backoff, skips int
}

func (i *idler) foundWork() {
	if i.spinning {
		i.spinning, i.backoff = false, i.backoff/2
	}
}

func (i *idler) keepSpinning() bool {
	switch {
	case i.skips > 0:
		i.skips--
	case !i.spinning:
		i.spinning, i.since = true, time.Now()
	case time.Since(i.since) > spinTime:
		i.backoff = min(2*i.backoff+1, maxSkippedSpins)
		i.spinning, i.skips = false, i.backoff
	}
	return i.spinning
}

// sleep waits until there may be work.
func (w *Worker) sleep() {
	// Whoever adds work looks at the bell afterwards, so either they see it
	// armed or the checks below see their work.
	w.bell.armed.Store(true)
	defer w.bell.armed.Store(false)
	if w.hasWork() {
		return
	}
	var limit time.Duration
	switch {
	case w.hasBacklog():
		limit = backlogRetry
	case w.starved:
		limit = bufferRetry
	case len(w.unfinished) > 0:
		limit = reclaimRetry
	}
	if w.takesTurns && w.bell.parking.wait(w.pollFDs[1:], limit, w.hasWork) {
		return
	}
	var timeout *unix.Timespec
	if span := unix.NsecToTimespec(int64(limit)); limit > 0 {
		timeout = &span
	}
	// An error, in practice EINTR, only means one more round.
	if n, _ := unix.Ppoll(w.pollFDs, timeout, nil); n > 0 && w.pollFDs[0].Revents != 0 {
		w.bell.silence()
	}
}

func (w *Worker) hasWork() bool {
	w.stack.poll()
	for i := range w.inputs {
		if w.inputs[i].queue.waiting() {
			return true
		}
	}
	return !w.mailbox.empty()
}

// A bell wakes a sleeping worker.
type bell struct {
	armed atomic.Bool
	// parking, once it is open, is where the worker sleeps.
	parking parking
	// inUse keeps a late ringer from writing to a reused descriptor.
	inUse sync.RWMutex
	fd    int
}

func (b *bell) open() (err error) {
	if b.fd, err = unix.Eventfd(0, unix.EFD_CLOEXEC|unix.EFD_NONBLOCK); err != nil {
		return fmt.Errorf("create an eventfd: %w", err)
	}
	return nil
}

func (b *bell) ring() {
	if !b.armed.Load() || b.parking.interrupt() {
		return
	}
	b.inUse.RLock()
	defer b.inUse.RUnlock()
	var one [8]byte
	binary.NativeEndian.PutUint64(one[:], 1)
	_, _ = unix.Write(b.fd, one[:]) // fails only if already ringing, or closed
}

func (b *bell) silence() {
	var count [8]byte
	_, _ = unix.Read(b.fd, count[:]) // fails only if already silent
}

func (b *bell) close() error {
	b.inUse.Lock()
	defer b.inUse.Unlock()
	fd := b.fd
	b.fd = -1
	return unix.Close(fd)
}
