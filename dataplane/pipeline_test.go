package dataplane

import (
	"errors"
	"fmt"
	"slices"
	"testing"
	"time"

	"github.com/google/go-cmp/cmp"
	"github.com/google/gopacket"
	"github.com/google/gopacket/layers"

	"pepswitch/flowtable"
	"pepswitch/internal/testenv"
)

func ingressRule(label, port uint32, idle int) string {
	return fmt.Sprintf("cookie=%d,ip,nw_dst=198.19.0.0/16,actions=insert_flow(idle_timeout=%d),push_mpls:0x8847,set_field:%d->mpls_label,output:%d",
		label, idle, label, port)
}

func expect[T outputs | map[string]uint64 | []string | int | [2]uint64](t *testing.T, what string, got, want T) {
	t.Helper()
	if diff := cmp.Diff(want, got); diff != "" {
		t.Errorf("%s (-want +got):\n%s", what, diff)
	}
}

func one(port uint32, f testFrame) outputs { return outputs{port: {f.bytes()}} }

func TestOldFlowsKeepTheirLabelAndNewOnesMove(t *testing.T) {
	s := newManualSwitch(t, Config{}, ingressRule(100, 2, 10))
	old, young := testFrame{srcPort: 1}, testFrame{srcPort: 2}
	s.send(1, old.bytes())
	mustInstall(t, s.Switch, ingressRule(200, 3, 10))
	expect(t, "the old flow", s.send(1, old.bytes()), one(2, old.labelled(100)))
	expect(t, "a new flow", s.send(1, young.bytes()), one(3, young.labelled(200)))
	mustDelete(t, s.Switch, "table=0")
	expect(t, "the old flow, without any rule", s.send(1, old.bytes()), one(2, old.labelled(100)))
	mustDelete(t, s.Switch, "cookie=100/-1")
	expect(t, "the old flow, deleted by cookie", s.send(1, old.bytes(), young.bytes()), one(3, young.labelled(200)))
	expect(t, "drops", nonZero(s.Drops()), map[string]uint64{"table_miss": 1})
}

func TestOnlyTheFirstPacketCountsOnTheRule(t *testing.T) {
	const burst = 257 // crosses a batch
	s := newManualSwitch(t, Config{}, ingressRule(100, 2, 10))
	frame := testFrame{}.bytes()
	expect(t, "frames out", len(s.send(1, slices.Repeat([][]byte{frame}, burst)...)[2]), burst)
	var counts []string
	for _, stats := range s.ledger().Rules {
		counts = append(counts, fmt.Sprint(stats))
	}
	slices.Sort(counts)
	expect(t, "packets and bytes", counts, []string{fmt.Sprint([]int{1, len(frame)}), fmt.Sprint([]int{burst, burst * len(frame)})})
}

func TestWhatEachKeyTellsApart(t *testing.T) {
	frames := []testFrame{
		{}, {dscp: 46}, {srcPort: 1}, {proto: layers.IPProtocolTCP}, {host: 1},
		{more: true}, {fragmentAt: 5, srcPort: 7}, // one datagram
	}
	for key, want := range map[string]int{"five_tuple_dscp": 6, "five_tuple": 5, "src_dst": 2, "dst": 2} {
		s := newManualSwitch(t, Config{}, "actions=insert_flow(key="+key+"),output:2")
		for _, f := range frames {
			s.send(1, f.bytes())
		}
		s.send(1, testFrame{}.labelled(16).bytes()) // no IP on top, so never pinned
		expect(t, key, pinnedFlows(s.Switch), want)
	}
}

// One five-tuple on two VLANs and in QinQ makes three entries, and keeps its tags.
func TestVLANsMakeSeparateFlows(t *testing.T) {
	s := newManualSwitch(t, Config{}, "dl_vlan=10,actions=insert_flow,output:2", "dl_vlan=20,actions=insert_flow,output:3")
	for range 2 {
		for _, f := range []testFrame{{vlans: []uint16{10}}, {vlans: []uint16{20}}, {vlans: []uint16{10, 20}}} {
			expect(t, fmt.Sprint(f.vlans), s.send(1, f.bytes()), one(1+uint32(f.vlans[0])/10, f))
		}
	}
	expect(t, "entries", pinnedFlows(s.Switch), 3)
}

