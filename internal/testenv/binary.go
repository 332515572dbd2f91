package testenv

import (
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"sync"
	"testing"

	"golang.org/x/sys/unix"
)

var built struct {
	once sync.Once
	path string
	err  error
}

// Binary returns the path of pepswitch, built from the checkout.
func Binary(t testing.TB) string {
	t.Helper()
	if InGuest() {
		return os.Getenv(GuestVariable)
	}
	root := Root(t)
	built.once.Do(func() { built.path, built.err = build(root) })
	if built.err != nil {
		t.Fatal(built.err)
	}
	return built.path
}

// build keeps one binary for the tests of all packages, so that it is linked once and none has to delete it.
func build(root string) (string, error) {
	dir := filepath.Join(root, "bin", "test")
	if err := os.MkdirAll(dir, 0o755); err != nil {
		return "", err
	}
	lock, err := os.Open(dir)
	if err != nil {
		return "", err
	}
	defer lock.Close()
	if err := unix.Flock(int(lock.Fd()), unix.LOCK_EX); err != nil {
		return "", fmt.Errorf("lock %s: %w", dir, err)
	}
	if err := noteSources(root); err != nil {
		return "", err
	}

	path := filepath.Join(dir, "pepswitch")
	cmd := exec.Command("go", "build", "-buildvcs=false", "-o", path, "./cmd/pepswitch")
	cmd.Dir = root
	cmd.Env = append(os.Environ(), "CGO_ENABLED=0")
	if out, err := cmd.CombinedOutput(); err != nil {
		return "", fmt.Errorf("build pepswitch: %w\n%s", err, out)
	}
	return path, nil
}

// noteSources looks at every source file. The go command reuses a test's result unless a file that the test looked
// at has changed, and it cannot see what a child process compiles.
func noteSources(root string) error {
	return filepath.WalkDir(root, func(path string, entry os.DirEntry, err error) error {
		switch {
		case err != nil:
			return err
		case entry.IsDir() && path != root && (entry.Name()[0] == '.' || entry.Name() == "bin" || entry.Name() == "dist"):
			return filepath.SkipDir
		case filepath.Ext(path) == ".go" || filepath.Ext(path) == ".o":
			_, err = os.Stat(path)
		}
		return err
	})
}
