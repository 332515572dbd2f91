package lab

import (
	"context"
	"errors"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"

	"pepswitch/internal/netlab"
	"pepswitch/internal/netlab/netlabtest"
	"pepswitch/internal/rundir"
	"pepswitch/internal/testenv"
	"pepswitch/internal/topology"
)

func up(t *testing.T, config Config) *Lab {
	t.Helper()
	testenv.NeedRoot(t)
	config.Binary = testenv.Binary(t)
	if config.Name != "" {
		t.Cleanup(func() { _, _ = Down(config.Name) })
	}
	l, err := Up(t.Context(), config)
	testenv.Check(t, err)
	t.Cleanup(l.Close)
	return l
}

func load(t *testing.T, path string) *topology.Topology {
	t.Helper()
	graph, err := topology.Load(path)
	testenv.Check(t, err)
	graph.ChoosePEs(1)
	return graph
}

func failedPings(t *testing.T, l *Lab) []Ping {
	t.Helper()
	pings, err := l.PingAll(t.Context())
	testenv.Check(t, err)
	if want := 2 * len(l.Hosts) * (len(l.Hosts) - 1); len(pings) != want {
		t.Fatalf("sent %d pings, want %d", len(pings), want)
	}
	return slices.DeleteFunc(pings, func(ping Ping) bool { return ping.OK })
}

// expectAllPings outwaits the three seconds that PingAll gives an answer, which a busy machine may use up.
func expectAllPings(t *testing.T, l *Lab) {
	t.Helper()
	defer func() {
		if t.Failed() {
			t.Log(l.Log(""))
		}
	}()
	testenv.Eventually(t, "every ping", func() bool {
		failed := failedPings(t, l)
		if len(failed) > 0 {
			t.Log("unanswered:", failed)
		}
		return len(failed) == 0
	})
}

func uniqueName(suffix string) string { return fmt.Sprint("test", os.Getpid(), suffix) }

func expectGone(t *testing.T, name string, pids []int) {
	t.Helper()
	files, _ := filepath.Glob(filepath.Join(rundir.Path(), name+".*"))
	dirs, _ := filepath.Glob(filepath.Join(labsDir, name))
	if left := slices.Concat(files, dirs, namespacesOf(name)); len(left) > 0 {
		t.Errorf("left behind: %v", left)
	}
	for _, pid := range pids {
		if startTime(pid) != "" {
			t.Errorf("process %d still runs", pid)
		}
	}
}

func TestSamplesPassPingall(t *testing.T) {
	// The XML twins of the .txt files are the same graphs, as the tests of topology show.
	for _, name := range []string{"abilene.txt", "polska.txt", "janos-us-ca.txt", "Abilene.graphml", "AttMpls.graphml"} {
		t.Run(name, func(t *testing.T) {
			expectAllPings(t, up(t, Config{Topology: load(t, testenv.Shared(t, "data", "topologies", name))}))
		})
	}
}

func TestOpenVSwitchAmongTheNodes(t *testing.T) {
	testenv.NeedTool(t, "ovs-vswitchd")
	expectAllPings(t, up(t, Config{Topology: load(t, testenv.Root(t, "examples", "topologies", "mixed.yaml"))}))
}

func TestRestartsAndCuts(t *testing.T) {
	l := up(t, Config{Topology: topology.Diamond()})
	testenv.Check(t, errors.Join(l.KillController(), l.KillSwitch("West"), l.SetLink("north", "WEST", false)))
	status, err := l.Status(t.Context())
	testenv.Check(t, err)
	if !slices.Equal(status.Ended, []string{"west", "the controller"}) || !slices.Equal(status.LinksDown, l.Links[:1]) {
		t.Errorf("got %+v", status)
	}
	if failed := failedPings(t, l); len(failed) != 4 {
		t.Errorf("without west, only these failed: %v", failed)
	}
	testenv.Check(t, errors.Join(l.StartSwitch(t.Context(), "west"), l.StartController(t.Context()), l.SetLink("west", "north", true)))
	testenv.Check(t, l.WaitReady(t.Context()))
	expectAllPings(t, l)

	pids := l.Pids()
	l.Close()
	expectGone(t, uniqueName(""), pids)
	if _, err := os.Stat(l.Dir); err == nil {
		t.Errorf("%s is still there", l.Dir)
	}
}

