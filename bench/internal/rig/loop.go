package rig

import (
	"context"
	"errors"
	"fmt"
	"math"
	"math/rand/v2"
	"slices"
	"time"

	"pepswitch/bench/internal/machine"
	"pepswitch/bench/internal/traffic"
)

// The ways in which a forwarder fails a run.
var (
	ErrWrong      = errors.New("the forwarder did not do the workload's work on every frame")
	ErrLost       = errors.New("the forwarder lost frames")
	ErrDuplicated = errors.New("the forwarder duplicated frames")
	ErrStrayed    = errors.New("frames were forwarded on a CPU that is not being measured")
)

// SendEachFlow starts every flow in turn, and returns the time from the first frame going in to
// the last coming out. The loop is empty afterwards.
func (r *Rig) SendEachFlow(ctx context.Context) (time.Duration, error) {
	flows := r.config.Traffic.Flows
	frames := r.deal(uint64(flows), r.tester.SendInTurn)
	before, start := r.tester.Counts().Frames, machine.Monotonic()
	if err := r.inject(frames); err != nil {
		return 0, err
	}
	if err := r.drain(ctx); err != nil {
		return 0, err
	}
	counts := r.tester.Counts()
	injected := len(slices.Concat(frames...))
	if sent, want := counts.Frames-before, injected+(flows-injected)*r.config.Traffic.FramesPerFlow(); sent != uint64(want) {
		return 0, fmt.Errorf("only %d of %d frames were sent, because some moved between queues", sent, want)
	}
	return counts.RetiredAt - start, nil
}

// deal shares the flows among the lanes. It returns each lane's first frames, and tells the tester of the rest.
func (r *Rig) deal(flows uint64, rest func(lane int, first, end uint32)) [][][]byte {
	lanes := uint64(len(r.config.CPUs))
	frames := make([][][]byte, lanes)
	for lane := range lanes {
		next, end := uint32(flows*lane/lanes), uint32(flows*(lane+1)/lanes)
		frames[lane] = r.config.Traffic.Frames(int(min(inFlight, end-next)), func() uint32 { next++; return next - 1 })
		rest(int(lane), next, end)
	}
	return frames
}

// Start fills the loop, and its frames circulate until Stop. They belong to each flow in turn, and then without
// a pause to random flows. In Turnover they never stop being new ones.
func (r *Rig) Start() error {
	spec := r.config.Traffic
	flows := uint64(spec.Flows)
	if spec.Workload == traffic.Turnover {
		flows = traffic.Distinct
	}
	frames, order := r.deal(flows, r.tester.Circulate), spec.Order(rand.Uint64())
	for lane, first := range frames {
		frames[lane] = append(first, spec.Frames(inFlight-len(first), order)...)
	}
	return r.inject(frames)
}

// AwaitFrames returns once Frames has reached count, and fails if the loop dies before that.
func (r *Rig) AwaitFrames(ctx context.Context, count uint64) error {
	missing, err := r.await(ctx, r.patience, count)
	if err == nil && r.Frames() < count {
		return fmt.Errorf("%w: %d never came back", ErrLost, missing)
	}
	return err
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
	missing, err := r.await(ctx, r.patience, math.MaxUint64)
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
