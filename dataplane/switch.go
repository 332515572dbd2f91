// Package dataplane is the switch: ports, workers, and the pipeline that runs
// each packet through the tables of package flowtable.
//
//	frame -> parse -> DFT hit? -- yes --> recorded actions -> port
//	                     | no
//	                     v
//	         table 0 -> table 1 -> ... -> actions -> port
//	                     | a rule said Insert-Flow
//	                     v
//	              new DFT entry
//
// A port is a network interface, served by workers and by a program in the kernel
// that walks the same tables, or a MemoryPort, which needs no privilege.
//
// The methods of a Switch may be called from any goroutine. None of them makes
// a worker wait.
package dataplane

import (
	"cmp"
	"errors"
	"fmt"
	"log/slog"
	"math"
	"math/rand/v2"
	"sync"
	"sync/atomic"
	"time"

	"pepswitch/dataplane/internal/compiled"
	"pepswitch/dataplane/internal/engine"
	"pepswitch/dataplane/internal/fastpath"
	"pepswitch/dataplane/internal/mactable"
	"pepswitch/flowtable"
	"pepswitch/internal/pinned"
)

// What the zero values of Config stand for.
const (
	DefaultMaxFlows     = 1_000_000
	DefaultIdleTimeout  = 10 * time.Second
	DefaultPacketInRate = 50_000
)

// Config describes a switch. The zero value is a usable one.
type Config struct {
	// MaxFlows is the size of the DFT. MaxFlowsPerPort, if not 0, is the most that one ingress port may have of it.
	MaxFlows, MaxFlowsPerPort int
	// IdleTimeout, in whole seconds, is for flows whose Insert-Flow gives none.
	IdleTimeout time.Duration
	// CPUs get one worker each. With none there is one worker, on any CPU.
	CPUs []int
	// BusyPoll keeps workers from sleeping when there is no traffic.
	BusyPoll bool
	// DisableFastPath sends every packet through AF_XDP.
	DisableFastPath bool
	// Hook is where the fast path runs, for ports that name no hook of their own.
	Hook Hook
	// ZeroCopy lets AF_XDP use that mode where a driver offers it. It has never been run on hardware.
	ZeroCopy bool
	// PacketInRate is the most packets a second that go to the controllers.
	PacketInRate int
	// Logger may be nil, for silence.
	Logger *slog.Logger
	// Manual makes a switch that does nothing until Step is called, and has
	// no clock but the one that Step gives it. It takes memory ports only.
	Manual bool
}

// Switch is a running switch.
type Switch struct {
	config   Config
	log      *slog.Logger
	started  time.Time
	hashSeed uint64

	// Requests and changes go to cft and dft, and packets to tables and flows, which stand behind them.
	cft       *flowtable.CFT
	dft       *flowtable.DFT
	tables    *compiled.Tables
	flows     *pinned.Table
	hosts     *mactable.Table
	fast      *fastpath.Path // nil without one, and then whySlow says why
	whySlow   string
	engine    *engine.Engine
	pipelines []*pipeline

	manualNow     atomic.Int64
	fallback      atomic.Uint32
	dropFragments atomic.Bool
	observers     observers
	packetIns     packetInDelivery
	tooBig        tooBigState
	replyLimits   replyLimits
	captures      captures

	// updating orders whole updates; the CFT's own lock does not cover the DFT and the fast path.
	updating sync.Mutex
	reclaim  reclaimState
	// crowded has a bit for each table that the log has said to have too many masks.
	crowded uint32

	// open is held for reading by whoever uses the tables' memory from outside a worker.
	open       sync.RWMutex
	closed     bool
	stop       chan struct{}
	background sync.WaitGroup
	closeOnce  sync.Once
}

const manualSeed = 0x5bd1e9955bd1e995

// ErrClosed is returned by a switch that has been closed.
var ErrClosed = engine.ErrClosed

// New starts a switch with no ports and no rules.
func New(config Config) (*Switch, error) {
	return newSwitch(config, !config.DisableFastPath && !config.Manual)
}

func newSwitch(config Config, wantFastPath bool) (*Switch, error) {
	if err := config.complete(); err != nil {
		return nil, err
	}
	s := &Switch{config: config, log: config.Logger, started: time.Now(), cft: flowtable.NewCFT(), stop: make(chan struct{})}
	s.reclaim.wanted, s.hashSeed = make(chan struct{}, 1), manualSeed
	if !config.Manual { // a replay gives the same result each time
		s.hashSeed = rand.Uint64()
	}
	s.packetIns.init(config.PacketInRate)
	s.replyLimits.init()

	err := s.openTables(wantFastPath)
	if err != nil {
		return nil, err
	}
	engineConfig := engine.Config{
		CPUs: config.CPUs, BusyPoll: config.BusyPoll, Manual: config.Manual, Logger: s.log,
		NewHandler: s.newPipeline, PortChanged: s.portChanged, FastPathOff: s.whySlow, ZeroCopy: config.ZeroCopy, Hook: config.Hook,
	}
	if s.fast != nil {
		engineConfig.FastPath, engineConfig.TCPrograms = s.fast, s.fast.TCPrograms
	}
	if s.engine, err = engine.New(engineConfig); err != nil {
		return nil, errors.Join(err, s.closeTables())
	}
	if !config.Manual {
		s.background.Go(s.keepTime)
		s.background.Go(s.deliverPacketInsUntilStopped)
	}
	return s, nil
}

func (c *Config) complete() error {
	c.MaxFlows = cmp.Or(c.MaxFlows, DefaultMaxFlows)
	c.IdleTimeout = cmp.Or(c.IdleTimeout, DefaultIdleTimeout)
	c.PacketInRate = cmp.Or(c.PacketInRate, DefaultPacketInRate)
	c.Logger = cmp.Or(c.Logger, slog.New(slog.DiscardHandler))
	if c.IdleTimeout < 0 || c.IdleTimeout%time.Second != 0 || c.IdleTimeout > math.MaxUint16*time.Second {
		return fmt.Errorf("the idle timeout must be 1 to %d whole seconds, not %v", math.MaxUint16, c.IdleTimeout)
	}
	if c.PacketInRate < 0 {
		return fmt.Errorf("the PACKET_IN rate is negative: %d", c.PacketInRate)
	}
	return nil
}

// Close detaches the switch from its interfaces and frees its tables.
func (s *Switch) Close() error {
	var err error
	s.closeOnce.Do(func() {
		close(s.stop)
		s.background.Wait()
		err = s.engine.Close()
		s.open.Lock()
		defer s.open.Unlock()
		s.closed = true
		err = errors.Join(err, s.closeTables())
	})
	return err
}

// enter keeps the tables open until leave. It returns false once they are closed.
// It never waits, so it may be nested, as it is when an Observer reads the switch.
func (s *Switch) enter() bool {
	if !s.open.TryRLock() {
		return false
	}
	if s.closed {
		s.open.RUnlock()
		return false
	}
	return true
}

func (s *Switch) leave() { s.open.RUnlock() }

// Now returns the time since the switch started, in which all Stats are given.
func (s *Switch) Now() time.Duration {
	if s.config.Manual {
		return time.Duration(s.manualNow.Load())
	}
	return time.Since(s.started)
}

// SetDropFragments says whether IP fragments are dropped as they arrive.
func (s *Switch) SetDropFragments(on bool) {
	s.dropFragments.Store(on)
	s.tellKernel(func(fast *fastpath.Path) { fast.SetDropsFragments(on) })
}

// DropsFragments returns what SetDropFragments last set.
func (s *Switch) DropsFragments() bool { return s.dropFragments.Load() }
