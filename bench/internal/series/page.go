package series

import (
	"fmt"
	"io"
	"slices"
	"strings"

	"pepswitch/bench/internal/measure"
	"pepswitch/bench/internal/result"
	"pepswitch/internal/display"
)

var titles = map[result.Part]string{
	result.Rate: "Packet rate", result.TCP: "TCP", result.Latency: "Latency", result.Workers: "Workers",
	result.Lookup: "Lookups", result.FlowMods: "FLOW_MODs", result.Memory: "Memory",
}

// writePage writes the results of docs/performance.md.
func writePage(w io.Writer, report *result.Report) {
	fmt.Fprintf(w, "Measured on %s.\n± is a %.0f%% confidence interval. Where that passes ±%.0f%%, the figure is left out as `noisy`.\n",
		escape(report.Conditions()), 100*result.Confidence, 100*result.MaxMargin)
	all := ratios(report)
	for _, part := range result.Parts {
		shown := slices.DeleteFunc(report.Of(part), func(m result.Measurement) bool { return onlyPlotted(m.Spec) || measure.IsFarTail(m.Case) })
		if len(shown) == 0 {
			continue
		}
		fmt.Fprintf(w, "\n### %s\n", titles[part])
		led := slices.DeleteFunc(slices.Clone(all), func(r ratio) bool { return r.ours.Part != part || onlyPlotted(r.ours.Spec) })
		// Rates follow the machine's drift, which a ratio takes out. Times and sizes are read as they are.
		if len(led) > 0 && shown[0].Unit.HigherIsBetter() {
			writeRatios(w, shown, led)
		} else {
			writeFigures(w, shown)
		}
		writeNotes(w, shown)
	}
	writeWhereBehind(w, all)
}

// writeRatios writes a table for each subject of ours, with a row for each case and a column for each reference.
func writeRatios(w io.Writer, measurements []result.Measurement, all []ratio) {
	for _, subject := range distinct(all, func(r ratio) string { return r.ours.Subject }) {
		own := slices.DeleteFunc(slices.Clone(all), func(r ratio) bool { return r.ours.Subject != subject })
		columns := distinct(own, func(r ratio) string { return r.reference })
		rows := [][]string{{subject}}
		for _, reference := range columns {
			rows[0] = append(rows[0], "÷ "+reference)
		}
		rows[0] = append(rows[0], string(own[0].ours.Unit))
		for _, m := range measurements {
			if m.Subject != subject {
				continue
			}
			row := make([]string, len(columns))
			for _, r := range own {
				if r.ours.Case == m.Case {
					row[slices.Index(columns, r.reference)] = cell(r.Estimate)
				}
			}
			name := m.Case.String()
			if m.Hook != "" {
				name += " (" + m.Hook + ")"
			}
			rows = append(rows, slices.Concat([]string{name}, row, []string{cell(m.Estimate())}))
		}
		writeTable(w, rows)
	}
}

// writeFigures writes a table with a row for each case and a column for each subject.
func writeFigures(w io.Writer, measurements []result.Measurement) {
	subjects := distinct(measurements, func(m result.Measurement) string { return m.Subject })
	rows := [][]string{append([]string{"Case"}, subjects...)}
	for _, c := range distinct(measurements, func(m result.Measurement) result.Case { return m.Case }) {
		row := make([]string, 1+len(subjects))
		for _, m := range measurements {
			if m.Case == c {
				row[0], row[1+slices.Index(subjects, m.Subject)] = fmt.Sprintf("%s (%s)", c, m.Unit), cell(m.Estimate())
			}
		}
		rows = append(rows, row)
	}
	writeTable(w, rows)
}

// writeNotes lists what went wrong in runs that still gave a figure.
func writeNotes(w io.Writer, measurements []result.Measurement) {
	separator := "\n"
	for _, m := range measurements {
		if m.Note != "" {
			fmt.Fprintf(w, "%s- %s\n", separator, escape(fmt.Sprintf("%s: %s: %s.", m.Case, m.Subject, m.Note)))
			separator = ""
		}
	}
}

func writeWhereBehind(w io.Writer, all []ratio) {
	behind := slices.DeleteFunc(slices.Clone(all), func(r ratio) bool { return !r.behindPeer() })
	fmt.Fprint(w, "\n### Where a peer is ahead\n\n")
	if len(behind) == 0 {
		fmt.Fprintln(w, "In no case by more than the noise.")
	}
	pairing := func(r ratio) string {
		return fmt.Sprintf("%s, %s ahead of %s", titles[r.ours.Part], r.reference, r.ours.Subject)
	}
	for _, pair := range distinct(behind, pairing) {
		var cases []string
		for _, r := range behind {
			if pairing(r) == pair {
				cases = append(cases, r.ours.Case.String())
			}
		}
		fmt.Fprintf(w, "- %s\n", escape(pair+": "+strings.Join(cases, "; ")+"."))
	}
}

func cell(e result.Estimate) string {
	switch {
	case e.Noisy():
		return "noisy"
	case e.Runs == 1:
		return result.Number(e.Median)
	}
	return fmt.Sprintf("%s ±%.0f%%", result.Number(e.Median), max(100*e.Margin(), 1))
}

// writeTable writes rows after an empty line. The first holds the headings.
func writeTable(w io.Writer, rows [][]string) {
	fmt.Fprintln(w)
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

// distinct returns the keys of the items, each once, in the order in which they first appear.
func distinct[T any, K comparable](items []T, key func(T) K) (keys []K) {
	for _, item := range items {
		if k := key(item); !slices.Contains(keys, k) {
			keys = append(keys, k)
		}
	}
	return keys
}
