// Package series is the benchmark's standard set of measurements, with their ratios and plots.
package series

import (
	"context"
	"slices"

	"pepswitch/bench/internal/forwarder"
	"pepswitch/bench/internal/measure"
	"pepswitch/bench/internal/result"
	"pepswitch/bench/internal/traffic"
)

const (
	thousand = 1000
	million  = 1_000_000

	manyRules   = 100_000
	ruleChanges = 1000

	// slowChurn is as many new flows as Open vSwitch learns in a second or two.
	slowChurn = 30_000

	// TurnoverRoom holds the flows that a recent CPU starts within their idle timeout.
	TurnoverRoom = 8 * million
)

// A Plan says how to run sections.
type Plan struct {
	measure.Options
	// Full adds what takes long: the sweeps, the largest tables, and a million flows in Open vSwitch.
	Full bool
}

// A Section is a part of the series that can be run alone. Every ratio is between measurements of one section.
type Section struct {
	Name     string
	FullOnly bool
	CPUs     int // the fewest that it needs, if more than one
	Run      func(Plan, context.Context) ([]result.Measurement, error)
}

// Sections is the series, in order.
var Sections = []Section{
	{Name: "pe", Run: Plan.pe},
	{Name: "p", Run: Plan.p},
	{Name: "egress", Run: Plan.egress},
	{Name: "controllers", Run: Plan.controllers},
	{Name: "million", Run: Plan.million},
	{Name: "churn", Run: Plan.churn},
	{Name: "turnover", Run: Plan.turnover, FullOnly: true},
	{Name: "flows", Run: Plan.flows, FullOnly: true},
	{Name: "sizes", Run: Plan.sizes, FullOnly: true},
	{Name: "tcp", Run: Plan.tcp},
	{Name: "latency", Run: Plan.latency, CPUs: 2},
	{Name: "workers", Run: Plan.workers, CPUs: 2},
	{Name: "lookup", Run: Plan.lookup},
	{Name: "flowmods", Run: Plan.flowMods},
	{Name: "memory", Run: Plan.memory},
}

var bothPaths = []forwarder.Kind{forwarder.Pepswitch, forwarder.PepswitchAFXDP}

func spec(workload traffic.Workload, flows int) traffic.Spec {
	return traffic.Spec{Workload: workload, Flows: flows}
}

// entries returns an entry like the given one for each of kinds that is installed.
func entries(like measure.RateEntry, kinds ...forwarder.Kind) (list []measure.RateEntry) {
	for _, like.Kind = range forwarder.Installed(kinds...) {
		list = append(list, like)
	}
	return list
}

// peers returns an entry for each forwarder that suits the traffic, except those given.
func peers(s traffic.Spec, except ...forwarder.Kind) []measure.RateEntry {
	kinds := slices.DeleteFunc(measure.Peers(s), func(k forwarder.Kind) bool { return slices.Contains(except, k) })
	return entries(measure.RateEntry{Traffic: s}, kinds...)
}

// inTurns cuts each run into three, so that the forwarders of one round meet the machine at nearly the same speed.
// A turn is a quarter of a run, since each also takes time to settle.
func (p Plan) inTurns() Plan {
	p.Runs, p.Duration = 3*p.Runs, p.Duration/4
	return p
}

func (p Plan) pe(ctx context.Context) ([]result.Measurement, error) {
	ipv4, ipv6 := spec(traffic.PE, thousand), spec(traffic.PE, thousand)
	ipv6.IPv6 = true
	switches := bothPaths
	if p.Full {
		switches = append(slices.Clip(switches), forwarder.OVS)
	}
	return p.inTurns().Rate(ctx, slices.Concat(peers(ipv4),
		entries(measure.RateEntry{Traffic: ipv6}, switches...),
		entries(measure.RateEntry{Traffic: ipv4, Changes: ruleChanges}, switches...)))
}

func (p Plan) p(ctx context.Context) ([]result.Measurement, error) {
	labels := spec(traffic.P, thousand)
	list := peers(labels)
	if p.Full {
		list = append(list, entries(measure.RateEntry{Traffic: labels, Changes: ruleChanges}, bothPaths...)...)
	}
	return p.inTurns().Rate(ctx, list)
}

func (p Plan) egress(ctx context.Context) ([]result.Measurement, error) {
	return p.inTurns().Rate(ctx, peers(spec(traffic.Egress, thousand)))
}

// controllers measures the rules that real controllers install.
func (p Plan) controllers(ctx context.Context) ([]result.Measurement, error) {
	return measure.Each([]traffic.Workload{traffic.Learning, traffic.Gateway, traffic.Trunk}, func(w traffic.Workload) ([]result.Measurement, error) {
		return p.Rate(ctx, peers(spec(w, thousand), forwarder.BareAFXDP))
	})
}

func (p Plan) million(ctx context.Context) ([]result.Measurement, error) {
	uniform, zipf := spec(traffic.PE, million), spec(traffic.PE, million)
	zipf.Zipf = true
	list := peers(uniform, forwarder.OVSLearn)
	if p.Full {
		list = slices.Concat(list,
			entries(measure.RateEntry{Traffic: uniform, Weigh: true}, forwarder.OVSLearn),
			entries(measure.RateEntry{Traffic: zipf}, bothPaths...))
	}
	return p.Rate(ctx, list) // not in turns, since each run starts by making the flows
}

