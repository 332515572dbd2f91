// Package result is the benchmark's result format, with its statistics and its printed forms.
package result

import (
	"fmt"
	"math"
	"slices"
	"strings"
	"time"

	"pepswitch/bench/internal/machine"
	"pepswitch/bench/internal/traffic"
)

// Version changes whenever a field of the JSON form changes its meaning or goes.
const Version = 1

// Report is the outcome of one command.
type Report struct {
	Version int            `json:"version"`
	Date    time.Time      `json:"date"`
	Machine machine.Record `json:"machine"`
	OVS     string         `json:"ovs_version,omitempty"`
	// Mpps is pepswitch's median on its fast path, in a report on one workload.
	Mpps         float64       `json:"mpps,omitempty"`
	Measurements []Measurement `json:"measurements"`
}

// Part is a kind of measurement.
type Part string

// The parts.
const (
	Rate     Part = "rate"
	TCP      Part = "tcp"
	Latency  Part = "latency"
	Workers  Part = "workers"
	Lookup   Part = "lookup"
	FlowMods Part = "flowmods"
	Memory   Part = "memory"
)

// Parts lists them in the order in which they are printed.
var Parts = []Part{Rate, TCP, Latency, Workers, Lookup, FlowMods, Memory}

// Case is the work that several subjects are given.
type Case struct {
	Part Part `json:"part"`
	traffic.Spec
	Name    string `json:"case,omitempty"`    // what the other fields do not say
	Entries int    `json:"entries,omitempty"` // in the table under test
	Workers int    `json:"workers,omitempty"` // when more than one
}

// Key identifies a measurement, so that it can be found in another report.
type Key struct {
	Case
	Subject string `json:"subject"`
}

// Unit is what a sample counts.
type Unit string

// The units.
const (
	Mpps         Unit = "Mpps"
	Gbps         Unit = "Gbit/s"
	PerSecond    Unit = "/s"
	Microseconds Unit = "µs"
	Nanoseconds  Unit = "ns"
	Megabytes    Unit = "MB"
	BytesPerFlow Unit = "B/flow"
)

// HigherIsBetter reports whether the unit is a rate, and not a time or a size.
func (u Unit) HigherIsBetter() bool { return u == Mpps || u == Gbps || u == PerSecond }

// Measurement is the repeated runs of one subject on one case.
type Measurement struct {
	Key
	Unit    Unit      `json:"unit"`
	Samples []float64 `json:"samples"`
	Median  float64   `json:"median"`
	Min     float64   `json:"min"`
	Max     float64   `json:"max"`

	Hook      string     `json:"hook,omitempty"` // of pepswitch's program: xdp or tc
	XDPMode   string     `json:"xdp_mode,omitempty"`
	FastShare *float64   `json:"fast_path_share,omitempty"` // of pepswitch's frames, from 0 to 1
	OtherCPUs *float64   `json:"other_cpus_busy,omitempty"` // in CPUs, while the rate was taken
	Note      string     `json:"note,omitempty"`
	Quantiles []Quantile `json:"quantiles,omitempty"` // of all runs together
}

// Quantile is the value that a share of the samples do not exceed.
type Quantile struct {
	Share float64 `json:"share"`
	Value float64 `json:"value"`
}

// Add records one run.
func (m *Measurement) Add(sample float64) {
	m.Samples = append(m.Samples, sample)
	m.summarize()
}

// AddNote says one more thing about the measurement.
func (m *Measurement) AddNote(note string) {
	if m.Note != "" {
		note = m.Note + "; " + note
	}
	m.Note = note
}

func (m *Measurement) summarize() {
	m.Min, m.Median, m.Max = slices.Min(m.Samples), m.Estimate().Median, slices.Max(m.Samples)
}

// Percentile returns the least of the sorted values that at least the given share do not exceed.
func Percentile[T any](sorted []T, share float64) T {
	const roundingError = 1e-9
	rank := int(math.Ceil(share*float64(len(sorted)) - roundingError))
	return sorted[max(rank, 1)-1]
}

// Find returns the measurement with the given key.
func (r *Report) Find(key Key) (Measurement, bool) {
	i := r.index(key)
	if i < 0 {
		return Measurement{}, false
	}
	return r.Measurements[i], true
}

// SetMpps sets Mpps to a subject's median rate, if the report has exactly one without rule changes.
func (r *Report) SetMpps(subject string) {
	rates := slices.DeleteFunc(r.Of(Rate), func(m Measurement) bool { return m.Subject != subject || m.Name != "" })
	if r.Mpps = 0; len(rates) == 1 {
		r.Mpps = rates[0].Median
	}
}

// Merge adds measurements, each in the place of an earlier one with its key.
func (r *Report) Merge(measurements []Measurement) {
	for _, m := range measurements {
		if i := r.index(m.Key); i >= 0 {
			r.Measurements[i] = m
		} else {
			r.Measurements = append(r.Measurements, m)
		}
	}
}

func (r *Report) index(key Key) int {
	return slices.IndexFunc(r.Measurements, func(m Measurement) bool { return m.Key == key })
}

// String describes the case within its part.
func (c Case) String() string {
	var words []string
	add := func(present bool, word string) {
		if present {
			words = append(words, word)
		}
	}
	unit := " flows"
	if c.Workload.Labelled() {
		unit = " labels"
	}
	add(c.Workload != "", string(c.Workload))
	flows := Grouped(c.Flows) + unit
	if c.Workload == traffic.Turnover {
		flows = "room for " + flows
	}
	add(c.Flows != 0, flows)
	add(c.NewEvery != 0, fmt.Sprintf("1 frame in %d new", c.NewEvery))
	add(c.Size == traffic.IMIX, "IMIX")
	add(c.Size > 0, fmt.Sprintf("%d bytes", c.Size))
	add(c.IPv6, "IPv6")
	add(c.Zipf, "Zipf")
	add(c.Name != "", c.Name)
	add(c.Entries != 0, Grouped(c.Entries)+" entries")
	add(c.Workers != 0, fmt.Sprintf("%d workers", c.Workers))
	return strings.Join(words, ", ")
}

func (k Key) String() string { return fmt.Sprintf("%s: %s: %s", k.Part, k.Case, k.Subject) }
