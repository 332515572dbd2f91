package testenv

import (
	"os"
	"testing"

	"pepswitch/internal/rundir"
)

// PrivateRunDir gives the test, and the switches that it starts, a folder for sockets that no other switch uses.
func PrivateRunDir(t testing.TB) string {
	t.Helper()
	// TempDir's paths hold the test's name, and may be too long for a socket.
	dir, err := os.MkdirTemp("", "pep")
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { os.RemoveAll(dir) })
	t.Setenv(rundir.Variable, dir)
	return dir
}
