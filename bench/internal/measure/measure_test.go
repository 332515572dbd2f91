package measure

import (
	"context"
	"errors"
	"io"
	"runtime"
	"slices"
	"strings"
	"testing"
	"time"

	"pepswitch/bench/internal/forwarder"
	"pepswitch/bench/internal/result"
	"pepswitch/bench/internal/rig"
	"pepswitch/bench/internal/traffic"
	"pepswitch/internal/testenv"
)

// No test here looks at a speed.
var brief = Options{Runs: 1, Duration: 30 * time.Millisecond, Progress: io.Discard}

func withSwitches(t *testing.T) Options {
	t.Helper()
	testenv.NeedRoot(t)
	testenv.NeedTool(t, "ovs-vswitchd")
	options := brief
	options.Binary = testenv.Binary(t)
	return options
}

func needTwoCPUs(t *testing.T) {
	t.Helper()
	if runtime.NumCPU() < 2 {
		testenv.Missing(t, "two CPUs are needed")
	}
}

// expect returns a function that checks the outcome of a measurement.
func expect(t *testing.T, count int) func([]result.Measurement, error) []result.Measurement {
	return func(measurements []result.Measurement, err error) []result.Measurement {
		t.Helper()
		if err != nil || len(measurements) != count {
			t.Fatalf("got %d measurements, want %d; error: %v", len(measurements), count, err)
		}
		for _, m := range measurements {
			if len(m.Samples) != 1 || m.Median <= 0 {
				t.Errorf("%s: samples %v", m.Key, m.Samples)
			}
		}
		return measurements
	}
}

func TestRunsAreInterleaved(t *testing.T) {
	var order []float64
	numbered := func(n float64) trial {
		return trial{new(result.Measurement), func(context.Context) (float64, error) {
			order = append(order, n)
			return n, nil
		}}
	}
	measurements, err := Options{Runs: 3, Progress: io.Discard}.interleave(t.Context(), []trial{numbered(1), numbered(2)})
	if err != nil || !slices.Equal(order, []float64{1, 2, 1, 2, 1, 2}) || !slices.Equal(measurements[1].Samples, []float64{2, 2, 2}) {
		t.Errorf("ran %v and gave %+v, error %v", order, measurements, err)
	}
}

func TestOnlyNoisyCasesGetFurtherRounds(t *testing.T) {
	for _, c := range []struct {
		samples []float64
		spare   time.Duration
		rounds  int
	}{
		{[]float64{10, 10, 10, 10, 10}, time.Hour, 5},
		{[]float64{5, 10, 10, 10, 10, 10, 10, 10}, time.Hour, 8}, // from eight on, the interval leaves the lowest out
		{[]float64{5, 10, 5, 10, 5, 10, 5, 10, 5, 10}, time.Hour, 10},
		{[]float64{5, 10, 5, 10, 5}, 0, 5},
	} {
		m, spare := new(result.Measurement), c.spare
		got, err := Options{Runs: 5, Progress: io.Discard, Spare: &spare}.interleave(t.Context(), []trial{
			{m, func(context.Context) (float64, error) { return c.samples[len(m.Samples)], nil }},
			{new(result.Measurement), func(context.Context) (float64, error) { return 1, nil }},
		})
		if err != nil || len(got[0].Samples) != c.rounds || len(got[1].Samples) != c.rounds || (spare < c.spare) != (c.rounds > 5) {
			t.Errorf("%+v: got %+v with %v to spare, error %v", c, got, spare, err)
		}
	}
}

func TestEveryForwarderPassesTheChecks(t *testing.T) {
	options := withSwitches(t)
	var entries []RateEntry
	for _, kind := range Peers(traffic.Spec{Workload: traffic.PE}) {
		entries = append(entries, RateEntry{Kind: kind, Traffic: traffic.Spec{Workload: traffic.PE, Flows: 300, Size: traffic.IMIX, IPv6: true, Zipf: true}})
	}
	for _, workload := range []traffic.Workload{traffic.P, traffic.Egress, traffic.Churn} {
		entries = append(entries, RateEntry{Kind: forwarder.Pepswitch, Traffic: traffic.Spec{Workload: workload, Flows: 300}})
	}
	for _, workload := range []traffic.Workload{traffic.Learning, traffic.Gateway, traffic.Trunk} {
		for _, kind := range []forwarder.Kind{forwarder.Pepswitch, forwarder.OVS} {
			entries = append(entries, RateEntry{Kind: kind, Traffic: traffic.Spec{Workload: workload, Flows: 300}})
		}
	}
	entries = append(entries, RateEntry{Kind: forwarder.Pepswitch, Traffic: traffic.Spec{Workload: traffic.Churn, Flows: 300, NewEvery: 7}})
	entries = append(entries, RateEntry{Kind: forwarder.PepswitchAFXDP, Traffic: traffic.Spec{Workload: traffic.PE, Flows: 300}, Changes: 1000})
	for _, m := range expect(t, len(entries))(options.Rate(t.Context(), entries)) {
		if m.XDPMode != "native" || m.OtherCPUs == nil || (m.FastShare != nil) != (m.Subject == string(forwarder.Pepswitch)) {
			t.Errorf("%s: the conditions are not recorded: %+v", m.Key, m)
		}
		if m.FastShare != nil && (m.Hook != "xdp" || *m.FastShare < 0.98) {
			t.Errorf("%s: a share of %v on the hook %q", m.Key, *m.FastShare, m.Hook)
		}
	}
}

