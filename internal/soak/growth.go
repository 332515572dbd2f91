package main

import (
	"slices"

	"pepswitch/internal/control"
)

// minRounds gives each quarter of a run a sample.
const minRounds = 4

// A growth compares one measure of one switch in the second quarter of the run, when it has warmed up, with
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
	// The Go heap swings by 4 MB between collections.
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
