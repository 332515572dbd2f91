package packet

import (
	"pepswitch/internal/wordhash"
	"pepswitch/mpls"
)

// hasher absorbs 64-bit words, in the same order as group.h.
type hasher uint64

func (h hasher) add(word uint64) hasher { return hasher(wordhash.Next(uint64(h), word)) }

// Hash returns a hash of the packet's flow, for select groups. It covers the MAC
// addresses, VLAN ids and labels, and below any labels and PBB tags the IP addresses,
// protocol and ports, or the ARP addresses. Fragments are hashed without ports, so
// those of one datagram hash alike. TTLs, priorities and payloads do not count, and nor
// do reserved labels, so that a probe takes the path of the data (RFC 6790, 4.3).
func (p *Packet) Hash(seed uint64) uint64 {
	h := hasher(wordhash.Finish(seed)).addLink(p)
	if p.kind() == backbone {
		frame := *p
		for frame.layer == backbone {
			h = h.add(uint64(get32(frame.network()) & isidMask))
			frame.unwrap()
			h = h.addLink(&frame)
		}
		p = &frame
	}
	switch p.layer {
	case ipv4, ipv6:
		h = h.addIP(p)
	case labelled:
		h = h.addLabelled(p)
	case arp:
		h = h.addARP(p.network())
	default:
	}
	return uint64(h)
}

func (h hasher) addLink(p *Packet) hasher {
	frame := p.Bytes()
	h = h.add(get48(frame)).add(get48(frame[6:])<<16 | uint64(p.ethType))
	for i := range p.VLANTags() {
		h = h.add(uint64(p.vlanID(i)))
	}
	return h
}

func (h hasher) addLabelled(p *Packet) hasher {
	b := p.network()
	depth, complete := mpls.Depth(b)
	for i := range max(depth, 1) {
		if label := mpls.Top(b[i*mpls.EntrySize:]).Label(); label >= mpls.MinLabel {
			h = h.add(uint64(label))
		}
	}
	if !complete {
		return h
	}
	if ip := new(Packet); ip.viewIP(p, depth*mpls.EntrySize) {
		return h.addIP(ip)
	}
	if b = b[depth*mpls.EntrySize:]; len(b) >= arpSize && get48(b) == arpEthernetIPv4 {
		return h.addARP(b)
	}
	return h
}

func (h hasher) addIP(p *Packet) hasher {
	b := p.network()
	if p.layer == ipv4 {
		h = h.add(get64(b[12:]))
	} else {
		h = h.add(get64(b[8:])).add(get64(b[16:])).add(get64(b[24:])).add(get64(b[32:]))
	}
	word := uint64(p.flowProto) << 32
	if p.transport && p.fragment == whole && HasPorts(p.proto) {
		word |= uint64(get32(b[p.payloadAt:]))
	}
	return h.add(word)
}

func (h hasher) addARP(b []byte) hasher {
	return h.add(get48(b[8:])).add(get48(b[18:])).add(uint64(get32(b[14:]))<<32 | uint64(get32(b[24:])))
}
