package result

import (
	"fmt"
	"io"

	"pepswitch/internal/display"
)

// Verdict says how a measurement differs between two reports.
type Verdict string

// The verdicts. A difference counts only if each side has several runs and their ranges do not overlap.
const (
	Better     Verdict = "better"
	Worse      Verdict = "worse"
	WithinRuns Verdict = "within the spread"
	OneRun     Verdict = "too few runs to tell"
	OnlyOld    Verdict = "only in the old"
	OnlyNew    Verdict = "only in the new"
)

// Comparison sets two reports side by side.
type Comparison struct {
	OldMachine  string       `json:"old_machine"`
	NewMachine  string       `json:"new_machine"`
	Differences []Difference `json:"differences"`
}

// Difference holds the medians of one measurement. The one that is absent is zero.
type Difference struct {
	Key
	Unit    Unit    `json:"unit"`
	Old     float64 `json:"old,omitempty"`
	New     float64 `json:"new,omitempty"`
	Verdict Verdict `json:"verdict"`
}

// Compare pairs the measurements of two reports by their keys.
func Compare(before, after *Report) Comparison {
	c := Comparison{OldMachine: before.Conditions(), NewMachine: after.Conditions()}
	for _, old := range before.Measurements {
		d := Difference{Key: old.Key, Unit: old.Unit, Old: old.Median, Verdict: OnlyOld}
		if current, ok := after.Find(old.Key); ok {
			d.New, d.Verdict = current.Median, judge(old, current)
		}
		c.Differences = append(c.Differences, d)
	}
	for _, m := range after.Measurements {
		if _, ok := before.Find(m.Key); !ok {
			c.Differences = append(c.Differences, Difference{Key: m.Key, Unit: m.Unit, New: m.Median, Verdict: OnlyNew})
		}
	}
	return c
}

func judge(old, current Measurement) Verdict {
	switch {
	case len(old.Samples) < 2 || len(current.Samples) < 2:
		return OneRun
	case current.Min <= old.Max && old.Min <= current.Max:
		return WithinRuns
	case (current.Median > old.Median) == old.Unit.HigherIsBetter():
		return Better
	}
	return Worse
}

// Print writes a line for each measurement.
func (c Comparison) Print(w io.Writer) error {
	if c.OldMachine != c.NewMachine {
		fmt.Fprintf(w, "The conditions differ.\nold: %s\nnew: %s\n\n", display.Safe(c.OldMachine), display.Safe(c.NewMachine))
	}
	table := display.NewTable(w, "MEASUREMENT", "OLD", "NEW", "CHANGE", "THE NEW IS")
	for _, d := range c.Differences {
		old, current, change := Quantity(d.Old, d.Unit), Quantity(d.New, d.Unit), "-"
		switch d.Verdict {
		case OnlyOld:
			current = "-"
		case OnlyNew:
			old = "-"
		default:
			change = fmt.Sprintf("%+.1f%%", 100*(d.New/d.Old-1))
		}
		table.Row(d.Key, old, current, change, d.Verdict)
	}
	return table.Flush()
}
