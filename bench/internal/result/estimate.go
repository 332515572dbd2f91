package result

import (
	"slices"

	"gonum.org/v1/gonum/stat/distuv"
)

const (
	// Confidence is how often an Estimate's interval holds the true median, from five runs on.
	Confidence = 0.9
	// MaxMargin is the widest margin of a figure that can be told from noise.
	MaxMargin = 0.25
)

// An Estimate is the median of some runs, and an interval for it. With fewer than five runs, the interval is their range.
type Estimate struct {
	Median, Low, High float64
	Runs              int
}

// estimate takes the interval from the ranks of the samples, so it assumes nothing about their distribution.
func estimate(samples []float64) Estimate {
	sorted, n := slices.Sorted(slices.Values(samples)), len(samples)
	below, outside := distuv.Binomial{N: float64(n), P: 0.5}, 0
	for 2*below.CDF(float64(outside+1)) <= 1-Confidence {
		outside++
	}
	return Estimate{Median: (sorted[(n-1)/2] + sorted[n/2]) / 2, Low: sorted[outside], High: sorted[n-1-outside], Runs: n}
}

// Margin is the distance to the farther end of the interval, as a share of the median.
func (e Estimate) Margin() float64 { return max(e.High-e.Median, e.Median-e.Low) / e.Median }

// Noisy reports whether the interval is too wide for the figure to be published.
func (e Estimate) Noisy() bool { return e.Margin() > MaxMargin }

// Interval formats the interval, of which one run gives none.
func (e Estimate) Interval() string {
	switch {
	case e.Runs == 1:
		return "one run"
	case e.Noisy():
		return Number(e.Low) + " to " + Number(e.High) + ", noisy"
	}
	return Number(e.Low) + " to " + Number(e.High)
}

// Estimate sums up the runs.
func (m *Measurement) Estimate() Estimate { return estimate(m.Samples) }

// Over returns how many times base the measurement is. Where both ran in the same rounds, it takes a ratio
// within each round, which a machine's drift disturbs less than the ratio of the medians.
func (m *Measurement) Over(base *Measurement) Estimate {
	if len(m.Samples) != len(base.Samples) {
		ours, theirs := m.Estimate(), base.Estimate()
		return Estimate{ours.Median / theirs.Median, ours.Low / theirs.High, ours.High / theirs.Low, min(ours.Runs, theirs.Runs)}
	}
	var ratios []float64
	for round, sample := range m.Samples {
		ratios = append(ratios, sample/base.Samples[round])
	}
	return estimate(ratios)
}
