// Package reply builds the frames that a switch sends of its own: ICMP errors, answers to ARP, neighbour discovery
// and pings, and fragments. Each builder writes into a Room, allocates nothing, and returns nil where the RFCs allow no reply.
//
// A reply to an unlabelled frame is addressed to go back by the port that the frame came from. A reply to a labelled
// one has the same addresses and labels, and is to follow it: only the end of the path knows the way back (RFC 3032, 2.3.2).
package reply

import (
	"encoding/binary"
	"math/bits"
	"net/netip"

	"pepswitch/dataplane/internal/packet"
	"pepswitch/mpls"
)

const (
	ethernetSize = 14
	ipv4Size     = 20
	ipv6Size     = 40
	icmpSize     = 8

	protoICMP   = 1
	protoICMPv6 = 58

	dontFragment  = 0x4000
	moreFragments = 0x2000

	usualTTL = 64
	maxTTL   = 255

	// maxHeaders bounds the link header and labels that a reply repeats.
	maxHeaders = 256
)

// Room holds any frame that the switch takes, and so any reply.
type Room [16384]byte

var (
	get16 = binary.BigEndian.Uint16
	put16 = binary.BigEndian.PutUint16
)

func addressAt(b []byte, size int) netip.Addr {
	address, _ := netip.AddrFromSlice(b[:size])
	return address
}

// Ends returns a packet's source and destination.
func Ends(d packet.Datagram) (src, dst netip.Addr) {
	ip := d.Frame[d.IP:]
	if d.IPv6 {
		return addressAt(ip[8:], 16), addressAt(ip[24:], 16)
	}
	return addressAt(ip[12:], 4), addressAt(ip[16:], 4)
}

func isHost(a netip.Addr) bool {
	const firstReserved = 240 // 240.0.0.0/4
	if a.Is4() && (a.As4()[0] == 0 || a.As4()[0] >= firstReserved) {
		return false
	}
	return a.IsGlobalUnicast() || a.IsLinkLocalUnicast()
}

func isStation(mac []byte) bool { return mac[0]&1 == 0 }

func headerIsSound(d packet.Datagram) bool {
	return d.IPv6 || packet.Sum(d.Frame[d.IP:d.Payload]) == 0xffff
}

// betweenHosts is what every reply over IP needs: a sound packet, from one host to one other.
func betweenHosts(d packet.Datagram) bool {
	src, dst := Ends(d)
	labelled := d.IP > d.Labels // the hop from one label switch to the next may have any addresses
	return d.IP <= maxHeaders && !d.LaterFragment && headerIsSound(d) && isHost(src) && isHost(dst) &&
		(labelled || isStation(d.Frame) && isStation(d.Frame[6:]))
}

// icmpOf returns the packet's ICMP message, if it has one.
func icmpOf(d packet.Datagram) []byte {
	if d.IPv6 && d.Proto == protoICMPv6 || !d.IPv6 && d.Proto == protoICMP {
		return d.Frame[d.Payload:d.End]
	}
	return nil
}

func swapMACs(frame []byte) {
	*(*[6]byte)(frame), *(*[6]byte)(frame[6:]) = [6]byte(frame[6:]), [6]byte(frame)
}

// message is an ICMP message in the making, with its IP header.
type message struct {
	src, dst   netip.Addr
	class, ttl uint8
	// id is IPv4's identification, or IPv6's flow label.
	id, flags uint16
}

// begin copies the headers that lead to the reply to d, and returns the zeroed place of size bytes of ICMP.
func (r *Room) begin(d packet.Datagram, size int) (frame, icmp []byte) {
	at := d.IP + ipv4Size
	if d.IPv6 {
		at = d.IP + ipv6Size
	}
	frame = r[:at+size]
	clear(frame[copy(frame, d.Frame[:d.IP]):])
	if d.IP == d.Labels {
		swapMACs(frame)
	}
	for at := d.Labels; at < d.IP; at += mpls.EntrySize {
		mpls.Top(frame[at:]).WithTTL(maxTTL).Put(frame[at:])
	}
	return frame, frame[at:]
}

// seal writes the IP header at the start of datagram, and both checksums.
func (m message) seal(datagram []byte) {
	src, dst := m.src.As16(), m.dst.As16()
	if m.src.Is6() {
		put16(datagram, 6<<12|uint16(m.class)<<4)
		put16(datagram[2:], m.id)
		put16(datagram[4:], uint16(len(datagram)-ipv6Size))
		datagram[6], datagram[7] = protoICMPv6, m.ttl
		copy(datagram[8:], src[:])
		copy(datagram[24:], dst[:])
		put16(datagram[ipv6Size+2:], ^sumOfICMPv6(datagram, datagram[ipv6Size:]))
		return
	}
	datagram[0], datagram[1], datagram[8], datagram[9] = 0x45, m.class, m.ttl, protoICMP
	put16(datagram[2:], uint16(len(datagram)))
	put16(datagram[4:], m.id)
	put16(datagram[6:], m.flags)
	copy(datagram[12:], src[12:])
	copy(datagram[16:], dst[12:])
	sealIPv4(datagram[:ipv4Size])
	put16(datagram[ipv4Size+2:], ^packet.Sum(datagram[ipv4Size:]))
}

func sealIPv4(header []byte) {
	put16(header[10:], 0)
	put16(header[10:], ^packet.Sum(header))
}

func sumOfICMPv6(header, icmp []byte) uint16 {
	total := uint32(packet.Sum(header[8:ipv6Size])) + uint32(packet.Sum(icmp)) + uint32(len(icmp)) + protoICMPv6
	return uint16((total + bits.RotateLeft32(total, 16)) >> 16)
}

func icmpIsSound(d packet.Datagram) bool {
	if d.IPv6 {
		return sumOfICMPv6(d.Frame[d.IP:], icmpOf(d)) == 0xffff
	}
	return packet.Sum(icmpOf(d)) == 0xffff
}
