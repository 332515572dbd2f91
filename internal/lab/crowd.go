package lab

import (
	"fmt"
	"os"
	"runtime"
	"strconv"
	"time"

	"golang.org/x/sys/unix"
)

const (
	monitorSlack = 10 * time.Millisecond
	lowPriority  = 10 // as for nice
)

// crowded labs have more switches than CPUs, and spend most of those on waking each other.
func (l *Lab) crowded() bool { return len(l.Switches) > runtime.NumCPU() }

// calm makes a Go process wake less often. Failing costs only that.
func (l *Lab) calm(pid int) {
	threads := threadsOf(pid)
	if len(threads) >= 2 {
		// Each time a sleeping worker gets one packet, the runtime's monitor wakes some sixty times, 20 µs apart.
		// One switch does not notice, but dozens on two cores spend a quarter of them on it.
		_ = os.WriteFile(fmt.Sprintf("/proc/%d/timerslack_ns", threads[1]), fmt.Append(nil, monitorSlack.Nanoseconds()), 0)
	}
	if l.crowded() {
		for _, thread := range threads {
			// A batch thread that is woken lets the sender finish first, and then has more to do at once.
			_ = unix.SchedSetAttr(thread, &unix.SchedAttr{Policy: unix.SCHED_BATCH}, 0)
		}
	}
}

// GiveWay lowers the priority of the switches that this process started, as far as the kernel lets it.
// The controller keeps its own, since it works for them all.
func (l *Lab) GiveWay() {
	l.mutex.Lock()
	defer l.mutex.Unlock()
	for name, program := range l.running {
		if name == controllerProgram {
			continue
		}
		pid := program.pid
		// Each has a session of its own, and where the kernel schedules by session, only this counts.
		_ = os.WriteFile(fmt.Sprintf("/proc/%d/autogroup", pid), fmt.Append(nil, lowPriority), 0)
		for _, thread := range threadsOf(pid) {
			_ = unix.Setpriority(unix.PRIO_PROCESS, thread, lowPriority)
		}
	}
}

// threadsOf lists a process's threads in the order of their birth.
func threadsOf(pid int) (threads []int) {
	dir, err := os.Open(fmt.Sprintf("/proc/%d/task", pid))
	if err != nil {
		return nil
	}
	defer dir.Close()
	names, _ := dir.Readdirnames(0) // unsorted
	for _, name := range names {
		if thread, err := strconv.Atoi(name); err == nil {
			threads = append(threads, thread)
		}
	}
	return threads
}
