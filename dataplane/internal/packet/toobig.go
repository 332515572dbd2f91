package packet

import "net/netip"

const (
	icmpErrorSize   = 8
	icmpUnreachable = 3
	icmpNeedsFrag   = 4
	icmpv6TooBig    = 2
	icmpv6FirstInfo = 128 // lower types are errors

	minMTU        = 68   // RFC 791
	maxIPv4Error  = 576  // RFC 1812, 4.3.2.3
	maxIPv6Error  = 1280 // RFC 4443, 2.4
	defaultTTL    = 64
	replyClass    = 0xc0 // internetwork control
	maxOriginTags = 2
)

// Origin is the link header with which a frame arrived: its addresses and VLAN tags.
type Origin struct {
	head [addressesSize + maxOriginTags*vlanSize]byte
	tags uint8
}

// SaveOrigin notes what TooBigReply needs to know of the frame before it is edited.
func (p *Packet) SaveOrigin(o *Origin) {
	o.tags = uint8(min(p.VLANTags(), maxOriginTags+1))
	if frame := p.Bytes(); len(frame) > ethernetSize+minMTU { // a shorter frame gets no reply
		put64(o.head[:], get64(frame))
		put64(o.head[8:], get64(frame[8:]))
		put32(o.head[16:], get32(frame[16:]))
	}
}

// TooBigReply turns an IP packet that does not fit mtu into the ICMP error for its sender,
// to be sent out of the port on which it arrived. The packet may have gained labels and
// tags: the error has those of its origin's VLAN and no label, and names the MTU that is
// left for IP. The switch has no address, so the error comes from the packet's destination.
//
// It returns false, and changes nothing, where RFC 1191, 1812, 3032 or 4443 allows no
// error: for IPv4 without Don't Fragment, with a bad header checksum or in a later
// fragment; for an ICMP error; and unless both ends are single hosts.
func (p *Packet) TooBigReply(mtu int, origin Origin) bool {
	ip := *p
	for ip.kind() == backbone {
		ip.unwrap()
	}
	if !ip.IsIP() && (ip.layer != labelled || !ip.viewBelowLabels(&ip)) {
		return false
	}
	ipAt := ip.Start + ip.linkLen
	mtu -= ipAt - p.Start - p.freeOfMTU()
	if mtu < minMTU || mtu >= int(ip.ipLen) || !origin.answerable() || !ip.answerable() {
		return false
	}

	headerLen, longest, ethType := ipv4Size, maxIPv4Error, uint16(typeIPv4)
	if ip.layer == ipv6 {
		headerLen, longest, ethType = ipv6Size, maxIPv6Error, typeIPv6
	}
	linkLen := ethernetSize + int(origin.tags)*vlanSize
	start := ipAt - icmpErrorSize - headerLen - linkLen
	if start < 0 {
		return false
	}
	p.Start, p.End = start, ipAt+min(int(ip.ipLen), longest-headerLen-icmpErrorSize)

	frame := p.Bytes()
	clear(p.Buf[start:ipAt])
	copy(frame, origin.head[6:addressesSize])
	copy(frame[6:], origin.head[:6])
	copy(frame[addressesSize:linkLen-2], origin.head[addressesSize:])
	put16(frame[linkLen-2:], ethType)
	ip.writeTooBig(frame[linkLen:], mtu)
	p.Parse()
	p.seal()
	return true
}

// writeTooBig writes the IP and ICMP headers of the error about p into reply, which ends with the quoted packet.
func (p *Packet) writeTooBig(reply []byte, mtu int) {
	src, dst := p.addresses()
	if p.layer == ipv4 {
		writeIPv4(reply, replyClass, protoICMP)
		copy(reply[12:], dst)
		copy(reply[16:], src)
		reply[ipv4Size], reply[ipv4Size+1] = icmpUnreachable, icmpNeedsFrag
		put16(reply[ipv4Size+6:], uint16(mtu))
		return
	}
	writeIPv6(reply, 0, protoICMPv6)
	copy(reply[8:], dst)
	copy(reply[24:], src)
	reply[ipv6Size] = icmpv6TooBig
	put32(reply[ipv6Size+4:], uint32(mtu))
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

func (o *Origin) answerable() bool {
	const groupBit = 1
	return o.tags <= maxOriginTags && (o.head[0]|o.head[6])&groupBit == 0
}

// answerable reports whether an ICMP "too big" may be sent about this IP packet.
func (p *Packet) answerable() bool {
	if src, dst := p.addresses(); !isHost(src) || !isHost(dst) {
		return false
	}
	if p.layer == ipv6 {
		return !p.carries(protoICMPv6) || p.payload()[0] >= icmpv6FirstInfo && p.payload()[0] != ndRedirect
	}
	header := p.network()[:p.payloadAt]
	if get16(header[6:])&ipv4DontFragment == 0 || p.fragment == laterFragment || sumOf(header).fold() != 0xffff {
		return false
	}
	return !p.carries(protoICMP) || !isICMPError(p.payload()[0])
}

func isICMPError(icmpType uint8) bool {
	const sourceQuench, redirect, timeExceeded, parameterProblem = 4, 5, 11, 12
	switch icmpType {
	case icmpUnreachable, sourceQuench, redirect, timeExceeded, parameterProblem:
		return true
	}
	return false
}

func isHost(address []byte) bool {
	const firstReserved = 240 // 240.0.0.0/4
	if len(address) == 4 && (address[0] == 0 || address[0] >= firstReserved) {
		return false
	}
	a, _ := netip.AddrFromSlice(address)
	return a.IsGlobalUnicast() || a.IsLinkLocalUnicast()
}
