package openflow

import "math/bits"

// The wildcard bits of OpenFlow 1.0. Each address has a count of ignored bits instead.
const (
	wildInPort = 1 << iota
	wildVLAN
	wildEthSrc
	wildEthDst
	wildEthType
	wildProto
	wildSrcPort
	wildDstPort

	wildSrcShift = 8
	wildDstShift = 14
	wildCount    = 0x3f
	wildPCP      = 1 << 20
	wildTOS      = 1 << 21
	wildAll      = 1<<22 - 1

	untagged10 = 0xffff
)

// The headers that give meaning to 1.0's shared fields.
const (
	ethTypeIPv4 = 0x0800
	ethTypeARP  = 0x0806
	ethTypeIPv6 = 0x86dd

	protoICMP   = 1
	protoTCP    = 6
	protoUDP    = 17
	protoICMPv6 = 58
	protoSCTP   = 132
)

// match10 is the fixed match of OpenFlow 1.0.
type match10 struct {
	wildcards                  uint32
	inPort                     uint32
	ethSrc, ethDst, ethType    uint64
	vlan, pcp, tos, proto      uint64
	src, dst, srcPort, dstPort uint64
}

func (m *match10) walk(w *wire) {
	u32(w, &m.wildcards)
	w.port(&m.inPort)
	narrow(w, &m.ethSrc, 6)
	narrow(w, &m.ethDst, 6)
	narrow(w, &m.vlan, 2)
	narrow(w, &m.pcp, 1)
	w.pad(1)
	narrow(w, &m.ethType, 2)
	narrow(w, &m.tos, 1)
	narrow(w, &m.proto, 1)
	w.pad(2)
	narrow(w, &m.src, 4)
	narrow(w, &m.dst, 4)
	narrow(w, &m.srcPort, 2)
	narrow(w, &m.dstPort, 2)
}

// walk10 walks m as a 1.0 match. exact stands for a match without any wildcard bit, and asSent for [FlowMod.Match10].
func (m *Match) walk10(w *wire, exact *bool, asSent *string) {
	if w.decoding {
		var old match10
		start := w.pos
		if old.walk(w); w.err == nil {
			*m, *exact = old.fields(w), old.wildcards&wildAll == 0
			if plain, _ := m.to10(); plain != old {
				*asSent = string(w.buf[start:w.pos])
			}
		}
		return
	}
	old, ok := m.to10()
	if !ok {
		w.fail(errNotIn10)
	}
	if sent, ok := old.respelled(*asSent); ok {
		old = sent
	}
	if *exact && old.wildcards&wildAll != 0 {
		old.wildcards = 0
	}
	old.walk(w)
}

// to10 reports whether 1.0 can express m.
func (m Match) to10() (old match10, ok bool) {
	old.wildcards = wildAll
	for _, x := range m {
		if x.Unknown != "" || x.Value.Hi != 0 || !old.set(x) {
			return old, false
		}
	}
	// 1.0 can ask for a tag only by its id or its priority.
	vid, _ := m.Get(VLANVID)
	return old, !vid.HasMask || old.has(wildVLAN) || old.has(wildPCP)
}

// respelled decodes a match, and reports whether it means the same as m.
func (m *match10) respelled(encoded string) (other match10, same bool) {
	if encoded == "" {
		return other, false
	}
	in := wire{buf: []byte(encoded), decoding: true, v10: true}
	other.walk(&in)
	plain, _ := other.fields(&in).to10()
	return other, in.err == nil && plain == *m
}

func (m *match10) has(wildcard uint32) bool { return m.wildcards&wildcard == 0 }

// fields leaves out whatever lacks its prerequisites, because 1.0 ignores it.
func (m *match10) fields(w *wire) Match {
	var match Match
	if m.has(wildInPort) {
		match = append(match, InPort.Is(uint64(m.inPort)))
	}
	match = m.appendIf(match, wildEthDst, EthDst, m.ethDst)
	match = m.appendIf(match, wildEthSrc, EthSrc, m.ethSrc)
	match = m.appendIf(match, wildEthType, EthType, m.ethType)
	switch {
	case m.has(wildVLAN) && m.vlan == untagged10:
		match = append(match, VLANVID.Is(0))
	case m.has(wildVLAN) && m.vlan >= VLANPresent:
		w.fail(ErrMatchValue)
	case m.has(wildVLAN):
		match = m.appendIf(append(match, VLANVID.Is(VLANPresent|m.vlan)), wildPCP, VLANPCP, m.pcp)
	case m.has(wildPCP):
		match = append(match, VLANVID.Masked(VLANPresent, VLANPresent), VLANPCP.Is(m.pcp))
	}
	if !m.has(wildEthType) {
		return match
	}
	switch m.ethType {
	case ethTypeARP:
		return m.appendAddresses(m.appendIf(match, wildProto, ARPOp, m.proto), ARPSPA, ARPTPA)
	case ethTypeIPv4:
		return m.appendTransport(m.appendAddresses(m.appendIP(match), IPv4Src, IPv4Dst))
	case ethTypeIPv6:
		// A controller that sees no IP in IPv6 gives zeros for these fields. Others mean them.
		if !m.has(wildProto) || m.proto != 0 {
			return m.appendTransport(m.appendIP(match))
		}
	}
	return match
}

