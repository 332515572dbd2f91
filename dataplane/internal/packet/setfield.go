package packet

import (
	"encoding/binary"
	"hash/crc32"

	"pepswitch/dataplane/internal/drop"
	"pepswitch/flowtable"
	"pepswitch/mpls"
)

// The parts of the IP traffic class.
const (
	dscpMask = 0xfc
	ecnMask  = 0x03
)

func (p *Packet) setField(f flowtable.Field, v flowtable.Value) drop.Reason {
	switch f {
	case flowtable.EthDst:
		put48(p.Bytes(), v.Lo)
	case flowtable.EthSrc:
		put48(p.Bytes()[6:], v.Lo)
	case flowtable.EthType:
		put16(p.Bytes()[p.linkLen-2:], uint16(v.Lo))
		p.parseLink()
	case flowtable.VLANVID:
		p.setVLAN(vlanIDMask, uint16(v.Lo))
	case flowtable.VLANPCP:
		p.setVLAN(vlanPCPMask, uint16(v.Lo)<<13)
	case flowtable.TunnelID: // not in the frame
	default:
		return p.setNetworkField(f, v)
	}
	return drop.None
}

func (p *Packet) setVLAN(mask, bits uint16) {
	if p.tagged() {
		put16(p.tag(0), get16(p.tag(0))&^mask|bits&mask)
	}
}

func (p *Packet) setNetworkField(f flowtable.Field, v flowtable.Value) drop.Reason {
	switch b := p.network(); p.kind() {
	case ipv4, ipv6:
		return p.setIPField(f, v)
	case labelled:
		setLabelField(b, f, v.Lo)
	case arp:
		setARPField(b, f, v.Lo)
	case backbone:
		if f == flowtable.PBBISID {
			put32(b, get32(b)&^isidMask|uint32(v.Lo)&isidMask)
		}
	case unparsed, opaque:
	}
	return drop.None
}

// setLabelField leaves MPLSLabel to Apply.
func setLabelField(stack []byte, f flowtable.Field, v uint64) {
	switch f {
	case flowtable.MPLSTC:
		mpls.Top(stack).WithTC(uint8(v)).Put(stack)
	case flowtable.MPLSBoS:
		mpls.Top(stack).WithBottom(v&1 != 0).Put(stack)
	default:
	}
}

func setARPField(b []byte, f flowtable.Field, v uint64) {
	switch f {
	case flowtable.ARPOp:
		put16(b[6:], uint16(v))
	case flowtable.ARPSHA:
		put48(b[8:], v)
	case flowtable.ARPSPA:
		put32(b[14:], uint32(v))
	case flowtable.ARPTHA:
		put48(b[18:], v)
	case flowtable.ARPTPA:
		put32(b[24:], uint32(v))
	default:
	}
}

func (p *Packet) setIPField(f flowtable.Field, v flowtable.Value) drop.Reason {
	switch f {
	case flowtable.IPDSCP:
		p.setTrafficClass(dscpMask, uint8(v.Lo)<<2)
	case flowtable.IPECN:
		p.setTrafficClass(ecnMask, uint8(v.Lo))
	case flowtable.IPProto:
		p.setProto(uint8(v.Lo))
	case flowtable.IPv4Src, flowtable.IPv4Dst:
		if p.layer == ipv4 {
			p.setAddress(f == flowtable.IPv4Dst, v)
		}
	case flowtable.IPv6Src, flowtable.IPv6Dst:
		if p.layer == ipv6 {
			p.setAddress(f == flowtable.IPv6Dst, v)
		}
	case flowtable.IPv6FlowLabel:
		if b := p.network(); p.layer == ipv6 {
			put32(b, get32(b)&^flowLabelMask|uint32(v.Lo)&flowLabelMask)
		}
	default:
		return p.setTransportField(f, v)
	}
	return drop.None
}

func (p *Packet) trafficClass() uint8 {
	if p.layer == ipv4 {
		return p.network()[1]
	}
	return uint8(get16(p.network()) >> 4)
}

