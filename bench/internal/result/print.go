package result

import (
	"fmt"
	"io"
	"math"
	"slices"
	"strconv"
	"strings"

	"pepswitch/internal/display"
)

// busyElsewhere is how many other CPUs may work during a rate measurement before the table says so.
const busyElsewhere = 0.1

// PrintMeasurements writes a table for each part, each after an empty line.
func (r *Report) PrintMeasurements(w io.Writer) error {
	for _, part := range Parts {
		measurements := r.Of(part)
		if len(measurements) == 0 {
			continue
		}
		fmt.Fprintln(w)
		table := display.NewTable(w, strings.ToUpper(string(part)), "SUBJECT", "MEDIAN", "INTERVAL", "NOTES")
		for i, m := range measurements {
			name := m.Case.String()
			if i > 0 && m.Case == measurements[i-1].Case {
				name = ""
			}
			table.Row(name, m.Subject, Quantity(m.Median, m.Unit), m.Estimate().Interval(), m.notes())
		}
		if err := table.Flush(); err != nil {
			return err
		}
	}
	return nil
}

// Conditions describes the machine and the peers' versions in one line.
func (r *Report) Conditions() string {
	if r.OVS == "" {
		return r.Machine.String()
	}
	return r.Machine.String() + ", Open vSwitch " + r.OVS
}

// Of returns a copy of the measurements of one part.
func (r *Report) Of(part Part) []Measurement {
	return slices.DeleteFunc(slices.Clone(r.Measurements), func(m Measurement) bool { return m.Part != part })
}

func (m Measurement) notes() string {
	var notes []string
	if m.XDPMode != "" && m.XDPMode != "native" {
		notes = append(notes, m.XDPMode+" XDP")
	}
	if m.Hook != "" {
		notes = append(notes, "hook "+m.Hook)
	}
	if m.FastShare != nil {
		notes = append(notes, fmt.Sprintf("%.1f%% on the fast path", 100**m.FastShare))
	}
	if m.OtherCPUs != nil && *m.OtherCPUs > busyElsewhere {
		notes = append(notes, fmt.Sprintf("other CPUs %.0f%% busy", 100**m.OtherCPUs))
	}
	if m.Note != "" {
		notes = append(notes, m.Note)
	}
	return strings.Join(notes, "; ")
}

// Quantity formats a value with its unit.
func Quantity(value float64, unit Unit) string {
	if unit == PerSecond {
		return Number(value) + string(unit)
	}
	return Number(value) + " " + string(unit)
}

// Number formats a value to three digits, or as a whole number if it has more.
func Number(value float64) string {
	if value >= 99.95 || value <= 0 {
		return Grouped(int(math.Round(value)))
	}
	return strconv.FormatFloat(value, 'f', 2-int(math.Floor(math.Log10(value*1.0005))), 64)
}

// Grouped formats a count with commas.
func Grouped(n int) string {
	if n < 1000 {
		return strconv.Itoa(n)
	}
	return fmt.Sprintf("%s,%03d", Grouped(n/1000), n%1000)
}