func TestAnEntryRecordsEveryTable(t *testing.T) {
	s := newManualSwitch(t, Config{},
		"ip,actions=output:4,write_actions(output:3,set_field:100->mpls_label,push_mpls:0x8847),write_metadata:5,goto_table:7",
		"table=7,cookie=9,ip,metadata=5,actions=set_field:46->ip_dscp,insert_flow")
	want := outputs{4: {testFrame{}.bytes()}, 3: {testFrame{dscp: 46}.labelled(100).bytes()}}
	expect(t, "the first packet", s.send(1, testFrame{}.bytes()), want)
	mustDelete(t, s.Switch, "table=0")
	expect(t, "the second", s.send(1, testFrame{}.bytes()), want)
	for flow := range s.Flows(flowtable.Filter{}) {
		if flow.Rule.Cookie != 9 || flow.Rule.IdleTimeout != 10 {
			t.Errorf("the entry is %v", &flow.Rule)
		}
	}
}

// A push copies the TTL. Decrementing 0 or 1 stops the packet, and tells the controller.
func TestTTL(t *testing.T) {
	s := newManualSwitch(t, Config{},
		"in_port=1,ip,actions=push_mpls:0x8847,set_field:16->mpls_label,output:4",
		"in_port=2,ip,actions=dec_ttl,insert_flow,output:4", "in_port=2,mpls,actions=dec_mpls_ttl,output:4")
	reported := 0
	s.Observe(Observer{PacketIn: func(p *PacketIn) PacketInResult {
		if p.Reason == ReasonInvalidTTL {
			reported++
		}
		return Delivered
	}})
	for _, ttl := range []uint8{0, 2, 64, 1} {
		less := ttl - 1
		plain, labelled := testFrame{ttl: &ttl}, testFrame{ttl: &ttl, labels: []layers.MPLS{{Label: 16, TTL: ttl}}}
		expect(t, "push", s.send(1, plain.bytes()), one(4, labelled))
		want := outputs{}
		if ttl > 1 {
			want[4] = [][]byte{testFrame{ttl: &less}.bytes(), testFrame{ttl: &ttl, labels: []layers.MPLS{{Label: 16, TTL: less}}}.bytes()}
		}
		expect(t, fmt.Sprint("decrement ", ttl), s.send(2, plain.bytes(), labelled.bytes()), want)
	}
	expect(t, "drops", nonZero(s.Drops()), map[string]uint64{"ttl_expired": 4})
	expect(t, "INVALID_TTL", reported, 4)
}

// An idle timeout needs no traffic to fire, and spares a flow that has some.
func TestIdleFlowsEndInSilence(t *testing.T) {
	s := newManualSwitch(t, Config{}, "ip,actions=insert_flow(idle_timeout=2,send_flow_rem),output:2")
	var ended []time.Duration
	s.Observe(Observer{Removed: func(r *Removed) {
		if r.Reason == flowtable.RemovedIdle && r.Stats.Packets == 2 {
			ended = append(ended, s.Now())
		}
	}})
	s.send(1, testFrame{}.bytes(), testFrame{}.bytes())
	for range 10 {
		s.send(1, testFrame{srcPort: 1}.bytes())
		s.wait(time.Second)
	}
	if len(ended) != 1 || ended[0] < 2*time.Second || ended[0] > 3*time.Second {
		t.Errorf("the silent flow ended at %v", ended)
	}
	expect(t, "flows ever pinned", nonZero(s.Events()), map[string]uint64{"flow_pinned": 2})
	s.Step(s.Now() + time.Hour)
	expect(t, "flows after one long gap", pinnedFlows(s.Switch), 0)
}

func TestAFloodOfFlowsHarmsNoOtherFlow(t *testing.T) {
	if !testenv.UnderCap(t, 200, 20*time.Second) {
		return
	}
	const size, share = 1000, 600
	s := newManualSwitch(t, Config{MaxFlows: size, MaxFlowsPerPort: share}, ingressRule(100, 3, 60))
	established := testFrame{host: 9}
	s.send(1, established.bytes())
	mustInstall(t, s.Switch, ingressRule(200, 4, 60))
	for _, port := range []uint32{1, 2} {
		for n := range uint16(5 * size) {
			flood := testFrame{srcPort: n}
			want := outputs{4: {flood.labelled(200).bytes()}, 3: {established.labelled(100).bytes()}}
			s.ports[port].Send(flood.bytes())
			if got := s.send(1, established.bytes()); !slices.EqualFunc(got[3], want[3], slices.Equal) || !slices.EqualFunc(got[4], want[4], slices.Equal) {
				t.Fatalf("flow %d on port %d: got %x", n, port, got)
			}
		}
	}
	expect(t, "events", nonZero(s.Events()), map[string]uint64{
		"flow_pinned": size, "dft_port_full": 5*size - (share - 1), "dft_full": 5*size - (size - share),
	})
}

