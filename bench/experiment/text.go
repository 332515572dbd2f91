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
	fmt.Fprintf(w, "pepswitch %s on %s\n", r.Version, r.Machine)
	if p.Scale != 1 {
		fmt.Fprintln(w, "Rates and volumes are divided by the scale.")
	}
	if p.Runs > 1 {
		fmt.Fprintln(w, "± gives the 95% confidence interval over the seeds.")
	}
	fmt.Fprintln(w)
	write := r.writeSettings
	if len(r.Settings) == 1 {
		write = r.writeOneSetting
	}
	if err := write(w); err != nil {
		return err
	}
	_, err := io.WriteString(w, r.warnings())
	return err
}

func (r *Result) warnings() string {
	var text strings.Builder
	if !r.Complete {
		fmt.Fprintf(&text, "\nINCOMPLETE: %d of %d runs ended.\n", len(r.Runs), len(r.Parameters.cases()))
	}
	if !r.Valid {
		fmt.Fprintf(&text, "\nWarning: the machine, and not the links, limited these runs. Stop other work, or try --scale %g.\n", r.SuggestedScale)
	}
	for _, run := range r.Runs {
		if len(run.Limits) > 0 {
			fmt.Fprintf(&text, "  %s: %s\n", run.Case, strings.Join(run.Limits, "; "))
		}
	}
	return text.String()
}

func (c Config) seeds() string {
	if c.Runs == 1 {
		return fmt.Sprint("seed ", c.Seed)
	}
	return fmt.Sprintf("seeds %d to %d", c.Seed, c.Seed+uint64(c.Runs)-1)
}

func (r *Result) writeOneSetting(w io.Writer) error {
	var main, rest []figure
	for _, figure := range allFigures() {
		if slices.Contains(details, figure.name) {
			rest = append(rest, figure)
		} else {
			main = append(main, figure)
		}
	}
	s := r.Settings[0]
	if err := r.writeFigures(w, fmt.Sprintf("Load %g, thresholds %g and %g", s.Load, s.Warning, s.Congestion), main); err != nil {
		return err
	}
	fmt.Fprintln(w)
	return r.writeFigures(w, "In detail", rest)
}

func (r *Result) writeFigures(w io.Writer, title string, figures []figure) error {
	headings := []string{title}
	for _, mode := range r.Parameters.Modes {
		headings = append(headings, string(mode))
	}
	table := display.NewTable(w, append(headings, "paper: pinned", "paper: reactive")...)
	for _, figure := range figures {
		row := []any{figure.title}
		for _, mode := range r.Parameters.Modes {
			row = append(row, r.cell(r.Settings[0], mode, figure))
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
		column{"PE flows", controller.Pinned, edgeFlows},
		column{"P labels", controller.Pinned, meanLabels},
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
	_, err := fmt.Fprintln(w, "\nOffered load and each mode's throughput are in Mbit/s. The last three columns are percentages: maxFRI is how many\n"+
		"fewer entries a P node holds than the PEs together, and CFRI how many fewer than a P node in reactive.")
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