func (p *Packet) setTrafficClass(mask, bits uint8) {
	b, class := p.network(), uint16(p.trafficClass()&^mask|bits&mask)
	if p.layer == ipv4 {
		setIPv4Word(b, 0, get16(b)&0xff00|class)
	} else {
		put16(b, get16(b)&0xf00f|class<<4)
	}
}

// setProto counts the new protocol in the checksum of the transport header that was there.
func (p *Packet) setProto(proto uint8) {
	p.adjustPseudoHeader(difference(uint16(p.proto), uint16(proto)))
	if b := p.network(); p.layer == ipv4 {
		setIPv4Word(b, 8, uint16(b[8])<<8|uint16(proto))
	} else {
		b[p.protoAt] = proto
	}
	p.layer = unparsed
}

func (p *Packet) setAddress(isDst bool, v flowtable.Value) {
	address, dst := p.addresses()
	if isDst {
		address = dst
	}
	change := overwrite(address, v)
	if p.layer == ipv4 {
		adjust(p.network()[ipv4ChecksumAt:], change)
	}
	if !isDst || !p.sourceRouted() {
		p.adjustPseudoHeader(change)
	}
}

// setTransportField relies on each protocol's two fields having adjacent numbers.
func (p *Packet) setTransportField(f flowtable.Field, v flowtable.Value) drop.Reason {
	switch f {
	case flowtable.TCPSrc, flowtable.TCPDst:
		p.setTransportWord(protoTCP, 2*int(f-flowtable.TCPSrc), 0xffff, uint16(v.Lo))
	case flowtable.UDPSrc, flowtable.UDPDst:
		p.setTransportWord(protoUDP, 2*int(f-flowtable.UDPSrc), 0xffff, uint16(v.Lo))
	case flowtable.SCTPSrc, flowtable.SCTPDst:
		return p.setSCTPPort(2*int(f-flowtable.SCTPSrc), uint16(v.Lo))
	case flowtable.ICMPv4Type:
		p.setTransportWord(protoICMP, 0, 0xff00, uint16(v.Lo)<<8)
	case flowtable.ICMPv4Code:
		p.setTransportWord(protoICMP, 0, 0x00ff, uint16(v.Lo))
	case flowtable.ICMPv6Type:
		p.setTransportWord(protoICMPv6, 0, 0xff00, uint16(v.Lo)<<8)
	case flowtable.ICMPv6Code:
		p.setTransportWord(protoICMPv6, 0, 0x00ff, uint16(v.Lo))
	case flowtable.IPv6NDTarget:
		if message := p.neighbourMessage(); message != nil {
			p.adjustTransport(overwrite(message[ndTargetAt:ndOptionsAt], v))
		}
	case flowtable.IPv6NDSLL:
		p.setNeighbourAddress(ndSolicitation, v)
	case flowtable.IPv6NDTLL:
		p.setNeighbourAddress(ndAdvertisement, v)
	default:
	}
	return drop.None
}

func (p *Packet) setTransportWord(proto uint8, at int, mask, bits uint16) {
	if !p.carries(proto) {
		return
	}
	b := p.payload()[at:]
	old := get16(b)
	word := old&^mask | bits&mask
	put16(b, word)
	p.adjustTransport(difference(old, word))
}

func (p *Packet) setNeighbourAddress(messageType uint8, v flowtable.Value) {
	if address := neighbourAddress(p.neighbourMessage(), messageType); address != nil {
		p.adjustTransport(overwrite(address, v))
	}
}

// setSCTPPort changes the CRC by the difference, which depends on the length of
// the whole SCTP packet. A fragment does not tell that length.
func (p *Packet) setSCTPPort(at int, port uint16) drop.Reason {
	if !p.carries(protoSCTP) {
		return drop.None
	}
	if p.fragment != whole {
		return drop.BadEdit
	}
	b := p.payload()
	change := crc32.Checksum(b, castagnoli)
	put16(b[at:], port)
	change ^= crc32.Checksum(b, castagnoli)
	binary.LittleEndian.PutUint32(b[sctpChecksumAt:], binary.LittleEndian.Uint32(b[sctpChecksumAt:])^change)
	return drop.None
}
