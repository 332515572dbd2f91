// Package release_test holds the checkout to what the last release promised. It builds that release from git's
// history, and asks both the same questions, so there is no list of names to keep by hand.
package release_test

import (
	"bytes"
	"errors"
	"io/fs"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"pepswitch/internal/testenv"
)

// lastRelease is the commit to compare with. scripts/say-skipped reads this line.
const lastRelease = "cf9f058"

// releaseFile returns the path of a file of the release. Its tree stays in bin/, so that Go compiles it only once.
func releaseFile(t *testing.T, path ...string) string {
	t.Helper()
	tree := testenv.Root(t, "bin", "release-"+lastRelease)
	if _, err := os.Stat(tree); errors.Is(err, fs.ErrNotExist) {
		unpackRelease(t, tree)
	}
	return filepath.Join(tree, filepath.Join(path...))
}

func unpackRelease(t *testing.T, tree string) {
	t.Helper()
	root := testenv.Root(t)
	if exec.Command("git", "-C", root, "cat-file", "-e", lastRelease+"^{commit}").Run() != nil {
		t.Skipf("needs commit %s in git's history; in a shallow clone, run `git fetch --unshallow`", lastRelease)
	}
	testenv.Check(t, os.MkdirAll(filepath.Dir(tree), 0o755))
	partial, err := os.MkdirTemp(filepath.Dir(tree), ".release")
	testenv.Check(t, err)
	defer os.RemoveAll(partial)
	archive := filepath.Join(t.TempDir(), "release.tar")
	output(t, "git", "-C", root, "archive", "-o", archive, lastRelease)
	output(t, "tar", "-C", partial, "-xf", archive)
	testenv.Check(t, os.Rename(partial, tree))
}

func output(t *testing.T, program string, args ...string) string {
	t.Helper()
	var stderr bytes.Buffer
	cmd := exec.Command(program, args...)
	cmd.Stderr = &stderr
	out, err := cmd.Output()
	if err != nil {
		t.Fatalf("%s %q: %v\n%s%s", program, args, err, out, &stderr)
	}
	return string(out)
}

// wantKept fails the test for each name of the release that the checkout lacks. The sample is one that the release
// is known to have: without it, a reader that found nothing would pass.
func wantKept(t *testing.T, sample string, released, present []string) {
	t.Helper()
	if !slices.Contains(released, sample) {
		t.Fatalf("%q is not among the release's names:\n%s", sample, strings.Join(released, "\n"))
	}
	slices.Sort(released)
	for _, name := range slices.Compact(released) {
		if !slices.Contains(present, name) {
			t.Errorf("gone since %s: %s", lastRelease, name)
		}
	}
}

// wantBinaryKeeps is wantKept for names that a program tells.
func wantBinaryKeeps(t *testing.T, sample string, ask func(binary string) []string) {
	t.Helper()
	output(t, "env", "CGO_ENABLED=0", "go", "build", "-C", releaseFile(t), "-buildvcs=false", "-o", "pepswitch", "./cmd/pepswitch")
	wantKept(t, sample, ask(releaseFile(t, "pepswitch")), ask(testenv.Binary(t)))
}
