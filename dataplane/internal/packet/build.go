package packet

import (
	"cmp"
	"encoding/binary"

	"pepswitch/flowtable"
	"pepswitch/mpls"
)

const (
	defaultTTL = 64
	icmpSize   = 8
)

// Build returns a frame of at least 60 bytes that has the fields of h, and valid checksums.
// TTLs are 64 and TCP has only ACK set, unless h gives others than 0.
// Below a label or a PBB tag it puts an IPv4 packet, and a second label if h.MPLSBoS is 0.
// Of h.ExtHdr it takes the headers that are present, and lays them out in the usual order.
func Build(h *flowtable.Header) []byte {
	frame := make([]byte, addressesSize, 2*minFrameSize)
	put48(frame, h.EthDst)
	put48(frame[6:], h.EthSrc)
	if h.VLANVID != 0 || h.VLANPCP != 0 {
		frame = binary.BigEndian.AppendUint32(frame, typeVLAN<<16|uint32(h.VLANPCP&7)<<13|uint32(h.VLANVID&vlanIDMask))
	}
	frame = binary.BigEndian.AppendUint16(frame, h.EthType)

	switch h.EthType {
	case typeIPv4:
		frame = append(frame, buildIPv4(h)...)
	case typeIPv6:
		frame = append(frame, buildIPv6(h)...)
	case typeARP:
		frame = append(frame, buildARP(h)...)
	case mpls.EthTypeUnicast, mpls.EthTypeMulticast:
		top := mpls.NewEntry(h.Label, defaultTTL).WithTC(h.MPLSTC).WithBottom(h.MPLSBoS != 0)
		frame = binary.BigEndian.AppendUint32(frame, uint32(top))
		if !top.Bottom() {
			frame = binary.BigEndian.AppendUint32(frame, uint32(mpls.NewEntry(0, defaultTTL).WithBottom(true)))
		}
		frame = append(frame, buildIPv4(h)...)
	case typePBB:
		frame = binary.BigEndian.AppendUint32(frame, h.Label&isidMask)
		frame = append(frame, frame[:addressesSize]...)
		frame = binary.BigEndian.AppendUint16(frame, typeIPv4)
		frame = append(frame, buildIPv4(h)...)
	}
	return append(frame, make([]byte, max(0, minFrameSize-len(frame)))...)
}

func buildARP(h *flowtable.Header) []byte {
	b := make([]byte, arpSize)
	put48(b, arpEthernetIPv4)
	put16(b[6:], h.SrcPort)
	put48(b[8:], h.SrcHW)
	put32(b[14:], h.IPv4Src)
	put48(b[18:], h.DstHW)
	put32(b[24:], h.IPv4Dst)
	return b
}

func buildIPv4(h *flowtable.Header) []byte {
	b := append(make([]byte, ipv4Size), buildTransport(h)...)
	writeIPv4(b, h.IPDSCP<<2|h.IPECN&ecnMask, h.IPProto)
	if b[8] = cmp.Or(h.IPTTL, defaultTTL); h.IPFragment != 0 {
		put16(b[6:], ipv4MoreFragments|fragmentOffset(h))
	}
	put32(b[12:], h.IPv4Src)
	put32(b[16:], h.IPv4Dst)
	return sealed(b)
}

// fragmentOffset is in units of 8 bytes.
func fragmentOffset(h *flowtable.Header) uint16 {
	return uint16(h.IPFragment & flowtable.FragmentLater)
}

func buildIPv6(h *flowtable.Header) []byte {
	var chain []uint8
	for _, proto := range []uint8{protoHopByHop, protoDestOpts, protoRouting, protoFragment, protoAH} {
		if h.ExtHdr&extensions[proto].bit != 0 || proto == protoFragment && h.IPFragment != 0 {
			chain = append(chain, proto)
		}
	}
	switch {
	case h.ExtHdr&extESP != 0:
		chain = append(chain, protoESP)
	case extensions[h.IPProto].bit != 0 && h.IPProto != protoESP: // as when h names no protocol
		chain = append(chain, protoNoNext)
	default:
		chain = append(chain, h.IPProto)
	}

	b := make([]byte, ipv6Size)
	for i, next := range chain[1:] {
		if b = append(b, next, 0, 0, 0, 0, 0, 0, 0); chain[i] == protoFragment && h.IPFragment != 0 {
			const more = 1
			put16(b[len(b)-6:], fragmentOffset(h)<<3|more)
		}
	}
	b = append(b, buildTransport(h)...)
	writeIPv6(b, h.IPDSCP<<2|h.IPECN&ecnMask, chain[0])
	put32(b, get32(b)|h.Label&flowLabelMask)
	b[7] = cmp.Or(h.IPTTL, defaultTTL)
	put128(b[8:], h.IPv6Src)
	put128(b[24:], h.IPv6Dst)
	return sealed(b)
}

func buildTransport(h *flowtable.Header) []byte {
	b := make([]byte, max(transportSizeIPv4[h.IPProto], icmpSize))
	if HasPorts(h.IPProto) {
		put16(b, h.SrcPort)
		put16(b[2:], h.DstPort)
	}
	switch h.IPProto {
	case protoTCP:
		const fiveWords, ack = 5 << 12, 0x10
		put16(b[12:], fiveWords|cmp.Or(h.TCPFlags&tcpFlagsMask, ack))
	case protoUDP:
		put16(b[4:], uint16(len(b)))
	case protoICMP, protoICMPv6:
		b[0], b[1] = uint8(h.SrcPort), uint8(h.DstPort)
		if h.IPProto == protoICMPv6 && (b[0] == ndSolicitation || b[0] == ndAdvertisement) {
			b = append(b, buildNeighbourBody(h, b[0])...)
		}
	}
	return b
}

func buildNeighbourBody(h *flowtable.Header, messageType uint8) []byte {
	b := make([]byte, 16+8)
	put128(b, h.NDTarget)
	b[16], b[17] = addressOption(messageType), 1
	if messageType == ndSolicitation {
		put48(b[18:], h.SrcHW)
	} else {
		put48(b[18:], h.DstHW)
	}
	return b
}

// sealed computes the checksums of a datagram.
func sealed(datagram []byte) []byte {
	if ip := new(Packet); ip.viewIP(&Packet{Buf: datagram, End: len(datagram)}, 0) {
		ip.seal()
	}
	return datagram
}

// writeIPv4 fills in the zeroed header of a datagram, except for its addresses and checksum.
func writeIPv4(datagram []byte, class, proto uint8) {
	datagram[0], datagram[1], datagram[8], datagram[9] = 0x45, class, defaultTTL, proto
	put16(datagram[2:], uint16(len(datagram)))
	put16(datagram[6:], ipv4DontFragment) // so that it needs no id (RFC 6864)
}

// writeIPv6 fills in the zeroed header of a datagram, except for its addresses and flow label.
func writeIPv6(datagram []byte, class, proto uint8) {
	put16(datagram, 6<<12|uint16(class)<<4)
	put16(datagram[4:], uint16(len(datagram)-ipv6Size))
	datagram[6], datagram[7] = proto, defaultTTL
}
