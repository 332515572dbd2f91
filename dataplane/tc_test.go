package dataplane

import (
	"maps"
	"math"
	"os/exec"
	"runtime"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/vishvananda/netlink"

	"pepswitch/dataplane/internal/engine"
	"pepswitch/dataplane/internal/reply"
	"pepswitch/flowtable"
	"pepswitch/internal/testenv"
)

// exchange sends a frame to a port, and returns all that the switch made of it.
func (v *vethSwitch) exchange(port uint32, frame []byte) outputs {
	before := v.Ports()
	testenv.Check(v.t, v.hosts[port].Send(frame))
	for deadline := time.Now().Add(20 * time.Second); v.counters(int(port)).RxPackets == before[port-1].Counters.RxPackets; runtime.Gosched() {
		if time.Now().After(deadline) {
			v.t.Fatalf("%x never arrived; drops: %v", frame, nonZero(v.Drops()))
		}
	}
	v.Barrier()
	out := outputs{}
	for i, after := range v.Ports() {
		for range after.Counters.TxPackets - before[i].Counters.TxPackets {
			sent, err := v.hosts[after.Number].Receive(20 * time.Second)
			if err != nil {
				v.t.Fatalf("what %x became never left port %d: %v", frame, after.Number, err)
			}
			out[after.Number] = append(out[after.Number], sent)
		}
	}
	return out
}

func (v *vethSwitch) inKernel() (kernel, all uint64) {
	for _, port := range v.Ports() {
		kernel, all = kernel+port.Counters.FastRxPackets, all+port.Counters.RxPackets
	}
	return kernel, all
}

// The kernel's test harness would not show the tags that travel beside a frame, so this runs on veths.
func TestTheTCHookAgreesWithANaiveModel(t *testing.T) {
	v, m := newVethSwitch(t, Config{Hook: HookTC}), newModel()
	v.replyLimits.errors[reply.TooBig].paidUntil.Store(math.MaxInt64) // the model sends no error through its tables
	for seed := range rounds(300) {
		d := newDice(seed)
		c := d.change(true, false)
		c.applyToModel(m)
		if seed%2 == 1 {
			c.rules = d.withPins(c.rules)
		}
		c.applyTo(t, v.Switch)
		for range 60 {
			const shortest, longest = 24, 1514 // The kernel drops a tag that is cut short, and a veth what is over its MTU.
			frame := d.frame(seed, true)
			if len(frame) < shortest || len(frame) > longest {
				continue
			}
			want, got := m.send(2, frame), v.exchange(2, frame)
			for _, sent := range slices.Concat(slices.Collect(maps.Values(want))...) { // A packet socket grants only 802.1Q its four bytes.
				m.tooBig = m.tooBig || len(sent) > longest && sent[12] == 0x88
			}
			if !m.tooBig && !sameOutputs(want, got) {
				t.Fatalf("seed %d: %x\nmodel:  %x\nswitch: %x\n%s", seed, frame, want, got, describeRules(v.Rules()))
			}
		}
	}
	if kernel, all := v.inKernel(); kernel < all/3 {
		t.Errorf("the kernel took only %d of %d frames, and left %v", kernel, all, nonZero(v.Exceptions()))
	}
}

func (v *vethSwitch) run(command string) string {
	v.t.Helper()
	words := strings.Fields(command)
	testenv.NeedTool(v.t, words[0])
	output, err := v.inside.Output(exec.Command(words[0], words[1:]...))
	if err != nil {
		v.t.Fatalf("%s: %v: %s", command, err, output)
	}
	return output
}

func TestSetQueueChoosesAClass(t *testing.T) {
	v := newVethSwitch(t, Config{},
		"udp,tp_src=1,actions=set_queue:0,output:2", "udp,tp_src=2,actions=set_queue:1,output:2",
		"udp,tp_src=3,actions=set_queue:1,output:2,set_queue:0,output:2", "udp,tp_src=4,actions=output:2")
	v.run("tc qdisc add dev p2 root handle 1: htb default 9")
	for _, class := range []string{"1", "2", "9"} {
		v.run("tc class add dev p2 parent 1: classid 1:" + class + " htb rate 1gbit quantum 1514")
	}
	for _, flow := range []uint16{1, 2, 2, 2, 3, 4, 4, 4, 4, 4} {
		v.exchange(1, numbered(flow, 0))
	}
	link, err := v.inside.Link("p2")
	testenv.Check(t, err)
	classes, err := v.inside.Netlink.ClassList(link, netlink.MakeHandle(1, 0))
	testenv.Check(t, err)
	got := map[string]uint64{}
	for _, class := range classes {
		got[netlink.HandleStr(class.Attrs().Handle)] = uint64(class.Attrs().Statistics.Basic.Packets)
	}
	expect(t, "packets by class", got, map[string]uint64{"1:1": 2, "1:2": 4, "1:9": 5})
	expect(t, "exceptions", nonZero(v.Exceptions()), map[string]uint64{"copies": 1})
}

