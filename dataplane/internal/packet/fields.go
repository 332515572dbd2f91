package packet

import (
	"pepswitch/flowtable"
	"pepswitch/internal/pinned"
	"pepswitch/mpls"
)

const (
	flowLabelMask = 1<<20 - 1
	tcpFlagsMask  = 1<<12 - 1
	isidMask      = 1<<24 - 1
)

// FlowKey overwrites k with every field of the packet's flow. The packet must be IP.
func (p *Packet) FlowKey(inPort uint16, k *pinned.Key) {
	var outer, inner uint16
	if p.tagged() {
		outer = p.vlanID(0)
		if p.VLANTags() > 1 {
			inner = p.vlanID(1)
		}
	}
	b := p.network()
	var class uint8
	if p.layer == ipv4 {
		_ = b[ipv4Size-1]
		class = b[1]
		k.Src, k.Dst = [2]uint64{0, uint64(get32(b[12:]))}, [2]uint64{0, uint64(get32(b[16:]))}
	} else {
		_ = b[ipv6Size-1]
		class = uint8(get16(b) >> 4)
		k.Src, k.Dst = [2]uint64{get64(b[8:]), get64(b[16:])}, [2]uint64{get64(b[24:]), get64(b[32:])}
	}
	var ports uint32
	if p.transport && p.fragment == whole && HasPorts(p.proto) {
		ports = get32(b[p.payloadAt:])
	}
	k.SetLink(inPort, outer, inner, p.layer == ipv6)
	k.SetTransport(p.flowProto, class>>2, p.fragment != whole, uint16(ports>>16), uint16(ports))
}

// Header overwrites h with the packet's fields, except for InPort, Metadata and TunnelID.
// A first fragment shows its transport fields, and a later one has none.
func (p *Packet) Header(h *flowtable.Header) {
	inPort, metadata, tunnelID := h.InPort, h.Metadata, h.TunnelID
	*h = flowtable.Header{}
	h.InPort, h.Metadata, h.TunnelID = inPort, metadata, tunnelID

	frame := p.Bytes()
	h.EthDst, h.EthSrc, h.EthType = get64(frame)>>16, get64(frame[6:])>>16, p.ethType
	if p.tagged() {
		h.VLANVID, h.VLANPCP = p.vlanID(0), p.tag(0)[0]>>5
		if p.VLANTags() > 1 {
			h.SecondTag = flowtable.SecondTagService
			if get16(frame[addressesSize+vlanSize:]) == typeVLAN {
				h.SecondTag = flowtable.SecondTagCustomer
			}
		}
	}
	switch b := p.network(); p.kind() {
	case ipv4:
		h.IPv4Src, h.IPv4Dst, h.IPTTL = get32(b[12:]), get32(b[16:]), b[8]
		p.ipFields(h, b[1])
	case ipv6:
		h.IPv6Src, h.IPv6Dst = get128(b[8:]), get128(b[24:])
		h.Label, h.ExtHdr, h.IPTTL = get32(b)&flowLabelMask, p.extHdr, b[7]
		p.ipFields(h, uint8(get16(b)>>4))
	case labelled:
		top := mpls.Top(b)
		h.Label, h.MPLSTC = top.Label(), top.TC()
		if top.Bottom() {
			h.MPLSBoS = 1
		}
	case arp:
		h.SrcPort = get16(b[6:])
		h.SrcHW, h.IPv4Src, h.DstHW, h.IPv4Dst = get48(b[8:]), get32(b[14:]), get48(b[18:]), get32(b[24:])
	case backbone:
		h.Label = get32(b) & isidMask
	case unparsed, opaque:
	}
}

func (p *Packet) ipFields(h *flowtable.Header, class uint8) {
	h.IPProto, h.IPDSCP, h.IPECN = p.proto, class>>2, class&3
	switch p.fragment {
	case firstFragment:
		h.IPFragment = flowtable.FragmentAny
	case laterFragment:
		h.IPFragment = flowtable.FragmentAny | flowtable.FragmentLater
	}
	if !p.transport {
		return
	}
	b := p.payload()
	if p.proto == protoTCP {
		h.TCPFlags = get16(b[12:]) & tcpFlagsMask
	}
	if HasPorts(p.proto) {
		h.SrcPort, h.DstPort = get16(b), get16(b[2:])
		return
	}
	h.SrcPort, h.DstPort = uint16(b[0]), uint16(b[1])
	if message := p.neighbourMessage(); message != nil {
		h.NDTarget = get128(message[ndTargetAt:])
		if address := neighbourAddress(message, ndSolicitation); address != nil {
			h.SrcHW = get48(address)
		}
		if address := neighbourAddress(message, ndAdvertisement); address != nil {
			h.DstHW = get48(address)
		}
	}
}

// Link returns the addresses, and the outer tag's id as Header gives it.
func (p *Packet) Link() (dst, src uint64, vlan uint16) {
	if p.tagged() {
		vlan = p.vlanID(0)
	}
	return get48(p.Bytes()), get48(p.Bytes()[6:]), vlan
}

func (p *Packet) vlanID(i int) uint16 { return get16(p.tag(i))&vlanIDMask | flowtable.VLANPresent }

func get128(b []byte) flowtable.Value { return flowtable.Value{Hi: get64(b), Lo: get64(b[8:])} }

func put128(b []byte, v flowtable.Value) {
	put64(b, v.Hi)
	put64(b[8:], v.Lo)
}
