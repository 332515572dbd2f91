// Package experiment repeats the evaluation of the paper by Duliński, Rzym and Chołda on real switches and real
// TCP: the same flows cross a lab under each of the controller's modes. It needs root.
package experiment

import (
	"errors"
	"fmt"
	"slices"
	"time"

	"pepswitch/controller"
	"pepswitch/internal/topology"
)

// The paper's traffic.
const (
	meanGap       = 3 * time.Millisecond
	meanFlowBytes = 500e3
	paretoShape   = 1.5
	idleTimeout   = time.Second
)

const (
	minDuration, maxDuration = 2 * time.Second, time.Hour
	minLoad, maxLoad         = 0.01, 10.0
	minScale, maxScale       = 0.001, 10.0
	maxRuns                  = 100
	// maxValues bounds each list of loads or thresholds.
	maxValues = 20
	// maxFlows bounds the flows of one run, which are drawn beforehand.
	maxFlows = 2_000_000
)

// Config describes an experiment. Start from Defaults.
type Config struct {
	// Topology is a file, or the name of a built-in topology. Where it names no PEs, each seed picks them.
	Topology string `json:"topology"`
	// SpreadPEs picks PEs that are as far apart as possible, as a lab does. Otherwise every node is as likely.
	SpreadPEs bool `json:"spread_pes"`
	// Seconds is the length of each run. Its first tenth is warm-up.
	Seconds float64 `json:"duration_seconds"`
	// Runs is the number of seeds, counted from Seed.
	Runs int    `json:"runs"`
	Seed uint64 `json:"seed"`
	// Scale multiplies link rates and flow sizes, and keeps the arrival rate.
	Scale float64 `json:"scale"`

	// Every combination of these is run. A load multiplies the arrival rate.
	Loads      []float64         `json:"load"`
	Warning    []float64         `json:"warn"`
	Congestion []float64         `json:"cong"`
	Modes      []controller.Mode `json:"modes"`

	// Binary is the pepswitch to run. The default is this program.
	Binary string `json:"-"`
	// Version is recorded in the result.
	Version string `json:"-"`
	// Progress, if set, is called about once a second with the run in hand and the time left in all.
	Progress func(run string, left time.Duration) `json:"-"`
}

var allModes = []controller.Mode{controller.Pinned, controller.Reactive, controller.ECMP}

// defaultScale is the largest that two cores carry.
const defaultScale = 0.06

// Defaults returns the paper's set-up, scaled down.
func Defaults() Config {
	return Config{
		Topology: "janos-us-ca", Seconds: 100, Runs: 1, Seed: 1, Scale: defaultScale,
		Loads: []float64{1}, Warning: []float64{0.4}, Congestion: []float64{0.9}, Modes: slices.Clone(allModes),
	}
}

// Validate checks all but the topology. Its errors name the command's flags.
func (c Config) Validate() error {
	err := errors.Join(
		checkValues("--duration", minDuration.Seconds(), maxDuration.Seconds(), c.Seconds),
		checkValues("--runs", 1, maxRuns, float64(c.Runs)),
		checkValues("--scale", minScale, maxScale, c.Scale),
		checkValues("--load", minLoad, maxLoad, c.Loads...),
		checkValues("--warn", 0.01, 1, c.Warning...),
		checkValues("--cong", 0.01, 1, c.Congestion...),
	)
	if err != nil {
		return err
	}
	if warning, congestion := slices.Max(c.Warning), slices.Min(c.Congestion); warning >= congestion {
		return fmt.Errorf("--warn %g must be below --cong %g", warning, congestion)
	}
	if flows := c.Seconds * slices.Max(c.Loads) / meanGap.Seconds(); flows > maxFlows {
		return fmt.Errorf("--duration and --load ask for %.0f flows a run, more than the limit of %d", flows, maxFlows)
	}
	if len(c.Modes) == 0 {
		return errors.New("--mode needs a value")
	}
	for i, mode := range c.Modes {
		if !slices.Contains(allModes, mode) || slices.Contains(c.Modes[:i], mode) {
			return fmt.Errorf("--mode takes pinned, reactive and ecmp, each at most once, and not %q", mode)
		}
	}
	return nil
}

func checkValues(flag string, low, high float64, values ...float64) error {
	if len(values) == 0 || len(values) > maxValues {
		return fmt.Errorf("%s takes from 1 to %d values", flag, maxValues)
	}
	for i, value := range values {
		if !(low <= value && value <= high) {
			return fmt.Errorf("%s %g is not between %g and %g", flag, value, low, high)
		}
		if slices.Contains(values[:i], value) {
			return fmt.Errorf("%s has %g twice", flag, value)
		}
	}
	return nil
}

func (c Config) duration() time.Duration { return time.Duration(c.Seconds * float64(time.Second)) }

func (c Config) warmUp() time.Duration { return c.duration() / 10 }

// loadTopology returns the network with its links scaled.
func (c Config) loadTopology() (*topology.Topology, error) {
	graph, err := topology.Load(c.Topology)
	if err != nil {
		return nil, err
	}
	for i := range graph.Links {
		graph.Links[i].Mbps *= c.Scale
	}
	if err := graph.Validate(); err != nil {
		return nil, fmt.Errorf("%s at --scale %g: %w", c.Topology, c.Scale, err)
	}
	trial := c.withPEs(graph, c.Seed)
	if pes := len(trial.PEs()); pes < 2 || pes == len(trial.Nodes) {
		return nil, fmt.Errorf("%s: the experiment needs at least two PEs and one P node", c.Topology)
	}
	return graph, nil
}

func (c Config) withPEs(graph *topology.Topology, seed uint64) *topology.Topology {
	graph = graph.Clone()
	if c.SpreadPEs {
		graph.ChoosePEs(seed)
	} else {
		graph.DrawPEs(seed)
	}
	return graph
}

// Setting is one combination of load and thresholds.
type Setting struct {
	Load float64 `json:"load"`
	// Warning and Congestion are 0 in a run of a baseline, which has no thresholds.
	Warning    float64 `json:"warn"`
	Congestion float64 `json:"cong"`
}

func (c Config) settings() []Setting {
	var settings []Setting
	for _, load := range c.Loads {
		for _, congestion := range c.Congestion {
			for _, warning := range c.Warning {
				settings = append(settings, Setting{load, warning, congestion})
			}
		}
	}
	return settings
}

// under drops what a mode does not use, so that all thresholds share the runs of the baselines.
func (s Setting) under(mode controller.Mode) Setting {
	if mode != controller.Pinned {
		return Setting{Load: s.Load}
	}
	return s
}

// Case says what one run is of.
type Case struct {
	Mode controller.Mode `json:"mode"`
	Seed uint64          `json:"seed"`
	Setting
}

func (c Case) String() string {
	text := fmt.Sprintf("seed %d, load %g, %s", c.Seed, c.Load, c.Mode)
	if c.Mode == controller.Pinned {
		text += fmt.Sprintf(" at %g and %g", c.Warning, c.Congestion)
	}
	return text
}

// cases goes seed by seed, so that an interrupted experiment has whole comparisons.
func (c Config) cases() []Case {
	var cases []Case
	for i := range uint64(c.Runs) {
		first := len(cases)
		for _, setting := range c.settings() {
			for _, mode := range c.Modes {
				if next := (Case{mode, c.Seed + i, setting.under(mode)}); !slices.Contains(cases[first:], next) {
					cases = append(cases, next)
				}
			}
		}
	}
	return cases
}
