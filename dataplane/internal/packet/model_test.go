package packet_test

import (
	"encoding/binary"
	"net"
	"slices"

	"github.com/google/gopacket"
	"github.com/google/gopacket/layers"
	"pgregory.net/rapid"

	"pepswitch/dataplane/internal/packet"
	ft "pepswitch/flowtable"
)

// fataler is what testing.TB and rapid.T share.
type fataler interface {
	Helper()
	Fatalf(format string, args ...any)
}

const headroom = 128

// load copies a frame into a buffer that is not zero around it.
func load(frame []byte) *packet.Packet {
	buf := slices.Repeat([]byte{0xee}, headroom+len(frame)+64)
	return &packet.Packet{Buf: buf, Start: headroom, End: headroom + copy(buf[headroom:], frame)}
}

func parse(t fataler, frame []byte) *packet.Packet {
	t.Helper()
	p := load(frame)
	if reason := p.Parse(); reason != 0 {
		t.Fatalf("%x is dropped as %v", frame, reason)
	}
	return p
}

func header(p *packet.Packet) ft.Header {
	var h ft.Header
	p.Header(&h)
	return h
}

func set(f ft.Field, v uint64) ft.Action {
	return ft.Action{Type: ft.SetField, Field: f, Value: ft.Value{Lo: v}}
}

func apply(t fataler, p *packet.Packet, actions ...ft.Action) {
	t.Helper()
	for _, a := range actions {
		if reason := p.Apply(&a); reason != 0 {
			t.Fatalf("%v drops the packet as %v", a, reason)
		}
	}
}

// model is a frame as a list of values. gopacket turns it into bytes and
// computes the checksums from nothing, so it shares no code with the package.
type model struct {
	fields  [ft.NumFields]ft.Value
	tags    []tag
	labels  []layers.MPLS
	ethType uint16 // below the labels
	ttl     uint8
	options bool // IPv4 options, or IPv6 destination options
	payload []byte
}

type tag struct {
	ethType, id uint16
	priority    uint8
}

func (m *model) get(f ft.Field) uint64 { return m.fields[f].Lo }

func (m *model) bytesOf(f ft.Field) []byte {
	b := binary.BigEndian.AppendUint64(binary.BigEndian.AppendUint64(nil, m.fields[f].Hi), m.fields[f].Lo)
	return b[16-f.Bits()/8:]
}

func drawValue(t *rapid.T, f ft.Field) ft.Value {
	full := f.FullMask()
	// Spreading the small numbers that rapid prefers makes sums carry.
	spread := rapid.SampledFrom([]uint64{1, 0x9e3779b97f4a7c15, 1<<64 - 1}).Draw(t, "spread")
	return ft.Value{Hi: rapid.Uint64().Draw(t, "hi") * spread & full.Hi, Lo: rapid.Uint64().Draw(t, f.String()) * spread & full.Lo}
}

func drawModel(t *rapid.T) *model {
	m := &model{
		ethType: rapid.SampledFrom([]uint16{0x0800, 0x86dd, 0x0806, 0x88b5}).Draw(t, "type"),
		ttl:     rapid.Uint8().Draw(t, "ttl"),
		options: rapid.Bool().Draw(t, "options"),
		// Long enough that gopacket never pads the frame.
		payload: rapid.SliceOfN(rapid.Byte(), 46, 200).Draw(t, "payload"),
	}
	for f := range ft.NumFields {
		m.fields[f] = drawValue(t, f)
	}
	icmp := uint64(1)
	if m.ethType == 0x86dd {
		icmp = 58
	}
	m.fields[ft.IPProto].Lo = rapid.SampledFrom([]uint64{6, 17, 132, icmp, 253}).Draw(t, "proto")
	m.fields[ft.ICMPv6Type].Lo = rapid.SampledFrom([]uint64{128, 135, 136}).Draw(t, "icmpv6")
	for range rapid.IntRange(0, 2).Draw(t, "tags") {
		m.tags = append(m.tags, tag{0x8100, uint16(drawValue(t, ft.VLANVID).Lo & 0xfff), uint8(drawValue(t, ft.VLANPCP).Lo)})
	}
	for range rapid.SampledFrom([]int{0, 0, 0, 1, 2}).Draw(t, "labels") {
		m.labels = append(m.labels, layers.MPLS{Label: uint32(drawValue(t, ft.MPLSLabel).Lo), TTL: rapid.Uint8().Draw(t, "ttl")})
	}
	return m
}

func (m *model) outerType() uint16 {
	if len(m.labels) > 0 {
		return 0x8847
	}
	return m.ethType
}

func serialize(t fataler, stack ...gopacket.SerializableLayer) []byte {
	t.Helper()
	buf := gopacket.NewSerializeBuffer()
	if err := gopacket.SerializeLayers(buf, gopacket.SerializeOptions{FixLengths: true, ComputeChecksums: true}, stack...); err != nil {
		t.Fatalf("gopacket: %v", err)
	}
	return buf.Bytes()
}

