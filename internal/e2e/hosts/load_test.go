package hosts

import (
	"bytes"
	"context"
	"fmt"
	"os"
	"path/filepath"
	"strconv"
	"strings"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"pepswitch/internal/netlab"
	"pepswitch/internal/netlab/netlabtest"
	"pepswitch/internal/testenv"
	"pepswitch/openflow"
)

// allowedCPUs lists up to most of the CPUs that this process may use.
func allowedCPUs(t *testing.T, most int) string {
	var allowed unix.CPUSet
	testenv.Check(t, unix.SchedGetaffinity(0, &allowed))
	var cpus []string
	for cpu := 0; len(cpus) < min(most, allowed.Count()); cpu++ {
		if allowed.IsSet(cpu) {
			cpus = append(cpus, fmt.Sprint(cpu))
		}
	}
	return strings.Join(cpus, ",")
}

// cpuTime is exact, where /proc/PID/stat counts in ticks.
func (i *instance) cpuTime(t *testing.T) time.Duration {
	const wholeProcess = 2 // as clock_getcpuclockid builds it
	var used unix.Timespec
	testenv.Check(t, unix.ClockGettime(int32(^i.Pid()<<3|wholeProcess), &used))
	return time.Duration(used.Nano())
}

// sleeps counts how often the switch's threads have gone to sleep.
func (i *instance) sleeps(t *testing.T) (total int) {
	threads, err := filepath.Glob(fmt.Sprintf("/proc/%d/task/*/status", i.Pid()))
	testenv.Check(t, err)
	for _, thread := range threads {
		status, _ := os.ReadFile(thread) // it may have ended
		if _, rest, found := strings.Cut(string(status), "\nvoluntary_ctxt_switches:"); found {
			count, err := strconv.Atoi(strings.Fields(rest)[0])
			testenv.Check(t, err)
			total += count
		}
	}
	return total
}

// The share of a CPU shows spinning, but grows on a slow machine. The wake-ups show polling, and do not.
func TestAnIdleSwitchSleeps(t *testing.T) {
	onPaths(t, func(t *testing.T, p path) {
		r := startRig(t, p, netlab.VethOptions{})
		r.forwards()
		// Start-up's garbage may be collected in the first of these.
		for range 5 {
			start, used, slept := time.Now(), r.running.cpuTime(t), r.running.sleeps(t)
			time.Sleep(2 * time.Second)
			share := float64(r.running.cpuTime(t)-used) / float64(time.Since(start))
			wakeUps := float64(r.running.sleeps(t)-slept) / time.Since(start).Seconds()
			if t.Logf("%.2f%% of a CPU, and %.0f wake-ups a second", 100*share, wakeUps); share < 0.1 && wakeUps < 500 {
				return
			}
		}
		t.Error("an idle switch should stay below 10% of a CPU and 500 wake-ups a second")
	})
}

func TestOverloadOnOneCPU(t *testing.T) {
	taskset := testenv.NeedTool(t, "taskset")
	onPaths(t, func(t *testing.T, p path) {
		r := newRig(t, p, netlab.VethOptions{})
		// Frames with this label go round between ports 2 and 3 until the switch ends.
		r.rules += "mpls,mpls_label=999,actions=output:2\n"
		cpu := allowedCPUs(t, 1)
		r.start([]string{taskset, "--cpu-list", cpu}, "--cpus", cpu)
		from, looping := r.openRaw(r.left), r.udpFrame(0, 0)
		copy(looping[12:], "\x88\x47\x00\x3e\x71\x40")
		for range 100 {
			testenv.Check(t, from.Send(looping))
		}
		client := r.connect(nil)
		for range 10 {
			ctx, cancel := context.WithTimeout(t.Context(), patience)
			_, err := openflow.Ask[*openflow.EchoReply](ctx, client, &openflow.EchoRequest{})
			cancel()
			testenv.Check(t, err)
			r.forwards()
		}
		before := r.port(3).RxPackets
		testenv.Eventually(t, "the load to go on", func() bool { return r.port(3).RxPackets > before+10_000 })
	})
}

func TestABurstIsDeliveredInTheSilenceAfterIt(t *testing.T) {
	onPaths(t, func(t *testing.T, p path) {
		r := newRig(t, p, netlab.VethOptions{})
		r.start(nil)
		from, to := r.openRaw(r.left), r.openRaw(r.right)
		for flow, burst := range []int{1, 31, 33, 255, 257, 500} {
			// A stopped switch finds the whole burst waiting.
			testenv.Check(t, r.running.Signal(unix.SIGSTOP))
			testenv.Eventually(t, "the switch to stop", r.running.isStopped)
			for number := range burst {
				testenv.Check(t, netlabtest.Send(from, r.udpFrame(flow, number)))
			}
			testenv.Check(t, r.running.Signal(unix.SIGCONT))
			for number := range burst {
				if got := r.nextIPv4(to); !bytes.Equal(got, r.udpFrame(flow, number)) {
					t.Fatalf("frame %d of %d is %x", number, burst, got)
				}
			}
		}
	})
}

func (i *instance) isStopped() bool {
	status, _ := os.ReadFile(filepath.Join("/proc", fmt.Sprint(i.Pid()), "status")) // gone is not stopped
	return bytes.Contains(status, []byte("T (stopped)"))
}

func TestEveryPacketOfAnOverloadIsCounted(t *testing.T) {
	onPaths(t, func(t *testing.T, p path) {
		r := startRig(t, p, netlab.VethOptions{})
		from := r.openRaw(r.left)
		const burst = 3000
		testenv.Check(t, r.running.Signal(unix.SIGSTOP))
		testenv.Eventually(t, "the switch to stop", r.running.isStopped)
		for number := range burst {
			testenv.Check(t, netlabtest.Send(from, r.udpFrame(number%7, number)))
		}
		testenv.Check(t, r.running.Signal(unix.SIGCONT))
		testenv.Eventually(t, "each frame to be counted", func() bool { return r.port(1).RxPackets >= burst })
		r.awaitBalance()
		if lost := r.dropped("rx_overflow"); (lost > 0) != (p == slowPath) { // The fast path goes on while the process stands still.
			t.Errorf("%d frames of %d overflowed", lost, burst)
		}
	})
}
