package reply

import "pepswitch/mpls"

// Origin is enough of a frame to undo the rules' edits, which are all to its headers.
type Origin struct {
	head   [128]byte
	length int
}

// Save must come before any edit.
func (o *Origin) Save(frame []byte) {
	o.length = len(frame)
	copy(o.head[:], frame)
}

// Restore returns the frame as it was saved, given what has become of it. It returns nil if pops have gone past what it kept.
func (o *Origin) Restore(into *Room, edited []byte) []byte {
	tail := max(o.length-len(o.head), 0)
	if tail > len(edited)-ethernetSize {
		return nil
	}
	copy(into[:], o.head[:])
	copy(into[len(o.head):], edited[len(edited)-tail:])
	return into[:o.length]
}

// Outbound says that the frame arrived as an ICMP error that is following labels away from its addressee.
func (o *Origin) Outbound() bool {
	const vlan, serviceVLAN, tagSize, ipv4, ipv6 = 0x8100, 0x88a8, 4, 0x0800, 0x86dd
	rest := o.head[ethernetSize-2 : min(o.length, len(o.head))]
	for len(rest) >= 2+tagSize && (get16(rest) == vlan || get16(rest) == serviceVLAN) {
		rest = rest[tagSize:]
	}
	ethType, rest := get16(rest), rest[2:]
	if mpls.IsEthType(ethType) {
		depth, whole := mpls.Depth(rest)
		return whole && isOutbound(rest[depth*mpls.EntrySize:])
	}
	return (ethType == ipv4 || ethType == ipv6) && isOutbound(rest)
}
