package series

import (
	"fmt"
	"io"

	"pepswitch/bench/internal/forwarder"
	"pepswitch/bench/internal/measure"
	"pepswitch/bench/internal/result"
	"pepswitch/bench/internal/traffic"
	"pepswitch/internal/display"
)

// Units of a target that is a ratio.
const (
	share result.Unit = "%"
	times result.Unit = "times"
)

// A target bounds one median, or the ratio of two measurements.
type target struct {
	name     string
	figure   result.Key
	base     result.Key // of a ratio
	relation string
	limit    float64
	unit     result.Unit
}

const (
	atLeast = "at least"
	atMost  = "at most"
)

func targets() []target {
	const (
		xdp, bareXDP     = forwarder.Pepswitch, forwarder.BareXDP
		afxdp, bareAFXDP = forwarder.PepswitchAFXDP, forwarder.BareAFXDP
		ovs, learn       = forwarder.OVS, forwarder.OVSLearn
	)
	rate := func(s traffic.Spec, changes int) func(forwarder.Kind) result.Key {
		return func(kind forwarder.Kind) result.Key {
			return measure.RateEntry{Kind: kind, Traffic: s, Changes: changes}.Key()
		}
	}
	pe, changing := rate(spec(traffic.PE, thousand), 0), rate(spec(traffic.PE, thousand), ruleChanges)
	ipv6 := rate(traffic.Spec{Workload: traffic.PE, Flows: thousand, IPv6: true}, 0)
	large, churn := rate(spec(traffic.PE, million), 0), rate(spec(traffic.Churn, million), 0)
	p, egress := rate(spec(traffic.P, thousand), 0), rate(spec(traffic.Egress, thousand), 0)
	tcp := func(kind forwarder.Kind) result.Key { return measure.TCPEntry{Kind: kind, Streams: 1}.Key() }
	lookup, none := measure.LookupKey, result.Key{}

	return []target{
		{"XDP: P, 1,000 labels, of bare XDP", p(xdp), p(bareXDP), atLeast, 70, share},
		{"XDP: P, 1,000 labels, against Open vSwitch", p(xdp), p(ovs), atLeast, 10, times},
		{"XDP: PE, 1,000 flows, of bare XDP", pe(xdp), pe(bareXDP), atLeast, 55, share},
		{"XDP: PE, 1,000 flows, against Open vSwitch", pe(xdp), pe(ovs), atLeast, 8, times},
		{"XDP: PE, a million flows, of bare XDP", large(xdp), large(bareXDP), atLeast, 18, share},
		{"XDP: PE, a million flows, against Open vSwitch with learn", large(xdp), large(learn), atLeast, 12, times},
		{"XDP: egress PE, of bare XDP", egress(xdp), egress(bareXDP), atLeast, 55, share},
		{"XDP: IPv6, of IPv4", ipv6(xdp), pe(xdp), atLeast, 85, share},
		{"XDP: rate kept during 1,000 rule changes a second", changing(xdp), pe(xdp), atLeast, 90, share},
		{"XDP: new flows", churn(xdp), none, atLeast, 1, result.Mpps},
		{"XDP: one TCP stream, against Open vSwitch", tcp(xdp), tcp(ovs), atLeast, 1.5, times},
		{"XDP: median latency at light load, of Open vSwitch's",
			measure.LatencyKey(xdp, measure.Light), measure.LatencyKey(ovs, measure.Light), atMost, 50, share},
		{"XDP: memory at a million flows", measure.MemoryKey(xdp, million), none, atMost, 160, result.BytesPerFlow},

		{"AF_XDP: P, 1,000 labels, of bare AF_XDP", p(afxdp), p(bareAFXDP), atLeast, 92, share},
		{"AF_XDP: PE, 1,000 flows, of bare AF_XDP", pe(afxdp), pe(bareAFXDP), atLeast, 90, share},
		{"AF_XDP: PE, 1,000 flows, against Open vSwitch", pe(afxdp), pe(ovs), atLeast, 1.25, times},
		{"AF_XDP: PE, a million flows, of bare AF_XDP", large(afxdp), large(bareAFXDP), atLeast, 80, share},
		{"AF_XDP: IPv6, of IPv4", ipv6(afxdp), pe(afxdp), atLeast, 85, share},
		{"AF_XDP: rate kept during 1,000 rule changes a second", changing(afxdp), pe(afxdp), atLeast, 90, share},
		{"AF_XDP: new flows", churn(afxdp), none, atLeast, 1, result.Mpps},
		{"AF_XDP: memory at a million flows", measure.MemoryKey(afxdp, million), none, atMost, 160, result.BytesPerFlow},
		{"AF_XDP: memory when idle", measure.MemoryKey(afxdp, 0), none, atMost, 40, result.Megabytes},

		{"Two workers against one, in memory", measure.WorkersKey(2), measure.WorkersKey(1), atLeast, 1.8, times},
		{"FLOW_MODs on one connection", measure.FlowModsKey(xdp, manyRules), none, atLeast, 100_000, result.PerSecond},
		{"DFT hit, batched, 10,000 entries", lookup(measure.DFTHit, 10_000, measure.Batched), none, atMost, 10, result.Nanoseconds},
		{"DFT hit, batched, a million entries", lookup(measure.DFTHit, million, measure.Batched), none, atMost, 30, result.Nanoseconds},
		{"CFT lookup, 100,000 prefixes", lookup(measure.PrefixLookup, manyRules, measure.Single), none, atMost, 60, result.Nanoseconds},
		{"CFT load, 100,000 prefixes", lookup(measure.PrefixLoad, manyRules, measure.Single), none, atMost, 2, result.Seconds},
		{"CFT lookup, 10,000 rules under 50 masks",
			lookup(measure.MaskedName(measure.MaxMasks), maskedRules, measure.Single), none, atMost, 200, result.Nanoseconds},
		{"Label lookup, 1,000 labels", lookup(measure.LabelLookup, thousand, measure.Single), none, atMost, 2, result.Nanoseconds},
	}
}

