package dataplane

import (
	"encoding/binary"
	"fmt"
	"log/slog"
	"slices"
	"sync/atomic"
	"testing"
	"time"

	"pepswitch/flowtable"
	"pepswitch/internal/netlab"
	"pepswitch/internal/netlab/netlabtest"
	"pepswitch/internal/testenv"
)

// vethSwitch has its ports on veths. The test sends into port 1, and reads what leaves the others.
type vethSwitch struct {
	*Switch
	t               *testing.T
	inside, outside *netlab.Namespace
	hosts           [testPorts + 1]*netlab.RawSocket
}

func newPortlessSwitch(t *testing.T, config Config) *vethSwitch {
	v := &vethSwitch{t: t, inside: netlabtest.Namespace(t)}
	config.MaxFlows, config.Logger = 20_000, slog.New(slog.NewTextHandler(t.Output(), nil))
	var err error
	v.Switch, err = New(config)
	testenv.Check(t, err)
	t.Cleanup(func() { testenv.Check(t, v.Close()) })
	return v
}

// addPorts takes the interfaces p1, p2 and so on, together, so that what a host says meanwhile is not counted and dropped.
func (v *vethSwitch) addPorts() {
	interfaces := map[uint32]Interface{}
	for n := uint32(1); n <= testPorts; n++ {
		interfaces[n] = Interface{Name: fmt.Sprint("p", n)}
	}
	testenv.Check(v.t, v.inside.Do(func() error { return v.AddPorts(interfaces) }))
	testenv.Eventually(v.t, "every port is up", func() bool {
		return !slices.ContainsFunc(v.Ports(), func(port PortInfo) bool { return !port.LinkUp || port.Fast == v.config.DisableFastPath })
	})
}

func newVethSwitch(t *testing.T, config Config, rules ...string) *vethSwitch {
	v := newPortlessSwitch(t, config)
	v.outside = netlabtest.Namespace(t)
	for n := 1; n <= testPorts; n++ {
		port, host := netlab.End{Namespace: v.inside, Name: fmt.Sprint("p", n)}, netlab.End{Namespace: v.outside, Name: fmt.Sprint("h", n)}
		host.GRO = config.Hook == HookXDP
		testenv.Check(t, netlab.AddVeth(port, host, netlab.VethOptions{}))
		var err error
		v.hosts[n], err = v.outside.OpenRaw(host.Name)
		testenv.Check(t, err)
		t.Cleanup(func() { _ = v.hosts[n].Close() })
	}
	v.addPorts()
	mustInstall(t, v.Switch, rules...)
	return v
}

func onEveryPath(t *testing.T, test func(*testing.T, Config)) {
	t.Run("xdp", func(t *testing.T) { test(t, Config{Hook: HookXDP}) })
	t.Run("tc", func(t *testing.T) { test(t, Config{}) })
	t.Run("afxdp", func(t *testing.T) { test(t, Config{DisableFastPath: true}) })
}

// A numbered frame ends with its flow and its number.
func numbered(flow uint16, number uint32) []byte {
	payload := binary.BigEndian.AppendUint16(make([]byte, 26), flow)
	return testFrame{srcPort: flow, payload: binary.BigEndian.AppendUint32(payload, number)}.bytes()
}

func (v *vethSwitch) send(frame []byte) {
	if err := netlabtest.Send(v.hosts[1], frame); err != nil {
		v.t.Error(err)
	}
}

func (v *vethSwitch) receive(port int) (flow uint16, number uint32) {
	v.t.Helper()
	frame, err := v.hosts[port].Receive(20 * time.Second)
	if err != nil {
		v.t.Fatalf("port %d: %v; drops: %v", port, err, nonZero(v.Drops()))
	}
	return binary.BigEndian.Uint16(frame[len(frame)-6:]), binary.BigEndian.Uint32(frame[len(frame)-4:])
}

func (v *vethSwitch) counters(port int) PortCounters { return v.Ports()[port-1].Counters }

func TestNewFlowsStayInTheKernelAndInOrder(t *testing.T) {
	for _, hook := range []Hook{HookXDP, HookTC} {
		t.Run(string(hook), func(t *testing.T) { testNewFlows(t, hook) })
	}
}

func testNewFlows(t *testing.T, hook Hook) {
	const flows, burst, together = 10_000, 12, 8
	v := newVethSwitch(t, Config{Hook: hook}, ingressRule(100, 2, 600))
	next := make([]uint32, flows)
	check := func(frames int) {
		for range frames {
			flow, number := v.receive(2)
			if number != next[flow] {
				t.Fatalf("flow %d: packet %d came in place of %d", flow, number, next[flow])
			}
			next[flow]++
		}
	}
	for first := 0; first < flows; first += together {
		var frames [][]byte
		for i := range together * burst {
			frames = append(frames, numbered(uint16(first+i/burst), uint32(i%burst)))
		}
		for _, frame := range frames {
			v.send(frame)
		}
		check(len(frames))
	}
	if in := v.counters(1); in.RxPackets != flows*burst || in.FastRxPackets != in.RxPackets || v.counters(2).TxPackets != in.RxPackets {
		t.Errorf("port 1 counted %+v, and port 2 %+v", in, v.counters(2))
	}
	for flow := range v.Flows(flowtable.Filter{}) {
		if flow.Stats.Packets != burst {
			t.Fatalf("%v counted %d packets", &flow.Rule, flow.Stats.Packets)
		}
	}
	expect(t, "entries", pinnedFlows(v.Switch), flows)
}

