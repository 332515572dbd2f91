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
	// Full adds what takes long: the sweeps, and a million flows in Open vSwitch.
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
	{Name: "tcp", Run: Plan.tcp},
	{Name: "pe", Run: Plan.pe},
	{Name: "p", Run: Plan.p},
	{Name: "egress", Run: Plan.egress},
	{Name: "controllers", Run: Plan.controllers},
	{Name: "million", Run: Plan.million},
	{Name: "churn", Run: Plan.churn},
	{Name: "newflows", Run: Plan.newFlows, FullOnly: true},
	{Name: "turnover", Run: Plan.turnover, FullOnly: true},
	{Name: "flows", Run: Plan.flows, FullOnly: true},
	{Name: "sizes", Run: Plan.sizes, FullOnly: true},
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

// inShortRounds makes about twice the rounds, of half the length, so that the subjects of one round meet the machine
// at nearly the same speed.
func (p Plan) inShortRounds() Plan {
	p.Runs, p.Duration = 2*p.Runs-1, p.Duration/2
	return p
}

func (p Plan) pe(ctx context.Context) ([]result.Measurement, error) {
	ipv4, ipv6 := spec(traffic.PE, thousand), spec(traffic.PE, thousand)
	ipv6.IPv6 = true
	switches := bothPaths
	if p.Full {
		switches = append(slices.Clip(switches), forwarder.OVS)
	}
	return p.inShortRounds().Rate(ctx, slices.Concat(peers(ipv4),
		entries(measure.RateEntry{Traffic: ipv6}, switches...),
		entries(measure.RateEntry{Traffic: ipv4, Changes: ruleChanges}, switches...)))
}

func (p Plan) p(ctx context.Context) ([]result.Measurement, error) {
	labels := spec(traffic.P, thousand)
	list := peers(labels)
	if p.Full {
		list = append(list, entries(measure.RateEntry{Traffic: labels, Changes: ruleChanges}, bothPaths...)...)
	}
	return p.inShortRounds().Rate(ctx, list)
}

func (p Plan) egress(ctx context.Context) ([]result.Measurement, error) {
	return p.inShortRounds().Rate(ctx, peers(spec(traffic.Egress, thousand)))
}

