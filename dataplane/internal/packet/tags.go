package packet

import (
	"pepswitch/dataplane/internal/drop"
	"pepswitch/mpls"
)

// pushMPLS copies the top label entry if there is one. Otherwise the label
// and traffic class are 0, and the TTL is that of IP, or 0.
func (p *Packet) pushMPLS(ethType uint16) drop.Reason {
	if !mpls.IsEthType(ethType) {
		return drop.BadEdit
	}
	if p.Start < mpls.EntrySize {
		return drop.NoHeadroom
	}
	var entry mpls.Entry
	if p.kind() == labelled {
		entry = mpls.Top(p.network())
	} else {
		entry = mpls.NewEntry(0, p.ttl())
	}
	p.Start -= mpls.EntrySize
	mpls.Push(p.Bytes(), p.linkLen, ethType, entry)
	p.ethType, p.layer = ethType, labelled
	return drop.None
}

// popMPLS takes the new type on trust, whatever the bottom bit says.
func (p *Packet) popMPLS(ethType uint16) {
	if p.layer != labelled {
		return
	}
	mpls.Pop(p.Bytes(), p.linkLen, ethType)
	p.Start += mpls.EntrySize
	p.shrunk = true
	if ethType == typeIPv4 || ethType == typeIPv6 {
		p.ethType, p.layer = ethType, unparsed // an egress switch seldom looks further
	} else {
		p.parseLink()
	}
}

// pushVLAN copies the id and priority of the outer tag, if there is one.
func (p *Packet) pushVLAN(ethType uint16) drop.Reason {
	if !isVLAN(ethType) {
		return drop.BadEdit
	}
	if p.Start < vlanSize {
		return drop.NoHeadroom
	}
	var control uint16
	if p.tagged() {
		control = get16(p.tag(0)) & (vlanPCPMask | vlanIDMask)
	}
	p.moveAddresses(-vlanSize)
	put32(p.Bytes()[addressesSize:], uint32(ethType)<<16|uint32(control))
	p.linkLen += vlanSize
	return drop.None
}

func (p *Packet) popVLAN() {
	if p.tagged() {
		p.moveAddresses(vlanSize)
		p.linkLen -= vlanSize
		p.shrunk = true
	}
}

// pushPBB wraps the whole frame. The new header copies the addresses, the
// priority of the outer VLAN tag and the service id of the outer PBB tag.
func (p *Packet) pushPBB(ethType uint16) drop.Reason {
	if ethType != typePBB {
		return drop.BadEdit
	}
	if p.Start < ethernetSize+itagSize {
		return drop.NoHeadroom
	}
	var itag uint32
	if p.tagged() {
		itag = uint32(get16(p.tag(0))&vlanPCPMask) << 16
	}
	if p.layer == backbone {
		itag |= get32(p.network()) & isidMask
	}
	p.moveAddresses(-ethernetSize - itagSize)
	p.linkLen, p.ethType, p.layer = ethernetSize, typePBB, backbone
	put16(p.Bytes()[addressesSize:], typePBB)
	put32(p.network(), itag)
	return drop.None
}

// popPBB removes the backbone header with its VLAN tags.
func (p *Packet) popPBB() {
	if p.layer == backbone {
		p.unwrap()
		p.shrunk = true
	}
}

// moveAddresses moves the start of the frame, and copies the MAC addresses there.
func (p *Packet) moveAddresses(by int) {
	addresses := [addressesSize]byte(p.Bytes())
	p.Start += by
	*(*[addressesSize]byte)(p.Bytes()) = addresses
}

// Pad extends a frame with zeros to Ethernet's minimum of 60 bytes, if a pop has left it shorter.
func (p *Packet) Pad() {
	if p.shrunk && p.End-p.Start < minFrameSize {
		p.pad()
	}
}

func (p *Packet) pad() {
	if len(p.Buf) < minFrameSize {
		return
	}
	if last := len(p.Buf) - minFrameSize; p.Start > last {
		p.Start, p.End = last, last+copy(p.Buf[last:], p.Bytes())
	}
	clear(p.Buf[p.End : p.Start+minFrameSize])
	p.End = p.Start + minFrameSize
	p.parseLink() // the zeros may complete a header that was cut short
}
