// Package packet parses Ethernet frames and performs OpenFlow's edits on them,
// in place and without allocating.
//
// # Validity
//
// A frame under 14 bytes is a runt. Any number of VLAN tags (0x8100, 0x88a8)
// may follow the addresses. A frame is malformed if it breaks one of these
// rules, which the fast path repeats for the frames that it handles:
//
//   - Each VLAN tag is whole, and so is the top label (4 bytes), the PBB tag
//     with the customer's Ethernet header (18) or the ARP message (28).
//   - IPv4 has version 4, and 20 <= header length <= total length <= the bytes present.
//   - IPv6 has version 6, its payload length fits the bytes present, and its
//     extension headers fit the payload.
//   - Except in a later fragment, the IP payload holds the fixed transport header:
//     20 bytes of TCP, 8 of UDP, 12 of SCTP, 4 of ICMP (in IPv4) or ICMPv6 (in IPv6).
//
// Nothing else is checked: no checksum, no TCP or UDP length, nothing below the
// top label. Bytes after the IP datagram are kept.
//
// # Edits
//
// An action on a header that the frame lacks does nothing. Labels go after the
// VLAN tags; new VLAN and PBB tags go outermost. Checksums are updated by the
// difference, so a corrupt frame stays corrupt. An edit that uncovers or makes a
// malformed header does not drop the frame: the fields of that header are absent.
package packet

import (
	"encoding/binary"

	"pepswitch/mpls"
)

// Ethernet types.
const (
	typeMin     = 0x0600 // below this the field is an 802.3 length
	typeNone    = 0x05ff // OpenFlow's type for an 802.3 frame
	typeIPv4    = 0x0800
	typeARP     = 0x0806
	typeVLAN    = 0x8100
	typeIPv6    = 0x86dd
	typeSVLAN   = 0x88a8
	typePBB     = 0x88e7
	vlanIDMask  = 0x0fff
	vlanPCPMask = 0xe000
)

// IP protocols.
const (
	protoHopByHop = 0
	protoICMP     = 1
	protoIPv4     = 4
	protoTCP      = 6
	protoUDP      = 17
	protoIPv6     = 41
	protoRouting  = 43
	protoFragment = 44
	protoESP      = 50
	protoAH       = 51
	protoICMPv6   = 58
	protoNoNext   = 59
	protoDestOpts = 60
	protoSCTP     = 132
)

// Sizes in bytes.
const (
	addressesSize = 12
	ethernetSize  = 14
	vlanSize      = 4
	itagSize      = 4
	arpSize       = 28
	ipv4Size      = 20
	ipv6Size      = 40
	udpSize       = 8
	tcpSize       = 20
	minFrameSize  = 60
)

// layer is the kind of header that follows the VLAN tags.
type layer uint8

const (
	unparsed layer = iota // an edit uncovered it, and nothing has needed it yet
	opaque                // unknown or malformed
	labelled
	backbone // PBB
	arp
	ipv4
	ipv6
)

// fragment says which part of its datagram an IP packet is.
type fragment uint8

const (
	whole fragment = iota
	firstFragment
	laterFragment
)

// Packet is a frame and what is known of its layout. Call Parse before any other
// method. The layout is relative to Start, so a copy of a Packet stays valid
// when Buf, Start and End are pointed at a copy of the frame.
type Packet struct {
	// The frame is Buf[Start:End]; the rest of Buf is head and tail room.
	Buf        []byte
	Start, End int

	linkLen int // addresses, tags and type
	ethType uint16
	layer   layer
	shrunk  bool // by a pop

	// The rest holds for IP only. Offsets count from the IP header.
	proto     uint8
	flowProto uint8 // the protocol that every fragment of the datagram shows
	fragment  fragment
	transport bool   // a whole header of a known transport protocol lies at payloadAt
	extHdr    uint16 // IPv6 only, like protoAt and routingAt
	protoAt   int32
	routingAt int32 // if extHdr has extRouting
	payloadAt int32
	ipLen     int32
}

// Bytes returns the frame.
func (p *Packet) Bytes() []byte { return p.Buf[p.Start:p.End] }

// EthType returns the type after the VLAN tags. An 802.3 frame has the type of
// its SNAP header if that has OUI 0, and otherwise 0x05ff.
func (p *Packet) EthType() uint16 { return p.ethType }

// VLANTags returns the number of VLAN tags.
func (p *Packet) VLANTags() int { return int(uint(p.linkLen-ethernetSize) / vlanSize) }

// IsIP reports whether a valid IPv4 or IPv6 header follows the VLAN tags.
func (p *Packet) IsIP() bool { return p.kind() >= ipv4 }

// IsFragment reports whether the packet is an IP fragment, the first included.
func (p *Packet) IsFragment() bool { return p.IsIP() && p.fragment != whole }

// Label returns the top label, if there is one.
func (p *Packet) Label() (uint32, bool) {
	if p.layer != labelled {
		return 0, false
	}
	return mpls.Top(p.network()).Label(), true
}

// Fits reports whether a link with this MTU carries the frame.
// As in Linux, one VLAN tag does not count against the MTU.
func (p *Packet) Fits(mtu int) bool { return p.End-p.Start-p.freeOfMTU() <= mtu }

func (p *Packet) freeOfMTU() int { return min(p.linkLen, ethernetSize+vlanSize) }

// kind returns the layer, which it parses first if an edit has uncovered it.
// The layers labelled and backbone are never left unparsed.
func (p *Packet) kind() layer {
	if p.layer == unparsed {
		p.parseNetwork()
	}
	return p.layer
}

// network returns what follows the link header.
func (p *Packet) network() []byte { return p.Buf[p.Start+p.linkLen : p.End] }

// payload returns what follows the IP header and its extensions, without the frame's padding.
func (p *Packet) payload() []byte { return p.network()[p.payloadAt:p.ipLen] }

// carries reports whether the packet has a whole header of this transport protocol.
func (p *Packet) carries(proto uint8) bool { return p.IsIP() && p.transport && p.proto == proto }

func (p *Packet) tagged() bool { return p.linkLen > ethernetSize }

// tag returns the control word of a VLAN tag; 0 is the outer one.
func (p *Packet) tag(i int) []byte { return p.Buf[p.Start+ethernetSize+i*vlanSize:] }

func isVLAN(ethType uint16) bool { return ethType == typeVLAN || ethType == typeSVLAN }

// HasPorts reports whether an IP protocol has ports that rules can match.
func HasPorts(proto uint8) bool { return proto == protoTCP || proto == protoUDP || proto == protoSCTP }

func get16(b []byte) uint16    { return binary.BigEndian.Uint16(b) }
func get32(b []byte) uint32    { return binary.BigEndian.Uint32(b) }
func get48(b []byte) uint64    { return uint64(get16(b))<<32 | uint64(get32(b[2:])) }
func get64(b []byte) uint64    { return binary.BigEndian.Uint64(b) }
func put16(b []byte, v uint16) { binary.BigEndian.PutUint16(b, v) }
func put32(b []byte, v uint32) { binary.BigEndian.PutUint32(b, v) }
func put64(b []byte, v uint64) { binary.BigEndian.PutUint64(b, v) }

func put48(b []byte, v uint64) {
	put16(b, uint16(v>>32))
	put32(b[2:], uint32(v))
}
