package release_test

import (
	"context"
	"encoding/json"
	"fmt"
	"io"
	"net"
	"net/http"
	"os"
	"os/exec"
	"regexp"
	"slices"
	"strings"
	"testing"

	"pepswitch/internal/netlab"
	"pepswitch/internal/netlab/netlabtest"
	"pepswitch/internal/rundir"
	"pepswitch/internal/testenv"
)

func TestCommandsAndFlagsAreKept(t *testing.T) {
	wantBinaryKeeps(t, "lab up --mode VALUE", func(binary string) []string { return commandsAndFlags(t, binary) })
}

var (
	flagInHelp    = regexp.MustCompile(`(?m)^  (?:(-\w),|   ) (--[\w-]+)( \S)?`)
	commandInHelp = regexp.MustCompile(`(?m)^  ([a-z][\w-]*) +[A-Z]`)
)

func commandsAndFlags(t *testing.T, binary string, command ...string) []string {
	name := strings.Join(command, " ")
	names := []string{name}
	_, help, _ := strings.Cut(output(t, binary, append(slices.Clone(command), "--help")...), "Usage:")
	for _, flag := range flagInHelp.FindAllStringSubmatch(help, -1) {
		value := ""
		if flag[3] != "" {
			value = " VALUE"
		}
		names = append(names, name+" "+flag[2]+value)
		if flag[1] != "" {
			names = append(names, name+" "+flag[1]+" for "+flag[2])
		}
	}
	for _, child := range commandInHelp.FindAllStringSubmatch(help, -1) {
		if child[1] != "help" && child[1] != "completion" { // cobra's own
			names = append(names, commandsAndFlags(t, binary, append(slices.Clone(command), child[1])...)...)
		}
	}
	return names
}

// The drop and event counters are among the metrics' labels. Both programs run the release's example files.
func TestASwitchsMetricsAndCountersAreKept(t *testing.T) {
	testenv.NeedRoot(t)
	testenv.PrivateRunDir(t)
	wantBinaryKeeps(t, `pepswitch_drops_total{reason="table_miss"}`, func(binary string) []string {
		ns := netlabtest.Namespace(t)
		testenv.Check(t, netlab.AddVeth(netlab.End{Namespace: ns, Name: "eth1"}, netlab.End{Namespace: ns, Name: "eth2"}, netlab.VethOptions{}))
		cmd := exec.Command(binary, "run", "--config", releaseFile(t, "examples", "pepswitch.yaml"), "--ipfix", "127.0.0.1",
			"--fastpath", "off") // so that each port has advice
		cmd.Stderr = t.Output()
		process, err := ns.Start(cmd)
		testenv.Check(t, err)
		defer func() { testenv.Check(t, process.Stop()) }()

		var metrics net.Conn
		testenv.Eventually(t, "the switch", func() bool {
			if _, err := os.Stat(rundir.OpenFlowSocket("pe1")); err != nil {
				return false
			}
			return ns.Do(func() (err error) { metrics, err = net.Dial("tcp", "127.0.0.1:9100"); return err }) == nil
		})
		dial := func(context.Context, string, string) (net.Conn, error) { return metrics, nil }
		client := &http.Client{Transport: &http.Transport{DialContext: dial}}
		names := seriesOf(get(t, client, "http://127.0.0.1:9100/metrics"), "reason", "event", "direction")
		names = append(names, shapeOf(t, output(t, binary, "show", "--json"))...)
		return append(names, slices.Collect(strings.Lines(output(t, binary, "flows", "--no-stats")))...)
	})
}

func TestAControllersMetricsAndStateAreKept(t *testing.T) {
	testenv.NeedRoot(t)
	testenv.PrivateRunDir(t)
	wantBinaryKeeps(t, ".switches[].dpid is a float64", func(binary string) []string {
		name := fmt.Sprint("release", os.Getpid())
		status := output(t, binary, "lab", "up", "--name", name, "--json", releaseFile(t, "examples", "topologies", "line.yaml"))
		defer output(t, binary, "lab", "down", "--name", name)
		var lab struct{ Page string }
		testenv.Check(t, json.Unmarshal([]byte(status), &lab))
		series := seriesOf(get(t, http.DefaultClient, lab.Page+"metrics"))
		if len(series) == 0 {
			t.Error("the controller has no metrics")
		}
		return slices.Concat(series, shapeOf(t, status), shapeOf(t, get(t, http.DefaultClient, lab.Page+"state.json")))
	})
}

func get(t *testing.T, client *http.Client, url string) string {
	response, err := client.Get(url)
	testenv.Check(t, err)
	defer response.Body.Close()
	body, err := io.ReadAll(response.Body)
	if err != nil || response.StatusCode != http.StatusOK {
		t.Fatalf("%s: %s, %v", url, response.Status, err)
	}
	return string(body)
}

var labelInSeries = regexp.MustCompile(`(\w+)="[^"]*"`)

// seriesOf lists the type of each metric and the labels of each series, with the values of the given labels only.
func seriesOf(metrics string, valued ...string) (names []string) {
	for line := range strings.Lines(metrics) {
		switch {
		case strings.HasPrefix(line, "# TYPE pepswitch_"):
			names = append(names, strings.TrimSpace(line))
		case strings.HasPrefix(line, "pepswitch_"):
			names = append(names, labelInSeries.ReplaceAllStringFunc(line[:strings.LastIndexByte(line, ' ')], func(label string) string {
				if key, _, _ := strings.Cut(label, "="); !slices.Contains(valued, key) {
					return key
				}
				return label
			}))
		}
	}
	return names
}

// shapeOf lists the path and type of each value in a JSON text.
func shapeOf(t *testing.T, text string) (paths []string) {
	index := regexp.MustCompile(`\[\d+\]`)
	visitJSON(t, text, func(path string, value any) {
		paths = append(paths, fmt.Sprintf("%s is a %T", index.ReplaceAllString(path, "[]"), value))
	})
	return paths
}

func visitJSON(t *testing.T, text string, leaf func(path string, value any)) {
	var visit func(string, any)
	visit = func(path string, value any) {
		switch value := value.(type) {
		case map[string]any:
			for key, member := range value {
				visit(path+"."+key, member)
			}
		case []any:
			for i, element := range value {
				visit(fmt.Sprintf("%s[%d]", path, i), element)
			}
		case nil:
		default:
			leaf(path, value)
		}
	}
	var document any
	testenv.Check(t, json.Unmarshal([]byte(text), &document))
	visit("", document)
}