// controllers measures the rules that real controllers install.
func (p Plan) controllers(ctx context.Context) ([]result.Measurement, error) {
	return measure.Each([]traffic.Workload{traffic.Learning, traffic.Gateway, traffic.Trunk}, func(w traffic.Workload) ([]result.Measurement, error) {
		return p.inShortRounds().Rate(ctx, peers(spec(w, thousand), forwarder.BareAFXDP))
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
	return p.Rate(ctx, list) // not in short rounds, since each run starts by making the flows
}

func (p Plan) churn(ctx context.Context) ([]result.Measurement, error) {
	return p.Rate(ctx, slices.Concat(
		entries(measure.RateEntry{Traffic: spec(traffic.Churn, million)}, forwarder.BareXDP, forwarder.Pepswitch, forwarder.PepswitchAFXDP),
		newFlowsEntries(newFlowsSpec(0))))
}

func newFlowsSpec(every int) traffic.Spec {
	return traffic.Spec{Workload: traffic.Churn, Flows: slowChurn, NewEvery: every}
}

func newFlowsEntries(s traffic.Spec) []measure.RateEntry {
	return entries(measure.RateEntry{Traffic: s}, forwarder.Pepswitch, forwarder.PepswitchAFXDP, forwarder.OVSLearn)
}

func (p Plan) turnover(ctx context.Context) ([]result.Measurement, error) {
	return p.Rate(ctx, peers(spec(traffic.Turnover, TurnoverRoom), forwarder.BareAFXDP, forwarder.OVS))
}

// The points of the plots that no other section has.
var (
	newFlowsSweep = []traffic.Spec{newFlowsSpec(5), newFlowsSpec(20), newFlowsSpec(100)}
	flowsSweep    = []traffic.Spec{spec(traffic.PE, 10), spec(traffic.PE, 10_000), spec(traffic.PE, 100_000)}
	sizesSweep    = []traffic.Spec{sized(508), sized(1020), sized(traffic.MaxSize)} // with its FCS, each is a size of RFC 2544
)

func sized(size traffic.Size) traffic.Spec {
	return traffic.Spec{Workload: traffic.PE, Flows: thousand, Size: size}
}

func onlyPlotted(s traffic.Spec) bool {
	return slices.Contains(slices.Concat(newFlowsSweep, flowsSweep, sizesSweep), s)
}

func (p Plan) newFlows(ctx context.Context) ([]result.Measurement, error) {
	return measure.Each(newFlowsSweep, func(s traffic.Spec) ([]result.Measurement, error) { return p.Rate(ctx, newFlowsEntries(s)) })
}

func (p Plan) sweep(ctx context.Context, points []traffic.Spec, except ...forwarder.Kind) ([]result.Measurement, error) {
	p.Duration /= 2
	return measure.Each(points, func(s traffic.Spec) ([]result.Measurement, error) { return p.Rate(ctx, peers(s, except...)) })
}

func (p Plan) flows(ctx context.Context) ([]result.Measurement, error) {
	return p.sweep(ctx, flowsSweep)
}

func (p Plan) sizes(ctx context.Context) ([]result.Measurement, error) {
	return p.sweep(ctx, append(slices.Clip(sizesSweep), sized(traffic.IMIX)), forwarder.OVSLearn)
}

// TCPKinds are the forwarders that can join two hosts.
var TCPKinds = []forwarder.Kind{forwarder.Pepswitch, forwarder.PepswitchAFXDP, forwarder.OVS, forwarder.OVSTSO, forwarder.Bridge}

func (p Plan) tcp(ctx context.Context) ([]result.Measurement, error) {
	streams := []int{1}
	if p.Full {
		streams = append(streams, 16)
	}
	p.Runs = 2*p.Runs - 1 // the scheduler moves the hosts about, so runs differ more than a rate's
	return p.TCPs(ctx, measure.Setups, forwarder.Installed(TCPKinds...), streams)
}

// TCPs measures TCP in each set-up with each number of streams.
func (p Plan) TCPs(ctx context.Context, setups []measure.Setup, kinds []forwarder.Kind, streams []int) ([]result.Measurement, error) {
	return measure.Each(setups, func(setup measure.Setup) ([]result.Measurement, error) {
		return measure.Each(streams, func(count int) ([]result.Measurement, error) { return p.TCP(ctx, setup, kinds, count) })
	})
}

func (p Plan) latency(ctx context.Context) ([]result.Measurement, error) {
	if !p.Full {
		return p.Latency(ctx, forwarder.Installed(forwarder.Pepswitch, forwarder.PepswitchAFXDP, forwarder.OVS), measure.Light)
	}
	return measure.Each(measure.Loads, func(load measure.Load) ([]result.Measurement, error) {
		return p.Latency(ctx, forwarder.Installed(load.Kinds()...), load)
	})
}

func (p Plan) workers(ctx context.Context) ([]result.Measurement, error) {
	return p.inShortRounds().Workers(ctx, 2)
}

func (p Plan) lookup(ctx context.Context) ([]result.Measurement, error) {
	p.Duration /= 5
	return p.Lookups(ctx, UsualTableSizes)
}

// UsualTableSizes are a DFT that fits in the cache, and one that does not.
var UsualTableSizes = []int{10_000, million}

// Lookups measures the DFT at several sizes.
func (p Plan) Lookups(ctx context.Context, sizes []int) ([]result.Measurement, error) {
	return measure.Each(sizes, func(size int) ([]result.Measurement, error) { return p.DFT(ctx, size) })
}

func (p Plan) flowMods(ctx context.Context) ([]result.Measurement, error) {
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
