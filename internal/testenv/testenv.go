// Package testenv tells tests what the machine offers, and holds the checks that they share. A test that lacks
// something skips with the reason, except when CI is set: there everything is expected, and a skip would hide a
// test that never runs.
package testenv

import (
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"testing"
)

// Missing skips the test for the given reason, or fails it when CI is set.
func Missing(t testing.TB, format string, args ...any) {
	t.Helper()
	reason := fmt.Sprintf(format, args...)
	if os.Getenv("CI") != "" {
		t.Fatalf("%s (CI is set, so this test may not be skipped)", reason)
	}
	t.Skip(reason)
}

// NeedRoot stops a test that cannot make namespaces and attach XDP programs. Root in a default container cannot.
func NeedRoot(t testing.TB) {
	t.Helper()
	if os.Geteuid() != 0 {
		Missing(t, "needs root")
	}
	if name := missingCapability(); name != "" {
		Missing(t, "needs root with %s", name)
	}
}

// NeedTool returns the path of a program, and stops the test if it is not installed.
func NeedTool(t testing.TB, name string) string {
	t.Helper()
	// An ordinary user's PATH leaves out the sbin folders.
	for _, candidate := range []string{name, "/usr/sbin/" + name, "/sbin/" + name} {
		if path, err := exec.LookPath(candidate); err == nil {
			return path
		}
	}
	Missing(t, "needs %s", name)
	return ""
}

// NeedPython returns an interpreter that can import the module, and stops the test if there is none.
func NeedPython(t testing.TB, module string) string {
	t.Helper()
	const probe = "import importlib.util, sys; sys.exit(importlib.util.find_spec(sys.argv[1]) is None)"
	// The distribution's packages belong to its own interpreter, which need not be the first on PATH.
	for _, python := range []string{"/usr/bin/python3", "python3"} {
		if exec.Command(python, "-c", probe, module).Run() == nil {
			return python
		}
	}
	Missing(t, "needs the Python module %s", module)
	return ""
}

// Root returns the absolute path of a file in the checkout.
func Root(t testing.TB, path ...string) string {
	t.Helper()
	for dir := startDir; ; dir = filepath.Dir(dir) {
		if _, err := os.Stat(filepath.Join(dir, "go.mod")); err == nil {
			return filepath.Join(dir, filepath.Join(path...))
		}
		if dir == filepath.Dir(dir) {
			t.Fatalf("no go.mod in or above %q", startDir)
		}
	}
}

// startDir is read before any test can change directory.
var startDir, _ = os.Getwd()

// withoutSharedVariable is set by .ci/run in a plain clone, which then lists the tests that it skipped.
const withoutSharedVariable = "PEPSWITCH_TEST_WITHOUT_SHARED"

// Shared returns the absolute path of a file in the data folder beside the checkout, and stops the test without it.
func Shared(t testing.TB, path ...string) string {
	t.Helper()
	full := Root(t, "..", "shared", filepath.Join(path...))
	if _, err := os.Stat(full); err != nil {
		if os.Getenv(withoutSharedVariable) != "" {
			t.Skipf("needs %s", full)
		}
		Missing(t, "needs %s", full)
	}
	return full
}