func (m *model) frame(t fataler) []byte {
	ethernet := &layers.Ethernet{DstMAC: m.bytesOf(ft.EthDst), SrcMAC: m.bytesOf(ft.EthSrc)}
	stack, next := []gopacket.SerializableLayer{ethernet}, &ethernet.EthernetType
	for _, tag := range m.tags {
		layer := &layers.Dot1Q{VLANIdentifier: tag.id, Priority: tag.priority}
		*next, next, stack = layers.EthernetType(tag.ethType), &layer.Type, append(stack, layer)
	}
	*next = layers.EthernetType(m.outerType())
	for i, label := range m.labels {
		label.StackBottom = i == len(m.labels)-1
		stack = append(stack, &label)
	}
	return serialize(t, append(append(stack, m.network(t)...), gopacket.Payload(m.payload))...)
}

func (m *model) network(t fataler) []gopacket.SerializableLayer {
	class, proto := uint8(m.get(ft.IPDSCP)<<2|m.get(ft.IPECN)), layers.IPProtocol(m.get(ft.IPProto))
	switch m.ethType {
	case 0x0800:
		ip := &layers.IPv4{Version: 4, TOS: class, TTL: m.ttl, Protocol: proto, Flags: layers.IPv4DontFragment,
			SrcIP: m.bytesOf(ft.IPv4Src), DstIP: m.bytesOf(ft.IPv4Dst)}
		if m.options {
			ip.Options = []layers.IPv4Option{{OptionType: 148, OptionLength: 4, OptionData: []byte{0, 0}}}
		}
		return append([]gopacket.SerializableLayer{ip}, m.transport(t, ip)...)
	case 0x86dd:
		ip := &layers.IPv6{Version: 6, TrafficClass: class, HopLimit: m.ttl, NextHeader: proto,
			FlowLabel: uint32(m.get(ft.IPv6FlowLabel)), SrcIP: m.bytesOf(ft.IPv6Src), DstIP: m.bytesOf(ft.IPv6Dst)}
		stack := []gopacket.SerializableLayer{ip}
		if m.options {
			ip.NextHeader, stack = layers.IPProtocolIPv6Destination, append(stack, gopacket.Payload{byte(proto), 0, 1, 4, 0, 0, 0, 0})
		}
		return append(stack, m.transport(t, ip)...)
	case 0x0806:
		return []gopacket.SerializableLayer{&layers.ARP{
			AddrType: layers.LinkTypeEthernet, Protocol: layers.EthernetTypeIPv4, Operation: uint16(m.get(ft.ARPOp)),
			SourceHwAddress: m.bytesOf(ft.ARPSHA), SourceProtAddress: m.bytesOf(ft.ARPSPA),
			DstHwAddress: m.bytesOf(ft.ARPTHA), DstProtAddress: m.bytesOf(ft.ARPTPA),
		}}
	}
	return []gopacket.SerializableLayer{gopacket.Payload{0}} // which cannot be taken for IP
}

func (m *model) transport(t fataler, ip gopacket.NetworkLayer) []gopacket.SerializableLayer {
	var stack []gopacket.SerializableLayer
	switch m.get(ft.IPProto) {
	case 6:
		stack = append(stack, &layers.TCP{SrcPort: layers.TCPPort(m.get(ft.TCPSrc)), DstPort: layers.TCPPort(m.get(ft.TCPDst))})
	case 17:
		stack = append(stack, &layers.UDP{SrcPort: layers.UDPPort(m.get(ft.UDPSrc)), DstPort: layers.UDPPort(m.get(ft.UDPDst))})
	case 132:
		return append(stack, &layers.SCTP{SrcPort: layers.SCTPPort(m.get(ft.SCTPSrc)), DstPort: layers.SCTPPort(m.get(ft.SCTPDst))})
	case 1:
		return append(stack, neverZero{&layers.ICMPv4{TypeCode: layers.CreateICMPv4TypeCode(uint8(m.get(ft.ICMPv4Type)), uint8(m.get(ft.ICMPv4Code)))}, 2})
	case 58:
		stack = append(stack, &layers.ICMPv6{TypeCode: layers.CreateICMPv6TypeCode(uint8(m.get(ft.ICMPv6Type)), uint8(m.get(ft.ICMPv6Code)))})
		target := net.IP(m.bytesOf(ft.IPv6NDTarget))
		switch m.get(ft.ICMPv6Type) {
		case 135:
			stack = append(stack, &layers.ICMPv6NeighborSolicitation{TargetAddress: target,
				Options: layers.ICMPv6Options{{Type: layers.ICMPv6OptSourceAddress, Data: m.bytesOf(ft.IPv6NDSLL)}}})
		case 136:
			stack = append(stack, &layers.ICMPv6NeighborAdvertisement{TargetAddress: target,
				Options: layers.ICMPv6Options{{Type: layers.ICMPv6OptTargetAddress, Data: m.bytesOf(ft.IPv6NDTLL)}}})
		}
	default:
		return nil
	}
	type checksummed interface {
		SetNetworkLayerForChecksum(gopacket.NetworkLayer) error
	}
	if err := stack[0].(checksummed).SetNetworkLayerForChecksum(ip); err != nil {
		t.Fatalf("gopacket: %v", err)
	}
	if udp, ok := stack[0].(*layers.UDP); ok {
		stack[0] = neverZero{udp, 6}
	}
	return stack
}

