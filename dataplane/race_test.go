package dataplane

import (
	"fmt"
	"runtime"
	"sync"
	"testing"

	"golang.org/x/sys/unix"

	"pepswitch/flowtable"
	"pepswitch/internal/testenv"
)

// On tc the program runs on the sender's CPU.
func TestCPUsThatRaceToPinAFlowMakeOneEntry(t *testing.T) {
	var allowed unix.CPUSet
	testenv.Check(t, unix.SchedGetaffinity(0, &allowed))
	const flows = 10_000
	v := newVethSwitch(t, Config{}, ingressRule(100, 2, 600))
	frames := make([][]byte, flows)
	for i := range frames {
		frames[i] = numbered(uint16(i), 0)
	}
	var senders sync.WaitGroup
	count := 0
	for cpu := 0; count < min(4, allowed.Count()); cpu++ {
		if !allowed.IsSet(cpu) {
			continue
		}
		count++
		socket, err := v.outside.OpenRaw("h1")
		testenv.Check(t, err)
		senders.Go(func() {
			defer socket.Close()
			runtime.LockOSThread() // for good: the thread ends with its affinity
			var one unix.CPUSet
			one.Set(cpu)
			err := unix.SchedSetaffinity(0, &one)
			for i := 0; i < flows && err == nil; i++ {
				err = socket.Send(frames[i])
			}
			if err != nil {
				t.Error(err)
			}
		})
	}
	senders.Wait()
	testenv.Eventually(t, "all have left", func() bool { return v.counters(2).TxPackets == uint64(count*flows) })
	expect(t, "entries", pinnedFlows(v.Switch), flows)
	expect(t, "flows ever pinned", int(nonZero(v.Events())["flow_pinned"]), flows)
}

// Each bundle moves two tables and a pinned entry to the other of two paths. Half of one would drop frames,
// or send them by the wrong port.
func TestABundleIsOneStepUnderTraffic(t *testing.T) {
	onEveryPath(t, func(t *testing.T, config Config) {
		bundle := func(port int) []step {
			return []step{
				deleting("table=0"), deleting("table=1"), deleting("table=200"),
				adding(fmt.Sprintf("ip,nw_dst=198.19.0.1,actions=write_metadata:%d,goto_table:1", port)),
				adding(fmt.Sprintf("table=1,metadata=%d,actions=output:%d", port, port)),
				adding(fmt.Sprintf("%s,actions=output:%d", exactFlow(1), port)),
			}
		}
		v := newVethSwitch(t, config)
		testenv.Check(t, inOneUpdate(v.Switch, bundle(2)...))
		frames := [][]byte{testFrame{}.bytes(), testFrame{host: 1}.bytes()}
		_, stop := v.traffic(func(n uint32) []byte { return frames[n%2] })
		for round := range int(rounds(1000)) {
			before := v.counters(1).RxPackets
			testenv.Check(t, inOneUpdate(v.Switch, bundle(3-round%2)...))
			if round%20 == 0 {
				testenv.Eventually(t, "traffic flows", func() bool { return v.counters(1).RxPackets > before })
			}
		}
		stop()
		v.Barrier()
		if missed := nonZero(v.Drops())["table_miss"]; missed > 0 || v.Tables()[flowtable.NumTables].Matches == 0 {
			t.Errorf("%d frames met half a bundle; tables: %+v", missed, v.Tables())
		}
	})
}
