package lab

import (
	"fmt"
	"os"
	"time"
)

const monitorSlack = 10 * time.Millisecond

// calmMonitor lets the kernel put off the wake-ups of a Go process's monitor, the first thread that the runtime
// starts. Each time a sleeping worker gets one packet, that thread wakes some sixty times, 20 µs apart. One
// switch does not notice, but dozens on two cores spend a quarter of them on it. Failing costs only that.
func calmMonitor(pid int) {
	dir, err := os.Open(fmt.Sprintf("/proc/%d/task", pid))
	if err != nil {
		return
	}
	defer dir.Close()
	// Unsorted, threads come in the order of their birth.
	if threads, _ := dir.Readdirnames(2); len(threads) == 2 {
		_ = os.WriteFile("/proc/"+threads[1]+"/timerslack_ns", fmt.Append(nil, monitorSlack.Nanoseconds()), 0)
	}
}
