package engine

import (
	"testing"
	"time"

	"golang.org/x/sys/unix"
)

func TestParkingEndsOnWorkEventOrLimit(t *testing.T) {
	var b bell
	if err := b.open(); err != nil {
		t.Fatal(err)
	}
	defer b.close()
	b.armed.Store(true)
	var p parking
	defer p.close()
	fds := []unix.PollFd{{Fd: int32(b.fd), Events: unix.POLLIN}}
	const long, short = 30 * time.Second, 20 * time.Millisecond
	waited := func(limit time.Duration, hasWork func() bool) time.Duration {
		began := time.Now()
		if !p.wait(fds, limit, hasWork) {
			t.Fatal("could not park")
		}
		return time.Since(began)
	}
	if took := waited(short, func() bool { return false }); took < short {
		t.Errorf("woke for nothing after %v", took)
	}
	if waited(long, func() bool { return true }) >= long {
		t.Error("slept though there was work")
	}
	// The second time, the descriptor is still readable from the first.
	for range 2 {
		if waited(long, func() bool { b.ring(); return false }) >= long {
			t.Error("slept through the bell")
		}
	}
}
