package result

import (
	"bytes"
	"encoding/csv"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"github.com/google/go-cmp/cmp"
	"golang.org/x/text/encoding/unicode"

	"pepswitch/bench/internal/traffic"
	"pepswitch/internal/display"
)

func measured(subject string, unit Unit, samples ...float64) Measurement {
	m := Measurement{Key: Key{Case{Part: Rate, Spec: traffic.Spec{Workload: traffic.PE, Flows: 1000, Size: traffic.IMIX}}, subject}, Unit: unit}
	for _, sample := range samples {
		m.Add(sample)
	}
	return m
}

func read(t *testing.T, text string) (*Report, error) {
	t.Helper()
	path := filepath.Join(t.TempDir(), "r.json")
	if err := os.WriteFile(path, []byte(text), 0o600); err != nil {
		t.Fatal(err)
	}
	return Read(path)
}

func TestStatistics(t *testing.T) {
	if m := measured("a", Mpps, 9, 1, 2); m.Median != 2 || m.Min != 1 || m.Max != 9 {
		t.Errorf("of three: %+v", m)
	}
	if m := measured("a", Mpps, 9, 1, 4, 2); m.Median != 3 || !slices.Equal(m.Samples, []float64{9, 1, 4, 2}) {
		t.Errorf("of four: %+v", m)
	}
	var sorted []int
	for i := range 1000 {
		sorted = append(sorted, i+1)
	}
	for share, want := range map[float64]int{0: 1, 0.5: 500, 0.99: 990, 0.999: 999, 0.9991: 1000, 1: 1000} {
		if got := Percentile(sorted, share); got != want {
			t.Errorf("percentile %v of 1 to 1000 is %d, want %d", share, got, want)
		}
	}
}

// The ranks are those of the published tables of the sign test.
func TestTheIntervalOfAMedian(t *testing.T) {
	for runs, low := range map[int]float64{1: 1, 3: 1, 5: 1, 7: 1, 8: 2, 10: 2, 11: 3, 15: 4, 20: 6, 100: 42} {
		var samples []float64
		for i := range runs {
			samples = append(samples, float64(runs-i))
		}
		if got, want := estimate(samples), (Estimate{float64(runs+1) / 2, low, float64(runs+1) - low, runs}); got != want {
			t.Errorf("got %+v, want %+v", got, want)
		}
	}
}

func TestNumber(t *testing.T) {
	for value, want := range map[float64]string{0: "0", 0.8234: "0.823", 1.5: "1.50", 9.999: "10.0", 22.74: "22.7", 99.99: "100", 1002003.4: "1,002,003"} {
		if got := Number(value); got != want {
			t.Errorf("%v: got %s, want %s", value, got, want)
		}
	}
}

// Saved results of version 1 must stay readable.
const version1 = `{"version": 1, "date": "2026-01-02T03:04:05Z", "machine": {"cpu": "X", "cpus": 2}, "ovs_version": "3.1.0",
"measurements": [{"part": "rate", "workload": "pe", "flows": 1000, "size": "imix", "subject": "pepswitch",
"unit": "Mpps", "samples": [3, 1, 2], "fast_path_share": 1}]}
`

func TestRead(t *testing.T) {
	want := measured("pepswitch", Mpps, 3, 1, 2)
	want.FastShare = new(1.0)
	utf16, _ := unicode.UTF16(unicode.LittleEndian, unicode.UseBOM).NewEncoder().String(strings.ReplaceAll(version1, "\n", "\r\n"))
	var written bytes.Buffer
	if err := display.JSON(&written, Report{Version: Version, Measurements: []Measurement{want}}); err != nil {
		t.Fatal(err)
	}
	for _, text := range []string{version1, "\ufeff" + version1, utf16, written.String()} {
		report, err := read(t, text)
		if err != nil {
			t.Fatal(err)
		}
		if diff := cmp.Diff([]Measurement{want}, report.Measurements); diff != "" {
			t.Error(diff)
		}
	}
}

