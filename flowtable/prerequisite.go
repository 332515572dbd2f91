package flowtable

import "pepswitch/mpls"

// Validate checks that every field of m has its OpenFlow 1.3 prerequisites.
func (m *Match) Validate() error {
	known := m.layers()
	for f := range m.Fields() {
		if missing := known.missingFor(f); missing != "" {
			return refuse(BadPrerequisite, "%v needs a match on %s", f, missing)
		}
	}
	if m.given.has(InPhyPort) && !m.given.has(InPort) {
		return refuse(BadPrerequisite, "in_phy_port needs a match on in_port")
	}
	return nil
}

// renameARPAddresses turns IPv4 addresses in a match on ARP, which is how
// OpenFlow 1.0 says it, into the ARP fields that share their places.
func (m *Match) renameARPAddresses() {
	const addresses = 1<<IPv4Src | 1<<IPv4Dst
	const distance = ARPSPA - IPv4Src
	if m.value.EthType != typeARP || (m.given&addresses)<<distance&m.given != 0 {
		return
	}
	m.given = m.given&^addresses | (m.given&addresses)<<distance
	m.masked = m.masked&^addresses | (m.masked&addresses)<<distance
}

// layers is what is known of the headers in a packet. Zero means not known.
type layers struct {
	tagged   bool
	ethType  uint16
	protocol uint8
	icmpType uint8
}

func (m *Match) layers() layers {
	known := layers{tagged: m.value.VLANVID != 0, ethType: m.value.EthType, protocol: m.value.IPProto}
	if m.mask.SrcPort == 0xff {
		known.icmpType = uint8(m.value.SrcPort)
	}
	return known
}

// missingFor names what must be known before a packet is sure to have f, or returns "" if it is.
func (l layers) missingFor(f Field) string {
	ipv4, ipv6 := l.ethType == typeIPv4, l.ethType == typeIPv6
	ip, icmpv6 := ipv4 || ipv6, ipv6 && l.protocol == numberICMPv6
	solicitation := icmpv6 && l.icmpType == neighborSolicitation
	advertisement := icmpv6 && l.icmpType == neighborAdvertisement

	met, needed := true, ""
	switch f {
	case VLANPCP:
		met, needed = l.tagged, "a VLAN tag"
	case IPDSCP, IPECN, IPProto, IPFragment, IPTTL:
		met, needed = ip, "ip or ipv6"
	case IPv4Src, IPv4Dst:
		met, needed = ipv4, "ip"
	case TCPSrc, TCPDst, TCPFlags:
		met, needed = ip && l.protocol == numberTCP, "tcp or tcp6"
	case UDPSrc, UDPDst:
		met, needed = ip && l.protocol == numberUDP, "udp or udp6"
	case SCTPSrc, SCTPDst:
		met, needed = ip && l.protocol == numberSCTP, "sctp or sctp6"
	case ICMPv4Type, ICMPv4Code:
		met, needed = ipv4 && l.protocol == numberICMP, "icmp"
	case ARPOp, ARPSPA, ARPTPA, ARPSHA, ARPTHA:
		met, needed = l.ethType == typeARP, "arp"
	case IPv6Src, IPv6Dst, IPv6FlowLabel, IPv6ExtHdr:
		met, needed = ipv6, "ipv6"
	case ICMPv6Type, ICMPv6Code:
		met, needed = icmpv6, "icmp6"
	case IPv6NDTarget:
		met, needed = solicitation || advertisement, "icmp6 with icmpv6_type 135 or 136"
	case IPv6NDSLL:
		met, needed = solicitation, "icmp6 with icmpv6_type 135"
	case IPv6NDTLL:
		met, needed = advertisement, "icmp6 with icmpv6_type 136"
	case MPLSLabel, MPLSTC, MPLSBoS:
		met, needed = mpls.IsEthType(l.ethType), "mpls or mplsm"
	case PBBISID:
		met, needed = l.ethType == typePBB, "eth_type 0x88e7"
	}
	if met {
		return ""
	}
	return needed
}