func (m *match10) appendIf(match Match, wildcard uint32, f Field, value uint64) Match {
	if m.has(wildcard) {
		return append(match, f.Is(value))
	}
	return match
}

func (m *match10) appendIP(match Match) Match {
	return m.appendIf(m.appendIf(match, wildTOS, IPDSCP, m.tos>>2), wildProto, IPProto, m.proto)
}

func (m *match10) appendAddresses(match Match, src, dst Field) Match {
	add := func(f Field, value uint64, shift int) {
		if ignored := m.wildcards >> shift & wildCount; ignored == 0 {
			match = append(match, f.Is(value))
		} else if ignored < 32 {
			match = append(match, f.Masked(value, uint64(^uint32(0)<<ignored)))
		}
	}
	add(src, m.src, wildSrcShift)
	add(dst, m.dst, wildDstShift)
	return match
}

func (m *match10) appendTransport(match Match) Match {
	// Zeros are how a controller says that it knows no ports in this protocol.
	meant := m.srcPort != 0 || m.dstPort != 0
	var first Field
	switch {
	case !m.has(wildProto):
		return match
	case m.proto == protoTCP:
		first = TCPSrc
	case m.proto == protoUDP:
		first = UDPSrc
	case m.proto == protoICMP && m.ethType == ethTypeIPv4:
		first = ICMPv4Type
	case m.proto == protoSCTP && meant:
		first = SCTPSrc
	case m.proto == protoICMPv6 && m.ethType == ethTypeIPv6 && meant:
		first = ICMPv6Type
	default:
		return match
	}
	return m.appendIf(m.appendIf(match, wildSrcPort, first, m.srcPort), wildDstPort, first+1, m.dstPort)
}

// set reports whether 1.0 can express x.
func (m *match10) set(x OXM) bool {
	value := x.Value.Lo
	give := func(wildcard uint32, place *uint64, value uint64) bool {
		m.wildcards &^= wildcard
		*place = value
		return !x.HasMask
	}
	switch x.Field {
	case InPort:
		m.wildcards &^= wildInPort
		m.inPort = uint32(value)
		return !x.HasMask
	case EthSrc:
		return give(wildEthSrc, &m.ethSrc, value)
	case EthDst:
		return give(wildEthDst, &m.ethDst, value)
	case EthType:
		return give(wildEthType, &m.ethType, value)
	case VLANVID:
		if x.HasMask {
			return value == VLANPresent && x.Mask.Lo == VLANPresent
		} else if value == 0 {
			return give(wildVLAN, &m.vlan, untagged10)
		}
		return give(wildVLAN, &m.vlan, value&^VLANPresent) && value&VLANPresent != 0
	case VLANPCP:
		return give(wildPCP, &m.pcp, value)
	case IPDSCP:
		return give(wildTOS, &m.tos, value<<2)
	case IPProto, ARPOp:
		return give(wildProto, &m.proto, value)
	case IPv4Src, ARPSPA:
		return m.setAddress(x, &m.src, wildSrcShift)
	case IPv4Dst, ARPTPA:
		return m.setAddress(x, &m.dst, wildDstShift)
	case TCPSrc, UDPSrc, SCTPSrc, ICMPv4Type, ICMPv6Type:
		return give(wildSrcPort, &m.srcPort, value)
	case TCPDst, UDPDst, SCTPDst, ICMPv4Code, ICMPv6Code:
		return give(wildDstPort, &m.dstPort, value)
	}
	return false
}

func (m *match10) setAddress(x OXM, place *uint64, shift int) bool {
	mask := ^uint32(0)
	if x.HasMask {
		mask = uint32(x.Mask.Lo)
	}
	ignored := bits.TrailingZeros32(mask)
	*place = x.Value.Lo
	m.wildcards = m.wildcards&^(wildCount<<shift) | uint32(ignored)<<shift
	return mask == ^uint32(0)<<ignored
}
