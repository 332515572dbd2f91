package rig

import (
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
	"time"

	"pepswitch/bench/internal/machine"
)

// The ways in which a forwarder fails a run.
var (
	ErrWrong      = errors.New("the forwarder did not do the workload's work on every frame")
	ErrLost       = errors.New("the forwarder lost frames")
	ErrDuplicated = errors.New("the forwarder duplicated frames")
	ErrStrayed    = errors.New("frames were forwarded on a CPU that is not being measured")
)

// SendEachFlow sends one frame of every flow in turn, and returns the time from the first going in to
// the last coming out. The loop is empty afterwards.
func (r *Rig) SendEachFlow(ctx context.Context) (time.Duration, error) {
	flows, lanes := r.config.Traffic.Flows, len(r.config.CPUs)
	frames := make([][][]byte, lanes)
	for lane := range lanes {
		first, end := uint32(flows*lane/lanes), uint32(flows*(lane+1)/lanes)
		next := first
		frames[lane] = r.config.Traffic.Frames(min(inFlight, int(end-first)), func() uint32 { next++; return next - 1 })
		r.tester.SendInTurn(lane, next, end)
	}
	before, start := r.tester.Counts().Frames, machine.Monotonic()
	if err := r.inject(frames); err != nil {
		return 0, err
	}
	if err := r.drain(ctx); err != nil {
		return 0, err
	}
	counts := r.tester.Counts()
	if sent := counts.Frames - before; sent != uint64(flows) {
		return 0, fmt.Errorf("only %d of %d flows were sent, because frames moved between queues", sent, flows)
	}
	return counts.RetiredAt - start, nil
}

// Start fills the loop with frames of random flows. They circulate until Stop.
func (r *Rig) Start() error {
	order := r.config.Traffic.Order(rand.Uint64())
	var frames [][][]byte
	for range r.config.CPUs {
		frames = append(frames, r.config.Traffic.Frames(inFlight, order))
	}
	r.tester.Scatter()
	return r.inject(frames)
}

// Frames returns how many frames have passed the tester's check.
func (r *Rig) Frames() uint64 { return r.tester.Counts().Frames }

// Stop empties the loop. It fails unless every frame is still there, and was handled correctly every time.
func (r *Rig) Stop(ctx context.Context) error {
	r.tester.Retire()
	return r.drain(ctx)
}

// inject sends each lane's frames from that lane's CPU.
func (r *Rig) inject(frames [][][]byte) error {
	for lane, cpu := range r.config.CPUs {
		err := machine.OnCPU(cpu, func() error {
			sent, err := r.sender.Send(frames[lane])
			r.injected += uint64(sent)
			if err == nil && sent < len(frames[lane]) {
				return fmt.Errorf("%w: its port took only %d of %d", ErrLost, sent, len(frames[lane]))
			}
			return err
		})
		if err != nil {
			return err
		}
	}
	return nil
}

func (r *Rig) drain(ctx context.Context) error {
	missing, err := r.await(ctx, r.patience)
	if err != nil {
		return err
	}
	if missing > 0 {
		return fmt.Errorf("%w: %d never came back", ErrLost, missing)
	}
	strayed := r.tester.Counts().RetiredOn
	for _, cpu := range r.config.CPUs {
		strayed &^= 1 << (cpu % 64)
	}
	if strayed != 0 {
		return fmt.Errorf("%w (CPU mask %#x)", ErrStrayed, strayed)
	}
	return nil
}
