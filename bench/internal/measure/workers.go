package measure

import (
	"context"
	"errors"
	"fmt"
	"sync/atomic"

	"golang.org/x/sys/cpu"

	"pepswitch/bench/internal/forwarder"
	"pepswitch/bench/internal/result"
	"pepswitch/bench/internal/rig"
	"pepswitch/bench/internal/traffic"
	"pepswitch/dataplane"
	"pepswitch/flowtable"
)

// inMemory is the traffic of each pair of in-memory ports.
var inMemory = traffic.Spec{Workload: traffic.PE, Flows: 1000}

// workersKey returns the key of the in-memory rate with that many workers.
func workersKey(workers int) result.Key {
	c := result.Case{Part: result.Workers, Spec: inMemory, Name: "in memory"}
	if workers > 1 {
		c.Workers = workers
	}
	return result.Key{Case: c, Subject: string(forwarder.Pepswitch)}
}

// Workers measures the PE pipeline on in-memory ports, with no kernel in its way, for each number of
// workers up to most. Every switch has the same ports: a pair for each of the most workers.
func (o Options) Workers(ctx context.Context, most int) ([]result.Measurement, error) {
	cpus, err := rig.Place(most)
	if err != nil {
		return nil, err
	}
	var trials []trial
	for workers := 1; workers <= most; workers++ {
		m := &result.Measurement{Key: workersKey(workers), Unit: result.Mpps}
		trials = append(trials, trial{m, func(ctx context.Context) (float64, error) {
			// CPUs are not equally fast, so fewer workers take each place among them in turn.
			var sum float64
			places := most - workers + 1
			for first := range places {
				sw, err := dataplane.New(dataplane.Config{CPUs: cpus[first : first+workers], DisableFastPath: true})
				if err != nil {
					return 0, err
				}
				mpps, err := o.runInMemory(ctx, sw, most)
				if err := errors.Join(err, sw.Close()); err != nil {
					return 0, err
				}
				sum += mpps
			}
			return sum / float64(places), nil
		}})
	}
	return o.interleave(ctx, trials)
}

// A source offers the frames of random flows, without end.
type source struct {
	frames [][]byte
	order  [1 << 14]uint16
	sent   uint
	_      cpu.CacheLinePad
}

func newSource(seed uint64) *source {
	s, nextFlow := new(source), inMemory.Order(seed)
	for flow := range uint32(inMemory.Flows) {
		s.frames = append(s.frames, inMemory.Frame(flow, inMemory.FrameSize()))
	}
	for i := range s.order {
		s.order[i] = uint16(nextFlow())
	}
	return s
}

func (s *source) next() []byte {
	s.sent++
	return s.frames[s.order[s.sent%uint(len(s.order))]]
}

func (o Options) runInMemory(ctx context.Context, sw *dataplane.Switch, pairs int) (float64, error) {
	// The inputs come first, so that they are dealt to different workers.
	var ports []*dataplane.MemoryPort
	for number := range uint32(2 * pairs) {
		port, err := sw.AddMemoryPort(number+1, fmt.Sprint("memory", number+1))
		if err != nil {
			return 0, err
		}
		ports = append(ports, port)
	}
	var wrong atomic.Bool
	for i := range pairs {
		rules, err := flowtable.ParseRules("generated rules", inMemory.RulesBetween(1+i, 1+i+pairs))
		if err != nil {
			return 0, err
		}
		if err := sw.Update(func(txn *dataplane.Txn) error { return rules.Install(txn) }); err != nil {
			return 0, err
		}
		ports[i+pairs].SetSink(func(frame []byte) {
			if !inMemory.WasPushed(frame) {
				wrong.Store(true)
			}
		})
	}
	for i, port := range ports[:pairs] {
		port.SetSource(newSource(uint64(i)).next)
	}
	if err := sleep(ctx, settle); err != nil {
		return 0, err
	}
	rate, err := o.perSecond(ctx, func() uint64 {
		_, sent := totals(sw)
		return sent
	})
	if err != nil {
		return 0, err
	}
	for _, port := range ports[:pairs] {
		port.SetSource(nil)
	}
	sw.Barrier()
	switch received, sent := totals(sw); {
	case wrong.Load():
		return 0, rig.ErrWrong
	case received != sent:
		return 0, fmt.Errorf("%w: %d went in and %d came out", rig.ErrLost, received, sent)
	}
	return rate / 1e6, nil
}

func totals(sw *dataplane.Switch) (received, sent uint64) {
	for _, port := range sw.Ports() {
		received += port.Counters.RxPackets
		sent += port.Counters.TxPackets
	}
	return received, sent
}
