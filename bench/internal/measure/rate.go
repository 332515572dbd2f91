package measure

import (
	"context"
	"fmt"
	"strings"
	"time"

	"pepswitch/bench/internal/forwarder"
	"pepswitch/bench/internal/machine"
	"pepswitch/bench/internal/result"
	"pepswitch/bench/internal/traffic"
)

// settle is how long the loop runs before it is timed, so that the caches hold this forwarder's data.
const settle = 100 * time.Millisecond

// turnoverSettle lets the first flows time out, so that as many end as begin.
const turnoverSettle = 2 * traffic.TurnoverIdle

// firstTouchFrames reach every huge page of a new table's index. In a virtual machine that can take seconds.
const firstTouchFrames = 5000

// RateEntry is one forwarder on one workload.
type RateEntry struct {
	Kind    forwarder.Kind
	Traffic traffic.Spec
	Workers int       // 0 is 1
	Changes int       // rule changes a second, during the runs
	Rules   *OwnRules // instead of the workload's
	Weigh   bool      // also measure its memory, where the warm-up is too long to repeat for that
}

// OwnRules are a user's. They must do to the workload's frames what its own rules do.
type OwnRules struct{ Name, Text string }

// Key returns the key of the entry's measurement.
func (e RateEntry) Key() result.Key {
	key := result.Key{Case: result.Case{Part: result.Rate, Spec: e.Traffic}, Subject: string(e.Kind)}
	if e.Workers > 1 {
		key.Workers = e.Workers
	}
	var names []string
	if e.Rules != nil {
		names = append(names, e.Rules.Name)
	}
	if e.Changes > 0 {
		names = append(names, result.Grouped(e.Changes)+" rule changes/s")
	}
	key.Name = strings.Join(names, ", ")
	return key
}

// Peers returns the forwarders that it makes sense to compare on a workload.
func Peers(spec traffic.Spec) []forwarder.Kind {
	kinds := []forwarder.Kind{forwarder.BareXDP, forwarder.Pepswitch, forwarder.BareAFXDP, forwarder.PepswitchAFXDP, forwarder.OVS}
	if !spec.Workload.Pins() {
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
		for _, subject := range o.subjects(entry.Kind) {
			t := &rateTrial{options: o, entry: entry, subject: subject, measurement: &result.Measurement{Key: entry.Key(), Unit: result.Mpps}}
			t.measurement.Subject = subject.String()
			if entry.Traffic.Workload.StartsFlows() {
				trials = append(trials, trial{t.measurement, t.onNewStand})
				continue
			}
			s, err := t.newStand(ctx)
			if err == nil {
				all = append(all, s)
				err = t.prepare(ctx, s)
			}
			if err == nil && entry.Weigh {
				var weight result.Measurement
				weight, err = s.weigh()
				weights = append(weights, weight)
			}
			if err != nil {
				return nil, fmt.Errorf("%s: %w", t.measurement.Key, err)
			}
			trials = append(trials, trial{t.measurement, func(ctx context.Context) (float64, error) { return t.steady(ctx, s) }})
		}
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
	subject     subject
	measurement *result.Measurement

	// Sums over the runs.
	elapsed, idleElsewhere time.Duration
	share                  fastShare
}

func (t *rateTrial) newStand(ctx context.Context) (*stand, error) {
	config := standConfig{subject: t.subject, traffic: t.entry.Traffic, workers: t.entry.Workers}
	if t.entry.Rules != nil {
		config.rules = t.entry.Rules.Text
	}
	return t.options.newStand(ctx, config)
}

// prepare brings a peer to its best state, once for all runs. Pepswitch gets no warm-up.
func (t *rateTrial) prepare(ctx context.Context, s *stand) error {
	t.options.logf("%s: %s", t.measurement.Key, whereabouts(s))
	if s.kind.IsPepswitch() {
		return nil
	}
	return s.warmUp(ctx)
}

// steady makes one run of a workload whose flows stay. Pepswitch starts each run as a new process.
func (t *rateTrial) steady(ctx context.Context, s *stand) (float64, error) {
	if s.kind.IsPepswitch() && len(t.measurement.Samples) > 0 {
		if err := s.restart(ctx); err != nil {
			return 0, err
		}
	}
	mpps, status, err := t.loop(ctx, s, func() error {
		// The loop starts with each flow in turn, which is not the order that is to be timed.
		if err := s.rig.AwaitFrames(ctx, s.rig.Frames()+uint64(s.traffic.Flows)); err != nil {
			return err
		}
		return sleep(ctx, settle)
	})
	if err != nil || t.entry.Rules != nil {
		return mpps, err
	}
	return mpps, s.checkFlows(status)
}

// onNewStand makes one run of a workload that starts flows.
func (t *rateTrial) onNewStand(ctx context.Context) (float64, error) {
	s, err := t.newStand(ctx)
	if err != nil {
		return 0, err
	}
	defer s.close()
	if s.traffic.Workload == traffic.Turnover {
		return t.turnover(ctx, s)
	}
	return t.churn(ctx, s)
}

// churn times a new stand until it has seen each flow, so it includes the first touch of the table's memory.
func (t *rateTrial) churn(ctx context.Context, s *stand) (mpps float64, err error) {
	status, err := t.share.observe(ctx, s.forwarder, s.kind, t.measurement, func() error {
		return t.watchCPUs(s, func() error {
			elapsed, err := s.rig.SendEachFlow(ctx)
			mpps = float64(s.rig.Frames()) / elapsed.Seconds() / 1e6
			return err
		})
	})
	if err != nil {
		return 0, err
	}
	return mpps, s.checkFlows(status)
}

// turnover fails a pepswitch that forwarded a frame without pinning its flow, which is less work.
func (t *rateTrial) turnover(ctx context.Context, s *stand) (float64, error) {
	wait := turnoverSettle
	if s.kind.State() == traffic.Stateless {
		wait = settle
	}
	mpps, status, err := t.loop(ctx, s, func() error {
		if err := s.rig.AwaitFrames(ctx, firstTouchFrames); err != nil {
			return err
		}
		return sleep(ctx, wait)
	})
	if err != nil || !s.kind.IsPepswitch() {
		return mpps, err
	}
	if status.Pinned != status.Received {
		return 0, fmt.Errorf("the switch pinned %d of %d flows, and holds %d: give it more room with --flows", status.Pinned, status.Received, status.Flows)
	}
	if held := float64(status.Flows) / mpps / 1e6; held > turnoverSettle.Seconds() && t.measurement.Note == "" {
		t.measurement.AddNote(fmt.Sprintf("flows ended late: it held those of %.1f s", held))
	}
	return mpps, nil
}

// loop fills the loop, lets it run until wait returns, and times it. Only then is it drained.
func (t *rateTrial) loop(ctx context.Context, s *stand, wait func() error) (mpps float64, after forwarder.Status, err error) {
	circulate := func() error {
		if err := s.rig.Start(); err != nil {
			return err
		}
		if err := wait(); err != nil {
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
	after, err = t.share.observe(ctx, s.forwarder, s.kind, t.measurement, func() error {
		if t.entry.Changes > 0 {
			return t.duringChanges(ctx, s, circulate)
		}
		return circulate()
	})
	return mpps, after, err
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
