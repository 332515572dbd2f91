package ofagent

import (
	"errors"
	"io"
	"math"
	"net"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"pepswitch/flowtable"
	"pepswitch/internal/testenv"
	of "pepswitch/openflow"
)

type refusal struct {
	message of.Message
	want    of.ErrorCode
}

// refusalSetUp is what refusals expects to be installed.
var refusalSetUp = []of.Message{hostRule(1), &of.GroupMod{Group: of.Group{ID: 1}}, &of.MeterMod{Meter: of.Meter{ID: 1}}}

func refusals(mac [6]byte) []refusal {
	rule := func(change func(*of.FlowMod)) *of.FlowMod { return with(add(1, nil), change) }
	instructed := func(in ...of.Instruction) *of.FlowMod { return rule(func(m *of.FlowMod) { m.Instructions = in }) }
	packetOut := &of.PacketOut{BufferID: of.NoBuffer, InPort: of.PortController, Data: udpFrame(1, 60)}
	chained := []of.Bucket{{Actions: []of.Action{of.ToGroup(1)}}}
	register := of.OXM{Unknown: "\x00\x01\x00\x04\x00\x00\x00\x01"}
	return []refusal{
		{&of.BarrierReply{}, of.ErrBadType},
		{&of.DescReply{}, of.ErrBadType},
		{&of.Experimenter{Experimenter: 0x2320}, of.ErrBadExperimenter},
		{&of.Experimenter{Experimenter: of.ExperimenterONF, Type: 1}, of.ErrBadExperimenterType},
		{&of.ExperimenterRequest{}, of.ErrBadExperimenter},
		{of.NewFlowStatsRequest(32), of.ErrBadTable},
		{of.NewAggregateStatsRequest(199), of.ErrBadTable},
		{&of.FlowStatsRequest{Match: of.Match{of.TCPDst.Is(1)}}, of.ErrMatchPrerequisite},
		{&of.PortStatsRequest{Port: 9}, of.ErrBadPort},

		{with(packetOut, func(m *of.PacketOut) { m.BufferID = 1 }), of.ErrBufferUnknown},
		{with(packetOut, func(m *of.PacketOut) { m.InPort = of.PortFlood }), of.ErrBadPort},
		{with(packetOut, func(m *of.PacketOut) { m.Data = m.Data[:13] }), of.ErrBadPacket},
		{with(packetOut, func(m *of.PacketOut) { m.Actions = []of.Action{of.ToGroup(2)} }), of.ErrActionOutGroup},

		{rule(func(m *of.FlowMod) { m.BufferID = 0 }), of.ErrBufferUnknown},
		{rule(func(m *of.FlowMod) { m.Command = 5 }), of.ErrFlowCommand},
		{rule(func(m *of.FlowMod) { m.Table = 32 }), of.ErrFlowTable},
		{rule(func(m *of.FlowMod) { m.Table = of.TableAll }), of.ErrFlowTable},
		{of.NewFlowMod(of.FlowModify, of.TableAll, 0, nil), of.ErrFlowTable},
		{of.NewFlowMod(of.FlowDelete, 32, 0, nil), of.ErrFlowTable},
		{rule(func(m *of.FlowMod) { m.Flags = 1 << 5 }), of.ErrFlowFlags},
		{rule(func(m *of.FlowMod) { m.Flags = of.FlowCheckOverlap }), of.ErrFlowOverlap},

		{add(1, of.Match{register}), of.ErrMatchField},
		{add(1, of.Match{ipv4, ipv4}), of.ErrMatchDuplicate},
		{add(1, of.Match{of.EthType.Is(0x806), of.IPv4Dst.Is(1)}), of.ErrMatchPrerequisite},
		{add(1, of.Match{of.InPort.Masked(1, 1)}), of.ErrMatchMask},
		{add(1, of.Match{of.VLANVID.Is(100)}), of.ErrMatchValue},
		{add(1, of.Match{ipv4, of.IPDSCP.Is(64)}), of.ErrMatchValue},
		{add(1, of.Match{{Field: of.Metadata, HasMask: true, Value: of.Value{Lo: 3}, Mask: of.Value{Lo: 1}}}), of.ErrMatchWildcards},

		{with(instructed(of.Goto(31)), func(m *of.FlowMod) { m.Table = 31 }), of.ErrInstructionUnsupported},
		{instructed(of.Goto(0)), of.ErrInstructionTable},
		{instructed(of.Goto(of.TableDFT)), of.ErrInstructionTable},
		{instructed(of.Goto(1), of.Goto(2)), of.ErrInstructionUnsupported},
		{instructed(of.Instruction{Type: of.InstructionExperimenter}), of.ErrInstructionExperimenter},
		{instructed(of.Instruction{Type: of.InstructionMeter}), of.ErrMeterInvalid},
		{instructed(of.Instruction{Type: of.InstructionMeter, Arg: 2}), of.ErrMeterUnknown},

		{add(1, nil, of.Action{Type: of.ActionExperimenter}), of.ErrActionExperimenter},
		{add(1, nil, of.Output(0)), of.ErrActionOutPort},
		{add(1, nil, of.Output(of.PortTable)), of.ErrActionOutPort},
		{add(1, nil, of.Output(of.PortTable)), of.ErrActionOutPort},
		{add(1, nil, of.ToGroup(2)), of.ErrActionOutGroup},
		{add(1, nil, of.Action{Type: of.ActionPushMPLS, Arg: 0x800}), of.ErrActionArgument},
		{add(1, nil, of.InsertFlow{Key: 4}.Action()), of.ErrActionQueue},
		{add(1, nil, of.SetField(of.TCPDst.Is(1))), of.ErrActionInconsistent},
		{add(1, nil, of.SetField(of.InPort.Is(1))), of.ErrSetFieldType},
		{add(1, nil, of.SetField(register)), of.ErrSetFieldType},
		{add(1, nil, of.SetField(of.EthDst.Masked(1, 1))), of.ErrSetFieldArgument},
		{add(1, nil, of.PushMPLS(), of.SetField(of.MPLSLabel.Is(1<<20))), of.ErrSetFieldArgument},
		{add(1, nil, slices.Repeat([]of.Action{of.Output(1)}, flowtable.MaxActions+1)...), of.ErrTooManyActions},

		{&of.GroupMod{Command: 3}, of.ErrGroupCommand},
		{&of.GroupMod{Group: of.Group{ID: 1}}, of.ErrGroupExists},
		{&of.GroupMod{Group: of.Group{ID: of.GroupAll}}, of.ErrGroupInvalid},
		{&of.GroupMod{Group: of.Group{Buckets: []of.Bucket{{Weight: 1}}}}, of.ErrGroupInvalid},
		{&of.GroupMod{Group: of.Group{Type: 4}}, of.ErrGroupType},
		{&of.GroupMod{Command: of.CommandModify}, of.ErrGroupUnknown},
		{&of.GroupMod{Command: of.CommandModify, Group: of.Group{ID: 1, Buckets: chained}}, of.ErrGroupLoop},
		{groupModOfSize(maxGroupModLen + 1), of.ErrOutOfBuckets},

		{&of.MeterMod{Command: 3}, of.ErrMeterCommand},
		{&of.MeterMod{}, of.ErrMeterInvalid},
		{&of.MeterMod{Meter: of.Meter{ID: 1}}, of.ErrMeterExists},
		{&of.MeterMod{Command: of.CommandModify, Meter: of.Meter{ID: 2}}, of.ErrMeterUnknown},
		{&of.MeterMod{Meter: of.Meter{ID: 2, Flags: 1 << 4}}, of.ErrMeterFlags},
		{&of.MeterMod{Meter: of.Meter{ID: 2, Bands: []of.Band{{Type: of.BandDrop}}}}, of.ErrMeterRate},
		{&of.MeterMod{Meter: of.Meter{ID: 2, Bands: []of.Band{{Type: of.BandExperimenter, Rate: 1, Data: "1234"}}}}, of.ErrMeterBand},

		{&of.PortMod{Port: 9}, of.ErrPortNumber},
		{&of.PortMod{Port: of.PortAny, MAC: mac}, of.ErrPortNumber},
		{&of.PortMod{Port: 1, MAC: [6]byte{0xfe}}, of.ErrPortAddress},
		{&of.PortMod{Port: 1, MAC: mac, Config: of.PortNoFlood, Mask: math.MaxUint32}, of.ErrPortConfig},
		{&of.PortMod{Port: 1, MAC: mac, Advertise: 1}, of.ErrPortAdvertise},
		{&of.TableMod{Table: 32}, of.ErrTableModTable},
		{&of.TableMod{Config: 4}, of.ErrTableModConfig},
		{&of.TableFeaturesRequest{Tables: []of.TableFeatures{{}}}, of.ErrTableFeaturesDenied},
		{&of.QueueConfigRequest{Port: 9}, of.ErrQueuePort},
		{&of.QueueStatsRequest{Port: 9, Queue: of.QueueAll}, of.ErrQueuePort},
		{&of.QueueStatsRequest{Port: 1, Queue: 1}, of.ErrQueueUnknown},
		{&of.SetConfig{Flags: of.FragmentsReassemble}, of.ErrConfigFlags},
		{&of.SetConfig{MissSendLen: 0xffe6}, of.ErrConfigLength},
		{&of.RoleRequest{Role: 4}, of.ErrRoleUnknown},
	}
}

