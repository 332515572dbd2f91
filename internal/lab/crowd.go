package lab

import (
	"fmt"
	"os"
	"runtime"
	"strconv"
	"time"

	"golang.org/x/sys/unix"
)

const monitorSlack = 10 * time.Millisecond

// crowded labs have more switches than CPUs, and spend most of those on waking each other.
func (l *Lab) crowded() bool { return len(l.Switches) > runtime.NumCPU() }

// calm makes a Go process wake less often. Failing costs only that.
func (l *Lab) calm(pid int) {
	dir, err := os.Open(fmt.Sprintf("/proc/%d/task", pid))
	if err != nil {
		return
	}
	defer dir.Close()
	threads, _ := dir.Readdirnames(0) // unsorted, they come in the order of their birth
	if len(threads) >= 2 {
		// Each time a sleeping worker gets one packet, the runtime's monitor wakes some sixty times, 20 µs apart.
		// One switch does not notice, but dozens on two cores spend a quarter of them on it.
		_ = os.WriteFile("/proc/"+threads[1]+"/timerslack_ns", fmt.Append(nil, monitorSlack.Nanoseconds()), 0)
	}
	for _, thread := range threads {
		if id, err := strconv.Atoi(thread); err == nil && l.crowded() {
			// A batch thread that is woken lets the sender finish first, and then has more to do at once.
			_ = unix.SchedSetAttr(id, &unix.SchedAttr{Policy: unix.SCHED_BATCH}, 0)
		}
	}
}
