package openflow

import (
	"net/netip"
	"time"
)

var (
	sampleMatch = Match{
		InPort.Is(3), EthType.Is(0x800), VLANVID.Is(VLANPresent | 7), IPDSCP.Is(10), IPProto.Is(6),
		IPv4Dst.In(netip.MustParsePrefix("198.19.0.0/16")), TCPDst.Is(80),
	}
	sampleActions = []Action{SetField(EthDst.Is(0x020000000001)), {Type: ActionPopVLAN}, SetQueue(5), Output(2), Output(PortController)}
	samplePort    = Port{Number: 2, MAC: [6]byte{2, 0, 0, 0, 0, 2}, Name: "eth2", Config: PortNoForward, State: PortLinkDown, Current: 1<<6 | 1<<11}
	sampleAge     = 3*time.Second + 5
)

// samplesOfBoth have only what 1.0 can express, so they come back the same in either version.
var samplesOfBoth = []Message{
	&Hello{Versions: 1<<V10 | 1<<V13},
	&Error{Code: ErrFlowOverlap, Data: []byte("why")},
	&EchoRequest{Data: []byte{1}}, &EchoReply{Data: []byte{2}},
	&Experimenter{Experimenter: 0x2320, Data: []byte{3}},
	&FeaturesRequest{}, &FeaturesReply{DatapathID: 1 << 60, Tables: 32, Capabilities: 7},
	&GetConfigRequest{}, &GetConfigReply{Flags: FragmentsDrop, MissSendLen: 128}, &SetConfig{MissSendLen: WholePacket},
	&PacketIn{BufferID: NoBuffer, TotalLen: 2, Reason: ReasonAction, Match: Match{InPort.Is(4)}, Data: []byte{4, 5}},
	&FlowRemoved{Cookie: 9, Priority: 8, Reason: RemovedHard, Duration: sampleAge, IdleTimeout: 6, Packets: 5, Bytes: 4, Match: sampleMatch},
	&PortStatus{Reason: PortModified, Port: samplePort},
	&PacketOut{BufferID: NoBuffer, InPort: PortController, Actions: sampleActions, Data: []byte{6}},
	NewFlowMod(FlowModifyStrict, 0, 100, sampleMatch, sampleActions...),
	&PortMod{Port: 2, MAC: samplePort.MAC, Config: PortDown, Mask: PortDown | PortNoReceive, Advertise: 1 << 13},
	&BarrierRequest{}, &BarrierReply{},
	&QueueConfigRequest{Port: 1},
	&QueueConfigReply{Port: 1, Queues: []Queue{{ID: 2, Properties: []QueueProperty{{Type: 1, Data: make([]byte, 8)}}}}},
	&DescRequest{}, &DescReply{"a", "b", "c", "d", "e"},
	&FlowStatsRequest{Table: TableDFT, OutPort: 2, OutGroup: GroupAny, Match: sampleMatch},
	&FlowStatsReply{Part{More: true}, []FlowStats{
		{Table: 1, Duration: sampleAge, Priority: 2, IdleTimeout: 3, HardTimeout: 4, Cookie: 5, Packets: 6, Bytes: 7},
		{Match: sampleMatch, Instructions: Apply(sampleActions...)},
	}},
	NewAggregateStatsRequest(TableAll), &AggregateStatsReply{Packets: 1, Bytes: 2, Flows: 3},
	&TableStatsRequest{}, &TableStatsReply{Tables: []TableStats{{Table: 1, Active: 2, Lookups: 3, Matches: 4}}},
	&PortStatsRequest{Port: PortAny}, &PortStatsReply{Ports: []PortStats{{Port: 1, RxPackets: 2, TxCollisions: 3}}},
	&QueueStatsRequest{Port: 1, Queue: QueueAll}, &QueueStatsReply{Queues: []QueueStats{{Port: 1, Queue: 2, TxErrors: 3}}},
	&ExperimenterRequest{Body: Experimenter{Experimenter: 1}}, &ExperimenterReply{Body: Experimenter{Experimenter: 2, Data: []byte{7}}},
}

