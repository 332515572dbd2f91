package dataplane

import (
	"runtime"
	"testing"

	"golang.org/x/sys/unix"

	"pepswitch/dataplane/internal/engine"
	"pepswitch/flowtable"
	"pepswitch/internal/testenv"
)

func TestAFlowStaysInOrderWhenItsMeterGoes(t *testing.T) {
	for name, unmeter := range map[string]func(*Txn) error{
		"the rule is deleted": func(tx *Txn) error { return tx.Delete(flowtable.Filter{Cookie: 1, CookieMask: 1}) },
		"the rule is modified": func(tx *Txn) error {
			output := flowtable.Instructions{Apply: []flowtable.Action{{Type: flowtable.Output, Arg: 2}}}
			return tx.Modify(flowtable.Filter{}, output, false)
		},
	} {
		for _, hook := range []Hook{HookXDP, HookTC} {
			t.Run(name+" on "+string(hook), func(t *testing.T) { testUnmetering(t, hook, unmeter) })
		}
	}
}

func testUnmetering(t *testing.T, hook Hook, unmeter func(*Txn) error) {
	const burst = 50
	v := newVethSwitch(t, Config{Hook: hook}, "meter=1,pktps,band=type=drop,rate=1000000",
		"cookie=1,priority=2,in_port=1,actions=meter:1,output:2", "priority=1,in_port=1,actions=output:2")
	runtime.LockOSThread() // for good, on one CPU: a veth keeps only each CPU's frames in order
	var cpus unix.CPUSet
	testenv.Check(t, unix.SchedGetaffinity(0, &cpus))
	for cpu := 0; cpus.Count() > 1; cpu++ {
		cpus.Clear(cpu)
	}
	testenv.Check(t, unix.SchedSetaffinity(0, &cpus))
	var sent uint32
	sendBurst := func() {
		for range burst {
			v.send(numbered(1, sent))
			sent++
		}
	}

	stalled, resume := make(chan struct{}), make(chan struct{})
	testenv.Check(t, v.engine.Submit(nil, func(engine.Handler, engine.Frame) { close(stalled); <-resume }))
	<-stalled
	sendBurst()
	testenv.Eventually(t, "the frames wait for the worker", func() bool { return nonZero(v.Exceptions())["meter"] == burst })
	metered, updated := v.tables.View().Snapshot, make(chan error)
	go func() { updated <- v.Update(unmeter) }()
	testenv.Eventually(t, "the change is made", func() bool { return v.tables.View().Snapshot != metered })
	sendBurst()
	close(resume)
	testenv.Check(t, <-updated)

	for want := range sent {
		if _, number := v.receive(2); number != want {
			t.Fatalf("packet %d came in place of %d", number, want)
		}
	}
	sendBurst()
	testenv.Eventually(t, "the flow is in the kernel", func() bool { return v.counters(1).FastRxPackets >= burst })
}