func TestAnotherController(t *testing.T) {
	program := testenv.NeedTool(t, "ovs-testcontroller")
	port := testenv.ReservePort(t)
	learning := exec.CommandContext(t.Context(), program, "-O", "OpenFlow13", "--unixctl=none", fmt.Sprintf("ptcp:%s:127.0.0.1", port))
	testenv.Check(t, learning.Start())
	t.Cleanup(func() { _ = learning.Wait() })
	l := up(t, Config{
		Topology: load(t, testenv.Root(t, "examples", "topologies", "line.yaml")),
		External: fmt.Sprint("tcp:127.0.0.1:", port),
		Flat:     true,
	})
	testenv.Eventually(t, "every ping", func() bool { return len(failedPings(t, l)) == 0 })
}

func TestDownRemovesOneLabAfterACrash(t *testing.T) {
	name := uniqueName("")
	crashed := up(t, Config{Topology: topology.Diamond(), Name: name})
	up(t, Config{Topology: topology.Diamond(), Name: name + "-b"})
	if _, err := Up(t.Context(), Config{Topology: topology.Diamond(), Name: name + "-b"}); err == nil || !strings.Contains(err.Error(), "already up") {
		t.Errorf("a second lab of one name: %v", err)
	}
	host, err := crashed.Namespace("h1")
	testenv.Check(t, err)
	lingering, err := host.StartDaemon(exec.Command("sleep", "600"))
	testenv.Check(t, err)
	pids := append(crashed.Pids(), lingering.Pid())
	testenv.Check(t, errors.Join(crashed.KillSwitch("east"), netlab.DeleteNamespace(namespaceName(name, "h2"))))
	if _, err := Open(name); err == nil || !strings.Contains(err.Error(), "only partly there") {
		t.Errorf("opening what is left: %v", err)
	}

	for _, want := range []bool{true, false} {
		if found, err := Down(name); found != want || err != nil {
			t.Errorf("Down returned %v, %v; want %v", found, err, want)
		}
	}
	expectGone(t, name, pids)
	if _, err := Open(name); !errors.Is(err, ErrNotUp) {
		t.Errorf("opening after Down: %v", err)
	}
	other, err := Open(name + "-b")
	testenv.Check(t, err)
	defer other.Close()
	expectAllPings(t, other)
}

func TestAFailedUpLeavesNothing(t *testing.T) {
	testenv.NeedRoot(t)
	config := Config{Topology: topology.Diamond(), Name: uniqueName("-f"), Binary: testenv.Binary(t), Hook: "nonsense"}
	if _, err := Up(t.Context(), config); err == nil || !strings.Contains(err.Error(), "a hook is auto, xdp or tc") {
		t.Errorf("want the switch's own complaint, got %v", err)
	}
	expectGone(t, config.Name, nil)

	ctx, cancel := context.WithTimeout(t.Context(), time.Millisecond)
	defer cancel()
	config.Hook = ""
	if _, err := Up(ctx, config); !errors.Is(err, context.DeadlineExceeded) {
		t.Errorf("an interrupted Up: %v", err)
	}
	expectGone(t, config.Name, nil)
}

func TestUpNamesALoopbackThatIsDown(t *testing.T) {
	ns, name := netlabtest.Namespace(t), uniqueName("lo")
	t.Cleanup(func() { _, _ = Down(name) })
	testenv.Check(t, ns.SetUp("lo", false))
	_, err := ns.Output(exec.Command(testenv.Binary(t), "lab", "up", "--name", name))
	testenv.WantText(t, fmt.Sprint(err), "ip link set lo up")
	expectGone(t, name, nil)
}

func TestAReusedPidIsNotOurs(t *testing.T) {
	dir := t.TempDir()
	testenv.Check(t, writePidFile(dir, "a", os.Getpid()))
	testenv.Check(t, os.WriteFile(pidPath(dir, "b"), fmt.Appendln(nil, os.Getpid(), 1), 0o600))
	if a, b := livePid(dir, "a"), livePid(dir, "b"); a != os.Getpid() || b != 0 {
		t.Errorf("got %d and %d", a, b)
	}
}

func TestHostsAvoidTheNamesOfSwitches(t *testing.T) {
	plan := newPlan(Config{Topology: &topology.Topology{Nodes: []topology.Node{{Name: "H2", Hosts: 2}}}})
	if got := plan.nodeNames(); !slices.Equal(got, []string{"H2", "hh1", "hh2"}) {
		t.Errorf("got %v", got)
	}
}
