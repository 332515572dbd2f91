package release_test

import (
	"fmt"
	"os"
	"strings"
	"testing"

	"pepswitch/internal/controllerconfig"
	"pepswitch/internal/testenv"
	"pepswitch/internal/topology"
)

func TestTheReleasesRulesGiveTheSameTrace(t *testing.T) {
	wantBinaryKeeps(t, ".outputs[].port is a float64", func(binary string) []string {
		trace := output(t, binary, "trace", "--json", "--flows", releaseFile(t, "examples", "pe.flows"), "in_port=1,udp,nw_dst=198.19.0.1")
		testenv.WantText(t, trace, "set_field:100")
		return shapeOf(t, trace)
	})
}

func TestTheReleasesControllerFileOpens(t *testing.T) {
	config, err := controllerconfig.Load(releaseFile(t, "examples", "controller.yaml"))
	testenv.Check(t, err)
	if len(config.Switches) == 0 {
		t.Error("it has no switches")
	}
}

func TestTheReleasesTopologiesOpen(t *testing.T) {
	for path, nodes := range map[string]int{
		"examples/topologies/line.yaml":              3,
		"examples/topologies/mixed.yaml":             6,
		"internal/topology/builtin/diamond.yaml":     4,
		"internal/topology/builtin/janos-us-ca.yaml": 39,
	} {
		loaded, err := topology.Load(releaseFile(t, path))
		testenv.Check(t, err)
		if len(loaded.Nodes) != nodes {
			t.Errorf("%s has %d nodes, want %d", path, len(loaded.Nodes), nodes)
		}
	}
}

func TestTheReleasesBenchmarkResultOpensWhole(t *testing.T) {
	path, binary := releaseFile(t, "docs", "performance", "results.json"), testenv.Binary(t)
	stored, err := os.ReadFile(path)
	testenv.Check(t, err)
	values := func(text string) (all []string) {
		visitJSON(t, text, func(path string, value any) { all = append(all, fmt.Sprint(path, " = ", value)) })
		return all
	}
	wantKept(t, ".version = 1", values(string(stored)), values(output(t, binary, "bench", "report", "--json", path)))

	testenv.WantText(t, output(t, binary, "bench", "report", "--out", t.TempDir(), path), "pepswitch")
	wantBinaryKeeps(t, "runs", func(binary string) []string {
		columns, _, _ := strings.Cut(output(t, binary, "bench", "report", "--csv", path), "\n")
		return strings.Split(columns, ",")
	})
}
