package rundir

import (
	"net"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"
)

func TestANameBelongsToOneSwitch(t *testing.T) {
	t.Setenv(Variable, t.TempDir())
	claimed := make(chan *net.UnixListener)
	const rivals = 8
	for range rivals {
		go func() {
			listener, err := Claim("a")
			if err != nil && !strings.Contains(err.Error(), "already running") {
				t.Error(err)
			}
			claimed <- listener
		}()
	}
	var winners []*net.UnixListener
	for range rivals {
		if listener := <-claimed; listener != nil {
			winners = append(winners, listener)
		}
	}
	if len(winners) != 1 || !slices.Equal(Running(), []string{"a"}) {
		t.Fatalf("%d switches took the name; running: %v", len(winners), Running())
	}
	if info, err := os.Stat(ControlSocket("a")); err != nil || info.Mode().Perm() != 0o600 {
		t.Errorf("the socket is not the owner's alone: %v, %v", info.Mode(), err)
	}

	// As after kill -9.
	winners[0].SetUnlinkOnClose(false)
	winners[0].Close()
	if names := Running(); len(names) != 0 {
		t.Errorf("a dead switch is listed: %v", names)
	}
	listener, err := Claim("a")
	if err != nil {
		t.Fatalf("after a crash: %v", err)
	}
	listener.Close()
	if left, _ := os.ReadDir(Path()); len(left) != 0 {
		t.Errorf("left behind: %v", left)
	}
}

func TestNames(t *testing.T) {
	longest := strings.Repeat("n", MaxNameLength)
	if err := CheckName(longest); err != nil {
		t.Error(err)
	}
	t.Setenv(Variable, filepath.Join(t.TempDir(), longest))
	for name, want := range map[string]string{"": "starts with", "../x": "starts with", "a\n": "starts with", longest + "n": "at most", longest: "shorten"} {
		if _, err := Claim(name); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%q: got %v, want %s", name, err, want)
		}
	}
}
