package reply

import (
	"encoding/binary"
	"net/netip"

	"pepswitch/dataplane/internal/packet"
)

// Problem is what an ICMP error reports.
type Problem uint8

// The problems.
const (
	TooBig Problem = iota
	TimeExceeded
	NetUnreachable
	HostUnreachable
	PortUnreachable
	Prohibited
)

// typesAndCodes has those of ICMP, then those of ICMPv6.
var typesAndCodes = [...][2][2]uint8{
	TooBig:          {{3, 4}, {2, 0}},
	TimeExceeded:    {{11, 0}, {3, 0}},
	NetUnreachable:  {{3, 0}, {1, 0}},
	HostUnreachable: {{3, 1}, {1, 3}},
	PortUnreachable: {{3, 3}, {1, 4}},
	Prohibited:      {{3, 13}, {1, 1}},
}

const (
	minMTU       = 68   // RFC 791
	maxIPv4Error = 576  // RFC 1812, 4.3.2.3
	maxIPv6Error = 1280 // RFC 4443, 2.4
	controlClass = 0xc0 // internetwork control

	// An error with extensions quotes 128 bytes, where readers older than RFC 4884 look for them too.
	quotedBeforeExtensions = 128
	extensionsSize         = 8 // their header, and that of the one object
)

func isError(d packet.Datagram) bool {
	const sourceQuench, redirect, parameterProblem, firstInformational, redirectV6 = 4, 5, 12, 128, 137
	switch icmp := icmpOf(d); {
	case icmp == nil:
		return false
	case len(icmp) == 0: // below labels nothing has checked that
		return true
	case d.IPv6:
		return icmp[0] < firstInformational || icmp[0] == redirectV6
	default:
		return icmp[0] == 3 || icmp[0] == sourceQuench || icmp[0] == redirect || icmp[0] == 11 || icmp[0] == parameterProblem
	}
}

// Error reports a problem with d to its sender. mtu is for TooBig alone. A labelled packet's stack goes into any
// other error (RFC 4950). There is none about an error, or about what is not between two hosts (RFC 1812, 4443).
func (r *Room) Error(d packet.Datagram, problem Problem, from netip.Addr, mtu int) []byte {
	if !betweenHosts(d) || isError(d) || problem == TooBig && (mtu < minMTU || mtu >= d.End-d.IP) {
		return nil
	}
	version, header, longest, lengthAt, lengthUnit := 0, ipv4Size, maxIPv4Error, 5, 4
	if d.IPv6 {
		version, header, longest, lengthAt, lengthUnit = 1, ipv6Size, maxIPv6Error, 4, 8
	}
	stack, quoted := d.Frame[d.Labels:d.IP], d.Frame[d.IP:d.End]
	if problem == TooBig && len(stack) > 0 { // the error has to pass the narrow link itself
		longest = min(longest, mtu)
	}
	size := min(icmpSize+len(quoted), longest-header)
	extended := problem != TooBig && len(stack) > 0
	if extended {
		size, quoted = icmpSize+quotedBeforeExtensions+extensionsSize+len(stack), quoted[:min(len(quoted), quotedBeforeExtensions)]
	}

	frame, icmp := r.begin(d, size)
	copy(icmp, typesAndCodes[problem][version][:])
	copy(icmp[icmpSize:], quoted)
	if extended {
		icmp[lengthAt] = uint8(quotedBeforeExtensions / lengthUnit)
		writeStack(icmp[icmpSize+quotedBeforeExtensions:], stack)
	} else if problem == TooBig {
		binary.BigEndian.PutUint32(icmp[4:], uint32(mtu))
	}
	sender, _ := Ends(d)
	m := message{src: from, dst: sender, ttl: usualTTL, flags: dontFragment} // so that it needs no id (RFC 6864)
	if !d.IPv6 {
		m.class = controlClass
	}
	if len(stack) > 0 {
		m.ttl, m.id = maxTTL, outboundMark
	}
	m.seal(frame[d.IP:])
	return frame
}

func writeStack(extensions, stack []byte) {
	const version, stackClass, incomingStack = 2, 1, 1
	extensions[0] = version << 4
	put16(extensions[4:], uint16(len(extensions)-4))
	extensions[6], extensions[7] = stackClass, incomingStack
	copy(extensions[extensionsSize:], stack)
	put16(extensions[2:], ^packet.Sum(extensions))
}

// An error that is following labels away from its addressee has the highest TTL, and this as its id or flow label.
// Whatever routes it lowers the TTL, and so clears the mark. The fast path knows the mark too.
const outboundMark = 0x1e1e

func isOutbound(ip []byte) bool {
	switch {
	case len(ip) < ipv4Size:
		return false
	case ip[0] == 0x45:
		return get16(ip[8:]) == maxTTL<<8|protoICMP && get16(ip[4:]) == outboundMark
	}
	return ip[0]>>4 == 6 && get16(ip[6:]) == protoICMPv6<<8|maxTTL && get16(ip[2:]) == outboundMark
}

// TurnRound returns an outbound error, which is about to leave a port without labels, as a router behind that port
// would send it back.
func (r *Room) TurnRound(d packet.Datagram) []byte {
	if !isError(d) || !headerIsSound(d) {
		return nil
	}
	frame := r[:copy(r[:], d.Frame)]
	swapMACs(frame)
	if ip := frame[d.IP:]; d.IPv6 {
		ip[2], ip[3], ip[7] = 0, 0, usualTTL
	} else {
		ip[4], ip[5], ip[8] = 0, 0, usualTTL
		sealIPv4(frame[d.IP:d.Payload])
	}
	return frame
}
