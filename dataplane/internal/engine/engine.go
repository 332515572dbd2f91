// Package engine moves frames between ports. It owns the ports, the buffers
// and the workers, and knows no rule and no header: a Handler decides.
//
// A worker takes a batch from one receive queue, gives it to its Handler,
// transmits what the Handler sent, and goes on to its next queue. The control
// path never touches a worker's state; it posts a function to the worker's
// mailbox, which the worker runs between batches.
package engine

import (
	"errors"
	"fmt"
	"log/slog"
	"runtime"
	"slices"
	"sync"
	"sync/atomic"

	"pepswitch/dataplane/internal/drop"
	"pepswitch/dataplane/internal/tchook"
	"pepswitch/internal/hostlink"
)

// Limits of the engine.
const (
	// BatchSize is the most frames that one call of Process gets.
	BatchSize = 256
	// MaxPorts is the most ports that an engine has at one time.
	MaxPorts = 256
	// MaxPortNumber is the highest port number, as in Open vSwitch.
	MaxPortNumber = 0xfeff
	// MaxMTU is the largest MTU of a port.
	MaxMTU = 16000
	// MaxFrame is the longest frame that the engine takes in.
	MaxFrame = jumboSize - headroom
)

// ErrClosed is returned by an engine that has been closed.
var ErrClosed = errors.New("the switch is closed")

// A Handler decides what becomes of frames. Each worker has its own.
type Handler interface {
	// Process owns the frames: each must go to Send or Free before it returns.
	// Frames from a port that is configured Down or NoReceive never reach it.
	Process(in *Port, frames []Frame)
}

// Config describes an engine.
type Config struct {
	// CPUs gets one pinned worker each. Empty means one worker, unpinned.
	CPUs []int
	// BusyPoll keeps the workers from ever sleeping.
	BusyPoll bool
	// Manual starts no goroutine: the caller calls Step. Memory ports only.
	Manual bool
	// ZeroCopy lets sockets use that mode, where the driver has it.
	ZeroCopy bool
	Logger   *slog.Logger
	// NewHandler is called by New, once for each worker.
	NewHandler func(*Worker) Handler
	// FastPath may be nil, and then FastPathOff says why, for the log.
	FastPath    FastPath
	FastPathOff string
	// TCPrograms loads the fast path's programs for the tc hook. Without it, every port is on XDP.
	TCPrograms func() (tchook.Programs, error)
	// Hook is for ports that name none.
	Hook Hook
	// PortChanged is called for one change at a time, after the workers have
	// seen it. It may read the engine's state, but not add, remove or
	// configure a port.
	PortChanged func(PortInfo, PortChange)
}

// Engine is a set of ports and the workers that serve them.
type Engine struct {
	config  Config
	log     *slog.Logger
	workers []*Worker
	running sync.WaitGroup
	closed  atomic.Bool

	// stepping stands in for the worker's goroutine in Manual mode.
	stepping sync.Mutex

	// changing is held through a whole change of ports, which may take seconds.
	changing sync.Mutex
	arenas   []*arena
	refunds  []refund
	// host and monitor are nil until the first interface is added.
	host    *hostlink.Host
	monitor *monitor
	gates   gates
	// hasMultiBuffer says that the kernel's sockets can take a frame in several chunks.
	hasMultiBuffer bool
	// Tests stand in for drivers with these. zeroCopyLayout gives copying sockets the buffers and rings of zero-copy.
	judge          func(hostlink.Link) hostlink.Verdict
	zeroCopyLayout bool

	// mu guards what Ports and Drops read. Writers hold changing too.
	mu    sync.Mutex
	ports []*Port // by rising number
	// funnel is nil until a port needs it.
	funnel *funnel
	// retired holds the drops of ports that no longer exist.
	retired [drop.NumReasons]uint64
}

