package series

import (
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"github.com/google/go-cmp/cmp"

	"pepswitch/bench/internal/forwarder"
	"pepswitch/bench/internal/measure"
	"pepswitch/bench/internal/result"
	"pepswitch/bench/internal/traffic"
	"pepswitch/internal/testenv"
)

func record(report *result.Report, key result.Key, samples ...float64) {
	m := result.Measurement{Key: key, Unit: result.Mpps}
	if key.Part == result.Latency {
		m.Unit = result.Microseconds
	}
	for _, sample := range samples {
		m.Add(sample)
	}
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

	var got []string
	for _, r := range ratios(report) {
		got = append(got, r.ours.Subject+" / "+r.reference+" = "+result.Number(r.Median))
	}
	want := []string{"pepswitch / pepswitch (old) = 1.20", "pepswitch / bare-xdp = 0.600", "pepswitch / ovs = 10.0", "pepswitch-afxdp / ovs = 1.25"}
	if diff := cmp.Diff(want, got); diff != "" {
		t.Error(diff)
	}
}

func page(report *result.Report) string {
	var text strings.Builder
	writePage(&text, report)
	return text.String()
}

func TestThePageHasOnlyWhatCanBeToldFromNoise(t *testing.T) {
	report, labels := new(result.Report), spec(traffic.P, thousand)
	// The machine halves its speed for two rounds, which spoils the rates and not their ratio.
	record(report, rateKey(forwarder.Pepswitch, labels), 16, 8, 15.2, 8, 16)
	record(report, rateKey(forwarder.BareXDP, labels), 20, 10, 20, 10, 20)
	record(report, rateKey(forwarder.OVS, labels), 1, 1, 1, 1, 1)
	testenv.WantText(t, page(report), "| pepswitch | ÷ bare-xdp | ÷ ovs | Mpps |")
	testenv.WantText(t, page(report), "| p, 1,000 labels | 0.800 ±5% | noisy | noisy |")
}

func TestAPeerIsAheadOnlyBeyondTheNoise(t *testing.T) {
	report := new(result.Report)
	for workload, samples := range map[traffic.Workload][]float64{traffic.P: {8, 9, 9}, traffic.Egress: {9, 9, 11}, traffic.Trunk: {11, 11, 11}} {
		record(report, rateKey(forwarder.Pepswitch, spec(workload, 5)), samples...)
		record(report, rateKey(forwarder.OVS, spec(workload, 5)), 10, 10, 10)
		record(report, rateKey(forwarder.BareXDP, spec(workload, 5)), 20, 20, 20)
	}
	for kind, delay := range map[forwarder.Kind]float64{forwarder.Pepswitch: 3, forwarder.OVS: 10, forwarder.PepswitchAFXDP: 20} {
		record(report, measure.LatencyKey(kind, measure.Light), delay, delay)
	}
	const want = "- Packet rate, ovs ahead of pepswitch: p, 5 labels.\n- Latency, ovs ahead of pepswitch-afxdp: 10,000 frames/s, median.\n"
	if _, got, _ := strings.Cut(page(report), "Where a peer is ahead\n\n"); got != want {
		t.Errorf("got\n%s", got)
	}
}

func TestTheSummaryComparesWithTheBestPeer(t *testing.T) {
	report := new(result.Report)
	for kind, gbps := range map[forwarder.Kind]float64{forwarder.Pepswitch: 20, forwarder.Bridge: 25, forwarder.OVSTSO: 8} {
		record(report, result.Key{Case: measure.Learning.Case(1), Subject: string(kind)}, gbps)
	}
	var text strings.Builder
	writeSummary(&text, report)
	testenv.WantText(t, text.String(), "one stream | 20.0 | 25.0 | 8.00 | 0.800 |")
}

func TestNamesStayTextOnThePage(t *testing.T) {
	report := new(result.Report)
	record(report, rateKey("=a|<b>,\x1b", spec(traffic.P, 1)), 1)
	testenv.WantText(t, page(report), `| =a\|\<b>,\\x1b |`)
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
	if want := []string{"rate-flows.svg", "results.csv", "results.json", "results.md", "summary.md"}; !slices.Equal(names, want) {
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
