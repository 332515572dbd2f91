package reply

import "pepswitch/dataplane/internal/packet"

// Fragments cuts an IPv4 packet into pieces, each with the frame's link header and labels (RFC 791; RFC 3032, 3.4).
type Fragments struct {
	d    packet.Datagram
	room int
	sent int // bytes of the payload
}

// MayFragment says that a packet's sender lets routers fragment it.
func MayFragment(d packet.Datagram) bool { return !d.IPv6 && get16(d.Frame[d.IP+6:])&dontFragment == 0 }

// Fragment begins to cut d for a link's MTU. It reports false if d must not or cannot be cut.
func Fragment(d packet.Datagram, mtu int) (Fragments, bool) {
	const maxDatagram = 0xffff
	room, offset := d.Room(mtu), int(get16(d.Frame[d.IP+6:]))&(moreFragments-1)*8
	return Fragments{d: d, room: room}, MayFragment(d) && headerIsSound(d) && room >= minMTU && d.End-d.IP > room && offset+d.End-d.IP <= maxDatagram
}

// Next returns the next fragment, or nil after the last.
func (f *Fragments) Next(r *Room) []byte {
	d := f.d
	rest := d.Frame[d.Payload+f.sent : d.End]
	if len(rest) == 0 {
		return nil
	}
	at := copy(r[:], d.Frame[:d.Payload])
	if f.sent > 0 {
		at = d.IP + ipv4Size + copiedOptions(r[d.IP+ipv4Size:], d.Frame[d.IP+ipv4Size:d.Payload])
	}
	header := r[d.IP:at]
	flags := get16(header[6:]) + uint16(f.sent/8)
	if most := f.room - len(header); len(rest) > most {
		rest, flags = rest[:most&^7], flags|moreFragments
	}
	f.sent += len(rest)
	header[0] = 4<<4 | uint8(len(header)/4)
	put16(header[2:], uint16(len(header)+len(rest)))
	put16(header[6:], flags)
	sealIPv4(header)
	return r[:at+copy(r[at:], rest)]
}

// copiedOptions writes the options that every fragment has, and returns their padded size.
func copiedOptions(into, options []byte) (size int) {
	const end, pad, copiedFlag = 0, 1, 0x80
	for len(options) >= 2 && options[0] != end {
		length := 1
		if options[0] != pad {
			if length = int(options[1]); length < 2 || length > len(options) {
				break
			}
		}
		if options[0]&copiedFlag != 0 {
			size += copy(into[size:], options[:length])
		}
		options = options[length:]
	}
	padded := (size + 3) &^ 3
	clear(into[size:padded])
	return padded
}