// New starts an engine with no ports.
func New(config Config) (*Engine, error) {
	if err := errors.Join(checkCPUs(config.CPUs), config.Hook.Check()); err != nil {
		return nil, err
	}
	e := &Engine{config: config, log: config.Logger, judge: hostlink.Judge}
	if e.log == nil {
		e.log = slog.New(slog.DiscardHandler)
	}
	if err := e.start(); err != nil {
		return nil, errors.Join(err, e.Close())
	}
	return e, nil
}

func (e *Engine) start() error {
	count := max(1, len(e.config.CPUs))
	if e.config.Manual {
		count = 1
	}
	if err := e.addPrivateArenas(count); err != nil {
		return err
	}
	for index := range count {
		w, err := newWorker(e, index)
		if err != nil {
			return err
		}
		e.workers = append(e.workers, w)
	}
	if e.config.Manual {
		return nil
	}
	// A busy worker keeps its P. With one to spare, the control goroutines
	// get their turn from the kernel even on a single CPU.
	if runtime.GOMAXPROCS(0) <= count && !e.config.singleThreaded() {
		runtime.GOMAXPROCS(count + 1)
	}
	started := make(chan error)
	var err error
	for _, w := range e.workers {
		e.running.Go(func() { w.run(started) })
		err = errors.Join(err, <-started)
	}
	return err
}

// Close removes every port, without calling PortChanged, and stops the workers.
func (e *Engine) Close() error {
	e.changing.Lock()
	already := e.closed.Swap(true)
	e.changing.Unlock()
	if already {
		return nil
	}
	if e.monitor != nil {
		e.monitor.stop()
		defer e.host.Close()
	}
	e.changing.Lock()
	defer e.changing.Unlock()
	err := errors.Join(e.removePorts(slices.Clone(e.ports)), e.closeFunnel())
	for _, w := range e.workers {
		w.stop()
	}
	e.running.Wait()
	e.stepping.Lock()
	defer e.stepping.Unlock()
	for _, w := range e.workers {
		err = errors.Join(err, w.bell.close())
	}
	for _, a := range e.arenas {
		err = errors.Join(err, a.unmap())
	}
	return err
}

// Step processes all that is waiting, on the caller's goroutine. It does
// nothing unless the engine is Manual.
func (e *Engine) Step() {
	if !e.config.Manual {
		return
	}
	e.stepping.Lock()
	defer e.stepping.Unlock()
	for busy := true; busy; {
		busy = !e.closed.Load() && e.workers[0].round()
	}
}

// Submit copies frame to a buffer and calls run with it on the first worker,
// in the order of submission. It blocks while that worker's mailbox is full.
func (e *Engine) Submit(frame []byte, run func(Handler, Frame)) error {
	if len(frame) > MaxFrame {
		return fmt.Errorf("a frame of %d bytes is over the limit of %d", len(frame), MaxFrame)
	}
	frame = slices.Clone(frame)
	return e.workers[0].post(func(w *Worker) {
		var f Frame
		if !w.copyIn(&f, frame) {
			w.Count(drop.NoBuffer, 0, frame)
			return
		}
		run(w.handler, f)
	})
}

// Quiesce returns when each batch begun before the call, and each earlier
// Submit, has been processed and transmitted.
func (e *Engine) Quiesce() {
	for _, w := range e.workers {
		if !w.mailbox.empty() || !w.bell.armed.Load() {
			w.call(func(*Worker) {})
		}
	}
}

// Drain processes and transmits the frames that wait on a port. It reports false if more come than the workers can take.
func (e *Engine) Drain(port uint32) bool {
	emptied := true
	for _, w := range e.workers {
		w.call(func(w *Worker) { emptied = w.drain(port) && emptied })
	}
	return emptied
}

// Drops returns how many packets were lost for each reason, in the kernel too.
func (e *Engine) Drops() [drop.NumReasons]uint64 {
	e.mu.Lock()
	defer e.mu.Unlock()
	drops := e.retired
	e.addOverflow(&drops)
	for _, p := range e.ports {
		p.kernelCounts().addDrops(&drops)
	}
	for _, w := range e.workers {
		for reason := range drops {
			drops[reason] += w.drops[reason].Load()
		}
	}
	return drops
}