// figureIn returns the target's figure in its own unit, if the report has what that needs.
func (t target) figureIn(report *result.Report) (float64, bool) {
	m, ok := report.Find(t.figure)
	if !ok || t.base == (result.Key{}) {
		return m.Median, ok
	}
	base, ok := report.Find(t.base)
	if t.unit == share {
		return 100 * m.Over(&base), ok
	}
	return m.Over(&base), ok
}

// Targets returns a row for each target: its name, its bound, the report's figure and the verdict.
// The first row holds the headings.
func Targets(report *result.Report) [][]string {
	rows := [][]string{{"Measure", "Target", "Figure", "Verdict"}}
	for _, t := range targets() {
		figure, verdict := "-", "not measured"
		if value, ok := t.figureIn(report); ok {
			figure, verdict = t.format(result.Number(value)), "MISSED"
			if t.relation == atLeast && value >= t.limit || t.relation == atMost && value <= t.limit {
				verdict = "met"
			}
		}
		limit := fmt.Sprint(t.limit)
		if t.limit >= thousand {
			limit = result.Number(t.limit)
		}
		rows = append(rows, []string{t.name, t.relation + " " + t.format(limit), figure, verdict})
	}
	return rows
}

func (t target) format(number string) string {
	if t.unit == share || t.unit == result.PerSecond {
		return number + string(t.unit)
	}
	return number + " " + string(t.unit)
}

// PrintTargets writes each target beside the report's figure.
func PrintTargets(w io.Writer, report *result.Report) error {
	table := display.NewTable(w, "MEASURE", "TARGET", "FIGURE", "VERDICT")
	for _, row := range Targets(report)[1:] {
		table.Row(row[0], row[1], row[2], row[3])
	}
	return table.Flush()
}
