package packet

import (
	"encoding/binary"
	"hash/crc32"

	"pepswitch/mpls"
)

const (
	protoGRE     = 47
	typeBridging = 0x6558 // an Ethernet frame, in GRE and Geneve

	greSize       = 4
	greChecksumAt = 4
	greChecksum   = 0x80
	greKey        = 0x20
	greSequence   = 0x10

	tunnelSize      = 8 // of VXLAN, and of Geneve without its options
	geneveOptions   = 0x3f
	vxlanHasID      = 0x08
	vxlanHasPayload = 0x04                   // VXLAN-GPE
	vxlanOptional   = 0x80 | vxlanHasPayload // the other is group policy

	// maxNesting is how many label stacks and tunnels may lie above a checksum that is finished.
	maxNesting = 4
)

// FinishChecksum completes the checksum that the sender left to its network card, as a host behind a veth does:
// a TCP or UDP checksum that holds just the folded sum of the pseudo-header, or an SCTP or GRE checksum of zero.
// It may lie below labels, or inside VXLAN, Geneve, GRE or IP in IP. Fragments are left alone. Call it before any edit.
func (p *Packet) FinishChecksum() {
	if !p.isPlainlyFinished() {
		p.finishWithin(maxNesting)
	}
}

// isPlainlyFinished spares the commonest packet, TCP or UDP in IPv4 below one label or none, the whole search.
func (p *Packet) isPlainlyFinished() bool {
	b := p.network()
	if p.layer == labelled {
		if !mpls.Top(b).Bottom() {
			return false
		}
		b = b[mpls.EntrySize:]
	}
	if len(b) < ipv4Size+udpSize+tunnelSize || b[0] != 0x45 {
		return false
	}
	pseudo := (sum(b[9]) + sum(get16(b[2:])-ipv4Size) + halves(get64(b[12:]))).fold()
	switch segment := b[ipv4Size:]; b[9] {
	case protoTCP:
		return len(segment) >= tcpSize && get16(segment[tcpChecksumAt:]) != pseudo
	case protoUDP:
		ethType, _ := udpTunnel(segment[udpSize:])
		return ethType == 0 && get16(segment[udpChecksumAt:]) != pseudo
	}
	return false
}

// A repair is a checksum field that was finished, and what it held before. The zero value is no repair.
type repair struct {
	field []byte
	old   uint16 // the rest of SCTP's field was zero too
}

func (r repair) undo() {
	clear(r.field)
	put16(r.field, r.old)
}

// finishWithin finishes one checksum at most, since a card does no more.
func (p *Packet) finishWithin(nesting int) repair {
	if p.layer != labelled && (!p.IsIP() || p.fragment != whole) {
		return repair{}
	}
	if nesting > 0 && p.mayWrap() {
		if inside := p.finishInside(nesting - 1); inside.field != nil {
			// Linux computes a tunnel's checksum for what the card will make of the inner one.
			// If that does not come out right, the inside was someone's data.
			if p.tunnelChecksumHolds() {
				return inside
			}
			inside.undo()
		}
	}
	if p.layer == labelled {
		return repair{}
	}
	return p.finishOwn()
}

func (p *Packet) mayWrap() bool {
	return p.layer == labelled || p.proto != protoTCP && p.ipLen-p.payloadAt >= ipv4Size+udpSize
}

func (p *Packet) finishInside(nesting int) repair {
	var inner Packet
	if p.layer == labelled {
		if !inner.viewBelowLabels(p) {
			return repair{}
		}
		return inner.finishWithin(nesting)
	}
	ethType, payload := tunnelled(p.proto, p.payload())
	inner.Buf, inner.End, inner.ethType = payload, len(payload), ethType
	switch ethType {
	case 0:
		return repair{}
	case typeBridging:
		inner.Parse()
	default:
		inner.parseNetwork()
	}
	return inner.finishWithin(nesting)
}

// tunnelled returns the type and the bytes of what an IP payload carries, or the type 0 if it is no tunnel.
// Tunnels in UDP are known by their headers, since their ports are a matter of choice.
func tunnelled(proto uint8, b []byte) (ethType uint16, inner []byte) {
	size := 0
	switch proto {
	case protoIPv4:
		ethType = typeIPv4
	case protoIPv6:
		ethType = typeIPv6
	case protoGRE:
		ethType, size = get16(b[2:]), greSize
		for _, flag := range [...]byte{greChecksum, greKey, greSequence} {
			if b[0]&flag != 0 {
				size += 4
			}
		}
	case protoUDP:
		ethType, size = udpTunnel(b[udpSize:])
		size += udpSize
	}
	if size > len(b) {
		return 0, nil
	}
	return ethType, b[size:]
}

func udpTunnel(header []byte) (ethType uint16, size int) {
	switch flags, next := header[0], get16(header[2:]); {
	case header[tunnelSize-1] != 0: // reserved in both
		return 0, 0
	case flags&^geneveOptions == 0 && (next == typeBridging || next == typeIPv4 || next == typeIPv6):
		return next, tunnelSize + 4*int(flags)
	case flags&^vxlanOptional != vxlanHasID:
		return 0, 0
	case flags&vxlanHasPayload != 0 && next == 1:
		return typeIPv4, tunnelSize
	case flags&vxlanHasPayload != 0 && next == 2:
		return typeIPv6, tunnelSize
	}
	return typeBridging, tunnelSize
}

// tunnelChecksumHolds reports whether the header around an inner packet has a right checksum, or none.
func (p *Packet) tunnelChecksumHolds() bool {
	if p.layer == labelled {
		return true
	}
	switch b := p.payload(); {
	case p.proto == protoUDP && get16(b[udpChecksumAt:]) != 0:
		return (p.pseudoHeader() + sumOf(b)).fold() == 0xffff
	case p.proto == protoGRE && b[0]&greChecksum != 0:
		return sumOf(b).fold() == 0xffff
	}
	return true
}

// finishOwn finishes the checksum of the header that follows IP in a whole datagram.
func (p *Packet) finishOwn() repair {
	if !p.transport && p.proto != protoGRE {
		return repair{}
	}
	var at int
	b, left := p.payload(), uint16(0)
	switch p.proto {
	case protoTCP:
		at, left = tcpChecksumAt, p.pseudoHeader().fold()
	case protoUDP:
		at, left = udpChecksumAt, p.pseudoHeader().fold()
	case protoGRE:
		if at = greChecksumAt; len(b) < greSize+4 || b[0]&greChecksum == 0 {
			return repair{}
		}
	case protoSCTP:
		field := b[sctpChecksumAt:][:4]
		if get32(field) != 0 {
			return repair{}
		}
		binary.LittleEndian.PutUint32(field, crc32.Checksum(b, castagnoli))
		return repair{field: field}
	default:
		return repair{}
	}
	field := b[at:][:2]
	if get16(field) != left {
		return repair{}
	}
	if put16(field, ^sumOf(b).fold()); p.proto == protoUDP {
		avoidZero(field)
	}
	return repair{field, left}
}
