package machine

import (
	"testing"
	"time"

	"golang.org/x/sys/unix"
)

func TestIdleTimeAddsUpTheGivenCPUs(t *testing.T) {
	const stat = "cpu  9 9 9 9 9 9 9 9\ncpu0 700 700 700 10 5 700 700\ncpu1 0 0 0 700 0 0 0\ncpu9 0 0 0 10 0 0 0\nintr 5 6\n"
	if got := idleTime(stat, []int{0, 9}); got != 250*time.Millisecond {
		t.Errorf("got %v", got)
	}
}

func TestAMappedBPFMapIsNotResident(t *testing.T) {
	const smaps = "00400000-00500000 r-xp 00000000 fe:00 12 /usr/bin/pepswitch\nSize: 1024 kB\nRss: 100 kB\n" +
		"7f00-7f10 rw-s 00000000 00:0e 3 anon_inode:bpf-map\nRss: 5000 kB\nVmFlags: rd wr\n" +
		"7f20-7f30 rw-p 00000000 00:00 0\nRss: 20 kB\n"
	if got := residentOutsideMaps(smaps); got != 120<<10 {
		t.Errorf("got %d bytes", got)
	}
}

func TestOnCPUMovesOnlyItsOwnThread(t *testing.T) {
	allowed, err := AllowedCPUs()
	if err != nil {
		t.Fatal(err)
	}
	for _, cpu := range allowed {
		var set unix.CPUSet
		if err := OnCPU(cpu, func() error { return unix.SchedGetaffinity(0, &set) }); err != nil || set.Count() != 1 || !set.IsSet(cpu) {
			t.Errorf("CPU %d: ran on %d CPUs, error %v", cpu, set.Count(), err)
		}
	}
	if after, err := AllowedCPUs(); err != nil || len(after) != len(allowed) {
		t.Errorf("the process had CPUs %v, and now has %v; error %v", allowed, after, err)
	}
}

func TestMonotonicIsTheKernelsClock(t *testing.T) {
	var kernel unix.Timespec
	before := Monotonic()
	if err := unix.ClockGettime(unix.CLOCK_MONOTONIC, &kernel); err != nil {
		t.Fatal(err)
	}
	if now, after := time.Duration(kernel.Nano()), Monotonic(); now < before || now > after {
		t.Errorf("the kernel read %v between %v and %v", now, before, after)
	}
}
