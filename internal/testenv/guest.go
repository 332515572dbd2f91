package testenv

import (
	"os"
	"regexp"
	"testing"

	"golang.org/x/sys/unix"
)

// GuestVariable is set in a guest of internal/guest, to the pepswitch that the host has built.
const GuestVariable = "PEPSWITCH_TEST_GUEST"

// SystemdVariable is set in a guest that boots systemd.
const SystemdVariable = "PEPSWITCH_TEST_SYSTEMD"

// InGuest reports whether the test runs in an emulated machine that is thrown away afterwards.
func InGuest() bool { return os.Getenv(GuestVariable) != "" }

// NeedGuest skips a test that takes the machine's NICs or changes its files. It does so in CI too, which runs such
// tests in a step of their own.
func NeedGuest(t testing.TB) {
	t.Helper()
	if !InGuest() {
		t.Skip("runs in a guest, under `make test-kernels`")
	}
}

var kernelWarning = regexp.MustCompile(`(?m)^<[0-4]>(.*)$`)

// KernelWarnings returns the lines of the kernel's log that are warnings or worse.
func KernelWarnings() (lines []string, err error) {
	log := make([]byte, 1<<20)
	n, err := unix.Klogctl(unix.SYSLOG_ACTION_READ_ALL, log)
	if err != nil {
		return nil, err
	}
	for _, match := range kernelWarning.FindAllSubmatch(log[:n], -1) {
		lines = append(lines, string(match[1]))
	}
	return lines, nil
}
