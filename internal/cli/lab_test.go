package cli

import (
	"encoding/json"
	"fmt"
	"io"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"

	"pepswitch/internal/lab"
	"pepswitch/internal/testenv"
)

func TestLabAndExperimentRefuseBadInput(t *testing.T) {
	bad := filepath.Join(t.TempDir(), "bad.yaml")
	if err := os.WriteFile(bad, []byte("version: 1\nnodes: [a]\nlinks:\n- between: [a, b]\n"), 0o600); err != nil {
		t.Fatal(err)
	}
	parts := filepath.Join(t.TempDir(), "parts.yaml")
	if err := os.WriteFile(parts, []byte("version: 1\nnodes: [a, b, c]\nlinks:\n- between: [b, c]\n"), 0o600); err != nil {
		t.Fatal(err)
	}
	for _, c := range []struct {
		line   string
		status int
		want   string
	}{
		{"lab up " + bad, statusFailed, `bad.yaml:4: there is no node "b"`},
		{"lab up " + parts, statusFailed, "--largest-part builds the largest part, which has 2 of the 3 nodes"},
		{"lab up --largest-part --default-mbps 2.5 --pe a " + parts, statusUsage, "rest: a.\nThe file gives no capacity for 1 of 1 links. They get 2.5 Mbit/s"},
		{"lab up --default-mbps 0", statusUsage, "from 0.01 to 1000000"},
		{"lab up --pe nowhere", statusUsage, `--pe: there is no node "nowhere"`},
		{"lab up --ovs nowhere", statusUsage, `--ovs: there is no node "nowhere"`},
		{"lab up --mode fast", statusUsage, "pinned, reactive or ecmp"},
		{"lab up --controller 127.0.0.1", statusUsage, "tcp:HOST[:PORT]"},
		{"lab up --max-flows 16000001", statusUsage, "from 1 to 16000000"},
		{"lab down --name a.b", statusUsage, "a lab's name"},
		{"lab down --name " + strings.Repeat("a", 25), statusUsage, "up to 24"},
		{"lab load --mbps 100001", statusUsage, "from 1 to 100000"},
		{"lab load --duration 61m", statusUsage, "from 1s to 1h"},
		{"lab link a b sideways", statusUsage, "not up or down"},
		{"experiment --topology " + bad, statusFailed, "bad.yaml:4:"},
		{"experiment --duration 1999ms", statusUsage, "--duration 1.999 is not between 2 and 3600"},
		{"experiment --duration 3601", statusUsage, "--duration 3601 is not between"},
		{"experiment --duration 1h --load 1.67", statusUsage, "limit of 2000000"},
		{"experiment --load 1" + strings.Repeat(",1", 20), statusUsage, "from 1 to 20 values"},
		{"experiment --runs 101", statusUsage, "--runs 101"},
		{"experiment --load NaN", statusUsage, "--load NaN"},
		{"experiment --scale 0", statusUsage, "--scale 0"},
		{"experiment --warn 0.9", statusUsage, "must be below --cong"},
		{"experiment --mode ecmp,ECMP", statusUsage, "at most once"},
	} {
		if got := invoke(t, strings.Fields(c.line)...); got.status != c.status || !strings.Contains(got.stderr, c.want) {
			t.Errorf("%s: got %+v, want status %d and %q", c.line, got, c.status, c.want)
		}
	}
}

func TestLabFromUpToDown(t *testing.T) {
	testenv.NeedRoot(t)
	name := fmt.Sprint("cli", os.Getpid())
	t.Cleanup(func() { _, _ = lab.Down(name) })
	run := func(status int, want string, args ...string) string {
		t.Helper()
		cmd := exec.Command(testenv.Binary(t), append([]string{"lab", "--name", name}, args...)...)
		output, _ := cmd.CombinedOutput()
		if cmd.ProcessState.ExitCode() != status || !strings.Contains(string(output), want) {
			t.Fatalf("lab %q: %v, want status %d and %q:\n%s", args, cmd.ProcessState, status, want, output)
		}
		return string(output)
	}
	run(0, "http://127.0.0.1:", "up")
	run(1, name, "status", "--name", "another")
	run(0, "4 of 4 pings", "pingall")
	var load lab.Load
	output := run(0, "Watch the flows move at http://", "load", "--duration", "4", "--mbps", "20", "--json")
	if err := json.Unmarshal([]byte(output[strings.Index(output, "{"):]), &load); err != nil || load.Seconds != 4 || len(load.Paths) < 2 || len(load.Paths[0].Switches) != 3 {
		t.Errorf("got %+v, %v", load, err)
	}
	carried := 0.0
	for _, path := range load.Paths {
		carried += path.Mbps
	}
	if carried < 0.9*load.DeliveredMbps || carried > 2*load.DeliveredMbps {
		t.Errorf("the paths carried %v Mbit/s of %+v", carried, load)
	}
	run(7, "02:00:00:00:02:02", "exec", "H2", "--", "sh", "-c", "cat /sys/class/net/eth0/address; exit 7")
	run(1, `no host or switch "h3"`, "exec", "h3", "--", "true")
	pinger := exec.Command(testenv.Binary(t), "lab", "--name", name, "exec", "h1", "--", testenv.NeedTool(t, "ping"), "-i0.05", "-w600", "198.18.2.2")
	replies, err := pinger.StdoutPipe()
	testenv.Check(t, err, pinger.Start())
	_, err = replies.Read(make([]byte, 1)) // The pings must have begun before the capture counts frames.
	noError(t, err)
	go func() { _, _ = io.Copy(io.Discard, replies) }()
	run(0, "198.18.1.2 > 198.18.2.2 ttl 64, icmp EchoRequest", "capture", "h1", "west", "--count", "10")
	run(0, "", "link", "west", "south", "down") // which leaves the pings one path
	run(0, "MPLS (label ", "exec", "west", "--", "timeout", "60", testenv.NeedTool(t, "tcpdump"), "-c1", "-ni", "eth2", "mpls")
	run(0, "", "link", "west", "south", "up")
	noError(t, pinger.Process.Kill())
	_ = pinger.Wait()
	run(0, " 2(eth2) ", "capture", "north", "east", "--count", "1")
	run(1, "no link between", "capture", "h1", "east")
	run(1, "no link between", "link", "west", "east", "down")
	run(0, "", "link", "west", "north", "down")
	run(0, "", "link", "south", "west", "down")
	var status lab.Status
	if err := json.Unmarshal([]byte(run(0, "", "status", "--json")), &status); err != nil || len(status.LinksDown) != 2 || len(status.Pids) != 4 {
		t.Errorf("got %+v, %v", status, err)
	}
	run(1, "h1 cannot reach h2 at 198.18.2.2", "pingall")
	run(1, "0 flows delivered", "load", "--duration", "1")
	run(0, "", "down")
	run(1, "is not up", "status")
}
