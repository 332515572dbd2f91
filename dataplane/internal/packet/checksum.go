package packet

import (
	"encoding/binary"
	"hash/crc32"
	"math/bits"

	"pepswitch/flowtable"
)

// Where each header keeps its checksum.
const (
	ipv4ChecksumAt = 10
	tcpChecksumAt  = 16
	udpChecksumAt  = 6
	icmpChecksumAt = 2
	sctpChecksumAt = 8
)

var castagnoli = crc32.MakeTable(crc32.Castagnoli)

// sum is a ones' complement sum of big-endian words, whose carries are yet to be folded in.
type sum uint64

func (s sum) fold() uint16 {
	half := uint32((uint64(s) + bits.RotateLeft64(uint64(s), 32)) >> 32)
	return uint16((half + bits.RotateLeft32(half, 16)) >> 16)
}

func halves(word uint64) sum { return sum(word>>32 + word&0xffffffff) }

// sumOf adds the words of b. The sum does not depend on byte order (RFC 1071),
// so it adds little-endian words of 8 bytes and swaps the result.
func sumOf(b []byte) sum {
	var total, carry uint64
	for ; len(b) >= 64; b = b[64:] {
		total, carry = bits.Add64(total, binary.LittleEndian.Uint64(b), 0)
		total, carry = bits.Add64(total, binary.LittleEndian.Uint64(b[8:]), carry)
		total, carry = bits.Add64(total, binary.LittleEndian.Uint64(b[16:]), carry)
		total, carry = bits.Add64(total, binary.LittleEndian.Uint64(b[24:]), carry)
		total, carry = bits.Add64(total, binary.LittleEndian.Uint64(b[32:]), carry)
		total, carry = bits.Add64(total, binary.LittleEndian.Uint64(b[40:]), carry)
		total, carry = bits.Add64(total, binary.LittleEndian.Uint64(b[48:]), carry)
		total, carry = bits.Add64(total, binary.LittleEndian.Uint64(b[56:]), carry)
		total, carry = bits.Add64(total, 0, carry)
		total += carry
	}
	total = total>>32 + total&0xffffffff
	for ; len(b) >= 4; b = b[4:] {
		total += uint64(binary.LittleEndian.Uint32(b))
	}
	for i, last := range b {
		total += uint64(last) << (8 * i)
	}
	return sum(bits.ReverseBytes16(sum(total).fold()))
}

// difference returns what a sum gains when one of its words changes.
func difference(old, word uint16) sum { return sum(^old) + sum(word) }

// overwrite stores the low bytes of v in field, whose length is even, and returns the difference.
func overwrite(field []byte, v flowtable.Value) sum {
	var change sum
	for at := len(field) - 2; at >= 0; at -= 2 {
		change += difference(get16(field[at:]), uint16(v.Lo))
		put16(field[at:], uint16(v.Lo))
		v.Hi, v.Lo = v.Hi>>16, v.Hi<<48|v.Lo>>16
	}
	return change
}

// adjust updates a checksum by a difference, as in equation 3 of RFC 1624.
func adjust(checksum []byte, change sum) {
	put16(checksum, ^(sum(^get16(checksum)) + change).fold())
}

func setIPv4Word(header []byte, at int, word uint16) {
	adjust(header[ipv4ChecksumAt:], difference(get16(header[at:]), word))
	put16(header[at:], word)
}

// adjustTransport updates the checksum of TCP, UDP, ICMP or ICMPv6.
func (p *Packet) adjustTransport(change sum) {
	switch b := p.payload(); p.proto {
	case protoTCP:
		adjust(b[tcpChecksumAt:], change)
	case protoUDP:
		if get16(b[udpChecksumAt:]) != 0 { // zero means that the sender computed none
			adjust(b[udpChecksumAt:], change)
			avoidZero(b[udpChecksumAt:])
		}
	case protoICMP:
		// With no pseudo-header a message can be all zeros, and only 0xffff is right for that.
		adjust(b[icmpChecksumAt:], change)
		avoidZero(b[icmpChecksumAt:])
	case protoICMPv6:
		adjust(b[icmpChecksumAt:], change)
	}
}

// avoidZero replaces a checksum of zero with its equal in ones' complement.
func avoidZero(checksum []byte) {
	if get16(checksum) == 0 {
		put16(checksum, 0xffff)
	}
}

// adjustPseudoHeader updates the transport checksum, if there is one that covers IP fields.
func (p *Packet) adjustPseudoHeader(change sum) {
	if p.transport && p.proto != protoICMP {
		p.adjustTransport(change)
	}
}

func (p *Packet) addresses() (src, dst []byte) {
	b := p.network()
	if p.layer == ipv4 {
		return b[12:16], b[16:20]
	}
	return b[8:24], b[24:40]
}

// pseudoHeader returns the sum of the pseudo-header of a whole datagram.
func (p *Packet) pseudoHeader() sum {
	total, b := sum(p.proto)+sum(p.ipLen-p.payloadAt), p.network()
	switch {
	case p.sourceRouted():
		src, _ := p.addresses()
		return total + sumOf(src) + sumOf(p.finalDestination())
	case p.layer == ipv4:
		return total + sum(get32(b[12:])) + sum(get32(b[16:]))
	}
	for _, word := range [...]uint64{get64(b[8:]), get64(b[16:]), get64(b[24:]), get64(b[32:])} {
		total += halves(word)
	}
	return total
}

// seal computes every checksum of an IP packet whose checksum fields are zero.
func (p *Packet) seal() {
	if header := p.network()[:p.payloadAt]; p.layer == ipv4 {
		put16(header[ipv4ChecksumAt:], ^sumOf(header).fold())
	}
	if !p.transport {
		return
	}
	switch b := p.payload(); p.proto {
	case protoTCP:
		put16(b[tcpChecksumAt:], p.pseudoHeader().fold())
	case protoUDP:
		put16(b[udpChecksumAt:], p.pseudoHeader().fold())
	case protoICMP:
		put16(b[icmpChecksumAt:], ^sumOf(b).fold())
	case protoICMPv6:
		put16(b[icmpChecksumAt:], ^(p.pseudoHeader() + sumOf(b)).fold())
	}
	if p.fragment == whole {
		p.finishOwn()
	}
}
