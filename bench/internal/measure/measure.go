// Package measure takes the benchmark's measurements. Each function gives several subjects the same work,
// in interleaved runs, and fails if a subject did not really do it.
package measure

import (
	"context"
	"errors"
	"fmt"
	"io"
	"time"

	"pepswitch/bench/internal/result"
)

// Options apply to every measurement.
type Options struct {
	Runs     int
	Duration time.Duration // of one run, where a run is not a fixed amount of work
	Binary   string        // pepswitch
	Against  string        // another build, to measure beside each pepswitch
	Progress io.Writer
}

// A trial is one subject on one case.
type trial struct {
	*result.Measurement
	run func(context.Context) (float64, error)
}

// interleave runs each trial once in each round, so that a slow spell of the machine falls on all alike.
func (o Options) interleave(ctx context.Context, trials []trial) ([]result.Measurement, error) {
	for round := range o.Runs {
		for _, t := range trials {
			if err := context.Cause(ctx); err != nil {
				return nil, err
			}
			sample, err := t.run(ctx)
			if err != nil {
				return nil, fmt.Errorf("%s: %w", t.Key, err)
			}
			t.Add(sample)
			o.logf("%s: run %d of %d: %s", t.Key, round+1, o.Runs, result.Quantity(sample, t.Unit))
		}
	}
	var measurements []result.Measurement
	for _, t := range trials {
		measurements = append(measurements, *t.Measurement)
	}
	return measurements, nil
}

// Each gathers the measurements that take makes for each item.
func Each[T any](items []T, take func(T) ([]result.Measurement, error)) ([]result.Measurement, error) {
	var all []result.Measurement
	for _, item := range items {
		more, err := take(item)
		if err != nil {
			return nil, err
		}
		all = append(all, more...)
	}
	return all, nil
}

func (o Options) logf(format string, args ...any) { fmt.Fprintf(o.Progress, format+"\n", args...) }

// stallLimit is how long a run is drawn out while its counter stands still, as on a machine that is busy.
const stallLimit = 10 * time.Second

// perSecond returns how fast a counter grows during one run.
func (o Options) perSecond(ctx context.Context, counter func() uint64) (float64, error) {
	before, start := counter(), time.Now()
	for {
		if err := sleep(ctx, o.Duration); err != nil {
			return 0, err
		}
		gained, elapsed := counter()-before, time.Since(start)
		if gained > 0 {
			return float64(gained) / elapsed.Seconds(), nil
		}
		if elapsed > stallLimit {
			return 0, errors.New("nothing was forwarded during the run")
		}
	}
}

func sleep(ctx context.Context, d time.Duration) error {
	select {
	case <-time.After(d):
		return nil
	case <-ctx.Done():
		return context.Cause(ctx)
	}
}
