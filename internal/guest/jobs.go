package main

import (
	"bufio"
	"bytes"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"os"
	"os/exec"
	"regexp"
	"strings"
	"time"

	"golang.org/x/sys/unix"

	"pepswitch/internal/testenv"
)

// scratchDir is the tests' TMPDIR. The host's /tmp stays in view, since the checkout may be there.
const scratchDir = "/run/tmp"

func runPlan(encoded string) error {
	var p plan
	if err := json.Unmarshal([]byte(encoded), &p); err != nil {
		return err
	}
	host, err := os.OpenFile("/dev/ttyS0", os.O_WRONLY|unix.O_NOCTTY, 0)
	if err != nil {
		return err
	}
	// The first run reads the program from the host, which should not count against a test's patience.
	if _, err := output(exec.Command(p.Binary, "version")); err != nil {
		return err
	}
	verdict := passed
	for _, j := range p.Jobs {
		began := time.Now()
		status := "ok  "
		if err := errors.Join(p.runJob(j, host), checkKernel()); err != nil {
			fmt.Fprintln(host, err)
			status, verdict = "FAIL", failed
		}
		fmt.Fprintf(host, "%s\t%s\t%.1fs\n", status, j.Package, time.Since(began).Seconds())
	}
	fmt.Fprintln(host, verdict)
	return unix.IoctlSetInt(int(host.Fd()), unix.TCSBRK, 1) // waits until all has been sent
}

var outcome = regexp.MustCompile(`^--- (PASS|FAIL|SKIP)`)

// runJob shows each test's outcome as it comes, and the output of those that do not pass.
func (p plan) runJob(j job, host io.Writer) error {
	cmd := exec.Command(j.Program, "-test.v", "-test.run="+j.Pattern, fmt.Sprint("-test.short=", p.Short), "-test.timeout=20m")
	cmd.Dir = j.Dir
	cmd.Env = []string{
		"PATH=/usr/local/sbin:/usr/local/bin:/usr/sbin:/usr/bin:/sbin:/bin", "HOME=/root", "TMPDIR=" + scratchDir,
		"CI=true", testenv.GuestVariable + "=" + p.Binary,
	}
	if p.Systemd {
		cmd.Env = append(cmd.Env, testenv.SystemdVariable+"=true")
	}
	pipe, err := cmd.StdoutPipe()
	if err != nil {
		return err
	}
	cmd.Stderr = cmd.Stdout
	if err := cmd.Start(); err != nil {
		return err
	}
	var held bytes.Buffer
	passes := 0
	for lines := bufio.NewReader(pipe); ; {
		line, err := lines.ReadString('\n')
		if strings.HasPrefix(line, "--- PASS") {
			passes++
			held.Reset()
		}
		held.WriteString(line)
		if p.Verbose || outcome.MatchString(line) {
			_, _ = held.WriteTo(host)
		}
		if err != nil {
			break
		}
	}
	if err := cmd.Wait(); err != nil {
		return fmt.Errorf("%s%w", &held, err)
	}
	if passes == 0 {
		return fmt.Errorf("no test that matches %q ran", j.Pattern)
	}
	return nil
}

// checkKernel fails once the kernel has warned of a bug or a lockup.
func checkKernel() error {
	taint, err := os.ReadFile("/proc/sys/kernel/tainted")
	if err != nil || string(taint) == "0\n" {
		return err
	}
	log, err := testenv.KernelWarnings()
	return errors.Join(fmt.Errorf("the kernel is tainted (%s):\n%s", bytes.TrimSpace(taint), strings.Join(log, "\n")), err)
}
