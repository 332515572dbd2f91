package packet

import (
	"pepswitch/dataplane/internal/drop"
	"pepswitch/mpls"
)

const (
	ipv4DontFragment  = 0x4000
	ipv4MoreFragments = 0x2000
	ipv4OffsetMask    = 0x1fff

	arpEthernetIPv4 = 0x0001_0800_06_04 // hardware and protocol types, and their sizes
	snapEthernet    = 0xaaaa03_000000   // an LLC header, then OUI 0
)

// The size of each transport protocol's fixed header; zero for the protocols that have no fields.
var (
	transportSizeIPv4 = [256]uint8{protoTCP: tcpSize, protoUDP: udpSize, protoSCTP: 12, protoICMP: 4}
	transportSizeIPv6 = [256]uint8{protoTCP: tcpSize, protoUDP: udpSize, protoSCTP: 12, protoICMPv6: 4}
)

// Parse validates the frame and records its layout. It returns None, Runt or
// Malformed. No other method may be called on a runt.
func (p *Packet) Parse() drop.Reason {
	frame := p.Bytes()
	if len(frame) < ethernetSize {
		return drop.Runt
	}
	p.shrunk = false
	p.linkLen, p.ethType = ethernetSize, get16(frame[addressesSize:])
	switch {
	case p.ethType == typeIPv4:
		return p.parseIPv4(frame[ethernetSize:])
	case p.ethType == mpls.EthTypeUnicast && len(frame) >= ethernetSize+mpls.EntrySize:
		p.layer = labelled
		return drop.None
	case p.ethType == typeIPv6:
		return p.parseIPv6(frame[ethernetSize:])
	}
	return p.parseLink()
}

// parseLink is the general form of Parse, for a frame that is no runt.
func (p *Packet) parseLink() drop.Reason {
	frame := p.Bytes()
	p.linkLen, p.ethType = ethernetSize, get16(frame[addressesSize:])
	for isVLAN(p.ethType) && len(frame) >= p.linkLen+vlanSize {
		p.ethType = get16(frame[p.linkLen+2:])
		p.linkLen += vlanSize
	}
	return p.parseNetwork()
}

func (p *Packet) parseNetwork() drop.Reason {
	b := p.network()
	p.layer = opaque
	switch p.ethType {
	case typeIPv4:
		return p.parseIPv4(b)
	case typeIPv6:
		return p.parseIPv6(b)
	case mpls.EthTypeUnicast, mpls.EthTypeMulticast:
		return p.accept(labelled, len(b) >= mpls.EntrySize)
	case typePBB:
		return p.accept(backbone, len(b) >= itagSize+ethernetSize)
	case typeARP:
		if len(b) >= arpSize && get48(b) != arpEthernetIPv4 {
			return drop.None
		}
		return p.accept(arp, len(b) >= arpSize)
	case typeVLAN, typeSVLAN: // parseLink has passed every whole tag
		return drop.Malformed
	}
	if p.ethType < typeMin {
		p.ethType = typeNone
		if len(b) >= 8 && get48(b) == snapEthernet && get16(b[6:]) >= typeMin {
			p.ethType = get16(b[6:])
		}
	}
	return drop.None
}

func (p *Packet) accept(l layer, valid bool) drop.Reason {
	if !valid {
		return drop.Malformed
	}
	p.layer = l
	return drop.None
}

func (p *Packet) parseIPv4(b []byte) drop.Reason {
	p.layer = opaque
	if len(b) < ipv4Size {
		return drop.Malformed
	}
	headerLen, total := int(b[0]&0xf)*4, int(get16(b[2:]))
	if b[0]>>4 != 4 || headerLen < ipv4Size || total < headerLen || total > len(b) {
		return drop.Malformed
	}
	proto, flags := b[9], get16(b[6:])
	p.layer, p.proto, p.flowProto, p.fragment = ipv4, proto, proto, whole
	p.payloadAt, p.ipLen = int32(headerLen), int32(total)
	if flags&(ipv4MoreFragments|ipv4OffsetMask) != 0 {
		p.fragment = firstFragment
		if flags&ipv4OffsetMask != 0 {
			p.fragment, p.transport = laterFragment, false
			return drop.None
		}
	}
	return p.acceptTransport(transportSizeIPv4[proto], total-headerLen)
}

func (p *Packet) parseIPv6(b []byte) drop.Reason {
	p.layer = opaque
	if len(b) < ipv6Size {
		return drop.Malformed
	}
	total := ipv6Size + int(get16(b[4:]))
	if b[0]>>4 != 6 || total > len(b) {
		return drop.Malformed
	}
	proto := b[6]
	p.layer, p.proto, p.flowProto, p.fragment = ipv6, proto, proto, whole
	p.extHdr, p.protoAt, p.payloadAt, p.ipLen = 0, 6, ipv6Size, int32(total)
	if size := transportSizeIPv6[proto]; size != 0 {
		return p.acceptTransport(size, total-ipv6Size)
	}
	return p.parseExtensions(b[:total])
}

func (p *Packet) acceptTransport(size uint8, present int) drop.Reason {
	if int(size) > present {
		p.transport = false
		return drop.Malformed
	}
	p.transport = size != 0
	return drop.None
}

// viewIP makes p a view of the IP packet that lies offset bytes after the link header
// of outer, and reports whether a valid one is there. A view has no link header of its own.
func (p *Packet) viewIP(outer *Packet, offset int) bool {
	p.Buf, p.Start, p.End, p.linkLen = outer.Buf, outer.Start, outer.End, outer.linkLen+offset
	if b := p.network(); len(b) > 0 && b[0]>>4 == 4 {
		p.parseIPv4(b)
	} else {
		p.parseIPv6(b)
	}
	return p.layer >= ipv4
}

// viewBelowLabels is viewIP for what follows the label stack of outer.
func (p *Packet) viewBelowLabels(outer *Packet) bool {
	depth, ok := mpls.Depth(outer.network())
	return ok && p.viewIP(outer, depth*mpls.EntrySize)
}

// unwrap moves the start of a PBB frame to the customer's frame inside it.
func (p *Packet) unwrap() {
	p.Start += p.linkLen + itagSize
	p.parseLink()
}
