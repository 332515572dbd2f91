package flowtable

import (
	"fmt"
	"math/bits"
	"unsafe"
)

// The Ethernet types and IP protocols that prerequisites name.
const (
	typeIPv4          = 0x0800
	typeARP           = 0x0806
	typeVLAN          = 0x8100
	typeIPv6          = 0x86dd
	typeMPLS          = 0x8847
	typeMPLSMulticast = 0x8848
	typeServiceVLAN   = 0x88a8
	typePBB           = 0x88e7

	numberICMP   = 1
	numberTCP    = 6
	numberUDP    = 17
	numberICMPv6 = 58
	numberSCTP   = 132

	neighborSolicitation  = 135
	neighborAdvertisement = 136
)

// fieldLayout is a field's name and width, and its place in a Header.
type fieldLayout struct {
	name         string
	bits         int
	offset, size uintptr
}

var fieldLayouts = func() [NumFields]fieldLayout {
	var h Header
	return [NumFields]fieldLayout{
		InPort:        {"in_port", 32, unsafe.Offsetof(h.InPort), 4},
		InPhyPort:     {"in_phy_port", 32, unsafe.Offsetof(h.InPort), 4},
		Metadata:      {"metadata", 64, unsafe.Offsetof(h.Metadata), 8},
		EthDst:        {"eth_dst", 48, unsafe.Offsetof(h.EthDst), 8},
		EthSrc:        {"eth_src", 48, unsafe.Offsetof(h.EthSrc), 8},
		EthType:       {"eth_type", 16, unsafe.Offsetof(h.EthType), 2},
		VLANVID:       {"vlan_vid", 13, unsafe.Offsetof(h.VLANVID), 2},
		VLANPCP:       {"vlan_pcp", 3, unsafe.Offsetof(h.VLANPCP), 1},
		IPDSCP:        {"ip_dscp", 6, unsafe.Offsetof(h.IPDSCP), 1},
		IPECN:         {"nw_ecn", 2, unsafe.Offsetof(h.IPECN), 1},
		IPProto:       {"nw_proto", 8, unsafe.Offsetof(h.IPProto), 1},
		IPv4Src:       {"ip_src", 32, unsafe.Offsetof(h.IPv4Src), 4},
		IPv4Dst:       {"ip_dst", 32, unsafe.Offsetof(h.IPv4Dst), 4},
		TCPSrc:        {"tcp_src", 16, unsafe.Offsetof(h.SrcPort), 2},
		TCPDst:        {"tcp_dst", 16, unsafe.Offsetof(h.DstPort), 2},
		UDPSrc:        {"udp_src", 16, unsafe.Offsetof(h.SrcPort), 2},
		UDPDst:        {"udp_dst", 16, unsafe.Offsetof(h.DstPort), 2},
		SCTPSrc:       {"sctp_src", 16, unsafe.Offsetof(h.SrcPort), 2},
		SCTPDst:       {"sctp_dst", 16, unsafe.Offsetof(h.DstPort), 2},
		ICMPv4Type:    {"icmp_type", 8, unsafe.Offsetof(h.SrcPort), 2},
		ICMPv4Code:    {"icmp_code", 8, unsafe.Offsetof(h.DstPort), 2},
		ARPOp:         {"arp_op", 16, unsafe.Offsetof(h.SrcPort), 2},
		ARPSPA:        {"arp_spa", 32, unsafe.Offsetof(h.IPv4Src), 4},
		ARPTPA:        {"arp_tpa", 32, unsafe.Offsetof(h.IPv4Dst), 4},
		ARPSHA:        {"arp_sha", 48, unsafe.Offsetof(h.SrcHW), 8},
		ARPTHA:        {"arp_tha", 48, unsafe.Offsetof(h.DstHW), 8},
		IPv6Src:       {"ipv6_src", 128, unsafe.Offsetof(h.IPv6Src), 16},
		IPv6Dst:       {"ipv6_dst", 128, unsafe.Offsetof(h.IPv6Dst), 16},
		IPv6FlowLabel: {"ipv6_label", 20, unsafe.Offsetof(h.Label), 4},
		ICMPv6Type:    {"icmpv6_type", 8, unsafe.Offsetof(h.SrcPort), 2},
		ICMPv6Code:    {"icmpv6_code", 8, unsafe.Offsetof(h.DstPort), 2},
		IPv6NDTarget:  {"nd_target", 128, unsafe.Offsetof(h.NDTarget), 16},
		IPv6NDSLL:     {"nd_sll", 48, unsafe.Offsetof(h.SrcHW), 8},
		IPv6NDTLL:     {"nd_tll", 48, unsafe.Offsetof(h.DstHW), 8},
		MPLSLabel:     {"mpls_label", 20, unsafe.Offsetof(h.Label), 4},
		MPLSTC:        {"mpls_tc", 3, unsafe.Offsetof(h.MPLSTC), 1},
		MPLSBoS:       {"mpls_bos", 1, unsafe.Offsetof(h.MPLSBoS), 1},
		PBBISID:       {"pbb_isid", 24, unsafe.Offsetof(h.Label), 4},
		TunnelID:      {"tun_id", 64, unsafe.Offsetof(h.TunnelID), 8},
		IPv6ExtHdr:    {"ipv6_exthdr", 9, unsafe.Offsetof(h.ExtHdr), 2},
		TCPFlags:      {"tcp_flags", 12, unsafe.Offsetof(h.TCPFlags), 2},
		IPFragment:    {"ip_frag", 2, unsafe.Offsetof(h.IPFragment), 1},
		IPTTL:         {"nw_ttl", 8, unsafe.Offsetof(h.IPTTL), 1},
	}
}()