// traffic sends numbered frames until stop is called, and at most a million.
func (v *vethSwitch) traffic(frame func(number uint32) []byte) (sent *atomic.Uint32, stop func()) {
	sent, stopping, done := new(atomic.Uint32), new(atomic.Bool), make(chan struct{})
	go func() {
		defer close(done)
		for !stopping.Load() && sent.Load() < 1_000_000 {
			v.send(frame(sent.Add(1)))
			if sent.Load()%16 == 0 {
				time.Sleep(200 * time.Microsecond)
			}
		}
	}()
	stop = func() { stopping.Store(true); <-done }
	v.t.Cleanup(stop)
	return sent, stop
}

// Under traffic, a change holds from its barrier on, for a pinned flow and for a label.
func TestTheOldActionNeverComesBack(t *testing.T) {
	onEveryPath(t, func(t *testing.T, config Config) {
		const label = "mpls,mpls_label=16,actions=output:%d"
		v := newVethSwitch(t, config, ingressRule(100, 2, 600), fmt.Sprintf(label, 2))
		frames := [][]byte{numbered(1, 0), testFrame{}.labelled(16).bytes()}
		v.traffic(func(n uint32) []byte { return frames[n%2] })
		for round := range 20 {
			old, next := 2+round%2, 3-round%2
			mustDelete(t, v.Switch, "table=0,mpls")
			mustInstall(t, v.Switch, ingressRule(100, uint32(next), 600), fmt.Sprintf(label, next))
			mustDelete(t, v.Switch, "table=200")
			v.Barrier()
			before, start := v.counters(old).TxPackets, v.counters(next).TxPackets
			testenv.Eventually(t, "traffic takes the new port", func() bool { return v.counters(next).TxPackets > start+100 })
			if late := v.counters(old).TxPackets - before; late != 0 {
				t.Fatalf("round %d: %d packets took the old port after the barrier", round, late)
			}
		}
		if fast := v.counters(1).FastRxPackets; (fast == 0) != config.DisableFastPath {
			t.Errorf("%d packets took the fast path", fast)
		}
	})
}

func TestAPeerLosesAndRegainsGRO(t *testing.T) {
	v := newVethSwitch(t, Config{Hook: HookXDP}, ingressRule(100, 2, 600))
	frame := numbered(1, 0)
	sent, stop := v.traffic(func(uint32) []byte { return frame })
	arrived := func() uint64 {
		link, err := v.outside.Link("h2")
		if err != nil {
			t.Fatal(err)
		}
		return link.Attrs().Statistics.RxPackets
	}
	const changes = 7
	for i := range changes {
		gro := i%2 == 0
		if err := v.outside.SetOffloads("h2", map[string]bool{"rx-gro": gro}); err != nil {
			t.Fatal(err)
		}
		testenv.Eventually(t, "the switch notices", func() bool { return v.Ports()[1].Fast == gro })
		fast, before := v.counters(1).FastRxPackets, arrived()
		testenv.Eventually(t, "traffic arrives by the right path", func() bool {
			return arrived() > before+500 && (!gro || v.counters(1).FastRxPackets > fast+100)
		})
	}
	stop()
	testenv.Eventually(t, "each packet has left or is counted", func() bool {
		total := v.counters(2).TxPackets
		for _, count := range nonZero(v.Drops()) {
			total += count
		}
		return total == uint64(sent.Load())
	})
	t.Logf("sent %d, arrived %d, drops %v", sent.Load(), arrived(), nonZero(v.Drops()))
	// What the peer had queued when its GRO went off is its own loss: at most its ring each time.
	const vethRing = 256
	if left := v.counters(2).TxPackets; arrived()+vethRing*changes/2 < left {
		t.Errorf("%d packets left, but only %d arrived", left, arrived())
	}
}

// On the real clock: only the kernel sees the packets that keep a flow and a label rule alive.
func TestFastPathPacketsKeepAFlowAlive(t *testing.T) {
	t.Parallel()
	const idle = 4 * time.Second // longer than a busy machine keeps the sender waiting
	v := newVethSwitch(t, Config{}, ingressRule(100, 2, 4),
		"idle_timeout=4,mpls,mpls_label=16,actions=output:2", "idle_timeout=4,mpls,mpls_label=17,actions=output:2")
	start := time.Now()
	v.send(numbered(1, 0))
	v.send(numbered(2, 0))
	v.receive(2)
	v.receive(2)
	v.Barrier()
	sent := uint64(0)
	testenv.Eventually(t, "the silent flow and rule to end", func() bool {
		time.Sleep(250 * time.Millisecond)
		sent += 2
		v.send(numbered(1, 0))
		v.send(testFrame{}.labelled(16).bytes())
		v.receive(2)
		v.receive(2)
		flows := pinnedFlows(v.Switch)
		if flows < 2 && time.Since(start) < idle {
			t.Fatal("the silent flow ended early")
		}
		return time.Since(start) > idle*3/2 && flows < 2 && v.Rules().Len(0) < 3
	})
	expect(t, "flows ever pinned", nonZero(v.Events()), map[string]uint64{"flow_pinned": 2})
	expect(t, "flows left", pinnedFlows(v.Switch), 1)
	expect(t, "rules left", v.Rules().Len(0), 2)
	expect(t, "packets in the kernel", int(v.counters(1).FastRxPackets), int(sent)+2)
}