// neverZero sends a checksum of zero as 0xffff, which gopacket omits.
type neverZero struct {
	gopacket.SerializableLayer
	at int
}

func (n neverZero) SerializeTo(b gopacket.SerializeBuffer, options gopacket.SerializeOptions) error {
	err := n.SerializableLayer.SerializeTo(b, options)
	if checksum := b.Bytes()[n.at:]; checksum[0]|checksum[1] == 0 {
		checksum[0], checksum[1] = 0xff, 0xff
	}
	return err
}

// present returns the fields above the link header that rules can see.
func (m *model) present() []ft.Field {
	switch m.outerType() {
	case 0x0806:
		return []ft.Field{ft.ARPOp, ft.ARPSPA, ft.ARPTPA, ft.ARPSHA, ft.ARPTHA}
	case 0x0800:
		return append(m.transportFields(), ft.IPDSCP, ft.IPECN, ft.IPProto, ft.IPv4Src, ft.IPv4Dst)
	case 0x86dd:
		return append(m.transportFields(), ft.IPDSCP, ft.IPECN, ft.IPProto, ft.IPv6Src, ft.IPv6Dst, ft.IPv6FlowLabel)
	}
	return nil
}

func (m *model) transportFields() []ft.Field {
	fields := map[uint64][]ft.Field{
		6: {ft.TCPSrc, ft.TCPDst}, 17: {ft.UDPSrc, ft.UDPDst}, 132: {ft.SCTPSrc, ft.SCTPDst},
		1: {ft.ICMPv4Type, ft.ICMPv4Code}, 58: {ft.ICMPv6Type, ft.ICMPv6Code},
	}[m.get(ft.IPProto)]
	if m.get(ft.IPProto) == 58 {
		neighbour := map[uint64][]ft.Field{135: {ft.IPv6NDTarget, ft.IPv6NDSLL}, 136: {ft.IPv6NDTarget, ft.IPv6NDTLL}}
		fields = append(fields, neighbour[m.get(ft.ICMPv6Type)]...)
	}
	return fields
}

func (m *model) header() ft.Header {
	h := ft.Header{EthDst: m.get(ft.EthDst), EthSrc: m.get(ft.EthSrc), EthType: m.outerType()}
	if len(m.tags) > 0 {
		h.VLANVID, h.VLANPCP = m.tags[0].id|ft.VLANPresent, m.tags[0].priority
	}
	if len(m.labels) > 0 {
		h.Label, h.MPLSTC = m.labels[0].Label, m.labels[0].TrafficClass
	}
	if len(m.labels) == 1 {
		h.MPLSBoS = 1
	}
	if h.EthType == 0x86dd && m.options {
		h.ExtHdr = 8
	}
	for _, f := range m.present() {
		h.Set(f, m.fields[f])
	}
	if h.EthType == 0x0800 || h.EthType == 0x86dd {
		h.IPTTL = m.ttl
	}
	if len(m.tags) > 1 {
		h.SecondTag = secondTags[m.tags[1].ethType]
	}
	return h
}

// sample returns a fixed model, from host 1 to host 2.
func sample(ethType uint16, proto uint64, payloadLen int) *model {
	m := &model{ethType: ethType, ttl: 64, payload: make([]byte, payloadLen)}
	for i := range m.payload {
		m.payload[i] = byte(i*7 + 1)
	}
	for f, v := range map[ft.Field]uint64{
		ft.EthSrc: 0x020000000001, ft.EthDst: 0x020000000002, ft.IPv4Src: 0xc6120001, ft.IPv4Dst: 0xc6130002,
		ft.IPProto: proto, ft.TCPSrc: 1000, ft.TCPDst: 80, ft.UDPSrc: 1000, ft.UDPDst: 9, ft.SCTPSrc: 1000, ft.SCTPDst: 9,
		ft.ICMPv4Type: 8, ft.ICMPv6Type: 128, ft.ARPOp: 1,
	} {
		m.fields[f].Lo = v
	}
	m.fields[ft.IPv6Src], m.fields[ft.IPv6Dst] = ft.Value{Hi: 0x20010db8 << 32, Lo: 1}, ft.Value{Hi: 0x20010db8 << 32, Lo: 2}
	return m
}
