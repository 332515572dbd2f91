package machine

import (
	"fmt"
	"os"
	"runtime"
	"slices"
	"time"
	_ "unsafe" // for go:linkname

	"golang.org/x/sys/unix"
)

// AllowedCPUs returns the CPUs on which this process may run, in order, without those given.
func AllowedCPUs(except ...int) ([]int, error) {
	var set unix.CPUSet
	if err := unix.SchedGetaffinity(os.Getpid(), &set); err != nil {
		return nil, fmt.Errorf("read the CPU affinity: %w", err)
	}
	var cpus []int
	for cpu := 0; len(cpus) < set.Count(); cpu++ {
		if set.IsSet(cpu) {
			cpus = append(cpus, cpu)
		}
	}
	return slices.DeleteFunc(cpus, func(cpu int) bool { return slices.Contains(except, cpu) }), nil
}

// OnCPU calls fn on a thread that runs on one CPU only.
func OnCPU(cpu int, fn func() error) error {
	done := make(chan error, 1)
	go func() {
		runtime.LockOSThread() // never unlocked, so the thread ends with the goroutine
		if unix.Gettid() == os.Getpid() {
			// The main thread cannot end, and its affinity is the process's. Hold it and take another.
			done <- OnCPU(cpu, fn)
			runtime.UnlockOSThread()
			return
		}
		var set unix.CPUSet
		set.Set(cpu)
		if err := unix.SchedSetaffinity(0, &set); err != nil {
			done <- fmt.Errorf("move to CPU %d: %w", cpu, err)
			return
		}
		done <- fn()
	}()
	return <-done
}

// Monotonic reads CLOCK_MONOTONIC, the clock of bpf_ktime_get_ns. Unlike unix.ClockGettime it makes no
// system call, whose return would count as a frame's delay.
func Monotonic() time.Duration { return time.Duration(nanotime()) }

//go:linkname nanotime runtime.nanotime
func nanotime() int64
