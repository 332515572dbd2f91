package dataplane

import (
	"encoding/binary"
	"fmt"
	"math/rand/v2"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/cilium/ebpf"
	"github.com/google/go-cmp/cmp"
	"github.com/google/gopacket/layers"

	"pepswitch/dataplane/internal/engine"
	"pepswitch/flowtable"
	"pepswitch/internal/testenv"
)

// fastSwitch runs each frame through the real XDP program first, in the kernel's
// test harness, and gives it to a memory port only if the program asks for userspace.
type fastSwitch struct {
	*manualSwitch
	fastPorts [testPorts + 1]engine.FastPort
}

const (
	xdpDrop     = 1 // also the way to userspace, since the test has no socket
	xdpRedirect = 4
	testBacklog = 8
)

func newFastSwitch(t *testing.T, config Config) *fastSwitch {
	testenv.NeedRoot(t)
	config.Manual = true
	s, err := newSwitch(config, true)
	if err != nil || s.fast == nil {
		t.Fatalf("no fast path: %v", err)
	}
	f := &fastSwitch{manualSwitch: withMemoryPorts(t, s)}
	sockets, err := ebpf.NewMap(&ebpf.MapSpec{Type: ebpf.XSKMap, KeySize: 4, ValueSize: 4, MaxEntries: 1})
	if err != nil {
		t.Fatal(err)
	}
	defer sockets.Close()
	for number := uint32(1); number <= testPorts; number++ {
		port, err := s.fast.Open(engine.FastPortSetup{
			Number: number, Queues: 1, Backlog: testBacklog, Sockets: sockets,
			UnfinishedChecksums: number == 1, MultiBuffer: number%2 == 1,
		})
		if err != nil {
			t.Fatalf("%+v", err)
		}
		t.Cleanup(func() { _ = port.Close() })
		port.SetState(true, true, 1500)
		f.fastPorts[number] = port
	}
	return f
}

// runProgram returns the frame as the program left it, and either its egress port or its ticket.
func (f *fastSwitch) runProgram(port uint32, frame []byte) (result []byte, egress uint32, ticket uint64) {
	var before [testPorts + 1]engine.FastCounters
	for number := 1; number <= testPorts; number++ {
		before[number] = f.fastPorts[number].Counters()
	}
	run := ebpf.RunOptions{Data: frame, DataOut: make([]byte, len(frame)+64)}
	verdict, err := f.fastPorts[port].Program().Run(&run)
	switch {
	case err != nil || verdict != xdpDrop && verdict != xdpRedirect:
		f.t.Fatalf("verdict %d, error %v", verdict, err)
	case f.fastPorts[port].Counters().Dropped != before[port].Dropped:
		return nil, 0, 0
	case verdict == xdpDrop:
		return run.DataOut[8:], 0, binary.NativeEndian.Uint64(run.DataOut)
	}
	for number := uint32(1); number <= testPorts; number++ {
		if f.fastPorts[number].Counters().TxPackets != before[number].TxPackets {
			egress = number
		}
	}
	return run.DataOut, egress, 0
}

