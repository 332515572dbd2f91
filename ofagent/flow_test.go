package ofagent

import (
	"bytes"
	"net/netip"
	"testing"

	"github.com/google/go-cmp/cmp"

	"pepswitch/internal/testenv"
	of "pepswitch/openflow"
)

func TestRulesReadBackAsInstalled(t *testing.T) {
	p := newRig(t, Config{}).dial(of.V13)
	rule := &of.FlowMod{
		Table: 3, Priority: 40000, IdleTimeout: 100, HardTimeout: 200, Cookie: 1<<63 | 5, Flags: of.FlowSendRemoved,
		BufferID: of.NoBuffer, OutPort: 7, OutGroup: 0, // an add ignores these two
		Match: of.Match{
			of.Metadata.Masked(1, 3), of.EthDst.Masked(1, 0xffffffffffff), of.EthSrc.Masked(0, 0), of.EthType.Is(0x86dd),
			of.VLANVID.Masked(of.VLANPresent, of.VLANPresent), of.IPv6Dst.In(netip.MustParsePrefix("2001:db8::/96")),
		},
		Instructions: []of.Instruction{
			{Type: of.InstructionMeter, Arg: 1},
			{Type: of.InstructionApplyActions, Actions: []of.Action{{Type: of.ActionDecIPTTL}, {Type: of.ActionOutput, Arg: 2, MaxLen: 77}}},
			{Type: of.InstructionClearActions}, {Type: of.InstructionWriteActions},
			{Type: of.InstructionWriteMetadata, Metadata: 0xff, MetadataMask: 0xf}, of.Goto(9),
		},
	}
	p.do(&of.MeterMod{Meter: of.Meter{ID: 1}}, rule)
	got := p.flows(of.TableAll)
	want := []of.FlowStats{{
		Table: 3, Priority: 40000, IdleTimeout: 100, HardTimeout: 200, Cookie: rule.Cookie, Flags: rule.Flags,
		Duration: got[0].Duration, Match: rule.Match, Instructions: rule.Instructions,
	}}
	if diff := cmp.Diff(want, got); diff != "" {
		t.Error(diff)
	}
}

func TestFlowModCommands(t *testing.T) {
	p := newRig(t, Config{}).dial(of.V13)
	// expect takes the port that each priority outputs to.
	expect := func(step string, want map[uint16]uint32) {
		t.Helper()
		got := map[uint16]uint32{}
		for _, flow := range p.flows(0) {
			got[flow.Priority] = flow.Instructions[0].Actions[0].Arg
		}
		if !cmp.Equal(got, want) {
			t.Errorf("after %s: got %v, want %v", step, got, want)
		}
	}
	onlyIP := of.Match{ipv4}
	p.do(add(1, nil, of.Output(1)), add(2, onlyIP, of.Output(1)), with(add(3, toClients, of.Output(1)), func(m *of.FlowMod) { m.Cookie = 6 }))
	p.do(of.NewFlowMod(of.FlowModify, 0, 0, onlyIP, of.Output(2)))
	expect("modify", map[uint16]uint32{1: 1, 2: 2, 3: 2})
	p.do(of.NewFlowMod(of.FlowModifyStrict, 0, 2, onlyIP, of.Output(3)), of.NewFlowMod(of.FlowModifyStrict, 0, 9, onlyIP, of.Output(3)))
	expect("strict modify", map[uint16]uint32{1: 1, 2: 3, 3: 2})
	p.do(
		with(deleteAll(), func(m *of.FlowMod) { m.OutPort = 0 }),
		with(deleteAll(), func(m *of.FlowMod) { m.OutGroup = 0 }),
		with(deleteAll(), func(m *of.FlowMod) { m.Cookie, m.CookieMask = 1, 1 }),
		of.NewFlowMod(of.FlowDeleteStrict, 0, 2, nil),
	)
	expect("deletes that select nothing", map[uint16]uint32{1: 1, 2: 3, 3: 2})
	p.do(of.NewFlowMod(of.FlowDeleteStrict, 0, 1, nil), with(deleteAll(), func(m *of.FlowMod) { m.OutPort, m.BufferID = 3, 5 }))
	expect("deletes", map[uint16]uint32{3: 2})
}

