package main

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"time"

	"pepswitch/internal/control"
	"pepswitch/internal/lab"
)

// minRounds gives each quarter of a run a sample.
const minRounds = 4

// warmUp churns rules as fast as it can, until each switch has collected its garbage a few times. Until then its
// heap is still growing to its working size, which takes minutes at the soak's own pace and looks like a leak.
func warmUp(ctx context.Context, network *lab.Lab) error {
	const wanted = 3
	ctx, cancel := context.WithTimeout(ctx, 2*time.Minute)
	defer cancel()
	hurried := &trouble{lab: network}
	heaps, collections := make([]uint64, len(network.Switches)), make([]int, len(network.Switches))
	for ; slices.Min(collections) < wanted; hurried.round++ {
		if err := errors.Join(hurried.churnRules(ctx), hurried.dumpStatistics(ctx)); err != nil {
			return fmt.Errorf("warm up: %w", err)
		}
		states, err := readStates(ctx, network)
		if err != nil {
			return fmt.Errorf("warm up: %w", err)
		}
		for i, state := range states {
			if state.Process.HeapBytes < heaps[i] {
				collections[i]++
			}
			heaps[i] = state.Process.HeapBytes
		}
	}
	return nil
}

// A growth compares one measure of one switch in the second quarter of the run with
// the last quarter. Both are medians, so a connection that is just closing counts for nothing.
type growth struct {
	name, measure      string
	early, late, slack float64
}

func (g growth) flat() bool { return g.late <= g.early+g.slack }

var measures = []struct {
	name  string
	of    func(control.Process) float64
	slack float64
}{
	// The Go runtime takes memory from the kernel 4 MB at a time.
	{"resident MB", func(p control.Process) float64 { return float64(p.ResidentBytes) / 1e6 }, 4},
	{"goroutines", func(p control.Process) float64 { return float64(p.Goroutines) }, 2},
	{"descriptors", func(p control.Process) float64 { return float64(p.Descriptors) }, 1},
}

// measureGrowth takes at least minRounds samples, each of all switches.
func measureGrowth(samples [][]control.State) (growths []growth) {
	for sw, first := range samples[0] {
		for _, measure := range measures {
			median := func(quarter int) float64 {
				var values []float64
				for _, sample := range samples[quarter*len(samples)/4 : (quarter+1)*len(samples)/4] {
					values = append(values, measure.of(sample[sw].Process))
				}
				slices.Sort(values)
				return values[len(values)/2]
			}
			growths = append(growths, growth{first.Name, measure.name, median(1), median(3), measure.slack})
		}
	}
	return growths
}
