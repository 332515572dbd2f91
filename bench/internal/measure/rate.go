package measure

import (
	"context"
	"fmt"
	"time"

	"pepswitch/bench/internal/forwarder"
	"pepswitch/bench/internal/machine"
	"pepswitch/bench/internal/result"
	"pepswitch/bench/internal/traffic"
)

// settle is how long the loop runs before it is timed, so that the caches hold this forwarder's data.
const settle = 100 * time.Millisecond

// RateEntry is one forwarder on one workload.
type RateEntry struct {
	Kind    forwarder.Kind
	Traffic traffic.Spec
	Workers int    // 0 is 1
	Changes int    // rule changes a second, during the runs
	Binary  string // another build of pepswitch
	Weigh   bool   // also measure its memory, where the warm-up is too long to repeat for that
}

// Key returns the key of the entry's measurement.
func (e RateEntry) Key() result.Key {
	key := result.Key{Case: result.Case{Part: result.Rate, Spec: e.Traffic}, Subject: string(e.Kind)}
	if e.Workers > 1 {
		key.Workers = e.Workers
	}
	if e.Changes > 0 {
		key.Name = result.Grouped(e.Changes) + " rule changes/s"
	}
	if e.Binary != "" {
		key.Subject += " (" + e.Binary + ")"
	}
	return key
}

// Peers returns the forwarders that it makes sense to compare on a workload.
func Peers(spec traffic.Spec) []forwarder.Kind {
	kinds := []forwarder.Kind{forwarder.BareXDP, forwarder.Pepswitch, forwarder.BareAFXDP, forwarder.PepswitchAFXDP, forwarder.OVS}
	if spec.Workload.Labelled() {
		return kinds
	}
	return append(kinds, forwarder.OVSLearn)
}

// Rate measures packets a second in the loop rig.
func (o Options) Rate(ctx context.Context, entries []RateEntry) ([]result.Measurement, error) {
	var all stands
	defer all.close()
	var trials []trial
	var weights []result.Measurement
	for _, entry := range entries {
		t := &rateTrial{options: o, entry: entry, measurement: &result.Measurement{Key: entry.Key(), Unit: result.Mpps}}
		if entry.Traffic.Workload == traffic.Churn {
			trials = append(trials, trial{t.measurement, t.churn})
			continue
		}
		s, err := t.newStand(ctx)
		if err == nil {
			all = append(all, s)
			o.logf("%s: warming up %s", entry.Key(), whereabouts(s))
			err = s.warmUp(ctx)
		}
		if err == nil && entry.Weigh {
			var weight result.Measurement
			weight, err = s.weigh()
			weights = append(weights, weight)
		}
		if err != nil {
			return nil, fmt.Errorf("%s: %w", entry.Key(), err)
		}
		trials = append(trials, trial{t.measurement, func(ctx context.Context) (float64, error) { return t.loop(ctx, s) }})
	}
	rates, err := o.interleave(ctx, trials)
	return append(rates, weights...), err
}

// whereabouts tells a profiler where to look.
func whereabouts(s *stand) string {
	if s.kind.Bare() {
		return fmt.Sprintf("on CPU %v", s.cpus)
	}
	return fmt.Sprintf("on CPU %v, process %d", s.cpus, s.openFlow().Pid())
}

type rateTrial struct {
	options     Options
	entry       RateEntry
	measurement *result.Measurement

	// Sums over the runs.
	elapsed, idleElsewhere time.Duration
	share                  fastShare
}

func (t *rateTrial) newStand(ctx context.Context) (*stand, error) {
	e := t.entry
	return t.options.newStand(ctx, standConfig{kind: e.Kind, traffic: e.Traffic, workers: e.Workers, binary: e.Binary})
}

// churn times a fresh forwarder as it takes one frame of each flow, so it includes the first touch of
// the table's memory.
func (t *rateTrial) churn(ctx context.Context) (mpps float64, err error) {
	s, err := t.newStand(ctx)
	if err != nil {
		return 0, err
	}
	defer s.close()
	err = t.observe(ctx, s, func() error {
		return t.watchCPUs(s, func() error {
			elapsed, err := s.rig.SendEachFlow(ctx)
			mpps = float64(s.traffic.Flows) / elapsed.Seconds() / 1e6
			return err
		})
	})
	return mpps, err
}

// loop fills the loop, times it and drains it. Each run starts from an empty loop, because pepswitch
// keeps a flow in userspace for as long as any of its frames are queued there.
func (t *rateTrial) loop(ctx context.Context, s *stand) (mpps float64, err error) {
	circulate := func() error {
		if err := s.rig.Start(); err != nil {
			return err
		}
		if err := sleep(ctx, settle); err != nil {
			return err
		}
		err := t.watchCPUs(s, func() error {
			rate, err := t.options.perSecond(ctx, s.rig.Frames)
			mpps = rate / 1e6
			return err
		})
		if err != nil {
			return err
		}
		return s.rig.Stop(ctx)
	}
	err = t.observe(ctx, s, func() error {
		if t.entry.Changes > 0 {
			return t.duringChanges(ctx, s, circulate)
		}
		return circulate()
	})
	return mpps, err
}

func (t *rateTrial) observe(ctx context.Context, s *stand, work func() error) error {
	status, err := t.share.observe(ctx, s.forwarder, s.kind, t.measurement, work)
	if err != nil {
		return err
	}
	return s.checkFlows(status)
}

// watchCPUs records how busy the CPUs that are not being measured were during work.
func (t *rateTrial) watchCPUs(s *stand, work func() error) error {
	others, err := machine.AllowedCPUs(s.cpus...)
	if err != nil {
		return err
	}
	before, err := machine.IdleTimeOf(others)
	if err != nil {
		return err
	}
	start := time.Now()
	if err := work(); err != nil {
		return err
	}
	after, err := machine.IdleTimeOf(others)
	t.elapsed += time.Since(start)
	t.idleElsewhere += after - before
	t.measurement.OtherCPUs = new(max(float64(len(others))-t.idleElsewhere.Seconds()/t.elapsed.Seconds(), 0))
	return err
}
