package measure

import (
	"context"

	"pepswitch/bench/internal/forwarder"
	"pepswitch/bench/internal/machine"
	"pepswitch/bench/internal/result"
	"pepswitch/bench/internal/traffic"
)

// memoryKey returns the key of a switch's memory with that many flows, or idle with none.
func memoryKey(s subject, flows int) result.Key {
	c := result.Case{Part: result.Memory, Name: "idle, two ports"}
	if flows > 0 {
		c = result.Case{Part: result.Memory, Spec: traffic.Spec{Workload: traffic.PE, Flows: flows}}
	}
	return result.Key{Case: c, Subject: s.String()}
}

// Memory measures all that a PE holds, BPF maps included: with no flows in megabytes, and otherwise
// divided by the number of flows.
func (o Options) Memory(ctx context.Context, kinds []forwarder.Kind, flows int) ([]result.Measurement, error) {
	var trials []trial
	for _, subject := range o.subjects(kinds...) {
		m, divisor := &result.Measurement{Key: memoryKey(subject, flows), Unit: result.BytesPerFlow}, flows
		if flows == 0 {
			m.Unit, divisor = result.Megabytes, 1e6
		}
		trials = append(trials, trial{m, func(ctx context.Context) (float64, error) {
			s, err := o.newStand(ctx, standConfig{subject: subject, traffic: traffic.Spec{Workload: traffic.PE, Flows: flows}})
			if err != nil {
				return 0, err
			}
			defer s.close()
			if flows == 0 {
				err = turn(s.forwarder, func() error { return sleep(ctx, settle) })
			} else {
				err = s.warmUp(ctx)
			}
			if err != nil {
				return 0, err
			}
			return s.footprint(divisor)
		}})
	}
	return o.interleave(ctx, trials)
}

func (s *stand) footprint(divisor int) (float64, error) {
	bytes, err := machine.Footprint(s.openFlow().Pid())
	return float64(bytes) / float64(divisor), err
}

// weigh measures, once, the memory of a stand that is warm.
func (s *stand) weigh() (result.Measurement, error) {
	m := result.Measurement{Key: memoryKey(s.subject, s.traffic.Flows), Unit: result.BytesPerFlow}
	bytes, err := s.footprint(s.traffic.Flows)
	m.Add(bytes)
	return m, err
}
