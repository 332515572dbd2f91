package engine

import (
	"fmt"
	"runtime"
	"slices"

	"golang.org/x/sys/unix"
)

// maxCPU is the highest CPU that unix.CPUSet can name.
const maxCPU = 1023

func checkCPUs(cpus []int) error {
	for i, cpu := range cpus {
		if cpu < 0 || cpu > maxCPU {
			return fmt.Errorf("there is no CPU %d", cpu)
		}
		if slices.Contains(cpus[:i], cpu) {
			return fmt.Errorf("CPU %d is listed twice", cpu)
		}
	}
	return nil
}

// pinThread binds the calling goroutine to cpu. The thread stays locked, so it
// ends with the goroutine and no other inherits the binding.
func pinThread(cpu int) error {
	runtime.LockOSThread()
	var set unix.CPUSet
	set.Set(cpu)
	if err := unix.SchedSetaffinity(0, &set); err != nil {
		return fmt.Errorf("cannot run a worker on CPU %d: it is absent, offline or outside this process's cpuset (%w)", cpu, err)
	}
	return nil
}