func TestReadRefuses(t *testing.T) {
	const one = `{"part": "rate", "unit": "Mpps", "samples": [1]}`
	for text, want := range map[string]string{
		"":                              "r.json:1: not a benchmark result",
		"{\n\n  oops":                   "r.json:3: not a benchmark result: invalid character",
		"[]":                            "not a benchmark result",
		`{"mpps": 3}`:                   "it has no version",
		`{"version": 2, "machine": []}`: "has version 2",
		strings.Replace(version1, "[3, 1, 2]", "[]", 1):                                            "measurement 1 (rate: pe, 1,000 flows, IMIX: pepswitch) needs samples",
		strings.Replace(version1, `"rate"`, `"pace"`, 1):                                           `unknown part "pace"`,
		`{"version": 1, "measurements": [` + one + "," + one + "]}":                                "measurement 2",
		`{"version": 1, "measurements": [` + strings.Repeat(one+",", MaxMeasurements) + one + "]}": "limit of 5000",
		version1 + strings.Repeat(" ", MaxFileBytes+1-len(version1)):                               "r.json",
	} {
		if _, err := read(t, text); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%.60q: got %v, want %q", text, err, want)
		}
	}
}

func TestCompare(t *testing.T) {
	before := &Report{Measurements: []Measurement{
		measured("faster", Mpps, 1, 2), measured("slower", Mpps, 3, 4), measured("quicker", Nanoseconds, 3, 4),
		measured("noisy", Mpps, 1, 3), measured("once", Mpps, 1), measured("gone", Mpps, 1),
	}}
	after := &Report{OVS: "4", Measurements: []Measurement{
		measured("added", Mpps, 1), measured("once", Mpps, 9), measured("noisy", Mpps, 2.9, 9),
		measured("quicker", Nanoseconds, 1, 2), measured("slower", Mpps, 1, 2), measured("faster", Mpps, 2.5, 3.5),
	}}
	comparison, got := Compare(before, after), map[string]Verdict{}
	for _, d := range comparison.Differences {
		got[d.Subject] = d.Verdict
	}
	want := map[string]Verdict{"faster": Better, "slower": Worse, "quicker": Better, "noisy": WithinRuns, "once": OneRun, "gone": OnlyOld, "added": OnlyNew}
	if diff := cmp.Diff(want, got); diff != "" {
		t.Error(diff)
	}
	var text strings.Builder
	if err := comparison.Print(&text); err != nil || !strings.Contains(text.String(), "+100.0%") || !strings.Contains(text.String(), "conditions differ") {
		t.Errorf("error %v in\n%s", err, &text)
	}
}

func TestMergeReplacesByKey(t *testing.T) {
	report := &Report{Measurements: []Measurement{measured("a", Mpps, 1), measured("b", Mpps, 1)}}
	report.Merge([]Measurement{measured("c", Mpps, 3), measured("a", Mpps, 2)})
	if diff := cmp.Diff([]Measurement{measured("a", Mpps, 2), measured("b", Mpps, 1), measured("c", Mpps, 3)}, report.Measurements); diff != "" {
		t.Error(diff)
	}
}

func TestNamesStayText(t *testing.T) {
	report := &Report{Measurements: []Measurement{measured("=a|<b>,\x1b", Mpps, 1, 2, 3)}}
	var table, terminal bytes.Buffer
	if report.WriteCSV(&table) != nil || report.PrintMeasurements(&terminal) != nil {
		t.Fatal("cannot write")
	}
	rows, err := csv.NewReader(&table).ReadAll()
	if err != nil || rows[1][slices.Index(rows[0], "subject")] != "'=a|<b>,\x1b" || rows[1][slices.Index(rows[0], "median")] != "2.0000" {
		t.Errorf("CSV: %q, error %v", rows, err)
	}
	if strings.Contains(terminal.String(), "\x1b") {
		t.Errorf("an escape reached the terminal: %q", &terminal)
	}
}
