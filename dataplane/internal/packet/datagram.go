package packet

// Datagram says where the parts of an IP packet lie in its frame.
type Datagram struct {
	Frame []byte
	// Labels is where the label stack begins, or IP if there is none. Payload follows the options and extension
	// headers, and End leaves out the frame's padding.
	Labels, IP, Payload, End int
	// Free is how much of the frame does not count against an MTU.
	Free  int
	IPv6  bool
	Proto uint8
	// Fragment is true of the first fragment too.
	Fragment, LaterFragment bool
}

// Datagram finds a valid IP packet, below labels and in PBB too.
func (p *Packet) Datagram() (Datagram, bool) {
	ip := *p
	for ip.kind() == backbone {
		ip.unwrap()
	}
	labels := ip.Start + ip.linkLen - p.Start
	if !ip.IsIP() && (ip.layer != labelled || !ip.viewBelowLabels(&ip)) {
		return Datagram{}, false
	}
	at := ip.Start + ip.linkLen - p.Start
	return Datagram{
		Frame: p.Bytes(), Labels: labels, IP: at, Payload: at + int(ip.payloadAt), End: at + int(ip.ipLen), Free: p.freeOfMTU(),
		IPv6: ip.layer == ipv6, Proto: ip.proto, Fragment: ip.fragment != whole, LaterFragment: ip.fragment == laterFragment,
	}, true
}

// Room is the longest IP packet that would fit a link in place of this one.
func (d Datagram) Room(mtu int) int { return mtu + d.Free - d.IP }

// Sum is the Internet checksum's sum of b, before it is complemented.
func Sum(b []byte) uint16 { return sumOf(b).fold() }
