package experiment

import (
	"bytes"
	"encoding/csv"
	"errors"
	"fmt"
	"io"
	"os"
	"path/filepath"
	"slices"
	"strconv"

	"pepswitch/internal/display"
)

// Save writes the result into a folder, as text, JSON, CSV and plots. One file's failure does not stop the others.
func (r *Result) Save(dir string) error {
	if err := os.MkdirAll(dir, 0o755); err != nil {
		return err
	}
	var errs []error
	for name, write := range map[string]func(io.Writer) error{
		"result.txt":   r.WriteText,
		"result.json":  func(w io.Writer) error { return display.JSON(w, r) },
		"runs.csv":     r.writeRuns,
		"nodes.csv":    r.writeNodes,
		"timeline.csv": r.writeTimeline,
	} {
		var content bytes.Buffer
		if err := write(&content); err != nil {
			errs = append(errs, fmt.Errorf("%s: %w", name, err))
			continue
		}
		errs = append(errs, os.WriteFile(filepath.Join(dir, name), content.Bytes(), 0o644))
	}
	for name, plot := range r.charts() {
		errs = append(errs, plot.Save(filepath.Join(dir, name)))
	}
	return errors.Join(errs...)
}

// writeCSV puts each run's case before each of its rows. Names of nodes begin with a letter or a digit, so no
// cell reads as a formula.
func (r *Result) writeCSV(w io.Writer, headings []string, rows func(Measurement) [][]string) error {
	records := [][]string{append([]string{"mode", "seed", "load", "warn", "cong", "scale"}, headings...)}
	for _, run := range r.Runs {
		for _, row := range rows(run) {
			records = append(records, slices.Concat(
				[]string{string(run.Mode), fmt.Sprint(run.Seed)},
				numbers(run.Load, run.Warning, run.Congestion, r.Parameters.Scale), row))
		}
	}
	return csv.NewWriter(w).WriteAll(records)
}

func numbers(values ...float64) []string {
	var texts []string
	for _, value := range values {
		texts = append(texts, strconv.FormatFloat(value, 'g', 8, 64))
	}
	return texts
}

func (r *Result) writeRuns(w io.Writer) error {
	headings := []string{"valid"}
	for _, figure := range allFigures() {
		headings = append(headings, figure.name)
	}
	return r.writeCSV(w, headings, func(run Measurement) [][]string {
		row, values := []string{fmt.Sprint(len(run.Limits) == 0)}, r.figuresOf(run)
		for _, name := range headings[1:] {
			if value, ok := values[name]; ok {
				row = append(row, numbers(value)...)
			} else {
				row = append(row, "")
			}
		}
		return [][]string{row}
	})
}

func (r *Result) writeNodes(w io.Writer) error {
	return r.writeCSV(w, []string{"node", "pe", "flows", "labels", packetIns}, func(run Measurement) (rows [][]string) {
		for _, node := range run.Nodes {
			rows = append(rows, append([]string{node.Name, fmt.Sprint(node.PE)}, numbers(node.Flows, node.Labels, node.PacketInsPerSecond)...))
		}
		return rows
	})
}

func (r *Result) writeTimeline(w io.Writer) error {
	return r.writeCSV(w, []string{"seconds", "edge_flows", "core_flows", "core_labels"}, func(run Measurement) (rows [][]string) {
		for _, moment := range run.Timeline {
			rows = append(rows, numbers(moment.Seconds, moment.EdgeFlows, moment.CoreFlows, moment.CoreLabels))
		}
		return rows
	})
}
