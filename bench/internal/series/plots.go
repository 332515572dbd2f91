package series

import (
	"cmp"
	"slices"

	"pepswitch/bench/internal/chart"
	"pepswitch/bench/internal/forwarder"
	"pepswitch/bench/internal/measure"
	"pepswitch/bench/internal/result"
	"pepswitch/bench/internal/traffic"
)

func plots(report *result.Report) map[string]chart.Chart {
	mpps := chart.Axis{Label: "Mpps on one core", Log: true}
	return map[string]chart.Chart{
		"rate-flows.svg": {
			Title: "Ingress PE, 60-byte frames", X: chart.Axis{Label: "flows", Log: true}, Y: mpps,
			Series: rateLines(report, func(s traffic.Spec) (float64, bool) { return float64(s.Flows), s == spec(traffic.PE, s.Flows) }),
		},
		"rate-new-flows.svg": {
			Title: "Ingress PE, 60-byte frames, until it holds " + result.Grouped(slowChurn) + " flows",
			X:     chart.Axis{Label: "frames that start a new flow, %", Log: true}, Y: mpps,
			Series: rateLines(report, func(s traffic.Spec) (float64, bool) {
				return 100 / float64(s.FramesPerFlow()), s == newFlowsSpec(s.NewEvery)
			}),
		},
		"rate-size.svg": {
			Title: "Ingress PE, 1,000 flows", X: chart.Axis{Label: "frame size in bytes"}, Y: mpps,
			Series: rateLines(report, func(s traffic.Spec) (float64, bool) {
				return float64(s.FrameSize()), s == traffic.Spec{Workload: traffic.PE, Flows: thousand, Size: max(s.Size, 0)}
			}),
		},
		"latency.svg":       latencyPlot(report, measure.Light),
		"latency-heavy.svg": latencyPlot(report, measure.Heavy),
	}
}

// rateLines returns a line for each forwarder, through the measurements for which x gives a place and that are not noisy.
// A forwarder with none keeps an empty line, and so the others keep their colours.
func rateLines(report *result.Report, x func(traffic.Spec) (float64, bool)) []chart.Series {
	var lines []chart.Series
	for _, kind := range forwarder.Kinds {
		line := chart.Series{Name: string(kind), Dashed: kind.Bare()}
		for _, m := range report.Measurements {
			place, ok := x(m.Spec)
			if e := m.Estimate(); ok && !e.Noisy() && m.Key == (measure.RateEntry{Kind: kind, Traffic: m.Spec}).Key() {
				line.Points = append(line.Points, chart.Point{X: place, Y: e.Median, Low: e.Low, High: e.High})
			}
		}
		slices.SortFunc(line.Points, func(a, b chart.Point) int { return cmp.Compare(a.X, b.X) })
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

// unlessEmpty returns nil if no line has two points.
func unlessEmpty(lines []chart.Series) []chart.Series {
	if slices.ContainsFunc(lines, func(line chart.Series) bool { return len(line.Points) > 1 }) {
		return lines
	}
	return nil
}
