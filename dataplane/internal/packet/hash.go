package packet

import (
	"math/bits"

	"pepswitch/mpls"
)

// hasher absorbs 64-bit words.
type hasher uint64

func (h hasher) add(word uint64) hasher {
	const golden = 0x9e3779b97f4a7c15
	hi, lo := bits.Mul64(uint64(h)^word, golden)
	return hasher(hi ^ lo)
}

// Hash returns a hash of the packet's flow, for select groups. It covers the MAC
// addresses, VLAN ids and labels, and below any labels and PBB tags the IP addresses,
// protocol and ports, or the ARP addresses. Fragments are hashed without ports, so
// those of one datagram hash alike. TTLs, priorities and payloads do not count.
func (p *Packet) Hash(seed uint64) uint64 {
	h := hasher(seed).addLink(p)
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
	return uint64(h.add(seed)) // one more round spreads the last word over all bits
}

func (h hasher) addLink(p *Packet) hasher {
	frame := p.Bytes()
	h = h.add(get64(frame)).add(uint64(get32(frame[8:]))<<16 | uint64(p.ethType))
	for i := range p.VLANTags() {
		h = h.add(uint64(p.vlanID(i)))
	}
	return h
}

func (h hasher) addLabelled(p *Packet) hasher {
	b := p.network()
	depth, complete := mpls.Depth(b)
	for i := range max(depth, 1) {
		h = h.add(uint64(mpls.Top(b[i*mpls.EntrySize:]).Label()))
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
	if p.transport && p.fragment == whole && hasPorts(p.proto) {
		word |= uint64(get32(b[p.payloadAt:]))
	}
	return h.add(word)
}

func (h hasher) addARP(b []byte) hasher {
	return h.add(get64(b[8:])).add(get64(b[16:])).add(uint64(get32(b[24:])))
}