func TestEachDropHasItsName(t *testing.T) {
	ip := testFrame{}.bytes()
	for _, c := range []struct {
		name, actions string
		frame         []byte
		prepare       func(*manualSwitch)
	}{
		{"runt", "output:2", ip[:13], nil},
		{"malformed", "output:2", ip[:30], nil},
		{"table_miss", "goto_table:1", ip, nil},
		{"by_rule", "drop", ip, nil},
		{"same_port", "output:1", ip, nil},
		{"no_such_port", "output:9", ip, nil},
		{"no_controller", "controller", ip, nil},
		{"no_live_bucket", "group:1", ip, nil},
		{"too_big", "output:2", testFrame{proto: layers.IPProtocolICMPv4, payload: append([]byte{3}, make([]byte, 1480)...)}.bytes(), nil},
		{"fragment", "output:2", testFrame{more: true}.bytes(), func(s *manualSwitch) { s.SetDropFragments(true) }},
		{"port_down", "output:2", ip, func(s *manualSwitch) { s.ports[2].SetLink(false) }},
		{"port_blocked", "drop", ip, func(s *manualSwitch) {
			mustDelete(s.t, s.Switch, "")
			mustInstall(s.t, s.Switch, "priority=0,actions=controller")
			_ = s.ConfigurePort(1, PortConfig{NoPacketIn: true})
		}},
	} {
		s := newManualSwitch(t, Config{}, "group_id=1,type=ff,bucket=watch_port:9,output:2", "actions="+c.actions)
		if c.prepare != nil {
			c.prepare(s)
		}
		expect(t, c.name, s.send(1, c.frame), outputs{})
		expect(t, c.name, nonZero(s.Drops()), map[string]uint64{c.name: 1})
	}
}

func TestTooBigAfterAPushIsAnswered(t *testing.T) {
	s := newManualSwitch(t, Config{}, ingressRule(100, 2, 10))
	full := testFrame{payload: make([]byte, 1472)}.bytes()
	replies := 0
	for range errorRate {
		out := s.send(1, full)
		if replies += len(out[1]); len(out[1]) == 1 {
			icmp, _ := gopacket.NewPacket(out[1][0], layers.LayerTypeEthernet, gopacket.Default).Layer(layers.LayerTypeICMPv4).(*layers.ICMPv4)
			if icmp == nil || icmp.Seq != 1496 {
				t.Fatalf("the reply is %x", out[1][0])
			}
		}
	}
	expect(t, "replies in one instant", replies, errorRate/10)
	expect(t, "drops", nonZero(s.Drops()), map[string]uint64{"too_big": errorRate})
}

func TestPacketInsPastTheRateAreCounted(t *testing.T) {
	if !testenv.UnderCap(t, 200, 20*time.Second) {
		return
	}
	s := newManualSwitch(t, Config{PacketInRate: 1000}, "priority=0,cookie=7,actions=controller")
	var got []string
	s.Observe(Observer{PacketIn: func(p *PacketIn) PacketInResult {
		got = append(got, fmt.Sprintf("%d %d %d %x", p.InPort, p.Reason, p.Cookie, p.Frame))
		return Delivered
	}})
	frame := testFrame{}.bytes()
	s.send(3, slices.Repeat([][]byte{frame}, 101)...)
	expect(t, "PACKET_INs", got, slices.Repeat([]string{fmt.Sprintf("3 0 7 %x", frame)}, 100))
	expect(t, "drops", nonZero(s.Drops()), map[string]uint64{"packet_in_overflow": 1})
}

func TestAPinnedFlowKeepsItsBucketWhileItIsLive(t *testing.T) {
	s := newManualSwitch(t, Config{}, "group_id=1,type=select,bucket=output:2,bucket=output:3", "ip,actions=insert_flow,group:1")
	ports := func() (list []string) {
		for n := range uint16(60) {
			for port := range s.send(1, testFrame{srcPort: n}.bytes()) {
				list = append(list, fmt.Sprint(port))
			}
		}
		return list
	}
	first := ports()
	if !slices.Contains(first, "2") || !slices.Contains(first, "3") {
		t.Fatalf("the flows took ports %v", first)
	}
	modify := func(text string) {
		group, err := flowtable.ParseGroup(text)
		if err = errors.Join(err, s.Update(func(tx *Txn) error { return tx.ModifyGroup(group) })); err != nil {
			t.Fatal(err)
		}
	}
	modify("group_id=1,type=select,bucket=weight:100,output:4,bucket=output:3,bucket=output:2")
	expect(t, "after a bucket is added", ports(), first)
	s.ports[2].SetLink(false)
	moved := ports()
	for i := range first {
		if moved[i] == "2" || first[i] == "3" && moved[i] != "3" {
			t.Errorf("flow %d went from port %s to %s", i, first[i], moved[i])
		}
	}
	s.ports[2].SetLink(true)
	modify("group_id=1,type=select,bucket=output:4,bucket=output:3,bucket=weight:100,output:2")
	expect(t, "after the port is back", ports(), moved)
	if err := s.Update(func(tx *Txn) error { return tx.DeleteGroup(1) }); err != nil {
		t.Fatal(err)
	}
	expect(t, "flows after their group is deleted", pinnedFlows(s.Switch), 0)
}

