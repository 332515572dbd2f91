package packet

// IPv4 options (RFC 791).
const (
	optionEnd         = 0
	optionPad         = 1
	optionLooseRoute  = 131
	optionStrictRoute = 137
)

// IPv6 routing header types.
const (
	routingSource   = 0 // RFC 2460
	routingMobile   = 2 // RFC 6275
	routingSegments = 4 // RFC 8754
)

// sourceRouted reports whether the destination address is only a step on a source
// route. The transport checksum then covers the route's last address in its place.
func (p *Packet) sourceRouted() bool {
	if p.layer == ipv4 {
		return p.payloadAt > ipv4Size && p.finalDestination() != nil
	}
	return p.extHdr&extRouting != 0 && p.network()[p.routingAt+3] != 0 // segments left
}

// finalDestination returns the last address of a source route that is still
// being followed, or nil if there is none or its format is unknown.
func (p *Packet) finalDestination() []byte {
	if p.layer == ipv4 {
		return lastOfIPv4Route(p.network()[ipv4Size:p.payloadAt])
	}
	header := p.network()[p.routingAt:]
	list := header[8 : 8+8*int(header[1])]
	if len(list) < 16 {
		return nil
	}
	switch header[2] {
	case routingSource, routingMobile:
		return list[len(list)-16:]
	case routingSegments: // listed backwards
		return list[:16]
	}
	return nil
}

func lastOfIPv4Route(options []byte) []byte {
	const shortestRoute = 7 // type, length, pointer and one address
	for len(options) >= shortestRoute && options[0] != optionEnd {
		size := 1
		if options[0] != optionPad {
			if size = int(options[1]); size < 2 || size > len(options) {
				return nil
			}
		}
		isRoute := options[0] == optionLooseRoute || options[0] == optionStrictRoute
		if isRoute && size >= shortestRoute && int(options[2]) <= size {
			return options[size-4 : size]
		}
		options = options[size:]
	}
	return nil
}
