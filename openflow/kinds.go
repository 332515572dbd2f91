package openflow

import "reflect"

// Message types that framing treats specially, by their 1.3 numbers.
const (
	typeHello            = 0
	typeError            = 1
	typeExperimenter     = 4
	typeMultipartRequest = 18
	typeMultipartReply   = 19
	typeStatsRequest10   = 16
	typeStatsReply10     = 17
	notIn10              = 0xff
)

// A kind is one Go message type and the numbers that announce it.
type kind struct {
	type13, type10 uint8
	subtype        uint16 // the multipart type, or the type of an ONF extension
	zero           Message
}

var kinds = []kind{
	{0, 0, 0, (*Hello)(nil)},
	{1, 1, 0, (*Error)(nil)},
	{2, 2, 0, (*EchoRequest)(nil)},
	{3, 3, 0, (*EchoReply)(nil)},
	{4, 4, 0, (*Experimenter)(nil)},
	{5, 5, 0, (*FeaturesRequest)(nil)},
	{6, 6, 0, (*FeaturesReply)(nil)},
	{7, 7, 0, (*GetConfigRequest)(nil)},
	{8, 8, 0, (*GetConfigReply)(nil)},
	{9, 9, 0, (*SetConfig)(nil)},
	{10, 10, 0, (*PacketIn)(nil)},
	{11, 11, 0, (*FlowRemoved)(nil)},
	{12, 12, 0, (*PortStatus)(nil)},
	{13, 13, 0, (*PacketOut)(nil)},
	{14, 14, 0, (*FlowMod)(nil)},
	{15, notIn10, 0, (*GroupMod)(nil)},
	{16, 15, 0, (*PortMod)(nil)},
	{17, notIn10, 0, (*TableMod)(nil)},
	{20, 18, 0, (*BarrierRequest)(nil)},
	{21, 19, 0, (*BarrierReply)(nil)},
	{22, 20, 0, (*QueueConfigRequest)(nil)},
	{23, 21, 0, (*QueueConfigReply)(nil)},
	{24, notIn10, 0, (*RoleRequest)(nil)},
	{25, notIn10, 0, (*RoleReply)(nil)},
	{26, notIn10, 0, (*GetAsyncRequest)(nil)},
	{27, notIn10, 0, (*GetAsyncReply)(nil)},
	{28, notIn10, 0, (*SetAsync)(nil)},
	{29, notIn10, 0, (*MeterMod)(nil)},

	{typeExperimenter, notIn10, onfBundleControl, (*BundleControl)(nil)},
	{typeExperimenter, notIn10, onfBundleAdd, (*BundleAdd)(nil)},

	{typeMultipartRequest, typeStatsRequest10, 0, (*DescRequest)(nil)},
	{typeMultipartReply, typeStatsReply10, 0, (*DescReply)(nil)},
	{typeMultipartRequest, typeStatsRequest10, 1, (*FlowStatsRequest)(nil)},
	{typeMultipartReply, typeStatsReply10, 1, (*FlowStatsReply)(nil)},
	{typeMultipartRequest, typeStatsRequest10, 2, (*AggregateStatsRequest)(nil)},
	{typeMultipartReply, typeStatsReply10, 2, (*AggregateStatsReply)(nil)},
	{typeMultipartRequest, typeStatsRequest10, 3, (*TableStatsRequest)(nil)},
	{typeMultipartReply, typeStatsReply10, 3, (*TableStatsReply)(nil)},
	{typeMultipartRequest, typeStatsRequest10, 4, (*PortStatsRequest)(nil)},
	{typeMultipartReply, typeStatsReply10, 4, (*PortStatsReply)(nil)},
	{typeMultipartRequest, typeStatsRequest10, 5, (*QueueStatsRequest)(nil)},
	{typeMultipartReply, typeStatsReply10, 5, (*QueueStatsReply)(nil)},
	{typeMultipartRequest, notIn10, 6, (*GroupStatsRequest)(nil)},
	{typeMultipartReply, notIn10, 6, (*GroupStatsReply)(nil)},
	{typeMultipartRequest, notIn10, 7, (*GroupDescRequest)(nil)},
	{typeMultipartReply, notIn10, 7, (*GroupDescReply)(nil)},
	{typeMultipartRequest, notIn10, 8, (*GroupFeaturesRequest)(nil)},
	{typeMultipartReply, notIn10, 8, (*GroupFeaturesReply)(nil)},
	{typeMultipartRequest, notIn10, 9, (*MeterStatsRequest)(nil)},
	{typeMultipartReply, notIn10, 9, (*MeterStatsReply)(nil)},
	{typeMultipartRequest, notIn10, 10, (*MeterConfigRequest)(nil)},
	{typeMultipartReply, notIn10, 10, (*MeterConfigReply)(nil)},
	{typeMultipartRequest, notIn10, 11, (*MeterFeaturesRequest)(nil)},
	{typeMultipartReply, notIn10, 11, (*MeterFeaturesReply)(nil)},
	{typeMultipartRequest, notIn10, 12, (*TableFeaturesRequest)(nil)},
	{typeMultipartReply, notIn10, 12, (*TableFeaturesReply)(nil)},
	{typeMultipartRequest, notIn10, 13, (*PortDescRequest)(nil)},
	{typeMultipartReply, notIn10, 13, (*PortDescReply)(nil)},
	{typeMultipartRequest, typeStatsRequest10, 0xffff, (*ExperimenterRequest)(nil)},
	{typeMultipartReply, typeStatsReply10, 0xffff, (*ExperimenterReply)(nil)},
}

// A wireType is what a frame says about the message in it.
type wireType struct {
	version Version
	typ     uint8
	subtype uint16
}

var kindByGoType, goTypeByWire = indexKinds()

func indexKinds() (map[reflect.Type]kind, map[wireType]reflect.Type) {
	byGoType, byWire := map[reflect.Type]kind{}, map[wireType]reflect.Type{}
	for _, k := range kinds {
		goType := reflect.TypeOf(k.zero)
		byGoType[goType] = k
		byWire[wireType{V13, k.type13, k.subtype}] = goType.Elem()
		if k.type10 != notIn10 {
			byWire[wireType{V10, k.type10, k.subtype}] = goType.Elem()
		}
	}
	return byGoType, byWire
}

// isMultipart reports whether a message of this type carries a multipart type.
func isMultipart(version Version, typ uint8) bool {
	if version == V10 {
		return typ == typeStatsRequest10 || typ == typeStatsReply10
	}
	return typ == typeMultipartRequest || typ == typeMultipartReply
}
