package engine

import (
	"os"
	"sync/atomic"
	"time"

	"golang.org/x/sys/unix"
)

// singleThreaded reports whether the user has asked for one thread in all, as a
// lab does of its dozens of switches. The worker then takes turns with the
// control goroutines, and a packet to or from the controller wakes one thread
// where it would wake several.
func (c *Config) singleThreaded() bool {
	return os.Getenv("GOMAXPROCS") == "1" && len(c.CPUs) == 0 && !c.BusyPoll
}

// A parking lets a worker sleep as a goroutine, and leave its thread to others.
// It is an epoll set of the worker's descriptors, which the runtime watches.
type parking struct{ set atomic.Pointer[os.File] }

// wait returns when a descriptor has had an event, or interrupt has been called, since hasWork
// said no; or after limit unless that is 0. It reports false if it could not wait.
func (p *parking) wait(fds []unix.PollFd, limit time.Duration, hasWork func() bool) bool {
	if p.set.Load() == nil && !p.open(fds) {
		return false
	}
	set := p.set.Load()
	var deadline time.Time
	if limit > 0 {
		deadline = time.Now().Add(limit)
	}
	conn, err := set.SyscallConn()
	if err != nil || set.SetReadDeadline(deadline) != nil {
		return false
	}
	woken := false
	// Read forgets earlier events, so the last look for work has to be inside it.
	_ = conn.Read(func(uintptr) bool { // fails only at the deadline
		done := woken || hasWork()
		woken = true
		return done
	})
	return true
}

// interrupt ends a wait with no system call. It reports false if the parking is not open.
func (p *parking) interrupt() bool {
	set := p.set.Load()
	return set != nil && set.SetReadDeadline(time.Unix(1, 0)) == nil
}

func (p *parking) open(fds []unix.PollFd) bool {
	set, err := unix.EpollCreate1(unix.EPOLL_CLOEXEC)
	if err != nil {
		return false
	}
	err = unix.SetNonblock(set, true)
	for _, fd := range fds {
		if err == nil {
			err = unix.EpollCtl(set, unix.EPOLL_CTL_ADD, int(fd.Fd), &unix.EpollEvent{Events: unix.EPOLLIN})
		}
	}
	if err != nil {
		_ = unix.Close(set)
		return false
	}
	p.set.Store(os.NewFile(uintptr(set), "epoll"))
	return true
}

// close is also for when the descriptors change.
func (p *parking) close() {
	if set := p.set.Swap(nil); set != nil {
		_ = set.Close()
	}
}