func TestAPinnedFlowIsStillMetered(t *testing.T) {
	s := newManualSwitch(t, Config{}, "meter=1,pktps,burst,band=type=drop,rate=10,burst_size=5", "ip,actions=meter:1,insert_flow,output:2")
	expect(t, "frames out", len(s.send(1, slices.Repeat([][]byte{testFrame{}.bytes()}, 20)...)[2]), 5)
	expect(t, "drops", nonZero(s.Drops()), map[string]uint64{"meter": 15})
	expect(t, "entries", pinnedFlows(s.Switch), 1)
}

func TestAFailedUpdateChangesNothing(t *testing.T) {
	s := newManualSwitch(t, Config{MaxFlows: 1})
	const flow = "table=200,in_port=1,ip,nw_dst=198.19.0.%d,actions=output:2"
	err := install(s.Switch, "actions=output:3", fmt.Sprintf(flow, 1), fmt.Sprintf(flow, 2))
	if refusal, ok := errors.AsType[*flowtable.Error](err); !ok || refusal.Cause != flowtable.TableFull {
		t.Fatalf("got %v, want TableFull", err)
	}
	expect(t, "after the failure", s.send(1, testFrame{}.bytes()), outputs{})
	mustInstall(t, s.Switch, fmt.Sprintf(flow, 1))
	expect(t, "after an add", s.send(1, testFrame{}.bytes()), one(2, testFrame{}))
	mustInstall(t, s.Switch, "table=200,in_port=1,ip,nw_dst=198.19.0.1,actions=output:4")
	expect(t, "after a replacement in a full table", s.send(1, testFrame{}.bytes()), one(4, testFrame{}))
}

func TestTraceAgreesAndChangesNothing(t *testing.T) {
	s := newManualSwitch(t, Config{}, "group_id=1,type=all,bucket=output:2,bucket=output:9",
		"ip,actions=insert_flow,goto_table:1", "table=1,ip,actions=write_actions(group:1)")
	before := s.ledger()
	trace, err := s.Trace(1, testFrame{}.bytes())
	if err != nil {
		t.Fatal(err)
	}
	if diff := cmp.Diff(before, s.ledger()); diff != "" || len(s.collectOutputs()) != 0 {
		t.Errorf("the trace left marks:\n%s", diff)
	}
	var kinds []StepKind
	for _, step := range trace.Steps {
		kinds = append(kinds, step.Kind)
	}
	if !slices.Equal(kinds, []StepKind{StepTable, StepTable, StepActionSet, StepBucket, StepBucket}) || !trace.WouldPin || len(trace.Outputs) != 1 {
		t.Fatalf("the trace is %+v", trace)
	}
	expect(t, "outputs", s.send(1, testFrame{}.bytes()), outputs{trace.Outputs[0].Port: {trace.Outputs[0].Frame}})
	expect(t, "drops", nonZero(s.Drops()), nonZero(trace.Drops))
}

func TestThePacketPathAllocatesNothing(t *testing.T) {
	s := newManualSwitch(t, Config{},
		"group_id=1,type=select,bucket=output:2,bucket=output:3", "meter=1,kbps,band=type=drop,rate=1000000",
		"ip,actions=meter:1,insert_flow,write_actions(group:1),goto_table:1", "table=1,actions=flood",
		"mpls,mpls_label=16,actions=dec_mpls_ttl,controller,output:2")
	for _, port := range s.ports[1:] {
		port.SetSink(func([]byte) {})
	}
	flow, labelled := testFrame{}.bytes(), testFrame{}.labelled(16).bytes()
	const sourcePort = 34
	allocations := testing.AllocsPerRun(200, func() {
		flow[sourcePort]++
		for _, frame := range [...][]byte{flow, flow, labelled, flow[:20]} {
			s.ports[1].Send(frame)
		}
		s.engine.Step()
	})
	if allocations != 0 || pinnedFlows(s.Switch) != 201 {
		t.Errorf("%v allocations a batch, with %d flows pinned", allocations, pinnedFlows(s.Switch))
	}
}