func TestChangesSentTogetherFailAloneAndInOrder(t *testing.T) {
	p := newRig(t, Config{}).dial(of.V13)
	const total = 3*maxBatch + 1
	var messages []of.Message
	var want []uint32
	for i := range total {
		switch i % 500 {
		case 7:
			messages, want = append(messages, hostRule(i, of.ToGroup(1))), append(want, p.xid+1+uint32(i))
		case 8:
			messages, want = append(messages, &of.Experimenter{}), append(want, p.xid+1+uint32(i))
		default:
			messages = append(messages, hostRule(i, of.Output(2)))
		}
	}
	var got []uint32
	for _, refusal := range p.exchange(messages...) {
		got = append(got, refusal.xid)
	}
	if n := p.count(0); !cmp.Equal(got, want) || n != total-len(want) {
		t.Errorf("%d rules, and errors for %v; want errors for %v", n, got, want)
	}
}

func TestHalfAMessageHoldsUpNothing(t *testing.T) {
	r := newRig(t, Config{})
	slow, other := r.dial(of.V13), r.dial(of.V13)
	first, _ := of.Append(nil, of.V13, 1, add(1, nil, of.Output(2)))
	both, _ := of.Append(first, of.V13, 2, hostRule(1))
	slow.sendBytes(both[:len(both)-1])
	testenv.Eventually(t, "the whole message to take effect", func() bool { return other.count(0) == 1 })
	other.do(hostRule(2))
	slow.sendBytes(both[len(both)-1:])
	if n := slow.count(0); n != 3 {
		t.Errorf("%d rules", n)
	}
}

func TestPacketInAndPacketOut(t *testing.T) {
	r := newRig(t, Config{})
	p := r.dial(of.V13)
	first := with(add(0, nil), func(m *of.FlowMod) {
		m.Instructions = []of.Instruction{{Type: of.InstructionWriteMetadata, Metadata: 5, MetadataMask: 7}, of.Goto(4)}
	})
	second := of.NewFlowMod(of.FlowAdd, 4, 0, nil, of.Action{Type: of.ActionOutput, Arg: of.PortController, MaxLen: 20})
	second.Cookie = 99
	p.do(first, second)

	frame := udpFrame(1, 1400)
	want := &of.PacketIn{
		BufferID: of.NoBuffer, TotalLen: 1400, Reason: of.ReasonNoMatch, Table: 4, Cookie: 99,
		Match: of.Match{of.InPort.Is(3), of.Metadata.Is(5)}, Data: frame,
	}
	r.inject(3, frame)
	if diff := cmp.Diff(want, as[*of.PacketIn](t, p.next())); diff != "" {
		t.Error(diff)
	}
	got := p.exchange(&of.PacketOut{BufferID: of.NoBuffer, InPort: 3, Actions: []of.Action{of.Output(2), of.Output(of.PortTable)}, Data: frame})
	if len(got) != 1 || !cmp.Equal(want, got[0].Message) || !bytes.Equal(r.forwarded(2), frame) {
		t.Errorf("a packet-out to port 2 and the tables brought %+v", got)
	}
}

func TestFlowRemoved(t *testing.T) {
	r := newRig(t, Config{})
	p := r.dial(of.V13)
	reported := func(m *of.FlowMod) *of.FlowMod { m.Flags, m.Cookie = of.FlowSendRemoved, 8; return m }
	p.do(reported(add(5, toClients, of.Output(2))), hostRule(1))
	r.inject(1, udpFrame(1, 100))
	r.forwarded(2)
	got := p.exchange(deleteAll())
	if len(got) != 1 {
		t.Fatalf("got %+v", got)
	}
	removed := as[*of.FlowRemoved](t, got[0])
	want := &of.FlowRemoved{Cookie: 8, Priority: 5, Reason: of.RemovedDelete, Duration: removed.Duration, Packets: 1, Bytes: 100, Match: toClients}
	if diff := cmp.Diff(want, removed); diff != "" {
		t.Error(diff)
	}

	metered := reported(hostRule(2))
	metered.Instructions = []of.Instruction{{Type: of.InstructionMeter, Arg: 1}}
	p.send(
		&of.GroupMod{Group: of.Group{ID: 1}}, reported(hostRule(1, of.ToGroup(1))), &of.GroupMod{Command: of.CommandDelete, Group: of.Group{ID: 1}},
		&of.MeterMod{Meter: of.Meter{ID: 1}}, metered, &of.MeterMod{Command: of.CommandDelete, Meter: of.Meter{ID: 1}},
		with(reported(hostRule(3)), func(m *of.FlowMod) { m.HardTimeout = 1 }),
	)
	for _, want := range []of.RemovedReason{of.RemovedGroupDelete, of.RemovedDelete, of.RemovedHard} {
		if got := as[*of.FlowRemoved](t, p.next()).Reason; got != want {
			t.Errorf("got reason %d, want %d", got, want)
		}
	}
}

