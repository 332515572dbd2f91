package dataplane

import (
	"fmt"
	"slices"
	"testing"

	"pepswitch/dataplane/internal/engine"
	"pepswitch/dataplane/internal/fastpath"
	"pepswitch/flowtable"
	"pepswitch/internal/testenv"
)

// fastSwitch runs each frame through the real program first, in the kernel's test
// harness, and gives it to a memory port only if the program asks for a worker.
type fastSwitch struct {
	*manualSwitch
	fastPorts [testPorts + 1]engine.FastPort
}

func newFastSwitch(t *testing.T, config Config, rules ...string) *fastSwitch {
	testenv.NeedRoot(t)
	if testenv.Race {
		t.Skip("a manual switch has one goroutine, and loading the program is slow under the race detector")
	}
	config.Manual = true
	s, err := newSwitch(config, true)
	if err != nil || s.fast == nil {
		t.Fatalf("no fast path: %v %s", err, s.whySlow)
	}
	f := &fastSwitch{manualSwitch: withMemoryPorts(t, s)}
	for number := uint32(1); number <= testPorts; number++ {
		port, err := s.fast.Open(engine.FastPortSetup{Number: number, Ifindex: 100 + int(number), UnfinishedChecksums: number == 1, MultiBuffer: true})
		if err != nil {
			t.Fatalf("%+v", err)
		}
		t.Cleanup(func() { _ = port.Close() })
		port.SetState(engine.FastState{Receive: true, Redirect: true, MTU: 1500})
		f.fastPorts[number] = port
	}
	mustInstall(t, s, rules...)
	return f
}

func (f *fastSwitch) setLink(port uint32, up bool) {
	f.ports[port].SetLink(up)
	f.fastPorts[port].SetState(engine.FastState{Receive: true, Redirect: up, MTU: 1500})
}

// offer returns what the program sent, or else why it left the frame to a worker.
func (f *fastSwitch) offer(port uint32, frame []byte) (outputs, fastpath.Cause) {
	var before [testPorts + 1]uint64
	for number := 1; number <= testPorts; number++ {
		before[number] = f.fastPorts[number].Counters().TxPackets
	}
	exceptions := f.fast.Counts().Exceptions
	f.fast.SetClock(max(f.Now()-tick+1, 0)) // the program's clock runs on, and must stay within this tick
	sent, left, err := f.fast.Run(port, frame)
	testenv.Check(f.t, err)
	for cause, count := range f.fast.Counts().Exceptions {
		if count != exceptions[cause] {
			if !slices.Equal(left, frame) {
				f.t.Fatalf("the program changed a frame that it left to userspace:\n%x\n%x", frame, left)
			}
			return nil, fastpath.Cause(cause)
		}
	}
	for number := uint32(1); number <= testPorts; number++ {
		if f.fastPorts[number].Counters().TxPackets != before[number] {
			return outputs{number: {sent}}, 0
		}
	}
	return outputs{}, 0
}

func (f *fastSwitch) sendOne(port uint32, frame []byte) outputs {
	if out, cause := f.offer(port, frame); cause == 0 {
		return out
	}
	return f.send(port, frame)
}

func (m *manualSwitch) sendOne(port uint32, frame []byte) outputs { return m.send(port, frame) }

func (m *manualSwitch) setLink(port uint32, up bool) { m.ports[port].SetLink(up) }

// inKernel returns how many packets the program has dealt with by itself.
func (f *fastSwitch) inKernel() (packets uint64) {
	for _, port := range f.fastPorts[1:] {
		packets += port.Counters().RxPackets
	}
	return packets
}

// An executor is a switch with or without the fast path.
type executor struct {
	*manualSwitch
	sendOne func(port uint32, frame []byte) outputs
	setLink func(port uint32, up bool)
}

func onBothExecutors(t *testing.T, config Config, test func(*testing.T, executor)) {
	t.Run("go", func(t *testing.T) {
		m := newManualSwitch(t, config)
		test(t, executor{m, m.sendOne, m.setLink})
	})
	t.Run("kernel", func(t *testing.T) {
		f := newFastSwitch(t, config)
		test(t, executor{f.manualSwitch, f.sendOne, f.setLink})
		if f.inKernel() == 0 {
			t.Error("the kernel took no packet")
		}
	})
}

// ledger is every counter that a user can read.
type ledger struct {
	Rules         map[string][2]uint64
	Tables        []TableStats
	Ports         [testPorts + 1]PortCounters
	Drops, Events map[string]uint64
}

func (m *manualSwitch) ledger() ledger {
	l := ledger{Rules: map[string][2]uint64{}, Tables: m.Tables(), Drops: nonZero(m.Drops()), Events: nonZero(m.Events())}
	for rule := range m.Rules().Rules(flowtable.Filter{Table: flowtable.AllTables}) {
		l.Rules[rule.String()] = [2]uint64{rule.Stats().Packets, rule.Stats().Bytes}
	}
	for flow := range m.Flows(flowtable.Filter{}) {
		sum := l.Rules[flow.Rule.String()] // entries that differ in their guards read the same
		l.Rules[flow.Rule.String()] = [2]uint64{sum[0] + flow.Stats.Packets, sum[1] + flow.Stats.Bytes}
	}
	for group := range m.Rules().Groups() {
		l.Rules[fmt.Sprint("group ", group.ID)] = [2]uint64{group.Stats().Packets, group.Stats().Bytes}
		for i, bucket := range group.Buckets {
			l.Rules[fmt.Sprint("bucket ", group.ID, i)] = [2]uint64{bucket.Stats().Packets, bucket.Stats().Bytes}
		}
	}
	for _, port := range m.Ports() {
		l.Ports[port.Number] = port.Counters
	}
	return l
}

func (f *fastSwitch) ledger() ledger {
	l := f.manualSwitch.ledger()
	for number := 1; number <= testPorts; number++ {
		sum, fast := &l.Ports[number], f.fastPorts[number].Counters()
		sum.RxPackets, sum.RxBytes = sum.RxPackets+fast.RxPackets, sum.RxBytes+fast.RxBytes
		sum.TxPackets, sum.TxBytes = sum.TxPackets+fast.TxPackets, sum.TxBytes+fast.TxBytes
	}
	return l
}
