package packet

import "pepswitch/dataplane/internal/drop"

// The bits of OpenFlow's IPV6_EXTHDR field.
const (
	extNoNext uint16 = 1 << iota
	extESP
	extAuth
	extDest
	extFragment
	extRouting
	extHopByHop
	extRepeated
	extOutOfOrder
)

// extension describes an IPv6 extension header. Ranks give the order that RFC 8200 recommends.
type extension struct {
	bit  uint16
	rank uint8
}

var extensions = [256]extension{
	protoHopByHop: {extHopByHop, 1},
	protoDestOpts: {extDest, 2},
	protoRouting:  {extRouting, 3},
	protoFragment: {extFragment, 4},
	protoAH:       {extAuth, 5},
	protoESP:      {extESP, 6},
}

const (
	minExtensionSize = 8
	finalOptionsRank = 7 // destination options have a second place, after all the others
)

// extensionChain builds the IPV6_EXTHDR field from the headers met.
type extensionChain struct {
	bits        uint16
	rank        uint8
	destOptions int
}

func (c *extensionChain) add(e extension) {
	repeated := c.bits&e.bit != 0
	if e.bit == extDest {
		c.destOptions++
		repeated = c.destOptions > 2
		if c.rank >= e.rank {
			e.rank = finalOptionsRank
		}
	}
	if repeated {
		c.bits |= extRepeated
	}
	if e.rank < c.rank {
		c.bits |= extOutOfOrder
	}
	c.bits |= e.bit
	c.rank = e.rank
}

// parseExtensions continues parseIPv6 through the extension headers of the datagram b.
func (p *Packet) parseExtensions(b []byte) drop.Reason {
	var chain extensionChain
	p.transport = false
	for extensions[p.proto].bit != 0 && p.fragment != laterFragment {
		chain.add(extensions[p.proto])
		if p.proto == protoESP { // what follows is encrypted
			break
		}
		if !p.passExtension(b[p.payloadAt:]) {
			p.layer = opaque
			return drop.Malformed
		}
	}
	p.extHdr = chain.bits
	if p.proto == protoNoNext {
		p.extHdr |= extNoNext
	}
	if p.fragment == laterFragment {
		return drop.None
	}
	return p.acceptTransport(transportSizeIPv6[p.proto], len(b)-int(p.payloadAt))
}

// passExtension moves past the extension header that begins b, if it is whole.
func (p *Packet) passExtension(b []byte) bool {
	if len(b) < minExtensionSize {
		return false
	}
	if p.fragment == whole {
		p.flowProto = b[0]
	}
	size := (int(b[1]) + 1) * 8
	switch p.proto {
	case protoAH:
		size = (int(b[1]) + 2) * 4
	case protoRouting:
		p.routingAt = p.payloadAt
	case protoFragment:
		// With no offset and no more fragments, the datagram is whole (RFC 6946).
		size = minExtensionSize
		if offset, more := get16(b[2:])>>3, b[3]&1; offset != 0 {
			p.fragment = laterFragment
		} else if more != 0 {
			p.fragment = firstFragment
		}
	}
	p.proto, p.protoAt = b[0], p.payloadAt
	p.payloadAt += int32(size)
	return size <= len(b)
}

// Neighbour discovery (RFC 4861).
const (
	ndSolicitation  = 135
	ndAdvertisement = 136
	ndRedirect      = 137
	ndTargetAt      = 8
	ndOptionsAt     = 24
	ndSourceOption  = 1
	ndTargetOption  = 2
)

// neighbourMessage returns the packet's neighbour solicitation or advertisement, or nil.
func (p *Packet) neighbourMessage() []byte {
	if !p.carries(protoICMPv6) {
		return nil
	}
	if m := p.payload(); len(m) >= ndOptionsAt && (m[0] == ndSolicitation || m[0] == ndAdvertisement) {
		return m
	}
	return nil
}

// neighbourAddress returns the source link-layer address of a solicitation or the
// target link-layer address of an advertisement, if message is of the given type and has one.
func neighbourAddress(message []byte, messageType uint8) []byte {
	if message == nil || message[0] != messageType {
		return nil
	}
	for options := message[ndOptionsAt:]; len(options) >= 8; {
		size := int(options[1]) * 8
		if size == 0 || size > len(options) {
			break
		}
		if options[0] == addressOption(messageType) && size == 8 {
			return options[2:8]
		}
		options = options[size:]
	}
	return nil
}

func addressOption(messageType uint8) uint8 {
	if messageType == ndSolicitation {
		return ndSourceOption
	}
	return ndTargetOption
}
