package measure

import (
	"context"
	"errors"
	"fmt"
	"sync"

	"pepswitch/bench/internal/forwarder"
	"pepswitch/bench/internal/gateway"
	"pepswitch/bench/internal/result"
	"pepswitch/bench/internal/rig"
	"pepswitch/bench/internal/traffic"
)

// A stand is a forwarder in a rig of its own. Between its turns it is paused.
type stand struct {
	rig       *rig.Rig
	forwarder forwarder.Forwarder
	settings  forwarder.Config
	subject
	traffic traffic.Spec
	cpus    []int
}

// standConfig describes a stand. Only subject and traffic are required.
type standConfig struct {
	subject
	traffic traffic.Spec
	workers int
	rules   string // instead of the workload's
	probes  int
}

func (o Options) newStand(ctx context.Context, config standConfig) (*stand, error) {
	cpus, err := rig.Place(max(config.workers, 1))
	if err != nil {
		return nil, err
	}
	s := &stand{subject: config.subject, traffic: config.traffic, cpus: cpus}
	s.rig, err = rig.New(rig.Config{Traffic: s.traffic, Unchanged: s.kind.Bare(), CPUs: cpus, Probes: config.probes})
	if err != nil {
		return nil, err
	}
	s.settings = forwarder.Config{
		Namespace: s.rig.Switch, In: rig.In, Out: rig.Out, CPUs: cpus, Binary: o.binary(s.subject),
		Rules: config.rules, Flows: s.traffic.Flows, FlowsEnd: s.traffic.Workload == traffic.Turnover,
	}
	if config.rules == "" && !s.kind.Bare() {
		s.settings.Rules, err = s.usualRules(ctx)
	}
	if err == nil {
		err = s.restart(ctx)
	}
	if err != nil {
		s.close()
		return nil, err
	}
	return s, nil
}

func (s *stand) usualRules(ctx context.Context) (string, error) {
	if s.traffic.Workload != traffic.Gateway {
		return s.traffic.Rules(s.kind.State()), nil
	}
	rules, err := gateway.Rules(ctx, s.traffic)
	if s.kind.IsOVS() || s.build != "" {
		rules = gateway.Portable(rules)
	}
	return rules, err
}

// restart puts a forwarder that has seen no frame in the place of the present one, and pauses it.
func (s *stand) restart(ctx context.Context) error {
	s.stop()
	started, err := forwarder.Start(ctx, s.kind, s.settings)
	if err != nil {
		return err
	}
	s.forwarder = started
	return started.Pause()
}

func (s *stand) stop() {
	if s.forwarder != nil {
		s.forwarder.Close()
		s.forwarder = nil
	}
}

func (s *stand) close() {
	s.stop()
	s.rig.Close()
}

// stands closes together, since each waits for the kernel.
type stands []*stand

func (all *stands) close() {
	var closing sync.WaitGroup
	for _, s := range *all {
		closing.Go(s.close)
	}
	closing.Wait()
}

// turn lets a paused forwarder run during work.
func turn(f forwarder.Forwarder, work func() error) error {
	if err := f.Resume(); err != nil {
		return err
	}
	return errors.Join(work(), f.Pause())
}

// warmUp creates every flow, in the order of their numbers.
func (s *stand) warmUp(ctx context.Context) error {
	return turn(s.forwarder, func() error {
		err := s.forwarder.WarmUp(ctx, func() error {
			_, err := s.rig.SendEachFlow(ctx)
			return err
		})
		if err != nil {
			return err
		}
		status, err := s.forwarder.Status(ctx)
		if err != nil {
			return err
		}
		return s.checkFlows(status)
	})
}

// checkFlows fails if a PE that keeps per-flow state does not hold exactly the workload's flows.
func (s *stand) checkFlows(status forwarder.Status) error {
	if s.kind.State() != traffic.Stateless && s.traffic.Workload.Pins() && status.Flows != s.traffic.Flows {
		return fmt.Errorf("the switch holds %d flows, and should hold %d", status.Flows, s.traffic.Flows)
	}
	return nil
}

// fastShare sums, over a measurement's runs, the frames that pepswitch received and those that stayed in the kernel.
type fastShare struct{ received, fast uint64 }

// observe gives a forwarder a turn, records in m the path that its frames took, and returns its status afterwards.
func (s *fastShare) observe(ctx context.Context, f forwarder.Forwarder, kind forwarder.Kind, m *result.Measurement,
	work func() error) (after forwarder.Status, err error) {
	err = turn(f, func() error {
		before, err := f.Status(ctx)
		if err != nil {
			return err
		}
		if err := work(); err != nil {
			return err
		}
		if after, err = f.Status(ctx); err != nil {
			return err
		}
		m.XDPMode = after.XDPMode
		s.received += after.Received - before.Received
		s.fast += after.Fast - before.Fast
		if kind == forwarder.Pepswitch && s.received > 0 {
			m.Hook = after.Hook
			m.FastShare = new(float64(s.fast) / float64(s.received))
		}
		return nil
	})
	return after, err
}

// openFlow returns the forwarder, which must not be a bare one, as a switch.
func (s *stand) openFlow() forwarder.Switch { return s.forwarder.(forwarder.Switch) }