func TestTable200(t *testing.T) {
	r := newRig(t, Config{})
	p := r.dial(of.V13)
	labelled := func(label uint64, port uint32) []of.Action {
		return []of.Action{of.PushMPLS(), of.SetField(of.MPLSLabel.Is(label)), of.Output(port)}
	}
	pin := func(label uint64, port uint32) *of.FlowMod {
		m := add(1, toClients, append(labelled(label, port), of.InsertFlow{SendFlowRemoved: true, IdleTimeout: 600}.Action())...)
		m.Cookie = label
		return m
	}
	expect := func(srcPort, port int, label uint32) {
		t.Helper()
		r.inject(1, udpFrame(srcPort, 60))
		if got := topLabel(r.forwarded(port)); got != label {
			t.Errorf("flow %d has label %d, want %d", srcPort, got, label)
		}
	}
	p.do(pin(100, 2))
	expect(1, 2, 100)
	p.do(pin(200, 3))
	expect(1, 2, 100)
	p.do()

	got := p.flows(of.TableDFT)
	want := []of.FlowStats{{
		Table: of.TableDFT, IdleTimeout: 600, Flags: of.FlowSendRemoved, Cookie: 100, Packets: 2, Bytes: 120,
		Priority: got[0].Priority, Duration: got[0].Duration, Match: pinnedFlow(1).Match, Instructions: of.Apply(labelled(100, 2)...),
	}}
	if diff := cmp.Diff(want, got); diff != "" {
		t.Error(diff)
	}
	if all := p.flows(of.TableAll); len(all) != 1 || all[0].Table != 0 || p.count(of.TableAll) != 1 {
		t.Errorf("all tables hold %+v", all)
	}

	expect(2, 3, 200)
	expect(3, 3, 200)
	p.do(pinnedFlow(4, labelled(300, 2)...))
	expect(4, 2, 300)
	p.refused(with(pinnedFlow(5), func(m *of.FlowMod) { m.Match = toClients }), of.ErrMatchWildcards)

	remove := of.NewFlowMod(of.FlowDelete, of.TableDFT, 0, nil)
	for _, step := range []struct {
		delete *of.FlowMod
		ends   int
	}{
		{with(remove, func(m *of.FlowMod) { m.Cookie, m.CookieMask = 100, 0xffff }), 1},
		{with(remove, func(m *of.FlowMod) { m.Match = pinnedFlow(3).Match }), 3},
		{with(remove, func(m *of.FlowMod) { m.OutPort = 3 }), 2},
	} {
		got := p.exchange(step.delete)
		if len(got) != 1 || !cmp.Equal(as[*of.FlowRemoved](t, got[0]).Match, pinnedFlow(step.ends).Match) {
			t.Errorf("got %+v, want the end of flow %d", got, step.ends)
		}
	}
	if before := p.count(of.TableDFT); before != 1 {
		t.Errorf("%d flows are left", before)
	}
	if p.do(deleteAll()); p.count(of.TableDFT) != 0 {
		t.Error("a delete in all tables spared the DFT")
	}
}

