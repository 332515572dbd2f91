package measure

import (
	"context"
	"errors"
	"fmt"
	"math"
	"runtime"
	"slices"
	"strings"
	"time"

	"pepswitch/bench/internal/forwarder"
	"pepswitch/bench/internal/result"
	"pepswitch/bench/internal/traffic"
)

// MaxProbes is the most frames that one forwarder's latency runs may send in all.
const MaxProbes = 20_000_000

// Load is what a switch is offered while its latency is measured.
type Load struct {
	Rate     int  // frames a second
	First    bool // each frame starts a flow
	Reactive bool // and a controller decides what becomes of it
}

// The usual loads.
var (
	Light = Load{Rate: 10_000}
	Heavy = Load{Rate: 150_000}
	Loads = []Load{Light, Heavy, {Rate: 1000, First: true}, {Rate: 1000, First: true, Reactive: true}}
)

func (l Load) String() string {
	switch {
	case l.Reactive:
		return "first packet by a reactive controller"
	case l.First:
		return "first packet"
	}
	return result.Grouped(l.Rate) + " frames/s"
}

// Probes returns how many frames a forwarder gets under a load, at most.
func (o Options) Probes(load Load) int {
	return o.mostRuns() * (int((o.Duration+settle).Seconds()*float64(load.Rate)) + 3)
}

// Kinds returns the forwarders that it makes sense to compare under the load.
func (l Load) Kinds() []forwarder.Kind {
	switch {
	case l.Reactive:
		return []forwarder.Kind{forwarder.Pepswitch, forwarder.OVS}
	case l.First:
		return []forwarder.Kind{forwarder.Pepswitch, forwarder.PepswitchAFXDP, forwarder.PepswitchPoll, forwarder.OVSLearn}
	}
	return []forwarder.Kind{forwarder.BareXDP, forwarder.Pepswitch, forwarder.BareAFXDP, forwarder.PepswitchAFXDP, forwarder.PepswitchPoll, forwarder.OVS}
}

var percentiles = []struct {
	name  string
	share float64
}{{"median", 0.5}, {"99th percentile", 0.99}, {"99.9th percentile", 0.999}}

// IsTail reports whether a case is a latency beyond the median.
func IsTail(c result.Case) bool {
	return c.Part == result.Latency && !strings.HasSuffix(c.Name, percentiles[0].name)
}

// IsFarTail reports whether a case is the last of the percentiles, which a short run has few samples of.
func IsFarTail(c result.Case) bool {
	return strings.HasSuffix(c.Name, percentiles[len(percentiles)-1].name)
}

// LatencyKey returns the key of a forwarder's median latency.
func LatencyKey(kind forwarder.Kind, load Load) result.Key {
	return latencyKey(subject{kind: kind}, load, 0)
}

func latencyKey(s subject, load Load, percentile int) result.Key {
	name := fmt.Sprintf("%s, %s", load, percentiles[percentile].name)
	return result.Key{Case: result.Case{Part: result.Latency, Name: name}, Subject: s.String()}
}

// Latency measures the time from just before a frame is sent to its arrival at the tester, through a PE.
func (o Options) Latency(ctx context.Context, kinds []forwarder.Kind, load Load) ([]result.Measurement, error) {
	config := standConfig{traffic: traffic.Spec{Workload: traffic.PE, Flows: 1000}, probes: o.Probes(load)}
	if load.First {
		config.traffic = traffic.Spec{Workload: traffic.Churn, Flows: config.probes}
	} else {
		config.probes += 2 * config.traffic.Flows // the warm-up
	}
	if load.Reactive {
		config.rules = traffic.AskController
	}
	var all stands
	defer all.close()
	var trials []trial
	var latencies []*latencyTrial
	for _, config.subject = range o.subjects(kinds...) {
		s, err := o.newStand(ctx, config)
		if err == nil {
			if all = append(all, s); !load.First {
				err = s.warmUp(ctx)
			}
		}
		if err != nil {
			return nil, fmt.Errorf("%s: %w", latencyKey(config.subject, load, 0), err)
		}
		t := &latencyTrial{stand: s, load: load, duration: o.Duration, nextFlow: s.traffic.Order(1)}
		for i := range percentiles {
			t.measurements = append(t.measurements, result.Measurement{Key: latencyKey(s.subject, load, i), Unit: result.Microseconds})
		}
		latencies, trials = append(latencies, t), append(trials, trial{&t.measurements[0], t.run})
	}
	if _, err := o.interleave(ctx, trials); err != nil {
		return nil, err
	}
	var measurements []result.Measurement
	for i := range percentiles {
		for _, t := range latencies {
			if i == 0 {
				t.conclude()
			}
			measurements = append(measurements, t.measurements[i])
		}
	}
	return measurements, nil
}

type latencyTrial struct {
	stand        *stand
	load         Load
	duration     time.Duration
	nextFlow     func() uint32
	measurements []result.Measurement // one for each of percentiles

	// Of all runs.
	delays  []time.Duration
	lost    uint64
	limited bool
}

// run returns the median, and records the other percentiles itself.
func (t *latencyTrial) run(ctx context.Context) (median float64, err error) {
	runtime.GC() // now, so that it takes neither the sender's CPU nor the forwarder's
	err = turn(t.stand.forwarder, func() error {
		if t.stand.kind == forwarder.Pepswitch {
			status, err := t.stand.forwarder.Status(ctx)
			if err != nil {
				return err
			}
			for i := range t.measurements {
				t.measurements[i].Hook = status.Hook
			}
		}
		if t.load.Reactive {
			controller, err := startReactive(ctx, t.stand.openFlow(), t.stand.traffic)
			if err != nil {
				return err
			}
			defer controller.Close()
		}
		if _, err := t.stand.rig.Probe(ctx, float64(t.load.Rate), settle, t.nextFlow); err != nil {
			return err
		}
		probes, err := t.stand.rig.Probe(ctx, float64(t.load.Rate), t.duration, t.nextFlow)
		if err != nil {
			return err
		}
		if len(probes.Delays) == 0 {
			return errors.New("no frame came through")
		}
		slices.Sort(probes.Delays)
		median = microseconds(probes.Delays, percentiles[0].share)
		for i := 1; i < len(percentiles); i++ {
			t.measurements[i].Add(microseconds(probes.Delays, percentiles[i].share))
		}
		t.delays, t.lost = append(t.delays, probes.Delays...), t.lost+probes.Lost
		t.limited = t.limited || probes.Rate < 0.95*float64(t.load.Rate)
		return nil
	})
	return median, err
}

// conclude gives the median's measurement the whole distribution, and what went wrong.
func (t *latencyTrial) conclude() {
	m := &t.measurements[0]
	slices.Sort(t.delays)
	// Equal steps on a scale of nines, for as long as ten samples lie beyond.
	for nines := 0.05; math.Pow(10, -nines)*float64(len(t.delays)) >= 10; nines += 0.05 {
		share := 1 - math.Pow(10, -nines)
		m.Quantiles = append(m.Quantiles, result.Quantile{Share: math.Round(share*1e7) / 1e7, Value: microseconds(t.delays, share)})
	}
	if t.lost > 0 {
		m.AddNote(fmt.Sprintf("lost %d of %d frames", t.lost, t.lost+uint64(len(t.delays))))
	}
	if t.limited {
		m.AddNote("the generator was the limit")
	}
}

func microseconds(sorted []time.Duration, share float64) float64 {
	return float64(result.Percentile(sorted, share)) / float64(time.Microsecond)
}
