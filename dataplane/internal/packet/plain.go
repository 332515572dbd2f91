package packet

import (
	"pepswitch/flowtable"
	"pepswitch/mpls"
)

// Most frames are plain: untagged, and either labelled or a whole TCP or UDP datagram with no
// options and a finished checksum. The functions here do for those what Parse, FlowKey and
// Apply would, without a Packet. Each declines whatever is unusual, and then changes nothing.

const plainIPv4 = 0x45 // version and header length

// PlainLabel returns the top label of a plain labelled frame.
func PlainLabel(frame []byte) (uint32, bool) {
	if len(frame) < ethernetSize+mpls.EntrySize || get16(frame[addressesSize:]) != mpls.EthTypeUnicast {
		return 0, false
	}
	return mpls.Top(frame[ethernetSize:]).Label(), true
}

// PlainFlow overwrites k with the flow of a plain IP frame. If it declines, k is undefined.
func PlainFlow(frame []byte, inPort uint16, k *flowtable.FlowKey) bool {
	if len(frame) < ethernetSize+ipv4Size+udpSize {
		return false
	}
	var (
		segment      []byte
		proto, class uint8
		pseudo       sum
	)
	ethType, b := get16(frame[addressesSize:]), frame[ethernetSize:]
	switch {
	case ethType == typeIPv4 && b[0] == plainIPv4 && get16(b[6:])&(ipv4MoreFragments|ipv4OffsetMask) == 0:
		total := int(get16(b[2:]))
		if total < ipv4Size || total > len(b) {
			return false
		}
		src, dst := uint64(get32(b[12:])), uint64(get32(b[16:]))
		k.Src, k.Dst = flowtable.Value{Lo: src}, flowtable.Value{Lo: dst}
		segment, proto, class, pseudo = b[ipv4Size:total], b[9], b[1], sum(src+dst)
	case ethType == typeIPv6 && len(b) >= ipv6Size && b[0]>>4 == 6:
		total := ipv6Size + int(get16(b[4:]))
		if total > len(b) {
			return false
		}
		src, dst := get128(b[8:24]), get128(b[24:40])
		k.Src, k.Dst = src, dst
		segment, proto, class = b[ipv6Size:total], b[6], uint8(get16(b)>>4)
		pseudo = halves(src.Hi) + halves(src.Lo) + halves(dst.Hi) + halves(dst.Lo)
	default:
		return false
	}
	var checksum uint16
	switch {
	case proto == protoUDP && len(segment) >= udpSize:
		checksum = get16(segment[udpChecksumAt:])
	case proto == protoTCP && len(segment) >= tcpSize:
		checksum = get16(segment[tcpChecksumAt:])
	default:
		return false
	}
	k.SetLink(inPort, 0, 0, ethType == typeIPv6)
	k.SetTransport(proto, class>>2, false, get16(segment), get16(segment[2:]))
	return checksum != (pseudo + sum(proto) + sum(len(segment))).fold()
}

// EditPlain carries out edits on the plain frame buf[start:end], and returns its new start.
// It knows one push or pop, and changes to the top label, the TTL and the MAC addresses.
// It also declines a result that a link with this MTU would not carry, or that needs padding.
func EditPlain(buf []byte, start, end int, edits []flowtable.Action, mtu int) (int, bool) {
	frame := (*[ethernetSize + ipv4Size]byte)(buf[start:][:ethernetSize+ipv4Size]) // a buffer is longer than a short frame
	ethType := get16(frame[addressesSize:])
	var (
		top        mpls.Entry
		dst, src   *flowtable.Action
		growth     int
		decrements bool
	)
	switch ethType {
	case typeIPv4:
		top = mpls.NewEntry(0, frame[ethernetSize+8]).WithBottom(true)
	case typeIPv6:
		top = mpls.NewEntry(0, frame[ethernetSize+7]).WithBottom(true)
	default:
		top = mpls.Top(frame[ethernetSize:])
	}
	for i := range edits {
		a, labelled := &edits[i], ethType == mpls.EthTypeUnicast
		switch {
		case a.Type == flowtable.SetField && a.Field == flowtable.MPLSLabel && labelled:
			top = top.WithLabel(uint32(a.Value.Lo))
		case a.Type == flowtable.PushMPLS && a.Arg == mpls.EthTypeUnicast && !labelled && growth == 0:
			ethType, growth = mpls.EthTypeUnicast, mpls.EntrySize
		case a.Type == flowtable.DecMPLSTTL && labelled && top.TTL() > 1:
			top--
		case a.Type == flowtable.PopMPLS && (a.Arg == typeIPv4 || a.Arg == typeIPv6) && labelled && growth == 0:
			ethType, growth = uint16(a.Arg), -mpls.EntrySize
		case a.Type == flowtable.DecIPTTL && !labelled && growth == 0 && !decrements && top.TTL() > 1:
			top, decrements = top-1, true
		case a.Type == flowtable.SetField && a.Field == flowtable.EthDst:
			dst = a
		case a.Type == flowtable.SetField && a.Field == flowtable.EthSrc:
			src = a
		case a.Type != flowtable.SetQueue:
			return 0, false
		}
	}
	start -= growth
	if start < 0 || end-start > ethernetSize+mtu || growth < 0 && end-start < minFrameSize {
		return 0, false
	}
	if decrements {
		decrementPlain(frame[ethernetSize:])
	}
	edited := (*[ethernetSize + mpls.EntrySize]byte)(buf[start:])
	if growth != 0 {
		first, rest := [8]byte(frame[:8]), [4]byte(frame[8:12])
		*(*[8]byte)(edited[:]), *(*[4]byte)(edited[8:]) = first, rest
		put16(edited[addressesSize:], ethType)
	}
	if ethType == mpls.EthTypeUnicast {
		top.Put(edited[ethernetSize:])
	}
	if dst != nil {
		put48(edited[:], dst.Value.Lo)
	}
	if src != nil {
		put48(edited[6:], src.Value.Lo)
	}
	return start, true
}

func decrementPlain(ip []byte) {
	if ip[0] == plainIPv4 {
		setIPv4Word(ip, 8, get16(ip[8:])-1<<8)
	} else {
		ip[7]--
	}
}
