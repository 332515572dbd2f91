package experiment

import (
	"context"
	"encoding/json"
	"errors"
	"os"
	"path/filepath"
	"strings"
	"syscall"
	"testing"
	"time"

	"pepswitch/internal/testenv"
)

func smallConfig(t *testing.T) Config {
	t.Helper()
	testenv.NeedRoot(t)
	config := Defaults()
	config.Binary, config.Topology, config.Seconds, config.Loads = testenv.Binary(t), "diamond", 2, []float64{0.2}
	config.Scale = 0.03
	return config
}

// Only what holds on a busy machine too is checked here.
func TestAllModesOnADiamond(t *testing.T) {
	config := smallConfig(t)
	config.Seconds = 4 // so that no one pause takes up a whole run
	result, err := Run(t.Context(), config)
	if err != nil || !result.Complete {
		t.Fatalf("got %+v, %v", result, err)
	}
	for _, run := range result.Runs {
		f := run.Figures
		if f[throughputMbps] <= 0 || f[dataPackets] == 0 || f[unfinishedPercent] == 100 || f[receivedGB] <= 0 {
			t.Errorf("%s carried nothing: %v", run.Case, f)
		}
		if f[cutBusyPercent] <= f[cutCarriedPercent]/2 {
			t.Errorf("%s delivered what its links did not pass: %v", run.Case, f)
		}
		reactive := run.Mode == "reactive"
		if f[packetIns] > 0 != reactive || f[coreFlows] > 0 != reactive || f[meanLabels] > 0 == reactive || f[edgeFlows] > 0 == (run.Mode == "ecmp") {
			t.Errorf("%s holds or sends the wrong things: %v", run.Case, f)
		}
	}

	dir := t.TempDir()
	if err := result.Save(dir); err != nil {
		t.Fatal(err)
	}
	files := map[string]string{}
	for name, want := range map[string]string{
		"result.json": `"kernel"`, "result.txt": "CFRI", "runs.csv": "\necmp,1,0.2,", "nodes.csv": ",north,false,", "timeline.csv": "core_labels",
		"timeline.svg": "labels on a P node", "entries.svg": "PE west", "packet-ins.svg": "reactive", "load.svg": "offered",
	} {
		data, err := os.ReadFile(filepath.Join(dir, name))
		if files[name] = string(data); !strings.Contains(files[name], want) {
			t.Errorf("%s lacks %q: %v", name, want, err)
		}
	}
	var saved struct{ Summary map[string]float64 }
	if err := json.Unmarshal([]byte(files["result.json"]), &saved); err != nil || len(saved.Summary) != len(headline) {
		t.Errorf("the summary is %v, %v; want %v", saved.Summary, err, headline)
	}
}

func TestARunThatLacksDescriptorsEndsAndSaysSo(t *testing.T) {
	config := smallConfig(t)
	config.Modes, config.Loads, config.Scale, config.Seconds = config.Modes[:1], []float64{5}, 0.005, 4
	var files syscall.Rlimit
	testenv.Check(t, syscall.Getrlimit(syscall.RLIMIT_NOFILE, &files))
	testenv.Check(t, syscall.Setrlimit(syscall.RLIMIT_NOFILE, &syscall.Rlimit{Cur: min(1600, files.Max), Max: files.Max}))
	defer func() { testenv.Check(t, syscall.Setrlimit(syscall.RLIMIT_NOFILE, &files)) }()
	result, err := Run(t.Context(), config)
	testenv.Check(t, err)
	if result.Valid || result.Runs[0].Figures[throughputMbps] <= 0 {
		t.Errorf("valid %v, figures %v", result.Valid, result.Runs[0].Figures)
	}
	testenv.WantText(t, strings.Join(result.Runs[0].Limits, "; "), "ulimit -n")
}

func TestInterruptionKeepsFinishedRuns(t *testing.T) {
	config := smallConfig(t)
	scratch := t.TempDir()
	t.Setenv("TMPDIR", scratch)
	ctx, cancel := context.WithCancel(t.Context())
	defer cancel()
	ticks := 0
	config.Progress = func(run string, _ time.Duration) {
		if strings.HasPrefix(run, "run 2 of 3") {
			if ticks++; ticks == 2 { // under traffic
				cancel()
			}
		}
	}
	result, err := Run(ctx, config)
	if !errors.Is(err, context.Canceled) || len(result.Runs) != 1 || result.Complete {
		t.Fatalf("got %d runs and %v", len(result.Runs), err)
	}
	if left, _ := os.ReadDir(scratch); len(left) > 0 {
		t.Errorf("left behind: %v", left)
	}
	var text strings.Builder
	if err := errors.Join(result.Save(scratch), result.WriteText(&text)); err != nil || !strings.Contains(text.String(), "INCOMPLETE: 1 of 3") {
		t.Errorf("%v\n%s", err, &text)
	}
}
