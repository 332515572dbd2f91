package experiment

import (
	"cmp"
	"fmt"
	"io"
	"slices"
	"strings"

	"pepswitch/controller"
	"pepswitch/internal/display"
)

// WriteText prints the result as a table beside the paper's values or, for several settings, as a row for each.
func (r *Result) WriteText(w io.Writer) error {
	p := r.Parameters
	network := display.Safe(p.Topology)
	if p.SpreadPEs {
		network += " with PEs far apart"
	}
	fmt.Fprintf(w, "%s, %s, %g s a run, scale %g\n", network, p.seeds(), p.Seconds, p.Scale)
	fmt.Fprintf(w, "pepswitch %s on %s\n\n", r.Version, r.Machine)
	write := r.writeSettings
	if len(r.Settings) == 1 {
		write = r.writeFigures
	}
	if err := write(w); err != nil {
		return err
	}
	notes := []string{""}
	if p.Scale != 1 {
		notes = append(notes, "Rates and volumes are divided by the scale.")
	}
	if p.Runs > 1 {
		notes = append(notes, "± gives the 95% confidence interval over the seeds.")
	}
	if !r.Complete {
		notes = append(notes, fmt.Sprintf("INCOMPLETE: %d of %d runs ended.", len(r.Runs), len(p.cases())))
	}
	if r.Valid {
		notes = append(notes, "Valid: the links limited every run, and the machine none.")
	} else {
		notes = append(notes, fmt.Sprintf("NOT VALID: the machine limited the traffic. Stop other work, or try --scale %g.", r.SuggestedScale))
	}
	for _, run := range r.Runs {
		if len(run.Limits) > 0 {
			notes = append(notes, fmt.Sprintf("  %s: %s", run.Case, strings.Join(run.Limits, "; ")))
		}
	}
	_, err := fmt.Fprintln(w, strings.Join(notes, "\n"))
	return err
}

func (c Config) seeds() string {
	if c.Runs == 1 {
		return fmt.Sprint("seed ", c.Seed)
	}
	return fmt.Sprintf("seeds %d to %d", c.Seed, c.Seed+uint64(c.Runs)-1)
}

func (r *Result) writeFigures(w io.Writer) error {
	outcome := r.Settings[0]
	headings := []string{fmt.Sprintf("Load %g, thresholds %g and %g", outcome.Load, outcome.Warning, outcome.Congestion)}
	for _, mode := range r.Parameters.Modes {
		headings = append(headings, string(mode))
	}
	table := display.NewTable(w, append(headings, "paper", "its legacy")...)
	for _, figure := range allFigures() {
		row := []any{figure.title}
		for _, mode := range r.Parameters.Modes {
			row = append(row, r.cell(outcome, mode, figure))
		}
		table.Row(append(row, cmp.Or(figure.paper, "-"), cmp.Or(figure.legacy, "-"))...)
	}
	return table.Flush()
}

func (r *Result) writeSettings(w io.Writer) error {
	type column struct {
		heading string
		mode    controller.Mode
		name    string
	}
	columns := []column{{"offered", r.Parameters.Modes[0], offeredMbps}}
	for _, mode := range r.Parameters.Modes {
		columns = append(columns, column{string(mode), mode, throughputMbps})
	}
	columns = append(columns,
		column{"DFT", controller.Pinned, edgeFlows},
		column{"labels", controller.Pinned, meanLabels},
		column{"maxFRI", controller.Pinned, maxFRIPercent},
		column{"CFRI", controller.Pinned, cfriPercent},
		column{"fewer messages", controller.Pinned, messageReduction})
	headings := []string{"load", "warn", "cong"}
	for _, column := range columns {
		headings = append(headings, column.heading)
	}
	table := display.NewTable(w, headings...)
	for _, outcome := range r.Settings {
		row := []any{outcome.Load, outcome.Warning, outcome.Congestion}
		for _, column := range columns {
			row = append(row, r.cell(outcome, column.mode, figureNamed(column.name)))
		}
		table.Row(row...)
	}
	if err := table.Flush(); err != nil {
		return err
	}
	_, err := fmt.Fprintln(w, "\nOffered load and each mode's throughput are in Mbit/s; the last three columns are percentages.")
	return err
}

func (r *Result) cell(outcome Outcome, mode controller.Mode, f figure) string {
	value, ok := outcome.Modes[mode][f.name]
	if !ok {
		return "-"
	}
	divisor := 1.0
	if f.scales {
		divisor = r.Parameters.Scale
	}
	text := fmt.Sprintf("%.*f", f.decimals, value.Mean/divisor)
	if value.Margin != nil && *value.Margin != 0 {
		text += fmt.Sprintf(" ±%.*f", f.decimals, *value.Margin/divisor)
	}
	return text
}

func figureNamed(name string) figure {
	all := allFigures()
	return all[slices.IndexFunc(all, func(f figure) bool { return f.name == name })]
}
