package openflow

import (
	"errors"
	"net"
	"os"
	"path/filepath"
	"strings"
	"syscall"
	"testing"
)

func TestParseTarget(t *testing.T) {
	for text, want := range map[string]Target{
		"tcp:198.18.0.1":         {Network: "tcp", Address: "198.18.0.1:6653"},
		"TCP:host.example:6633":  {Network: "tcp", Address: "host.example:6633"},
		"ssl:[2001:db8::1]":      {Network: "tcp", Address: "[2001:db8::1]:6653", TLS: true},
		"unix:/run/a:b":          {Network: "unix", Address: "/run/a:b"},
		"ptcp:":                  {Network: "tcp", Address: "127.0.0.1:6653", Passive: true},
		"ptcp:6634":              {Network: "tcp", Address: "127.0.0.1:6634", Passive: true},
		"pssl:1:[2001:db8::1]":   {Network: "tcp", Address: "[2001:db8::1]:1", TLS: true, Passive: true},
		"ptcp::198.18.0.1":       {Network: "tcp", Address: "198.18.0.1:6653", Passive: true},
		"punix:relative/of.sock": {Network: "unix", Address: "relative/of.sock", Passive: true},
	} {
		if got, err := ParseTarget(text); err != nil || got != want {
			t.Errorf("%s: got %+v, %v", text, got, err)
		}
	}
	for _, text := range []string{
		"", "tcp", "198.18.0.1:6653", "udp:a", "tcp:", "tcp::1", "tcp:a:0", "tcp:a:65536", "tcp:2001:db8::1",
		"ptcp:198.18.0.1:6653", "ptcp:1:host", "unix:", "punix:@abstract", "punix:" + strings.Repeat("x", maxSocketPath+1),
	} {
		if _, err := ParseTarget(text); err == nil || !strings.Contains(err.Error(), text) {
			t.Errorf("%q: got %v", text, err)
		}
	}
}

func TestTargetsOfTheWrongKindAreRefused(t *testing.T) {
	for _, target := range []string{"ptcp:1", "ssl:127.0.0.1"} {
		if CheckDial(target, nil) == nil {
			t.Errorf("%s can be dialled", target)
		}
	}
	for _, target := range []string{"tcp:127.0.0.1", "pssl:0"} {
		if _, err := Listen(target, nil); err == nil {
			t.Errorf("%s can be listened on", target)
		}
	}
}

func TestUnixSocket(t *testing.T) {
	defer syscall.Umask(syscall.Umask(0))
	path := filepath.Join(t.TempDir(), "s")
	first, err := Listen("punix:"+path, nil)
	if err != nil {
		t.Fatal(err)
	}
	if info, err := os.Stat(path); err != nil || info.Mode().Perm() != 0o600 {
		t.Errorf("got %v, %v", info.Mode(), err)
	}
	if _, err := Listen("punix:"+path, nil); !errors.Is(err, syscall.EADDRINUSE) {
		t.Errorf("a live socket gave %v", err)
	}

	first.(*net.UnixListener).SetUnlinkOnClose(false) // as after a crash
	_ = first.Close()
	second, err := Listen("punix:"+path, nil)
	if err != nil {
		t.Fatalf("a stale socket gave %v", err)
	}
	_ = second.Close()

	if err := os.WriteFile(path, []byte("mine"), 0o600); err != nil {
		t.Fatal(err)
	}
	_, err = Listen("punix:"+path, nil)
	if kept, _ := os.ReadFile(path); err == nil || string(kept) != "mine" {
		t.Errorf("an ordinary file gave %v, and now holds %q", err, kept)
	}
}