// groupModOfSize adds group 7 in a message of size bytes, rounded down to a multiple of eight.
func groupModOfSize(size int) *of.GroupMod {
	group := of.Group{ID: 7, Buckets: make([]of.Bucket, 8)}
	for i := range (size - 16 - 16*len(group.Buckets)) / 8 {
		b := &group.Buckets[i%len(group.Buckets)]
		b.Actions = append(b.Actions, of.Action{Type: of.ActionDecIPTTL})
	}
	return &of.GroupMod{Group: group}
}

func TestBadRequestsGetTheSpecifiedErrorAndChangeNothing(t *testing.T) {
	r := newRig(t, Config{})
	p := r.dial(of.V13)
	p.do(refusalSetUp...)
	before := r.sw.Rules()
	for _, test := range refusals(r.sw.Ports()[0].MAC) {
		p.refused(test.message, test.want)
	}
	if r.sw.Rules() != before {
		t.Error("the tables changed")
	}
}

func TestLargestGroupReadsBack(t *testing.T) {
	p := newRig(t, Config{}).dial(of.V13)
	p.do(groupModOfSize(maxGroupModLen))
	if got := ask[*of.GroupDescReply](p, &of.GroupDescRequest{}).Groups; len(got) != 1 {
		t.Errorf("%d groups", len(got))
	}
}

