package machine

import (
	"fmt"
	"os"
	"strings"
	"time"

	"golang.org/x/sys/unix"
)

// IdleTime returns how long the CPUs that this process may use have rested since boot, on average. The kernel
// times rest exactly but samples work at each tick, which misses short bursts such as those of timers.
func IdleTime() (time.Duration, error) {
	const tick = time.Second / 100 // the unit of /proc/stat
	var allowed unix.CPUSet
	if err := unix.SchedGetaffinity(0, &allowed); err != nil {
		return 0, err
	}
	stat, err := os.ReadFile("/proc/stat")
	if err != nil {
		return 0, err
	}
	var sum time.Duration
	for line := range strings.Lines(string(stat)) {
		var cpu int
		var user, nice, system, idle, ioWait time.Duration
		_, err := fmt.Sscanf(line, "cpu%d %d %d %d %d %d", &cpu, &user, &nice, &system, &idle, &ioWait)
		if err == nil && !strings.HasPrefix(line, "cpu ") && allowed.IsSet(cpu) {
			sum += (idle + ioWait) * tick
		}
	}
	return sum / time.Duration(allowed.Count()), nil
}