func TestPortsOnDifferentHooksForwardInTheKernel(t *testing.T) {
	v := newVethSwitch(t, Config{}, "in_port=1,actions=output:2", "in_port=2,actions=output:1")
	testenv.Check(t, v.RemovePort(2))
	testenv.Check(t, v.inside.Do(func() error { return v.AddPorts(map[uint32]Interface{2: {Name: "p2", Hook: HookXDP}}) }))
	if ports := v.Ports(); ports[0].Hook != HookTC || ports[1].Hook != HookXDP || !strings.Contains(ports[0].HookReason, "veth") {
		t.Fatalf("%+v", ports)
	}
	for in := uint32(1); in <= 2; in++ {
		frame := numbered(1, in)
		if got := v.exchange(in, frame); !sameOutputs(got, outputs{3 - in: {frame}}) {
			t.Errorf("from port %d: %x", in, got)
		}
	}
	if kernel, all := v.inKernel(); kernel != 2 || all != 2 {
		t.Errorf("the kernel took %d of %d, and left %v", kernel, all, nonZero(v.Exceptions()))
	}
}

func TestTheSwitchMendsWhatOthersRemove(t *testing.T) {
	v := newVethSwitch(t, Config{}, "actions=flood")
	for _, command := range []string{"ip link delete pepswitch0", "ip link set pepcut0 down"} {
		before, err := v.inside.Link("pepcut0")
		testenv.Check(t, err)
		v.run(command)
		testenv.Eventually(t, "the ports are back", func() bool {
			after, err := v.inside.Link("pepcut0")
			return err == nil && after.Attrs().Index != before.Attrs().Index
		})
		testenv.Check(t, v.ConfigurePort(1, PortConfig{})) // waits for the change that is under way
		expect(t, "ports reached", len(v.exchange(1, numbered(1, 0))), testPorts-1)
	}
}

func TestTheInterfacesAreLeftAsTheyWereFound(t *testing.T) {
	v := newVethSwitch(t, Config{})
	testenv.Check(t, v.RemovePort(1))
	v.run("tc qdisc add dev p1 clsact")
	v.run("tc qdisc add dev p1 root tbf rate 1gbit burst 100k limit 1m")
	look := func() string {
		return v.run("ethtool -k p1") + v.run("tc qdisc show dev p1") + v.run("tc filter show dev p1 ingress") + v.run("ip -d link show p1")
	}
	before := look()
	testenv.Check(t, v.inside.Do(func() error { return v.AddPort(1, "p1") }))

	rival, err := New(Config{MaxFlows: 1})
	testenv.Check(t, err)
	defer rival.Close()
	if err := v.inside.Do(func() error { return rival.AddPort(1, "p1") }); err == nil || !strings.Contains(err.Error(), "another pepswitch") {
		t.Errorf("a second switch on the interface: %v", err)
	}

	testenv.Check(t, v.Close())
	expect(t, "the interface", strings.Split(look(), "\n"), strings.Split(before, "\n"))
	if links := v.run("ip link"); strings.Contains(links, "pep") {
		t.Errorf("left behind:\n%s", links)
	}
}

func TestAFullFunnelIsCounted(t *testing.T) {
	v := newVethSwitch(t, Config{}, "actions=output:2,output:3")
	const frames = 5000
	resume := make(chan struct{})
	testenv.Check(t, v.engine.Submit(numbered(0, 0), func(engine.Handler, engine.Frame) { <-resume }))
	for n := range uint32(frames) {
		v.send(numbered(1, n))
	}
	close(resume)
	testenv.Eventually(t, "each frame has arrived or is counted", func() bool {
		lost := nonZero(v.Drops())["rx_overflow"]
		return lost > 0 && v.counters(1).RxPackets+lost == frames
	})
	for rule := range v.Rules().Rules(flowtable.Filter{}) {
		testenv.Eventually(t, "the rule has counted", func() bool { return rule.Stats().Packets == v.counters(1).RxPackets })
	}
}