func TestEveryCauseHasAnError(t *testing.T) {
	for cause := flowtable.BadField; cause <= flowtable.OutOfBands; cause++ {
		if _, ok := codeByCause[cause]; !ok {
			t.Errorf("cause %d has none", cause)
		}
	}
}

func TestOnlyLostFramingEndsAConnection(t *testing.T) {
	r := newRig(t, Config{})
	p := r.dial(of.V13)
	for frame, want := range map[string]of.ErrorCode{
		"\x01\x12\x00\x08\x00\x00\x01\x00":     of.ErrBadVersion,
		"\x04\x63\x00\x08\x00\x00\x01\x00":     of.ErrBadType,
		"\x04\x0e\x00\x09\x00\x00\x01\x00\x00": of.ErrBadLength,
	} {
		p.sendBytes([]byte(frame))
		if got := p.next(); got.xid != 256 || as[*of.Error](t, got).Code != want || string(as[*of.Error](t, got).Data) != frame {
			t.Errorf("%x: got %+v, want %v", frame, got, want)
		}
	}
	p.sendBytes([]byte("\x04\x01\x00\x08\x00\x00\x00\x01")) // a malformed error must not start an exchange of errors
	p.do(&of.Error{}, &of.Hello{}, &of.EchoReply{})

	rule, _ := of.Append(nil, of.V13, 1, hostRule(1))
	p.sendBytes(append(rule, "\x04\x02\x00\x07\x00\x00\x01\x00"...))
	if got := p.next(); got.xid != 256 || as[*of.Error](t, got).Code != of.ErrBadLength || !errors.Is(p.untilClosed(), io.EOF) {
		t.Errorf("got %+v", got)
	}
	if n := r.dial(of.V13).count(0); n != 1 {
		t.Error("the rule before the fault was lost")
	}
}

func TestAPeerThatStopsSendingStillGetsItsReplies(t *testing.T) {
	p := newRig(t, Config{}).dial(of.V13)
	p.send(hostRule(1), of.NewAggregateStatsRequest(0))
	testenv.Check(t, p.stream.(patientConn).Conn.(*net.UnixConn).CloseWrite())
	if got := as[*of.AggregateStatsReply](t, p.next()); got.Flows != 1 {
		t.Errorf("got %+v", got)
	}
}

func TestPublishedMessagesOfOtherVendorsAreRefused(t *testing.T) {
	r := newRig(t, Config{})
	peers := map[of.Version]*peer{of.V10: r.dial(of.V10), of.V13: r.dial(of.V13)}
	for pattern, want := range map[string][]of.ErrorCode{
		"of10/ovs-ofctl-*":                    {of.ErrActionExperimenter},
		"of13/ovs-ofctl-*":                    {of.ErrActionExperimenter, of.ErrMatchField},
		"of13/libofproto-OFP13-flow_mod*":     {of.ErrActionExperimenter, of.ErrMatchField},
		"of13/4-60-ofp_flow_mod*":             {of.ErrMatchField},
		"of13/4-16-ofp_experimenter*":         {of.ErrBadExperimenter},
		"of13/4-61-ofp_experimenter_request*": {of.ErrBadExperimenter},
		"of13/4-63-onf_flow_monitor*":         {of.ErrBadExperimenterType},
	} {
		files, _ := filepath.Glob(filepath.Join(testenv.Shared(t, "data", "openflow-wire"), pattern))
		if len(files) == 0 {
			t.Errorf("no file is %s", pattern)
		}
		for _, file := range files {
			data, err := os.ReadFile(file)
			testenv.Check(t, err)
			p := peers[of.Frame(data).Version()]
			p.sendBytes(data)
			got := p.exchange()
			if len(got) != 1 || got[0].xid != of.Frame(data).XID() || !slices.Contains(want, as[*of.Error](t, got[0]).Code) {
				t.Errorf("%s: got %+v, want one of %v", strings.TrimSuffix(filepath.Base(file), ".packet"), got, want)
			}
		}
	}
	if n := peers[of.V13].count(of.TableAll); n != 0 {
		t.Errorf("%d rules were installed", n)
	}
}