// String returns the name that ovs-ofctl gives the field in set_field.
func (f Field) String() string {
	if f >= NumFields {
		return fmt.Sprintf("field %d", uint8(f))
	}
	return fieldLayouts[f].name
}

// Bits returns the number of bits that the field's values may use, or 0 for an unknown field.
func (f Field) Bits() int {
	if f >= NumFields {
		return 0
	}
	return fieldLayouts[f].bits
}

// FullMask returns the mask of an exact match on the field.
func (f Field) FullMask() Value {
	if n := f.Bits(); n <= 64 {
		return Value{Lo: 1<<n - 1}
	}
	return Value{Hi: 1<<64 - 1, Lo: 1<<64 - 1}
}

// Maskable reports whether a match may give the field a mask. That is every
// field but the four whose values only name something.
func (f Field) Maskable() bool {
	return f < NumFields && f != InPort && f != InPhyPort && f != EthType && f != IPProto
}

// Writable reports whether SetField may change the field.
func (f Field) Writable() bool {
	return f < IPv6ExtHdr && f != InPort && f != InPhyPort && f != Metadata
}

func (f Field) holds(v Value) bool { return v.masked(f.FullMask()) == v }

func (v Value) masked(mask Value) Value { return Value{Hi: v.Hi & mask.Hi, Lo: v.Lo & mask.Lo} }

func (v Value) onesCount() int { return bits.OnesCount64(v.Hi) + bits.OnesCount64(v.Lo) }

// Get returns what is in the place of f, which must be below NumFields.
func (h *Header) Get(f Field) Value {
	layout := &fieldLayouts[f]
	place := unsafe.Add(unsafe.Pointer(h), layout.offset)
	switch layout.size {
	case 1:
		return Value{Lo: uint64(*(*uint8)(place))}
	case 2:
		return Value{Lo: uint64(*(*uint16)(place))}
	case 4:
		return Value{Lo: uint64(*(*uint32)(place))}
	case 8:
		return Value{Lo: *(*uint64)(place)}
	}
	return *(*Value)(place)
}

// Set stores v in the place of f, which must be below NumFields. Bits beyond the field are dropped.
func (h *Header) Set(f Field, v Value) {
	layout := &fieldLayouts[f]
	place := unsafe.Add(unsafe.Pointer(h), layout.offset)
	v = v.masked(f.FullMask())
	switch layout.size {
	case 1:
		*(*uint8)(place) = uint8(v.Lo)
	case 2:
		*(*uint16)(place) = uint16(v.Lo)
	case 4:
		*(*uint32)(place) = uint32(v.Lo)
	case 8:
		*(*uint64)(place) = v.Lo
	default:
		*(*Value)(place) = v
	}
}

// A Header has no padding, so masking, comparing and hashing work on whole words.
const (
	headerBytes = 136
	headerWords = headerBytes / 8
)

var _ [headerBytes]byte = [unsafe.Sizeof(Header{})]byte{}

func (h *Header) words() *[headerWords]uint64 { return (*[headerWords]uint64)(unsafe.Pointer(h)) }
