package testenv

import (
	"bytes"
	"os"
	"os/exec"
	"runtime"
	"strings"
	"testing"
	"time"
)

const misbehave = "PEPSWITCH_TEST_MISBEHAVE"

// The test runs itself once for each way to misbehave, and expects each run to fail.
func TestCappedFails(t *testing.T) {
	ways := map[string]func(){
		"MB of memory": func() { runtime.KeepAlive(bytes.Repeat([]byte{1}, raceCost*50<<20)) },
		"processor time": func() {
			for {
				runtime.Gosched()
			}
		},
		"assertion": func() { t.Error("assertion") },
	}
	if way := os.Getenv(misbehave); way != "" {
		cpu := time.Minute
		if way == "processor time" {
			cpu = 50 * time.Millisecond
		}
		Capped(t, 40, cpu, ways[way])
		return
	}
	for way := range ways {
		cmd := exec.Command("/proc/self/exe", "-test.run", "^TestCappedFails$")
		cmd.Env = append(os.Environ(), misbehave+"="+way)
		if out, err := cmd.CombinedOutput(); err == nil || !strings.Contains(string(out), way) {
			t.Errorf("%s: got %v\n%s", way, err, out)
		}
	}
}
