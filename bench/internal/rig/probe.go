package rig

import (
	"context"
	"errors"
	"fmt"
	"math"
	"time"

	"pepswitch/bench/internal/machine"
	"pepswitch/bench/internal/sender"
	"pepswitch/bench/internal/traffic"
)

// probePatience is the delay beyond which a probe counts as lost.
const probePatience = 2 * time.Second

// Probes is the outcome of Probe.
type Probes struct {
	Delays []time.Duration
	Lost   uint64
	Rate   float64 // frames offered each second
}

// Probe opens the loop: it sends time-stamped frames at a steady rate from a CPU that is not the
// forwarder's, and returns how long each took to reach the tester.
func (r *Rig) Probe(ctx context.Context, rate float64, duration time.Duration, nextFlow func() uint32) (Probes, error) {
	spec, first := r.config.Traffic, r.injected
	if float64(first)+rate*duration.Seconds() >= float64(r.config.Probes) {
		return Probes{}, fmt.Errorf("the rig has room for %d probes only", r.config.Probes)
	}
	spare, err := machine.AllowedCPUs(r.config.CPUs...)
	if err != nil {
		return Probes{}, err
	}
	if len(spare) == 0 {
		return Probes{}, errors.New("measuring latency needs two CPUs: one for the forwarder and one to send")
	}
	// One frame at a time, so that none waits in the sender with its stamp on.
	stream := sender.Stream{Rate: rate, Duration: duration, Frames: spec.Frames(1, func() uint32 { return 0 }),
		Prepare: func(frame []byte) {
			spec.SetFlow(frame, nextFlow())
			traffic.Stamp(frame, uint32(machine.Monotonic()))
		}}
	var offer sender.Offer
	err = machine.OnCPU(spare[len(spare)-1], func() (err error) {
		offer, err = r.sender.Play(ctx, stream)
		return err
	})
	if err != nil {
		return Probes{}, err
	}
	r.injected += offer.Sent
	missing, err := r.await(ctx, probePatience, math.MaxUint64)
	if err != nil {
		return Probes{}, err
	}
	r.injected -= missing
	return Probes{Delays: r.tester.Delays(first, r.injected), Lost: missing + offer.Refused, Rate: offer.Rate()}, context.Cause(ctx)
}
