// Package rig is the closed loop in which forwarders are measured.
//
//	tester namespace                    switch namespace
//	   g0 ---------------------------------- in
//	   ^  XDP program on k0: check, count,     forwarder
//	   |  rewrite to the next flow, redirect
//	   k0 ---------------------------------- out
//
// A veth does its receive work on the CPU that sent into it. So frames that are injected from the
// forwarder's CPU stay there, and the rate is that of one core, with the rig's own work included.
package rig

import (
	"context"
	"errors"
	"fmt"
	"net"
	"slices"
	"time"

	"pepswitch/bench/internal/machine"
	"pepswitch/bench/internal/sender"
	"pepswitch/bench/internal/tester"
	"pepswitch/bench/internal/traffic"
	"pepswitch/internal/netlab"
)

// The forwarder's interfaces.
const (
	In  = "in"
	Out = "out"
)

const (
	generatorName, sinkName = "g0", "k0"

	// inFlight frames circulate on each CPU. A veth's ring holds 256, so none need be lost.
	inFlight = 192
	mtu      = 1508
)

// Config describes a Rig.
type Config struct {
	Traffic   traffic.Spec
	Unchanged bool  // the forwarder is a bare one, which leaves frames as they are
	CPUs      []int // from Place
	Probes    int   // how many frames Probe may send in all; 0 for a rig that runs the loop
}

// Rig is the loop without its forwarder.
type Rig struct {
	// Switch is the namespace that holds In and Out.
	Switch *netlab.Namespace

	config   Config
	outside  *netlab.Namespace
	tester   *tester.Tester
	sender   *sender.Sender
	injected uint64
	patience time.Duration // how long nothing must arrive before frames count as lost
}

// Place chooses a CPU for each of a forwarder's workers, in the order of the queues that they serve:
// XDP sends into the queue of a veth whose number is the CPU's modulo the number of queues.
// It takes the last CPUs, because the first gets most interrupts.
func Place(workers int) ([]int, error) {
	allowed, err := machine.AllowedCPUs()
	if err != nil {
		return nil, err
	}
	if limit := min(len(allowed), tester.MaxLanes); workers < 1 || workers > limit {
		return nil, fmt.Errorf("this machine can measure 1 to %d workers, not %d", limit, workers)
	}
	cpus := slices.Repeat([]int{-1}, workers)
	for _, cpu := range allowed {
		cpus[cpu%workers] = cpu
	}
	if slices.Contains(cpus, -1) {
		return nil, fmt.Errorf("%d workers need as many CPUs in a row, but this process may use only %v", workers, allowed)
	}
	return cpus, nil
}

// New builds a Rig in namespaces of its own.
func New(config Config) (*Rig, error) {
	r := &Rig{config: config, patience: 10 * time.Second}
	if err := r.build(); err != nil {
		r.Close()
		return nil, err
	}
	return r, nil
}

func (r *Rig) build() (err error) {
	if r.Switch, err = netlab.NewNamespace(); err != nil {
		return err
	}
	if r.outside, err = netlab.NewNamespace(); err != nil {
		return err
	}
	for outside, inside := range map[string]string{generatorName: In, sinkName: Out} {
		err := netlab.AddVeth(netlab.End{Namespace: r.outside, Name: outside, GRO: true},
			netlab.End{Namespace: r.Switch, Name: inside}, netlab.VethOptions{MTU: mtu, Queues: len(r.config.CPUs)})
		if err != nil {
			return err
		}
	}
	r.tester, err = tester.Load(tester.Config{
		Traffic: r.config.Traffic, Unchanged: r.config.Unchanged, Lanes: len(r.config.CPUs), Delays: r.config.Probes,
	})
	if err != nil {
		return err
	}
	return r.outside.Do(func() error {
		generator, generatorErr := net.InterfaceByName(generatorName)
		sink, sinkErr := net.InterfaceByName(sinkName)
		if err := errors.Join(generatorErr, sinkErr); err != nil {
			return err
		}
		if r.sender, err = sender.Open(generator); err != nil {
			return err
		}
		return r.tester.Attach(sink.Index, generator.Index)
	})
}

// Close removes the Rig.
func (r *Rig) Close() {
	if r.sender != nil {
		r.sender.Close()
	}
	if r.tester != nil {
		r.tester.Close()
	}
	closeNamespaces(r.outside, r.Switch)
}

// await waits until every frame that went in has been retired, Frames has reached enough, or nothing more arrives.
// It returns how many are missing.
func (r *Rig) await(ctx context.Context, patience time.Duration, enough uint64) (uint64, error) {
	var seen uint64
	for progress := time.Now(); ; time.Sleep(time.Millisecond) {
		counts := r.tester.Counts()
		switch {
		case counts.Wrong > 0:
			return 0, fmt.Errorf("%w; the first was %s", ErrWrong, r.tester.FirstWrong())
		case counts.Retired > r.injected:
			return 0, fmt.Errorf("%w: %d went in and %d came out", ErrDuplicated, r.injected, counts.Retired)
		case counts.Retired == r.injected || counts.Frames >= enough:
			return 0, nil
		case ctx.Err() != nil:
			return 0, context.Cause(ctx)
		case counts.Frames != seen:
			seen, progress = counts.Frames, time.Now()
		case time.Since(progress) > patience:
			return r.injected - counts.Retired, nil
		}
	}
}
