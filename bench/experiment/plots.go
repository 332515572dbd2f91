package experiment

import (
	"cmp"
	"fmt"
	"maps"
	"slices"

	"pepswitch/bench/internal/chart"
	"pepswitch/controller"
)

// charts returns the plots by the names of their files. All but the last show the first setting.
func (r *Result) charts() map[string]chart.Chart {
	charts := map[string]chart.Chart{
		"timeline.svg":   r.timelineChart(),
		"entries.svg":    r.nodeChart("Entries on each node", "flow entries and labels", func(n Node) float64 { return n.Flows + n.Labels }),
		"packet-ins.svg": r.nodeChart("PACKET_INs from each node", "a second", func(n Node) float64 { return n.PacketInsPerSecond }),
		"load.svg":       r.loadChart(),
	}
	maps.DeleteFunc(charts, func(_ string, c chart.Chart) bool { return len(c.Series) == 0 })
	return charts
}

func (r *Result) timelineChart() chart.Chart {
	c := chart.Chart{Title: "Flows and labels over time", X: chart.Axis{Label: "seconds"}, Y: chart.Axis{Label: "entries", Log: true}}
	for _, line := range []struct {
		name  string
		mode  controller.Mode
		value func(Moment) float64
	}{
		{"pinned: flows on all PEs", controller.Pinned, func(m Moment) float64 { return m.EdgeFlows }},
		{"reactive: flows on a P node", controller.Reactive, func(m Moment) float64 { return m.CoreFlows }},
		{"ecmp: labels on a P node", controller.ECMP, func(m Moment) float64 { return m.CoreLabels }},
		{"pinned: labels on a P node", controller.Pinned, func(m Moment) float64 { return m.CoreLabels }},
	} {
		bySecond := map[float64][]float64{}
		for _, run := range r.runsOf(line.mode, r.Settings[0].Setting) {
			for _, moment := range run.Timeline {
				bySecond[moment.Seconds] = append(bySecond[moment.Seconds], line.value(moment))
			}
		}
		series := chart.Series{Name: line.name, Plain: true}
		for _, second := range slices.Sorted(maps.Keys(bySecond)) {
			if mean := estimate(bySecond[second]).Mean; mean > 0 {
				series.Points = append(series.Points, chart.Point{X: second, Y: mean})
			}
		}
		if len(series.Points) > 0 {
			c.Series = append(c.Series, series)
		}
	}
	return c
}

// nodeChart shows the first seed alone, since each seed has its own PEs.
func (r *Result) nodeChart(title, unit string, value func(Node) float64) chart.Chart {
	first := r.Runs[0]
	c := chart.Chart{Title: fmt.Sprintf("%s, seed %d", title, first.Seed), X: chart.Axis{Upright: true}, Y: chart.Axis{Label: unit}}
	place := map[string]float64{}
	for _, pe := range []bool{true, false} {
		for _, node := range first.Nodes {
			if node.PE == pe {
				place[node.Name] = float64(len(place))
				c.X.Ticks = append(c.X.Ticks, chart.Tick{Value: place[node.Name], Label: map[bool]string{true: "PE "}[pe] + node.Name})
			}
		}
	}
	for _, mode := range r.Parameters.Modes {
		if runs := r.runsOf(mode, r.Settings[0].Setting); len(runs) > 0 {
			series := chart.Series{Name: string(mode), Scatter: true}
			for _, node := range runs[0].Nodes {
				series.Points = append(series.Points, chart.Point{X: place[node.Name], Y: value(node)})
			}
			c.Series = append(c.Series, series)
		}
	}
	return c
}

// loadChart shows the first pair of thresholds.
func (r *Result) loadChart() chart.Chart {
	c := chart.Chart{
		Title: "Carried against offered load",
		X:     chart.Axis{Label: "offered, Mbit/s at scale 1"}, Y: chart.Axis{Label: "carried, Mbit/s at scale 1"},
	}
	first, scale, mostOffered := r.Settings[0], r.Parameters.Scale, 0.0
	for _, mode := range r.Parameters.Modes {
		series := chart.Series{Name: string(mode)}
		for _, outcome := range r.Settings {
			values, ran := outcome.Modes[mode]
			if !ran || outcome.Warning != first.Warning || outcome.Congestion != first.Congestion {
				continue
			}
			carried := values[throughputMbps]
			margin := *cmp.Or(carried.Margin, new(0.0))
			point := chart.Point{
				X: values[offeredMbps].Mean / scale, Y: carried.Mean / scale,
				Low: (carried.Mean - margin) / scale, High: (carried.Mean + margin) / scale,
			}
			series.Points, mostOffered = append(series.Points, point), max(mostOffered, point.X)
		}
		slices.SortFunc(series.Points, func(a, b chart.Point) int { return cmp.Compare(a.X, b.X) })
		c.Series = append(c.Series, series)
	}
	c.Series = append(c.Series, chart.Series{
		Name: "all that is offered", Dashed: true, Plain: true, Points: []chart.Point{{}, {X: mostOffered, Y: mostOffered}},
	})
	return c
}
