// Package mininet_test runs Debian's Mininet with the switch class in scripts/.
package mininet_test

import (
	"context"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"strings"
	"syscall"
	"testing"
	"time"

	"pepswitch/internal/testenv"
)

func sandboxed(t *testing.T, stdin string, args ...string) string {
	t.Parallel()
	testenv.NeedRoot(t)
	for _, tool := range []string{"mn", "ovs-testcontroller", "ovs-ofctl", "iperf", "iperf3", "ethtool", "ping"} {
		testenv.NeedTool(t, tool)
	}
	binary, err := filepath.Rel(testenv.Root(t), testenv.Binary(t))
	if err != nil {
		t.Fatal(err)
	}
	// The go command runs a test again only if a file that the test itself looked at has changed.
	for _, path := range []string{testenv.Root(t, "scripts", "mininet_pepswitch.py"), "testdata/scenarios.py"} {
		if _, err := os.Stat(path); err != nil {
			t.Fatal(err)
		}
	}
	ctx, cancel := context.WithTimeout(t.Context(), 3*time.Minute)
	defer cancel()
	command := exec.CommandContext(ctx, "internal/e2e/mininet/testdata/sandbox", args...)
	command.Dir, command.Stdin = testenv.Root(t), strings.NewReader(stdin)
	command.Env = append(os.Environ(), "PEPSWITCH="+binary, "PYTHONPATH=scripts")
	command.SysProcAttr = &syscall.SysProcAttr{Pdeathsig: syscall.SIGKILL}
	output, err := command.CombinedOutput()
	t.Logf("%s", output)
	if err != nil {
		t.Fatal(err)
	}
	return string(output)
}

func TestTreeUnderTestcontroller(t *testing.T) {
	output := sandboxed(t, "pingall\npy net.iperf(seconds=1)\ndpctl dump-flows\nsh $PEPSWITCH show --name s2\nexit\n",
		"mn", "--custom", "scripts/mininet_pepswitch.py", "--switch", "pepswitch", "--controller", "ovsc",
		"--topo", "tree,2", "--ipbase", "198.18.0.0/24", "--wait")
	for _, want := range []string{`0% dropped \(12/12 received\)`, `Results: \['[0-9.]+ [KMG]bits/sec'`, `(?s)\*\*\* s3 -.*n_packets=[1-9]`, `s2-eth3`} {
		if !regexp.MustCompile(want).MatchString(output) {
			t.Errorf("the output lacks %s", want)
		}
	}
}

func TestStandalone(t *testing.T) {
	output := sandboxed(t, "", "mn", "--custom", "scripts/mininet_pepswitch.py", "--switch", "pepswitch,failMode=standalone",
		"--controller", "none", "--ipbase", "198.18.0.0/24", "--test", "pingall")
	if !strings.Contains(output, "0% dropped (2/2 received)") {
		t.Error("some ping was lost")
	}
}

func TestScripts(t *testing.T) {
	sandboxed(t, "", testenv.NeedPython(t, "mininet"), "internal/e2e/mininet/testdata/scenarios.py", "-v")
}