func (p Plan) churn(ctx context.Context) ([]result.Measurement, error) {
	p.Runs = min(p.Runs, 3)
	return p.Rate(ctx, slices.Concat(
		entries(measure.RateEntry{Traffic: spec(traffic.Churn, million)}, forwarder.BareXDP, forwarder.Pepswitch, forwarder.PepswitchAFXDP),
		entries(measure.RateEntry{Traffic: spec(traffic.Churn, slowChurn)}, forwarder.Pepswitch, forwarder.OVSLearn)))
}

func (p Plan) turnover(ctx context.Context) ([]result.Measurement, error) {
	p.Runs = min(p.Runs, 3)
	return p.Rate(ctx, peers(spec(traffic.Turnover, TurnoverRoom), forwarder.BareAFXDP, forwarder.OVS))
}

// sweep measures the points of a plot that no other section has, in fewer and shorter runs.
func (p Plan) sweep(ctx context.Context, points []traffic.Spec, except ...forwarder.Kind) ([]result.Measurement, error) {
	p.Runs, p.Duration = min(p.Runs, 3), p.Duration/2
	return measure.Each(points, func(s traffic.Spec) ([]result.Measurement, error) { return p.Rate(ctx, peers(s, except...)) })
}

func (p Plan) flows(ctx context.Context) ([]result.Measurement, error) {
	return p.sweep(ctx, []traffic.Spec{spec(traffic.PE, 10), spec(traffic.PE, 10_000), spec(traffic.PE, 100_000)})
}

func (p Plan) sizes(ctx context.Context) ([]result.Measurement, error) {
	var points []traffic.Spec
	// With its FCS, each is a size of RFC 2544.
	for _, size := range []traffic.Size{252, 508, 1020, traffic.MaxSize, traffic.IMIX} {
		points = append(points, traffic.Spec{Workload: traffic.PE, Flows: thousand, Size: size})
	}
	return p.sweep(ctx, points, forwarder.OVSLearn)
}

// TCPKinds are the forwarders that can join two hosts.
var TCPKinds = []forwarder.Kind{forwarder.Pepswitch, forwarder.PepswitchAFXDP, forwarder.OVS, forwarder.OVSTSO, forwarder.Bridge}

func (p Plan) tcp(ctx context.Context) ([]result.Measurement, error) {
	p.Runs = min(p.Runs, 3)
	return p.TCPs(ctx, measure.Setups, forwarder.Installed(TCPKinds...), pick(p, []int{1}, 16))
}

// TCPs measures TCP in each set-up with each number of streams.
func (p Plan) TCPs(ctx context.Context, setups []measure.Setup, kinds []forwarder.Kind, streams []int) ([]result.Measurement, error) {
	return measure.Each(setups, func(setup measure.Setup) ([]result.Measurement, error) {
		return measure.Each(streams, func(count int) ([]result.Measurement, error) { return p.TCP(ctx, setup, kinds, count) })
	})
}

func (p Plan) latency(ctx context.Context) ([]result.Measurement, error) {
	p.Runs = min(p.Runs, 3)
	if !p.Full {
		return p.Latency(ctx, forwarder.Installed(forwarder.Pepswitch, forwarder.PepswitchAFXDP, forwarder.OVS), measure.Light)
	}
	return measure.Each(measure.Loads, func(load measure.Load) ([]result.Measurement, error) {
		return p.Latency(ctx, forwarder.Installed(load.Kinds()...), load)
	})
}

func (p Plan) workers(ctx context.Context) ([]result.Measurement, error) {
	return p.inTurns().Workers(ctx, 2)
}

func (p Plan) lookup(ctx context.Context) ([]result.Measurement, error) {
	p.Runs, p.Duration = min(p.Runs, 3), p.Duration/10
	return p.Lookups(ctx)
}

// Lookups measures the DFT at several sizes.
func (p Plan) Lookups(ctx context.Context) ([]result.Measurement, error) {
	sizes := pick(p, []int{10_000, million}, thousand, 100_000, 10*million)
	return measure.Each(sizes, func(size int) ([]result.Measurement, error) { return p.DFT(ctx, size) })
}

func (p Plan) flowMods(ctx context.Context) ([]result.Measurement, error) {
	p.Runs = min(p.Runs, 3)
	return p.FlowMods(ctx, forwarder.Installed(forwarder.Pepswitch, forwarder.OVS), manyRules)
}

// memory takes one run of each: it hardly varies.
func (p Plan) memory(ctx context.Context) ([]result.Measurement, error) {
	p.Runs = 1
	idle, err := p.Memory(ctx, forwarder.Installed(forwarder.Pepswitch, forwarder.PepswitchAFXDP, forwarder.OVS), 0)
	if err != nil {
		return nil, err
	}
	full, err := p.Memory(ctx, bothPaths, million)
	return append(idle, full...), err
}

// pick returns the sizes that are always measured, and in the full series the others too, in order.
func pick(p Plan, always []int, full ...int) []int {
	if !p.Full {
		return always
	}
	return slices.Sorted(slices.Values(append(always, full...)))
}
