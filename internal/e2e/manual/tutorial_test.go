// Package manual_test follows the manual's instructions as they are written.
package manual_test

import (
	"context"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"strings"
	"testing"
	"time"

	"pepswitch/internal/rundir"
	"pepswitch/internal/testenv"
)

// A block is fenced text in a page.
type block struct{ language, text string }

func blocksOf(t *testing.T, path ...string) (blocks []block) {
	page, err := os.ReadFile(testenv.Root(t, path...))
	testenv.Check(t, err)
	for _, match := range regexp.MustCompile("(?ms)^```(\\w+)\n(.*?)^```$").FindAllStringSubmatch(string(page), -1) {
		blocks = append(blocks, block{match[1], match[2]})
	}
	return blocks
}

// One shell runs the sh blocks. Each line of a text block must be in the output of the block before it.
func TestTheTutorialRunsAsWritten(t *testing.T) {
	testenv.NeedRoot(t)
	testenv.NeedTool(t, "ip")
	testenv.NeedTool(t, "ping")
	for _, node := range []string{"pe1", "p", "pe2"} { // so that Go's cache of test results sees them
		_, err := os.Stat(testenv.Root(t, "examples", "tutorial", node+".flows"))
		testenv.Check(t, err)
	}

	const separator = "== next block"
	var script strings.Builder
	var shown []string
	for _, b := range blocksOf(t, "docs", "tutorial.md") {
		if b.language == "sh" {
			fmt.Fprintln(&script, b.text, "echo", separator)
			shown = append(shown, "")
		} else {
			shown[len(shown)-1] += b.text
		}
	}
	if strings.Join(shown, "") == "" {
		t.Fatal("the tutorial shows no output")
	}

	printed := strings.Split(runOnAMachineOfItsOwn(t, script.String()+"wait; ip netns list"), separator+"\n")
	for i, lines := range shown {
		t.Log(printed[i])
		for line := range strings.Lines(lines) {
			pattern := strings.Join(strings.Fields(regexp.QuoteMeta(line)), " +")
			if !regexp.MustCompile("(?m)^" + strings.ReplaceAll(pattern, `\.\.\.`, ".*") + "$").MatchString(printed[i]) {
				t.Errorf("block %d did not print %q", i+1, line)
			}
		}
	}
	if left := printed[len(shown)]; strings.TrimSpace(left) != "" {
		t.Errorf("the tutorial leaves behind: %s", left)
	}
}

// runOnAMachineOfItsOwn gives a script its own network, processes and /run, so its names and ports meet no others.
func runOnAMachineOfItsOwn(t *testing.T, script string) string {
	tools := t.TempDir()
	testenv.Check(t,
		os.WriteFile(filepath.Join(tools, "sudo"), []byte("#!/bin/sh\nexec \"$@\"\n"), 0o755),
		os.Symlink(testenv.Binary(t), filepath.Join(tools, "pepswitch")))

	ctx, cancel := context.WithTimeout(t.Context(), 4*time.Minute)
	defer cancel()
	cmd := exec.CommandContext(ctx, testenv.NeedTool(t, "unshare"), "--net", "--pid", "--mount-proc", "--kill-child",
		"bash", "-euo", "pipefail", "-c", "mount -t tmpfs tmpfs /run; ip link set lo up\n"+script+"\nexit")
	cmd.Dir = testenv.Root(t)
	cmd.Env = append(os.Environ(), "PATH="+tools+":"+os.Getenv("PATH")+":/usr/sbin:/sbin", rundir.Variable+"=")
	out, err := cmd.CombinedOutput()
	if err != nil {
		t.Fatalf("%v\n%s", err, out)
	}
	return string(out)
}
