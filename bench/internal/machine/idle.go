package machine

import (
	"fmt"
	"os"
	"slices"
	"strings"
	"time"
)

// IdleTime returns how long the CPUs that this process may use have rested since boot, on average. The kernel
// times rest exactly but samples work at each tick, which misses short bursts such as those of timers.
func IdleTime() (time.Duration, error) {
	cpus, err := AllowedCPUs()
	if err != nil {
		return 0, err
	}
	sum, err := IdleTimeOf(cpus)
	return sum / time.Duration(len(cpus)), err
}

// IdleTimeOf returns how long the given CPUs have rested since boot, added together.
func IdleTimeOf(cpus []int) (time.Duration, error) {
	stat, err := os.ReadFile("/proc/stat")
	return idleTime(string(stat), cpus), err
}

func idleTime(stat string, cpus []int) time.Duration {
	const tick = time.Second / 100 // the unit of /proc/stat
	var ticks int64
	for line := range strings.Lines(stat) {
		var cpu int
		var user, nice, system, idle, ioWait int64
		_, err := fmt.Sscanf(line, "cpu%d %d %d %d %d %d", &cpu, &user, &nice, &system, &idle, &ioWait)
		if err == nil && !strings.HasPrefix(line, "cpu ") && slices.Contains(cpus, cpu) {
			ticks += idle + ioWait
		}
	}
	return time.Duration(ticks) * tick
}