func TestEachRunOfPepswitchStartsCold(t *testing.T) {
	spec := traffic.Spec{Workload: traffic.PE, Flows: 300}
	trial := &rateTrial{options: withSwitches(t), entry: RateEntry{Traffic: spec}, subject: subject{kind: forwarder.Pepswitch}, measurement: new(result.Measurement)}
	s, err := trial.newStand(t.Context())
	if err != nil {
		t.Fatal(err)
	}
	defer s.close()
	pids := map[int]bool{}
	for range 2 {
		mpps, err := trial.steady(t.Context(), s)
		if err != nil {
			t.Fatal(err)
		}
		trial.measurement.Add(mpps)
		pids[s.openFlow().Pid()] = true
	}
	if len(pids) != 2 || trial.share.received != s.rig.Frames() {
		t.Errorf("the processes %v got %d frames within the runs, of %d in all", pids, trial.share.received, s.rig.Frames())
	}
}

func TestTurnoverCountsOnlyFlowsThatArePinned(t *testing.T) {
	options := withSwitches(t)
	entry := RateEntry{Kind: forwarder.PepswitchAFXDP, Traffic: traffic.Spec{Workload: traffic.Turnover, Flows: traffic.MaxFlows}}
	expect(t, 1)(options.Rate(t.Context(), []RateEntry{entry}))
	entry.Rules = &OwnRules{Text: entry.Traffic.Rules(traffic.Stateless)}
	if _, err := options.Rate(t.Context(), []RateEntry{entry}); err == nil || !strings.Contains(err.Error(), "pinned 0 of") {
		t.Errorf("a PE that pins nothing: %v", err)
	}
}

func TestTwoWorkersEachHaveALoop(t *testing.T) {
	needTwoCPUs(t)
	spec := traffic.Spec{Workload: traffic.PE, Flows: 1001}
	expect(t, 2)(withSwitches(t).Rate(t.Context(), []RateEntry{
		{Kind: forwarder.Pepswitch, Traffic: spec, Workers: 2}, {Kind: forwarder.BareAFXDP, Traffic: spec, Workers: 2},
	}))
}

func TestASwitchThatCutsCornersFails(t *testing.T) {
	options, spec := withSwitches(t), traffic.Spec{Workload: traffic.PE, Flows: 300}
	warmUp := func(rules string) error {
		s, err := options.newStand(t.Context(), standConfig{subject: subject{kind: forwarder.Pepswitch}, traffic: spec, rules: rules})
		if err != nil {
			t.Fatal(err)
		}
		defer s.close()
		return s.warmUp(t.Context())
	}
	if err := warmUp(spec.Rules(traffic.Stateless)); err == nil || !strings.Contains(err.Error(), "holds 0 flows, and should hold 300") {
		t.Errorf("a PE that pins nothing: %v", err)
	}
	if err := warmUp(strings.Replace(spec.Rules(traffic.InsertFlow), "set_field:107", "set_field:108", 1)); !errors.Is(err, rig.ErrWrong) {
		t.Errorf("a PE with one wrong label: %v", err)
	}
}

func TestLatency(t *testing.T) {
	needTwoCPUs(t)
	options := withSwitches(t)
	for load, kinds := range map[Load][]forwarder.Kind{
		{Rate: 1000}:                             {forwarder.Pepswitch},
		{Rate: 500, First: true, Reactive: true}: {forwarder.Pepswitch, forwarder.OVS},
	} {
		n := len(kinds)
		m := expect(t, 3*n)(options.Latency(t.Context(), kinds, load))
		if m[0].Key != LatencyKey(forwarder.Pepswitch, load) || m[0].Median > m[n].Median || m[n].Median > m[2*n].Median {
			t.Errorf("%s: the percentiles are out of order: %+v", load, m)
		}
	}
}

func TestTCP(t *testing.T) {
	options := withSwitches(t)
	for _, setup := range Setups {
		expect(t, len(setup.Kinds()))(options.TCP(t.Context(), setup, setup.Kinds(), 2))
	}
}

func TestFlowMods(t *testing.T) {
	options := withSwitches(t)
	options.Against = options.Binary
	m := expect(t, 2)(options.FlowMods(t.Context(), []forwarder.Kind{forwarder.Pepswitch}, 500))
	if IsOtherBuild(m[0].Subject, forwarder.Pepswitch) || !IsOtherBuild(m[1].Subject, forwarder.Pepswitch) {
		t.Errorf("the subjects are %q and %q", m[0].Subject, m[1].Subject)
	}
}

func TestMemoryCountsBPFMaps(t *testing.T) {
	m := expect(t, 2)(withSwitches(t).Memory(t.Context(), []forwarder.Kind{forwarder.Pepswitch, forwarder.PepswitchAFXDP}, 0))
	// The kernel allocates the fast path's million entries of 64 bytes in full, and none is resident.
	if m[0].Median < m[1].Median+64 {
		t.Errorf("%v MB with the fast path and %v MB without", m[0].Median, m[1].Median)
	}
}

func TestInProcessMeasurements(t *testing.T) {
	needTwoCPUs(t)
	expect(t, 2)(brief.Workers(t.Context(), 2))
	options := brief
	options.Duration = time.Millisecond
	expect(t, 8)(options.DFT(t.Context(), 70_000))
}
