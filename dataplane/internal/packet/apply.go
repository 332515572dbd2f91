package packet

import (
	"pepswitch/dataplane/internal/drop"
	"pepswitch/flowtable"
	"pepswitch/mpls"
)

// Apply performs an action that edits the frame, and ignores any other. It returns
// None, or TTLExpired, NoHeadroom or BadEdit with the frame as it was.
func (p *Packet) Apply(a *flowtable.Action) drop.Reason {
	switch a.Type {
	case flowtable.SetField:
		if a.Field == flowtable.MPLSLabel && p.layer == labelled { // spares the commonest edit a call
			mpls.Swap(p.network(), uint32(a.Value.Lo))
			return drop.None
		}
		return p.setField(a.Field, a.Value)
	case flowtable.PushMPLS:
		return p.pushMPLS(uint16(a.Arg))
	case flowtable.PopMPLS:
		p.popMPLS(uint16(a.Arg))
	case flowtable.PushVLAN:
		return p.pushVLAN(uint16(a.Arg))
	case flowtable.EnsureVLAN:
		if !p.tagged() {
			return p.pushVLAN(typeVLAN)
		}
	case flowtable.PopVLAN:
		p.popVLAN()
	case flowtable.PushPBB:
		return p.pushPBB(uint16(a.Arg))
	case flowtable.PopPBB:
		p.popPBB()
	case flowtable.SetMPLSTTL:
		if p.layer == labelled {
			p.setTTL(uint8(a.Arg))
		}
	case flowtable.DecMPLSTTL:
		if p.layer == labelled && !mpls.DecrementTTL(p.network()) {
			return drop.TTLExpired
		}
	case flowtable.SetIPTTL:
		if p.IsIP() {
			p.setTTL(uint8(a.Arg))
		}
	case flowtable.DecIPTTL:
		return p.decrementIPTTL()
	case flowtable.CopyTTLOut, flowtable.CopyTTLIn:
		p.copyTTL(a.Type == flowtable.CopyTTLOut)
	case flowtable.Output, flowtable.SetQueue, flowtable.ToGroup:
	}
	return drop.None
}

// ttl returns the TTL of the top label or the IP header, or 0 if there is neither.
func (p *Packet) ttl() uint8 {
	switch b := p.network(); p.layer {
	case ipv4:
		return b[8]
	case ipv6:
		return b[7]
	case labelled:
		return b[3]
	default:
		return 0
	}
}

// setTTL sets the TTL of a labelled or IP packet.
func (p *Packet) setTTL(ttl uint8) {
	switch b := p.network(); p.layer {
	case ipv4:
		setIPv4Word(b, 8, uint16(ttl)<<8|uint16(b[9]))
	case ipv6:
		b[7] = ttl
	default:
		mpls.Top(b).WithTTL(ttl).Put(b)
	}
}

func (p *Packet) decrementIPTTL() drop.Reason {
	if !p.IsIP() {
		return drop.None
	}
	ttl := p.ttl()
	if ttl <= 1 {
		return drop.TTLExpired
	}
	p.setTTL(ttl - 1)
	return drop.None
}

// copyTTL copies between the outermost TTL and the next: that of a second label,
// of IP below the last label, or of IP in IP.
func (p *Packet) copyTTL(outwards bool) {
	var next Packet
	var found bool
	switch {
	case p.layer == labelled && mpls.Top(p.network()).Bottom():
		found = next.viewIP(p, mpls.EntrySize)
	case p.layer == labelled:
		next = *p
		next.linkLen += mpls.EntrySize
		found = len(next.network()) >= mpls.EntrySize
	case p.IsIP() && p.fragment == whole && (p.proto == protoIPv4 || p.proto == protoIPv6):
		found = next.viewIP(p, int(p.payloadAt))
	}
	switch {
	case found && outwards:
		p.setTTL(next.ttl())
	case found:
		next.setTTL(p.ttl())
	}
}

// RemarkDSCP raises the drop precedence of an Assured Forwarding packet (RFC 2597)
// by precLevel, as far as the highest. Other code points have no drop precedence and are kept.
func (p *Packet) RemarkDSCP(precLevel uint8) {
	if !p.IsIP() {
		return
	}
	const highest = 3
	dscp := p.trafficClass() >> 2
	class, precedence := dscp>>3, dscp>>1&3
	if class < 1 || class > 4 || precedence == 0 || dscp&1 != 0 {
		return
	}
	precedence = min(precedence+min(precLevel, highest), highest)
	p.setTrafficClass(dscpMask, class<<5|precedence<<3)
}
