package series

import (
	"bytes"
	"cmp"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"slices"

	"pepswitch/bench/internal/chart"
	"pepswitch/bench/internal/forwarder"
	"pepswitch/bench/internal/measure"
	"pepswitch/bench/internal/result"
	"pepswitch/bench/internal/traffic"
	"pepswitch/internal/display"
)

// ResultsFile is the report in a published folder. The other files there follow from it.
const ResultsFile = "results.json"

// Publish writes a report into a folder as JSON, CSV, Markdown and plots.
func Publish(report *result.Report, dir string) error {
	var json, csv, markdown bytes.Buffer
	report.WriteMarkdown(&markdown)
	if ratios := Ratios(report); len(ratios) > 1 {
		fmt.Fprint(&markdown, "\n### Beside the peers\n\n")
		result.MarkdownTable(&markdown, ratios)
	}
	fmt.Fprintln(&markdown)
	err := errors.Join(display.JSON(&json, report), report.WriteCSV(&csv), os.MkdirAll(dir, 0o755))
	if err != nil {
		return err
	}
	for name, plot := range plots(report) {
		if len(plot.Series) > 0 {
			err = errors.Join(err, plot.Save(filepath.Join(dir, name)))
		}
	}
	for name, content := range map[string]*bytes.Buffer{ResultsFile: &json, "results.csv": &csv, "results.md": &markdown} {
		err = errors.Join(err, os.WriteFile(filepath.Join(dir, name), content.Bytes(), 0o644))
	}
	return err
}

func plots(report *result.Report) map[string]chart.Chart {
	mpps := chart.Axis{Label: "Mpps on one core", Log: true}
	return map[string]chart.Chart{
		"rate-flows.svg": {
			Title: "Ingress PE, 60-byte frames", X: chart.Axis{Label: "flows", Log: true}, Y: mpps,
			Series: rateLines(report, func(s traffic.Spec) (int, bool) { return s.Flows, s == spec(traffic.PE, s.Flows) }),
		},
		"rate-size.svg": {
			Title: "Ingress PE, 1,000 flows", X: chart.Axis{Label: "frame size in bytes"}, Y: mpps,
			Series: rateLines(report, func(s traffic.Spec) (int, bool) {
				return int(s.FrameSize()), s == traffic.Spec{Workload: traffic.PE, Flows: thousand, Size: max(s.Size, 0)}
			}),
		},
		"latency.svg":       latencyPlot(report, measure.Light),
		"latency-heavy.svg": latencyPlot(report, measure.Heavy),
	}
}

// rateLines returns a line for each forwarder, through the measurements for which x gives a place.
// A forwarder with too few keeps an empty line, and so the others keep their colours.
func rateLines(report *result.Report, x func(traffic.Spec) (int, bool)) []chart.Series {
	var lines []chart.Series
	for _, kind := range forwarder.Kinds {
		line := chart.Series{Name: string(kind), Dashed: kind.Bare()}
		for _, m := range report.Measurements {
			if place, ok := x(m.Spec); ok && m.Key == (measure.RateEntry{Kind: kind, Traffic: m.Spec}).Key() {
				line.Points = append(line.Points, chart.Point{X: float64(place), Y: m.Median, Low: m.Min, High: m.Max})
			}
		}
		slices.SortFunc(line.Points, func(a, b chart.Point) int { return cmp.Compare(a.X, b.X) })
		if len(line.Points) < 2 {
			line.Points = nil
		}
		lines = append(lines, line)
	}
	return unlessEmpty(lines)
}

func latencyPlot(report *result.Report, load measure.Load) chart.Chart {
	var lines []chart.Series
	for _, kind := range forwarder.Kinds {
		line := chart.Series{Name: string(kind), Dashed: kind.Bare(), Plain: true}
		m, _ := report.Find(measure.LatencyKey(kind, load))
		for _, q := range m.Quantiles {
			line.Points = append(line.Points, chart.Point{X: 1 / (1 - q.Share), Y: q.Value})
		}
		lines = append(lines, line)
	}
	ticks := []chart.Tick{{Value: 2, Label: "50"}, {Value: 10, Label: "90"}, {Value: 100, Label: "99"}, {Value: 1e3, Label: "99.9"}, {Value: 1e4, Label: "99.99"}}
	return chart.Chart{
		Title: "Latency through a PE at " + load.String(), Series: unlessEmpty(lines),
		X: chart.Axis{Label: "percentile", Log: true, Ticks: ticks}, Y: chart.Axis{Label: "microseconds", Log: true},
	}
}

func unlessEmpty(lines []chart.Series) []chart.Series {
	if slices.ContainsFunc(lines, func(line chart.Series) bool { return len(line.Points) > 0 }) {
		return lines
	}
	return nil
}
