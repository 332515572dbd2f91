package bench

import (
	"encoding/json"
	"io"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"

	"pepswitch/bench/internal/result"
	"pepswitch/internal/testenv"
)

// Only the checks run here, so no mistake in them can start a load.
func TestWrongCommandLinesAreRefusedBeforeAnyWork(t *testing.T) {
	for line, want := range map[string]string{
		"--only pe,speed":                        `unknown section "speed"`,
		"--runs 101":                             "--runs must be from 1 to 100",
		"rate --runs 0":                          "--runs must be",
		"rate --duration 601s":                   "--duration must be from 10ms to 10m0s",
		"rate --workload edge":                   `unknown workload "edge"`,
		"rate --flows 10000001":                  "1 to 10000000 flows",
		"rate --size big":                        "neither a number of bytes nor imix",
		"rate --size 1515":                       "60 to 1514",
		"rate --forwarder bridge":                `unknown forwarder "bridge"`,
		"rate --forwarder ovs,ovs":               "names ovs twice",
		"rate --workers 65":                      "workers, not 65",
		"rate --changes 100001":                  "--changes must be",
		"rate --workload churn --changes 5":      "steady workload",
		"rate --new-every 5":                     "workload churn",
		"rate --workload churn --new-every 1001": "1 to 1000",
		"latency --rate 2000001":                 "--rate must be",
		"latency --duration 1m":                  "the limit is 20000000",
		"tcp --streams 1,257":                    "--streams must be from 1 to 256",
		"tcp --setup fast":                       `unknown set-up "fast"`,
		"rate --workload gateway --flows 1025":   "1 to 1024 flows",
		"rate --workload gateway --ipv6":         "no IPv6 form",
		"gen --rate 1k":                          "--port",
		"gen --port g0":                          "give --rate",
		"gen --port g0 --search":                 "--search needs --sink",
		"gen --port g0 --rate NaN":               "give max, or from 1",
		"gen --port g0 --rate 1001M":             "give max, or from 1",
		"gen --port g0 --dst-mac 02:00":          "six bytes",
		"gen --port g0 --rate 1 --flows 0":       "flows",
		"gen --port g0 --rate 1 --duration 0":    "--duration must be",
		"sink":                                   "--port",
	} {
		cmd, args, err := Command().Find(strings.Fields(line))
		if err == nil {
			err = cmd.ParseFlags(args)
		}
		if err == nil {
			err = cmd.PreRunE(cmd, nil)
		}
		if err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%s: got %v, want %q", line, err, want)
		}
	}
}

func invoke(t *testing.T, args ...string) string {
	t.Helper()
	var progress strings.Builder
	cmd := exec.CommandContext(t.Context(), testenv.Binary(t), append([]string{"bench"}, args...)...)
	cmd.Stderr = &progress
	out, err := cmd.Output()
	if err != nil {
		t.Fatalf("%s: %v\n%s", cmd, err, &progress)
	}
	return string(out)
}

func TestRateGivesMppsAndCanBeCompared(t *testing.T) {
	testenv.NeedRoot(t)
	out := invoke(t, "rate", "--flows", "100", "--size", "60", "--forwarder", "bare-xdp,pepswitch", "--runs", "2", "--duration", "30ms", "--json")
	var report result.Report
	if err := json.Unmarshal([]byte(out), &report); err != nil {
		t.Fatal(err)
	}
	ours := report.Measurements[1]
	if report.Version != result.Version || report.Machine.Kernel == "" || ours.Subject != "pepswitch" || len(ours.Samples) != 2 ||
		report.Mpps != ours.Median || report.Mpps <= 0 {
		t.Errorf("got %s", out)
	}
	path := filepath.Join(t.TempDir(), "rate.json")
	if err := os.WriteFile(path, []byte(out), 0o600); err != nil {
		t.Fatal(err)
	}
	if out := invoke(t, "compare", path, path); strings.Count(out, string(result.WithinRuns)) != 2 {
		t.Errorf("compared with itself:\n%s", out)
	}
}

func TestRateTakesRulesFromAFile(t *testing.T) {
	testenv.NeedRoot(t)
	testenv.NeedTool(t, "ovs-vswitchd")
	path := filepath.Join(t.TempDir(), "mine.flows")
	rules := "\ufeff# tag\r\n\r\nIN_PORT=1,actions=push_vlan:0x8100,set_field:4106->vlan_vid,output:2\r\n"
	if err := os.WriteFile(path, []byte(rules), 0o600); err != nil {
		t.Fatal(err)
	}
	out := invoke(t, "rate", "--workload", "trunk", "--rules", path, "--forwarder", "pepswitch,ovs", "--runs", "1", "--duration", "30ms")
	if !strings.Contains(out, "trunk, 1,000 flows, mine.flows") || !strings.Contains(out, "ovs: ") {
		t.Errorf("got\n%s", out)
	}
}

func TestOneSectionRunsAgainAndKeepsTheOthers(t *testing.T) {
	testenv.NeedRoot(t)
	dir := t.TempDir()
	path := filepath.Join(dir, "results.json")
	save := func(report *result.Report) {
		t.Helper()
		report.Measurements = []result.Measurement{{
			Key: result.Key{Case: result.Case{Part: result.TCP, Name: "earlier"}}, Unit: result.Gbps, Samples: []float64{1},
		}}
		if data, err := json.Marshal(report); err != nil || os.WriteFile(path, data, 0o600) != nil {
			t.Fatal("cannot save the report")
		}
	}
	args := []string{"--only", "workers", "--out", dir, "--runs", "1", "--duration", "30ms"}

	elsewhere := newReport()
	elsewhere.Machine.CPU = "another"
	save(elsewhere)
	cmd := Command()
	cmd.SetArgs(args)
	cmd.SetOut(io.Discard)
	cmd.SetErr(io.Discard)
	if err := cmd.Execute(); err == nil || !strings.Contains(err.Error(), "run every section") {
		t.Errorf("into the results of another machine: %v", err)
	}

	save(newReport())
	invoke(t, args...)
	out := invoke(t, "report", path)
	if !strings.Contains(out, "earlier") || !strings.Contains(out, "2 workers") {
		t.Errorf("got\n%s", out)
	}
}
