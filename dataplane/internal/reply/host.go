package reply

import (
	"net/netip"

	"pepswitch/dataplane/internal/packet"
)

const (
	echoRequest, echoReply     = 8, 0
	echoRequestV6, echoReplyV6 = 128, 129

	solicitation, advertisement = 135, 136
	targetAt                    = 8
)

// IsICMP says that d carries the ICMP of its version of IP.
func IsICMP(d packet.Datagram) bool { return icmpOf(d) != nil }

// Echo answers a ping. The switch reassembles nothing, so a ping in fragments gets no answer.
func (r *Room) Echo(d packet.Datagram) []byte {
	request := icmpOf(d)
	asks, answers := uint8(echoRequest), uint8(echoReply)
	if d.IPv6 {
		asks, answers = echoRequestV6, echoReplyV6
	}
	if len(request) < icmpSize || request[0] != asks || d.Fragment || !betweenHosts(d) || !icmpIsSound(d) {
		return nil
	}
	frame, icmp := r.begin(d, len(request))
	icmp[0] = answers
	copy(icmp[4:], request[4:])
	const ecnBits = 3
	m, ip := message{ttl: usualTTL}, d.Frame[d.IP:]
	if m.dst, m.src = Ends(d); d.IPv6 {
		m.class = uint8(get16(ip)>>4) &^ ecnBits
	} else {
		m.class, m.id = ip[1]&^ecnBits, get16(ip[4:])
	}
	m.seal(frame[d.IP:])
	return frame
}

// Advertisement answers a neighbour solicitation: its target is a router at mac (RFC 4861, 7.1.1 and 7.2.4).
func (r *Room) Advertisement(d packet.Datagram, mac [6]byte) []byte {
	const routerFlag, solicitedFlag, overrideFlag, targetAddressOption = 0x80, 0x40, 0x20, 2
	request := icmpOf(d)
	if !d.IPv6 || len(request) < targetAt+16 || request[0] != solicitation || request[1] != 0 || d.Frame[d.IP+7] != maxTTL ||
		d.IP > min(d.Labels, maxHeaders) || d.Fragment || !isStation(mac[:]) || !isStation(d.Frame[6:]) || !icmpIsSound(d) {
		return nil
	}
	m := message{src: addressAt(request[targetAt:], 16), ttl: maxTTL}
	if m.dst, _ = Ends(d); !isHost(m.src) || !isHost(m.dst) && !m.dst.IsUnspecified() {
		return nil
	}
	frame, icmp := r.begin(d, targetAt+16+8)
	copy(frame[6:], mac[:])
	icmp[0], icmp[4] = advertisement, routerFlag|solicitedFlag|overrideFlag
	if m.dst.IsUnspecified() { // it wants the address for itself
		m.dst, icmp[4] = netip.IPv6LinkLocalAllNodes(), routerFlag|overrideFlag
		copy(frame, "\x33\x33\x00\x00\x00\x01")
	}
	option := icmp[targetAt+copy(icmp[targetAt:], request[targetAt:targetAt+16]):]
	option[0], option[1] = targetAddressOption, 1
	copy(option[2:], mac[:])
	m.seal(frame[d.IP:])
	return frame
}

// ARP answers the request that begins at an offset in a frame: its target is at mac.
func (r *Room) ARP(request []byte, at int, mac [6]byte) []byte {
	const requestOverEthernet, size, senderAt, targetAt = "\x00\x01\x08\x00\x06\x04\x00\x01", 28, 8, 18
	if len(request) < at+size || string(request[at:at+senderAt]) != requestOverEthernet || !isStation(mac[:]) || !isStation(request[at+senderAt:]) {
		return nil
	}
	frame, asked := r[:copy(r[:], request[:at+size])], request[at:]
	copy(frame, asked[senderAt:senderAt+6])
	copy(frame[6:], mac[:])
	arp := frame[at:]
	arp[senderAt-1] = 2
	copy(arp[senderAt:], mac[:])
	copy(arp[senderAt+6:], asked[targetAt+6:size])
	copy(arp[targetAt:], asked[senderAt:targetAt])
	return frame
}
