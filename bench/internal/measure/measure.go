// Package measure takes the benchmark's measurements. Each function gives several subjects the same work,
// in interleaved runs, and fails if a subject did not really do it.
package measure

import (
	"context"
	"errors"
	"fmt"
	"io"
	"slices"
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
	// Spare, if set, is the time that is left for further rounds of noisy cases. They use it up.
	Spare *time.Duration
}

// A trial is one subject on one case.
type trial struct {
	*result.Measurement
	run func(context.Context) (float64, error)
}

// steadyMargin is the margin within which a figure needs no further rounds.
const steadyMargin = 0.15

func (t trial) unsteady() bool { return t.Estimate().Margin() > steadyMargin }

func (o Options) mostRuns() int {
	if o.Spare == nil {
		return o.Runs
	}
	return 2 * o.Runs
}

// interleave runs each trial once in each round, so that a slow spell of the machine falls on all alike.
// A further round is also one of them all, since ratios are taken within a round.
func (o Options) interleave(ctx context.Context, trials []trial) ([]result.Measurement, error) {
	var took time.Duration // by the last round
	for round := range o.mostRuns() {
		further := round >= o.Runs
		if further && (*o.Spare <= took || !slices.ContainsFunc(trials, trial.unsteady)) {
			break
		}
		start := time.Now()
		if err := o.runRound(ctx, trials); err != nil {
			return nil, err
		}
		if took = time.Since(start); further {
			*o.Spare -= took
		}
	}
	var measurements []result.Measurement
	for _, t := range trials {
		measurements = append(measurements, *t.Measurement)
	}
	return measurements, nil
}

func (o Options) runRound(ctx context.Context, trials []trial) error {
	for _, t := range trials {
		if err := context.Cause(ctx); err != nil {
			return err
		}
		sample, err := t.run(ctx)
		if err != nil {
			return fmt.Errorf("%s: %w", t.Key, err)
		}
		t.Add(sample)
		o.logf("%s: run %d: %s", t.Key, len(t.Samples), result.Quantity(sample, t.Unit))
	}
	return nil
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
