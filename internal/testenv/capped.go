package testenv

import (
	"context"
	"fmt"
	"os"
	"os/exec"
	"regexp"
	"strconv"
	"strings"
	"testing"
	"time"

	"golang.org/x/sys/unix"
)

const cappedVariable = "PEPSWITCH_TEST_CAPPED"

// emulatedVariable is set under qemu-user, where a test cannot run itself again and the caps would measure QEMU.
const emulatedVariable = "PEPSWITCH_TEST_EMULATED"

// slowMachine is how many times longer the slowest machine that runs the tests may take. The caps on time are
// there to catch work that grows with the square of the input, which passes them a hundred times over.
const slowMachine = 5

// Capped runs body in a process of its own, and fails the test if that process's resident memory passes megabytes
// or its processor time passes what cpu on a fast machine comes to on a slow one.
//
// The child runs the calling test again, so call Capped once in a test or subtest, and do all the work in body.
func Capped(t *testing.T, megabytes int, cpu time.Duration, body func()) {
	t.Helper()
	if UnderCap(t, megabytes, cpu) {
		body()
	}
}

// UnderCap is Capped for the rest of a test, which returns at once unless UnderCap reports true.
func UnderCap(t *testing.T, megabytes int, cpu time.Duration) bool {
	t.Helper()
	if os.Getenv(emulatedVariable) != "" {
		return true
	}
	switch os.Getenv(cappedVariable) {
	case "":
		runInChild(t, megabytes, cpu)
	case t.Name():
		watch(t, megabytes*raceCost, cpu*raceCost*slowMachine)
		return true
	}
	return false
}

func runInChild(t *testing.T, megabytes int, cpu time.Duration) {
	t.Helper()
	parts := strings.Split(t.Name(), "/")
	for i, part := range parts {
		parts[i] = "^" + regexp.QuoteMeta(part) + "$"
	}
	// A child that blocks uses no processor time, so the clock is a last resort.
	ctx, cancel := context.WithTimeout(t.Context(), 2*time.Minute+4*slowMachine*cpu)
	defer cancel()
	cmd := exec.CommandContext(ctx, "/proc/self/exe", "-test.v", fmt.Sprint("-test.short=", testing.Short()), "-test.run", strings.Join(parts, "/"))
	cmd.Env = append(os.Environ(), cappedVariable+"="+t.Name())
	out, err := cmd.CombinedOutput()
	switch {
	case err != nil:
		t.Fatalf("under a cap of %d MB and %v: %v\n%s", megabytes, cpu, err, out)
	case strings.Contains(string(out), "--- SKIP: "+t.Name()+" "):
		t.Skipf("%s", out)
	case !strings.Contains(string(out), "--- PASS: "+t.Name()+" "):
		t.Fatalf("the capped process did not run the test:\n%s", out)
	}
}

func watch(t *testing.T, megabytes int, cpu time.Duration) {
	check := func() {
		if err := overCap(megabytes, cpu); err != nil {
			fmt.Fprintln(os.Stderr, err)
			os.Exit(1)
		}
	}
	go func() {
		for range time.Tick(10 * time.Millisecond) {
			check()
		}
	}()
	t.Cleanup(check)
}

var peakResident = regexp.MustCompile(`VmHWM:\s*(\d+) kB`)

func overCap(megabytes int, cpu time.Duration) error {
	var usage unix.Rusage
	if err := unix.Getrusage(unix.RUSAGE_SELF, &usage); err != nil {
		return err
	}
	if used := time.Duration(usage.Utime.Nano() + usage.Stime.Nano()); used > cpu {
		return fmt.Errorf("used %v of processor time", used)
	}
	// Rusage has a peak too, but a child inherits it from its parent.
	status, err := os.ReadFile("/proc/self/status")
	if err != nil {
		return err
	}
	match := peakResident.FindSubmatch(status)
	if match == nil {
		return fmt.Errorf("no VmHWM in /proc/self/status")
	}
	if kilobytes, _ := strconv.Atoi(string(match[1])); kilobytes>>10 > megabytes {
		return fmt.Errorf("used %d MB of memory", kilobytes>>10)
	}
	return nil
}