func TestGroupsAndMetersReadBackAndCount(t *testing.T) {
	r := newRig(t, Config{})
	p := r.dial(of.V13)
	group := of.Group{Type: of.GroupTypeFailover, ID: 0, Buckets: []of.Bucket{
		{WatchPort: 2, WatchGroup: of.GroupAny, Actions: []of.Action{of.Output(2)}},
		{WatchPort: 3, WatchGroup: of.GroupAny, Actions: []of.Action{of.Output(3)}},
	}}
	meter := of.Meter{ID: 9, Flags: of.MeterPacketsPerSecond, Bands: []of.Band{{Type: of.BandRemark, Rate: 1000, PrecLevel: 1}}}
	rule := add(1, nil, of.ToGroup(0))
	rule.Instructions = append(rule.Instructions, of.Instruction{Type: of.InstructionMeter, Arg: 9})
	p.do(&of.GroupMod{}, &of.GroupMod{Command: of.CommandModify, Group: group},
		&of.MeterMod{Meter: of.Meter{ID: 9}}, &of.MeterMod{Command: of.CommandModify, Meter: meter}, rule)
	r.inject(1, udpFrame(1, 100))
	r.forwarded(2)
	p.do() // the frame may leave before it is counted

	groups := ask[*of.GroupStatsReply](p, &of.GroupStatsRequest{Group: 0}).Groups
	meters := ask[*of.MeterStatsReply](p, &of.MeterStatsRequest{Meter: of.MeterAll}).Meters
	for _, diff := range []string{
		cmp.Diff([]of.Group{group}, ask[*of.GroupDescReply](p, &of.GroupDescRequest{}).Groups),
		cmp.Diff([]of.Meter{meter}, ask[*of.MeterConfigReply](p, &of.MeterConfigRequest{Meter: 9}).Meters),
		cmp.Diff([]of.GroupStats{{References: 1, Packets: 1, Bytes: 100, Duration: groups[0].Duration, Buckets: []of.Counter{{Packets: 1, Bytes: 100}, {}}}}, groups),
		cmp.Diff([]of.MeterStats{{Meter: 9, Flows: 1, Packets: 1, Bytes: 100, Duration: meters[0].Duration, Bands: []of.Counter{{}}}}, meters),
		cmp.Diff([]of.GroupStats(nil), ask[*of.GroupStatsReply](p, &of.GroupStatsRequest{Group: 5}).Groups),
	} {
		if diff != "" {
			t.Error(diff)
		}
	}
}

func TestPortsAndSwitchSettings(t *testing.T) {
	r := newRig(t, Config{})
	p := r.dial(of.V13)
	port := ask[*of.PortDescReply](p, &of.PortDescRequest{}).Ports[1]
	if port.Number != 2 || port.Name != "mem2" || port.State != of.PortLive {
		t.Fatalf("got %+v", port)
	}
	expectStatus := func(reason of.PortReason, config of.PortConfig, state of.PortState) {
		t.Helper()
		if got := as[*of.PortStatus](t, p.next()); got.Reason != reason || got.Port.Config != config || got.Port.State != state {
			t.Errorf("got %+v", got)
		}
	}
	p.send(&of.PortMod{Port: 2, MAC: port.MAC, Config: of.PortNoForward | of.PortDown, Mask: of.PortNoForward})
	expectStatus(of.PortModified, of.PortNoForward, of.PortLive)
	r.ports[2].SetLink(false)
	expectStatus(of.PortModified, of.PortNoForward, of.PortLinkDown)
	testenv.Check(t, r.sw.RemovePort(2))
	expectStatus(of.PortDeleted, of.PortNoForward, of.PortLinkDown)
	_, err := r.sw.AddMemoryPort(7, "new")
	testenv.Check(t, err)
	expectStatus(of.PortAdded, 0, of.PortLive)

	p.do(add(1, nil, of.Output(3)), &of.SetConfig{Flags: of.FragmentsDrop, MissSendLen: 99}, &of.TableMod{Table: of.TableAll, Config: 3})
	r.inject(1, udpFrame(1, 100))
	r.forwarded(3)
	p.do()
	if got := ask[*of.PortStatsReply](p, &of.PortStatsRequest{Port: 3}).Ports; len(got) != 1 || got[0].TxPackets != 1 || got[0].TxBytes != 100 {
		t.Errorf("got %+v", got)
	}
	if got := ask[*of.TableStatsReply](p, &of.TableStatsRequest{}).Tables; len(got) != 33 || got[32].Table != of.TableDFT ||
		got[0] != (of.TableStats{Active: 1, Lookups: 1, Matches: 1}) {
		t.Errorf("got %+v", got)
	}
	if got := ask[*of.GetConfigReply](p, &of.GetConfigRequest{}); got.Flags != of.FragmentsDrop || got.MissSendLen != 99 || !r.sw.DropsFragments() {
		t.Errorf("got %+v", got)
	}
}

func TestAnAddToTable200SeesTheDeleteJustBeforeIt(t *testing.T) {
	p := newRig(t, Config{}).dial(of.V13)
	exclusive := with(pinnedFlow(1, of.Output(2)), func(m *of.FlowMod) { m.Flags = of.FlowCheckOverlap })
	p.do(exclusive)
	p.do(of.NewFlowMod(of.FlowDelete, of.TableDFT, 0, nil), exclusive)
	if flows := p.count(of.TableDFT); flows != 1 {
		t.Errorf("table 200 has %d flows", flows)
	}
	p.refused(exclusive, of.ErrFlowOverlap)
}
