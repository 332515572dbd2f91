package series

import (
	"os"
	"path/filepath"
	"slices"
	"testing"

	"github.com/google/go-cmp/cmp"

	"pepswitch/bench/internal/forwarder"
	"pepswitch/bench/internal/measure"
	"pepswitch/bench/internal/result"
	"pepswitch/bench/internal/traffic"
)

func record(report *result.Report, key result.Key, value float64) {
	m := result.Measurement{Key: key, Unit: result.Mpps}
	m.Add(value)
	report.Merge([]result.Measurement{m})
}

func rateKey(kind forwarder.Kind, s traffic.Spec) result.Key {
	return measure.RateEntry{Kind: kind, Traffic: s}.Key()
}

func TestRatios(t *testing.T) {
	report, labels := new(result.Report), spec(traffic.P, thousand)
	record(report, rateKey(forwarder.Pepswitch, labels), 12)
	record(report, rateKey("pepswitch (old)", labels), 10)
	record(report, rateKey(forwarder.BareXDP, labels), 20)
	record(report, rateKey(forwarder.OVS, labels), 1.2)
	record(report, rateKey(forwarder.PepswitchAFXDP, labels), 1.5)
	record(report, rateKey(forwarder.Pepswitch, spec(traffic.PE, thousand)), 9)

	want := [][]string{
		{"rate: p, 1,000 labels", "pepswitch", "pepswitch (old): 1.20; bare-xdp: 0.600; ovs: 10.0"},
		{"rate: p, 1,000 labels", "pepswitch-afxdp", "ovs: 1.25"},
	}
	if diff := cmp.Diff(want, Ratios(report)[1:]); diff != "" {
		t.Error(diff)
	}
}

func TestARatioIsTakenWithinEachRound(t *testing.T) {
	labels := spec(traffic.P, thousand)
	ours, bare := result.Measurement{Key: rateKey(forwarder.Pepswitch, labels)}, result.Measurement{Key: rateKey(forwarder.BareXDP, labels)}
	// The machine halves its speed in the middle of the second round. The medians would give 40%.
	for _, round := range [][2]float64{{20, 16}, {20, 8}, {10, 8}} {
		bare.Add(round[0])
		ours.Add(round[1])
	}
	if got := Ratios(&result.Report{Measurements: []result.Measurement{ours, bare}})[1][2]; got != "bare-xdp: 0.800" {
		t.Errorf("got %s, want 0.800", got)
	}
}

func TestPublish(t *testing.T) {
	report := &result.Report{Version: result.Version}
	record(report, rateKey(forwarder.Pepswitch, spec(traffic.PE, million)), 4)
	record(report, rateKey(forwarder.Pepswitch, spec(traffic.PE, thousand)), 14)
	record(report, rateKey(forwarder.Pepswitch, traffic.Spec{Workload: traffic.PE, Flows: thousand, IPv6: true}), 13)
	record(report, rateKey(forwarder.Pepswitch, traffic.Spec{Workload: traffic.PE, Flows: thousand, Size: traffic.IMIX}), 12)
	dir := filepath.Join(t.TempDir(), "new")
	if err := Publish(report, dir); err != nil {
		t.Fatal(err)
	}
	var names []string
	files, _ := os.ReadDir(dir)
	for _, file := range files {
		names = append(names, file.Name())
	}
	if want := []string{"rate-flows.svg", "results.csv", "results.json", "results.md"}; !slices.Equal(names, want) {
		t.Errorf("wrote %v, want %v", names, want)
	}
	if again, err := result.Read(filepath.Join(dir, ResultsFile)); err != nil || !cmp.Equal(again, report) {
		t.Errorf("read back %+v, error %v", again, err)
	}
	points := plots(report)["rate-flows.svg"].Series[slices.Index(forwarder.Kinds, forwarder.Pepswitch)].Points
	if len(points) != 2 || points[0].Y != 14 || points[1].Y != 4 {
		t.Errorf("the plot by flows has %+v", points)
	}
}
