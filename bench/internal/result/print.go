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

// Print writes the machine and a line for each measurement.
func (r *Report) Print(w io.Writer) error {
	fmt.Fprintln(w, display.Safe(r.Conditions()))
	for _, part := range parts {
		measurements := r.of(part)
		if len(measurements) == 0 {
			continue
		}
		fmt.Fprintln(w)
		table := display.NewTable(w, strings.ToUpper(string(part)), "SUBJECT", "MEDIAN", "RANGE", "NOTES")
		for i, m := range measurements {
			name := m.Case.String()
			if i > 0 && m.Case == measurements[i-1].Case {
				name = ""
			}
			table.Row(name, m.Subject, Quantity(m.Median, m.Unit), Number(m.Min)+" to "+Number(m.Max), m.notes())
		}
		if err := table.Flush(); err != nil {
			return err
		}
	}
	return nil
}

// WriteMarkdown writes a table for each part, with a row for each case and a column for each subject.
func (r *Report) WriteMarkdown(w io.Writer) {
	fmt.Fprintf(w, "\nMeasured on %s. Each cell is the median of its runs, half their range, and for `pepswitch` its hook.\n", escape(r.Conditions()))
	for _, part := range parts {
		var cases []Case
		var subjects []string
		units := map[Case]Unit{}
		for _, m := range r.of(part) {
			cases, subjects, units[m.Case] = appendNew(cases, m.Case), appendNew(subjects, m.Subject), m.Unit
		}
		if len(cases) == 0 {
			continue
		}
		rows := [][]string{append([]string{"Case", "Unit"}, subjects...)}
		for _, c := range cases {
			row := []string{c.String(), string(units[c])}
			for _, subject := range subjects {
				m, _ := r.Find(Key{c, subject})
				row = append(row, strings.TrimSpace(m.withSpread()+" "+m.Hook))
			}
			rows = append(rows, row)
		}
		fmt.Fprintf(w, "\n### %s\n\n", titles[part])
		MarkdownTable(w, rows)
		writeNotes(w, r.of(part))
	}
}

// writeNotes lists what went wrong in runs that still gave a figure.
func writeNotes(w io.Writer, measurements []Measurement) {
	separator := "\n"
	for _, m := range measurements {
		if m.Note != "" {
			fmt.Fprintf(w, "%s- %s\n", separator, escape(fmt.Sprintf("%s: %s: %s.", m.Case, m.Subject, m.Note)))
			separator = ""
		}
	}
}

// MarkdownTable writes rows, of which the first holds the headings.
func MarkdownTable(w io.Writer, rows [][]string) {
	for i, row := range rows {
		for _, text := range row {
			fmt.Fprintf(w, "| %s ", escape(text))
		}
		fmt.Fprintln(w, "|")
		if i == 0 {
			fmt.Fprintln(w, strings.Repeat("|---", len(row))+"|")
		}
	}
}

var markdownEscapes = strings.NewReplacer(`\`, `\\`, "|", `\|`, "<", `\<`, "[", `\[`, "*", `\*`, "`", "\\`")

func escape(text string) string { return markdownEscapes.Replace(display.Safe(text)) }

func appendNew[T comparable](list []T, item T) []T {
	if slices.Contains(list, item) {
		return list
	}
	return append(list, item)
}

// Conditions describes the machine and the peers' versions in one line.
func (r *Report) Conditions() string {
	if r.OVS == "" {
		return r.Machine.String()
	}
	return r.Machine.String() + ", Open vSwitch " + r.OVS
}

func (r *Report) of(part Part) []Measurement {
	return slices.DeleteFunc(slices.Clone(r.Measurements), func(m Measurement) bool { return m.Part != part })
}

func (m Measurement) withSpread() string {
	switch len(m.Samples) {
	case 0:
		return ""
	case 1:
		return Number(m.Median)
	}
	return fmt.Sprintf("%s ±%.0f%%", Number(m.Median), 50*(m.Max-m.Min)/m.Median)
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
		notes = append(notes, fmt.Sprintf("%.1f%% in the kernel", 100**m.FastShare))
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