var (
	sampleGroup = Group{Type: GroupTypeSelect, ID: 4, Buckets: []Bucket{{Weight: 2, WatchPort: 1, WatchGroup: GroupAny, Actions: sampleActions}}}
	sampleMeter = Meter{Flags: MeterKbps, ID: 5, Bands: []Band{{Type: BandDrop, Rate: 1, Burst: 2}, {Type: BandRemark, Rate: 3, PrecLevel: 1}}}
	sampleAsync = SetAsync{Master: AsyncMask{1, 2, 3}, Slave: AsyncMask{4, 5, 6}}
)

// samplesOf13 have no encoding in 1.0.
var samplesOf13 = []Message{
	NewFlowMod(FlowAdd, 0, 1, Match{EthType.Is(0x86dd), IPv6Dst.In(netip.MustParsePrefix("2001:db8::/32"))}),
	NewFlowMod(FlowAdd, 0, 1, Match{EthDst.Masked(1<<40, 1<<40)}),
	NewFlowMod(FlowAdd, 0, 1, Match{EthType.Is(0x800), IPv4Src.Masked(1, 1)}),
	NewFlowMod(FlowAdd, 0, 1, Match{VLANVID.Masked(VLANPresent, VLANPresent)}),
	NewFlowMod(FlowAdd, 0, 1, Match{{Unknown: "\x00\x01\x00\x04abcd"}}),
	NewFlowMod(FlowAdd, 0, 1, nil, InsertFlow{}.Action(), PushMPLS(), SetField(MPLSLabel.Is(100)), PopMPLS(0x800), ToGroup(1)),
	NewFlowMod(FlowAdd, 0, 1, nil, Output(0x10000)),
	NewFlowMod(FlowDelete, 3, 1, nil),
	&FlowMod{Command: FlowDelete, OutGroup: GroupAny, CookieMask: 1},
	&FlowMod{OutGroup: GroupAny, Instructions: []Instruction{
		{Type: InstructionMeter, Arg: 1}, {Type: InstructionClearActions},
		{Type: InstructionWriteActions, Actions: []Action{{Type: ActionSetIPTTL, Arg: 9}, {Type: ActionExperimenter, Arg: 1, Data: "12345678"}}},
		{Type: InstructionWriteMetadata, Metadata: 1, MetadataMask: 3}, Goto(2), {Type: InstructionExperimenter, Arg: 2},
	}},
	&GroupMod{Command: CommandModify, Group: sampleGroup}, &MeterMod{Command: CommandModify, Meter: sampleMeter},
	&TableMod{Table: 1, Config: 3},
	&RoleRequest{Role: RoleMaster, Generation: 1}, &RoleReply{Role: RoleSlave, Generation: 2},
	&GetAsyncRequest{}, &sampleAsync, (*GetAsyncReply)(&sampleAsync),
	&BundleControl{ID: 1, Type: BundleCommit, Flags: BundleAtomic},
	&BundleAdd{ID: 1, Flags: BundleOrdered, Message: &MeterMod{Meter: sampleMeter}},
	&BundleAdd{Message: &PacketOut{Data: []byte{1}}, Properties: []byte{0, 1, 0, 4}},
	&GroupStatsRequest{Group: GroupAll}, &GroupStatsReply{Groups: []GroupStats{{Group: 1, References: 2, Buckets: []Counter{{3, 4}}}}},
	&GroupDescRequest{}, &GroupDescReply{Groups: []Group{sampleGroup, {}}},
	&GroupFeaturesRequest{}, &GroupFeaturesReply{Types: 1, MaxGroups: [4]uint32{3: 2}, Actions: [4]uint32{0: 3}},
	&MeterStatsRequest{Meter: MeterAll}, &MeterStatsReply{Meters: []MeterStats{{Meter: 1, Flows: 2, Bands: []Counter{{3, 4}}}}},
	&MeterConfigRequest{Meter: 1}, &MeterConfigReply{Meters: []Meter{sampleMeter}},
	&MeterFeaturesRequest{}, &MeterFeaturesReply{MaxMeters: 1, MaxBands: 2},
	&TableFeaturesRequest{},
	&TableFeaturesReply{Tables: []TableFeatures{{Table: 1, Name: "one", Properties: []TableProperty{
		{Type: PropertyNextTables, IDs: []uint32{2, 3, 4}}, {Type: PropertyMatch, IDs: []uint32{EthDst.ID(true)}}, {Type: 0xfffe, Data: []byte{1}},
	}}}},
	&PortDescRequest{}, &PortDescReply{Ports: []Port{samplePort}},
}