func (f *fastSwitch) sendOne(port uint32, frame []byte) outputs {
	result, egress, ticket := f.runProgram(port, frame)
	if egress != 0 {
		return outputs{egress: {result}}
	}
	if !slices.Equal(result, frame) {
		f.t.Fatalf("the program changed a frame that it left to userspace:\n%x\n%x", frame, result)
	}
	defer f.fastPorts[port].Processed(0, ticket)
	return f.send(port, result)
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
		l.Rules[flow.Rule.String()] = [2]uint64{flow.Stats.Packets, flow.Stats.Bytes}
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

// dice draws rules and frames from a small world, so that they meet often.
type dice struct{ *rand.Rand }

func pick[T string | int | uint8 | uint32 | layers.IPProtocol](d dice, choices ...T) T {
	return choices[d.IntN(len(choices))]
}

func (d dice) sometimes(oneIn int, text string) string {
	if d.IntN(oneIn) == 0 {
		return text
	}
	return ""
}

func (d dice) label() uint32 { return pick[uint32](d, 0, 16, 17, 256, 1048575) }

func (d dice) edits(count int) string {
	var list strings.Builder
	for range count {
		list.WriteString(pick(d,
			fmt.Sprintf("set_field:%d->mpls_label,", d.label()), "dec_mpls_ttl,", "dec_ttl,", "set_field:5->mpls_tc,",
			fmt.Sprintf("set_mpls_ttl(%d),", pick(d, 0, 1, 2, 200)), "push_mpls:0x8847,", "set_field:02:aa:bb:cc:dd:ee->eth_dst,",
			"set_field:02:11:22:33:44:55->eth_src,", "set_queue:3,",
			pick(d, "push_vlan:0x8100,", "pop_mpls:0x8847,", "pop_mpls:0x0800,", "push_mpls:0x8848,", "copy_ttl_in,", "output:3,"),
		))
	}
	return list.String()
}

func (d dice) rule() string {
	head := fmt.Sprintf("priority=%d,cookie=%d,", d.IntN(4), d.IntN(3)) + d.sometimes(6, "idle_timeout=1,") + d.sometimes(8, "reset_counts,") +
		d.sometimes(5, fmt.Sprintf("in_port=%d,", 1+d.IntN(2)))
	output := pick(d, "output:2", "output:3", "output:3", "output:4", "output:4", pick(d, "output:1", "in_port", "flood", "output:9", "group:1"))
	meter := d.sometimes(15, "meter:1,")
	switch d.IntN(12) {
	case 0:
		return head + "actions=drop"
	case 1:
		return "table=1,priority=1,actions=" + d.edits(d.IntN(2)) + output
	case 2, 3, 4, 5:
		key := pick(d, "five_tuple", "five_tuple", "five_tuple", "src_dst", "dst", "five_tuple_dscp")
		push := pick(d, "", "push_mpls:0x8847,", fmt.Sprintf("push_mpls:0x8847,set_field:%d->mpls_label,", d.label()))
		return head + pick(d, "ip", "ipv6", "udp", "tcp6", "ip,nw_dst=198.19.0.1") + ",actions=" + meter +
			fmt.Sprintf("insert_flow(idle_timeout=%d,key=%s),", 1+d.IntN(2), key) + d.sometimes(3, "dec_ttl,") + push +
			d.edits(d.IntN(3)) + pick(d, output, output, output, "goto_table:1")
	}
	match := fmt.Sprintf("mpls,mpls_label=%d", d.label()) + d.sometimes(5, fmt.Sprintf(",mpls_bos=%d", d.IntN(2))) +
		d.sometimes(8, ",mpls_tc=1") + d.sometimes(10, ",dl_vlan=10")
	pop := pick(d, "", "", "pop_mpls:0x0800,", "pop_mpls:0x86dd,", "pop_mpls:0x8847,", "pop_mpls:0x0800,dec_ttl,", "pop_mpls:0x86dd,dec_ttl,")
	actions := d.edits(d.IntN(2)) + pop + d.edits(d.IntN(2)) + output
	return head + match + ",actions=" + meter + pick(d, actions, actions, actions, "write_actions("+actions+")")
}

func (d dice) frame() []byte {
	ttl := pick[uint8](d, 0, 1, 2, 3, 64, 64, 64, 64, 255)
	f := testFrame{
		ipv6: d.IntN(2) == 0, host: byte(d.IntN(2)), srcPort: uint16(d.IntN(2)), dscp: pick[uint8](d, 0, 0, 46), ttl: &ttl,
		vlans:   [][]uint16{nil, nil, nil, {10}, {10}, {0}, {10, 20}}[d.IntN(7)],
		proto:   pick(d, layers.IPProtocolUDP, layers.IPProtocolUDP, layers.IPProtocolTCP, layers.IPProtocolTCP, pick[layers.IPProtocol](d, 1, 58, 132, 47)),
		options: d.IntN(20) == 0, more: d.IntN(20) == 0,
		payload: make([]byte, pick(d, 0, 1, d.IntN(40), d.IntN(600), 1425+d.IntN(50))),
	}
	for i := range f.payload {
		f.payload[i] = byte(d.Uint32())
	}
	for range pick(d, 0, 0, 0, 1, 1, 2) {
		f.labels = append(f.labels, layers.MPLS{Label: d.label(), TrafficClass: uint8(d.IntN(2)), TTL: pick[uint8](d, 0, 1, 2, 3, 64, 64, 64, 255)})
	}
	frame := f.bytes()
	if d.IntN(2) == 0 {
		unfinish(frame, f)
	}
	switch d.IntN(20) {
	case 0:
		frame = frame[:14+d.IntN(min(len(frame), 80)-13)]
	case 1:
		frame[d.IntN(min(len(frame), 80))] ^= 1 << d.IntN(8)
	}
	return frame
}

// unfinish leaves the checksum as a host behind a veth does: the sum of the pseudo-header.
func unfinish(frame []byte, f testFrame) {
	ip := frame[14+4*len(f.vlans)+4*len(f.labels):]
	addresses, header, end := ip[12:20], int(ip[0]&0xf)*4, int(binary.BigEndian.Uint16(ip[2:]))
	if f.ipv6 {
		addresses, header, end = ip[8:40], 40, 40+int(binary.BigEndian.Uint16(ip[4:]))
	}
	sum := uint32(f.proto) + uint32(end-header)
	for i := 0; i < len(addresses); i += 2 {
		sum += uint32(binary.BigEndian.Uint16(addresses[i:]))
	}
	for sum > 0xffff {
		sum = sum>>16 + sum&0xffff
	}
	if at, ok := map[layers.IPProtocol]int{layers.IPProtocolTCP: 16, layers.IPProtocolUDP: 6}[f.proto]; ok {
		binary.BigEndian.PutUint16(ip[header+at:], uint16(sum))
	}
}

func TestBothPathsGiveEqualFramesAndCounters(t *testing.T) {
	config := Config{MaxFlows: 100}
	fast, plain := newFastSwitch(t, config), newManualSwitch(t, config)
	for _, m := range []*manualSwitch{fast.manualSwitch, plain} {
		m.ports[1].SetUnfinishedChecksums(true)
		mustInstall(t, m.Switch, "meter=1,pktps,band=type=drop,rate=20", "group_id=1,type=select,bucket=output:3,bucket=output:4")
	}
	const rounds, frames = 300, 100
	for seed := range uint64(rounds) {
		d := dice{rand.New(rand.NewPCG(seed, 0))}
		rules := make([]string, pick(d, 1, 1, 3, 10))
		for i := range rules {
			rules[i] = d.rule()
		}
		deletion := d.sometimes(3, pick(d, "ip", "mpls", "table=0", "table=200", "cookie=1/-1", "in_port=1"))
		pause := time.Duration(pick(d, 1, 1, 1, 4, 12)) * tick
		for _, m := range []*manualSwitch{fast.manualSwitch, plain} {
			if deletion != "" {
				mustDelete(t, m.Switch, deletion)
			}
			for _, rule := range rules {
				// Refusals, of actions that do not suit their match, are the same on both.
				_ = install(m.Switch, rule)
			}
			m.Barrier()
		}
		for range frames {
			port, frame := pick[uint32](d, 1, 1, 1, 2), d.frame()
			if want, got := plain.send(port, frame), fast.sendOne(port, frame); !cmp.Equal(want, got) {
				trace, _ := plain.Trace(port, frame)
				t.Fatalf("seed %d: %x on port %d\nuserspace: %x\nfast path: %x\nrule: %v", seed, frame, port, want, got, trace.Steps[0].Rule)
			}
		}
		if diff := cmp.Diff(plain.ledger(), fast.ledger()); diff != "" {
			t.Fatalf("seed %d: counters differ (-userspace +fast path):\n%s", seed, diff)
		}
		plain.wait(pause)
		fast.wait(pause)
	}
	flows, labels := fast.fast.Hits()
	t.Logf("of %d frames, XDP forwarded %d by the DFT and %d by label", rounds*frames, flows, labels)
	if flows < rounds*frames/50 || labels < rounds*frames/50 {
		t.Error("too few frames took the fast path for the comparison to mean much")
	}
}

func TestFastPathNeverOvertakesUserspace(t *testing.T) {
	f := newFastSwitch(t, Config{MaxFlows: 100})
	mustInstall(t, f.Switch, "ip,actions=insert_flow(idle_timeout=10),output:2", "mpls,mpls_label=16,actions=output:2")
	flow, other := testFrame{srcPort: 1}, testFrame{srcPort: 2}
	f.sendOne(1, other.bytes())
	expect := func(what string, frame testFrame, wantFast bool) uint64 {
		t.Helper()
		_, egress, ticket := f.runProgram(1, frame.bytes())
		if egress != 0 != wantFast {
			t.Fatalf("%s: took the fast path: %v", what, !wantFast)
		}
		return ticket
	}
	first := expect("a new flow", flow, false)
	f.send(1, flow.bytes())
	second := expect("a pinned flow whose first packet has not left", flow, false)
	expect("another flow", other, true)
	f.fastPorts[1].Processed(0, first)
	third := expect("a flow whose second packet has not left", flow, false)
	f.fastPorts[1].Processed(0, second)
	f.fastPorts[1].Processed(0, third)
	expect("a flow that has drained", flow, true)

	expect("a fragment", testFrame{more: true}, false)
	f.fastPorts[1].Processed(0, expect("a flow between the same hosts as a queued fragment", other, false))

	f.fastPorts[2].SetState(true, false, 1500)
	expect("a label for a slow port", flow.labelled(16), false)
	f.fastPorts[2].SetState(true, true, 1500)
	expect("another flow under the label", other.labelled(16), true)
	var last uint64
	for range testBacklog - 1 {
		last = expect("a flow under the label that is queued", flow.labelled(16), false)
	}
	// The ring is now full. Shedding ends by itself after 10 ms, so a stalled test may find it over.
	if frame, _, ticket := f.runProgram(1, flow.labelled(16).bytes()); frame != nil {
		last = ticket
	} else if shed := f.fastPorts[1].Counters().Dropped; shed != 1 {
		t.Fatalf("%d packets were shed", shed)
	}
	f.fastPorts[1].Processed(0, last)
	expect("a flow after overload", flow.labelled(16), true)
}

func TestWhichRulesTheFastPathTakes(t *testing.T) {
	const swap = "priority=5,mpls,mpls_label=16,actions=set_field:17->mpls_label,dec_mpls_ttl,output:2"
	const gateway = "set_field:02:00:00:00:00:09->eth_dst,set_field:02:00:00:00:00:08->eth_src,"
	f := newFastSwitch(t, Config{MaxFlows: 100})
	mustInstall(t, f.Switch, "meter=1,pktps,band=type=drop,rate=1000", "group_id=1,type=indirect,bucket=output:2")
	for _, c := range []struct {
		rules    []string
		labelled bool
		fast     bool
	}{
		{[]string{swap, "priority=9,arp,actions=controller", "priority=0,actions=drop"}, true, true},
		{[]string{swap, "priority=9,in_port=3,actions=drop"}, true, true},
		{[]string{swap, "priority=9,dl_src=02:00:00:00:00:77,actions=drop"}, true, false},
		{[]string{"mpls,mpls_label=16,actions=meter:1,output:2"}, true, false},
		{[]string{"mpls,mpls_label=16,actions=group:1"}, true, false},
		{[]string{"mpls,mpls_label=16,mpls_bos=1,actions=pop_mpls:ETH,dec_ttl," + gateway + "output:2"}, true, true},
		{[]string{"dl_type=ETH,actions=insert_flow,dec_ttl,push_mpls:0x8847,push_mpls:0x8847," + gateway + "output:2"}, false, true},
		{[]string{"dl_type=ETH,actions=meter:1,insert_flow,output:2"}, false, false},
	} {
		for _, frame := range []testFrame{{}, {ipv6: true}, {vlans: []uint16{7}}, {ipv6: true, vlans: []uint16{7}, proto: layers.IPProtocolTCP}} {
			mustDelete(t, f.Switch, "")
			ethType := map[bool]string{false: "0x0800", true: "0x86dd"}[frame.ipv6]
			mustInstall(t, f.Switch, strings.ReplaceAll(strings.Join(c.rules, "\n"), "ETH", ethType))
			if c.labelled {
				frame = frame.labelled(16)
			}
			f.sendOne(1, frame.bytes())
			before := f.fastPorts[1].Counters().RxPackets
			out := f.sendOne(1, frame.bytes())
			if fast := f.fastPorts[1].Counters().RxPackets > before; fast != c.fast || len(out[2]) != 1 {
				t.Errorf("%q, %+v: fast is %v, and %d frames left port 2", c.rules, frame, fast, len(out[2]))
			}
		}
	}
}
