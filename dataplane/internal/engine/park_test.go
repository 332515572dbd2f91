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
	p := &b.parking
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
	if waited(long, func() bool { b.ring(); return false }) >= long {
		t.Error("slept through the bell")
	}
	if took := waited(short, func() bool { return false }); took < short {
		t.Errorf("the bell rang again after %v", took)
	}
	event := func() bool {
		_, err := unix.Write(b.fd, []byte{1, 0, 0, 0, 0, 0, 0, 0})
		return err != nil
	}
	// The second time, the descriptor is still readable from the first.
	for range 2 {
		if waited(long, event) >= long {
			t.Error("slept through an event")
		}
	}
}
