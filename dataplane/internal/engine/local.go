package engine

import (
	"errors"
	"fmt"
	"sync"
	"sync/atomic"
	"time"

	"pepswitch/dataplane/internal/drop"
	"pepswitch/internal/hostlink"
)

// LocalPort is OpenFlow's number for the port that leads to the host's own stack.
const LocalPort = 0xfffffffe

// localQueue joins the workers to a tap. A goroutine reads the tap into a memory queue, and workers write to it.
type localQueue struct {
	memoryQueue
	tap     *hostlink.Tap
	reading sync.WaitGroup
	ended   atomic.Bool // the tap is being closed, or its interface was deleted
}

// AddLocal creates an interface, which is down, and makes the far end of its cable LocalPort.
func (e *Engine) AddLocal(name string, mac [6]byte) error {
	e.changing.Lock()
	defer e.changing.Unlock()
	if err := e.addLocal(name, mac); err != nil {
		return fmt.Errorf("local interface %q: %w", name, err)
	}
	return nil
}

func (e *Engine) addLocal(name string, mac [6]byte) error {
	if e.config.Manual {
		return errManual
	}
	p, err := e.newPort(LocalPort, name)
	if err != nil {
		return err
	}
	if err := e.openHost(); err != nil {
		return err
	}
	tap, err := e.host.NewTap(name, mac)
	if err != nil {
		return err
	}
	q := &localQueue{tap: tap}
	q.port, p.local = p, q
	p.queues, p.txQueues = e.deal([]queue{q}), 1
	p.setState(e.describeLocal(q))
	e.insert(p)
	e.report(p, PortAdded)
	receiver, watcher := p.queues[0].worker, e.monitor.watcher
	q.reading.Go(func() {
		q.read(receiver)
		watcher.Mark(tap.Index)
	})
	return nil
}

// describeLocal returns the change that makes the port agree with its interface.
func (e *Engine) describeLocal(q *localQueue) func(*portState) {
	l, err := e.host.ByIndex(q.tap.Index)
	return func(s *portState) {
		s.Queues, s.XDPMode = 1, "tap"
		if err == nil {
			s.Name, s.MAC, s.MTU, s.LinkUp = l.Name, l.MAC, min(l.MTU, MaxMTU), l.Up
		} else if errors.Is(err, hostlink.ErrNotFound) { // It works on in another namespace, out of sight.
			s.LinkUp = !q.ended.Load()
		}
	}
}

// read stops taking frames while the worker is behind. The interface then queues them, and counts those that it drops.
func (q *localQueue) read(receiver *Worker) {
	defer q.ended.Store(true)
	frame := make([]byte, MaxFrame+1) // A longer one is cut to this, and dropped as too big.
	for {
		n, err := q.tap.Read(frame)
		if err != nil {
			return
		}
		for !q.in.push(frame[:n]) && !q.ended.Load() {
			time.Sleep(time.Millisecond)
		}
		receiver.bell.ring()
	}
}

func (q *localQueue) transmit(w *Worker, frames []Frame) progress {
	for i := range frames {
		if data := frames[i].bytes(); q.tap.Send(data) {
			w.countSent(q.port, 1, len(data))
		} else {
			w.dropUnsent(q.port, data, drop.TxError)
		}
		w.release(frames[i].buffer)
	}
	return progress{}
}

// close removes the interface of a queue that no worker uses.
func (q *localQueue) close() error {
	q.ended.Store(true)
	defer q.reading.Wait()
	return q.tap.Close()
}
