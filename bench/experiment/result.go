package experiment

import (
	"maps"
	"math"
	"slices"

	"gonum.org/v1/gonum/stat"
	"gonum.org/v1/gonum/stat/distuv"

	"pepswitch/bench/internal/machine"
	"pepswitch/controller"
)

// Result holds the runs of an experiment, and what follows from them.
type Result struct {
	Version    string         `json:"version"`
	Machine    machine.Record `json:"machine"`
	Parameters Config         `json:"parameters"`
	// Complete says that every run has ended.
	Complete bool `json:"complete"`
	// Valid says that the machine limited no run. Otherwise SuggestedScale should fit it.
	Valid          bool    `json:"valid"`
	SuggestedScale float64 `json:"suggested_scale,omitempty"`
	// Summary has the headline figures of the first setting, as means.
	Summary  map[string]float64 `json:"summary"`
	Settings []Outcome          `json:"settings"`
	Runs     []Measurement      `json:"runs"`
}

// Outcome sums up the runs of one setting. Comparisons with the baselines are among the figures of our mode.
type Outcome struct {
	Setting
	Modes map[controller.Mode]map[string]Estimate `json:"modes"`
}

// Estimate is a mean over runs.
type Estimate struct {
	Mean float64 `json:"mean"`
	// Margin is half the width of the 95% confidence interval. One run gives none.
	Margin *float64 `json:"ci95"`
	Runs   int      `json:"runs"`
}

func estimate(values []float64) Estimate {
	n := float64(len(values))
	e := Estimate{Mean: stat.Mean(values, nil), Runs: len(values)}
	if n > 1 {
		student := distuv.StudentsT{Sigma: 1, Nu: n - 1}
		e.Margin = new(student.Quantile(0.975) * stat.StdErr(stat.StdDev(values, nil), n))
	}
	return e
}

func (r *Result) summarize() {
	r.Summary, r.Settings, r.Valid = map[string]float64{}, nil, true
	if len(r.Runs) == 0 {
		return
	}
	r.Complete = len(r.Runs) == len(r.Parameters.cases())
	for _, setting := range r.Parameters.settings() {
		if outcome := r.outcome(setting); len(outcome.Modes) > 0 {
			r.Settings = append(r.Settings, outcome)
		}
	}
	for name, figure := range r.Settings[0].Modes[controller.Pinned] {
		if slices.Contains(headline, name) {
			r.Summary[name] = figure.Mean
		}
	}
	busiest := 0.0
	for _, run := range r.Runs {
		if len(run.Limits) > 0 {
			r.Valid, busiest = false, max(busiest, run.Figures[cpuPercent])
		}
	}
	if !r.Valid {
		r.SuggestedScale = fittingScale(r.Parameters.Scale, busiest)
	}
}

func (r *Result) outcome(setting Setting) Outcome {
	outcome := Outcome{setting, map[controller.Mode]map[string]Estimate{}}
	for _, mode := range r.Parameters.Modes {
		values := map[string][]float64{}
		for _, run := range r.runsOf(mode, setting) {
			for name, value := range r.figuresOf(run) {
				values[name] = append(values[name], value)
			}
		}
		if len(values) == 0 {
			continue
		}
		outcome.Modes[mode] = map[string]Estimate{}
		for name, values := range values {
			outcome.Modes[mode][name] = estimate(values)
		}
	}
	return outcome
}

func (r *Result) runsOf(mode controller.Mode, setting Setting) []Measurement {
	return slices.DeleteFunc(slices.Clone(r.Runs), func(run Measurement) bool {
		return run.Mode != mode || run.Setting != setting.under(mode)
	})
}

// figuresOf returns a run's figures and, for our mode, its comparisons with the baselines on the same seed.
func (r *Result) figuresOf(run Measurement) map[string]float64 {
	all := maps.Clone(run.Figures)
	if run.Mode != controller.Pinned {
		return all
	}
	for _, c := range comparisons {
		for _, baseline := range r.runsOf(c.baseline, run.Setting) {
			if value := c.formula(run.Figures[c.ours], baseline.Figures[c.theirs]); baseline.Seed == run.Seed && finite(value) {
				all[c.name] = value
			}
		}
	}
	return all
}

// fittingScale is half the scale that was too much. CPUs that never rested do not show how much more was wanted,
// so then it is a quarter at most, and no more than the default.
func fittingScale(scale, cpuPercent float64) float64 {
	const steps = 1 / minScale
	fitting := scale / 2
	if cpuPercent > maxCPUPercent {
		fitting = min(scale/4, defaultScale)
	}
	return max(math.Floor(fitting*steps), 1) / steps
}
