package flowtable

import "errors"

// Names that stand for no Field, or for one whose value they write differently.
const (
	transportSrc Field = NumFields + iota // tp_src: a port or an ICMP type, by the protocol
	transportDst
	typeOfService // nw_tos: the DSCP times four
	plainVLAN     // dl_vlan: the id without VLANPresent
	vlanControl   // vlan_tci: priority, VLANPresent and id
	mplsTTL       // only in set_field and load
)

// fieldNames has every name of each field: that of Field.String, the OpenFlow
// specification's with and without "oxm_of_", and Open vSwitch's others.
var fieldNames = func() map[string]Field {
	names := map[string]Field{
		"in_port_oxm": InPort, "dl_dst": EthDst, "dl_src": EthSrc, "dl_type": EthType,
		"dl_vlan": plainVLAN, "vlan_tci": vlanControl, "dl_vlan_pcp": VLANPCP,
		"nw_tos": typeOfService, "nw_src": IPv4Src, "nw_dst": IPv4Dst,
		"tp_src": transportSrc, "tp_dst": transportDst, "nw_frag": IPFragment, "mpls_ttl": mplsTTL,

		"nxm_of_vlan_tci": vlanControl, "nxm_of_ip_tos": typeOfService, "nxm_nx_ip_ecn": IPECN,
		"nxm_of_ip_proto": IPProto, "nxm_nx_ipv6_label": IPv6FlowLabel, "nxm_nx_ip_ttl": IPTTL, "nxm_nx_mpls_ttl": mplsTTL,
	}
	specified := map[Field]string{
		IPECN: "ip_ecn", IPProto: "ip_proto", IPv4Src: "ipv4_src", IPv4Dst: "ipv4_dst",
		ICMPv4Type: "icmpv4_type", ICMPv4Code: "icmpv4_code", IPv6FlowLabel: "ipv6_flabel", TunnelID: "tunnel_id",
		IPv6NDTarget: "ipv6_nd_target", IPv6NDSLL: "ipv6_nd_sll", IPv6NDTLL: "ipv6_nd_tll",
	}
	for f := range NumFields {
		name, ok := specified[f]
		if !ok {
			name = f.String()
		}
		for _, alias := range []string{f.String(), name, "oxm_of_" + name, "nxm_of_" + f.String(), "nxm_nx_" + f.String()} {
			names[alias] = f
		}
	}
	return names
}()

// matchNames has the names that ovs-ofctl prints in a match, where they differ from Field.String.
var matchNames = [NumFields]string{
	EthDst: "dl_dst", EthSrc: "dl_src", EthType: "dl_type", VLANPCP: "dl_vlan_pcp", IPv4Src: "nw_src", IPv4Dst: "nw_dst",
	TCPSrc: "tp_src", UDPSrc: "tp_src", SCTPSrc: "tp_src", TCPDst: "tp_dst", UDPDst: "tp_dst", SCTPDst: "tp_dst",
}

// A shorthand is one word for an Ethernet type and, unless it is 0, an IP protocol.
type shorthand struct {
	name     string
	ethType  uint16
	protocol uint8
}

// Printing takes the first shorthand that fits.
var shorthands = []shorthand{
	{"tcp", typeIPv4, numberTCP}, {"udp", typeIPv4, numberUDP}, {"sctp", typeIPv4, numberSCTP}, {"icmp", typeIPv4, numberICMP},
	{"tcp6", typeIPv6, numberTCP}, {"udp6", typeIPv6, numberUDP}, {"sctp6", typeIPv6, numberSCTP}, {"icmp6", typeIPv6, numberICMPv6},
	{"ip", typeIPv4, 0}, {"ipv4", typeIPv4, 0}, {"ip4", typeIPv4, 0}, {"ipv6", typeIPv6, 0}, {"ip6", typeIPv6, 0},
	{"arp", typeARP, 0}, {"rarp", 0x8035, 0}, {"mpls", typeMPLS, 0}, {"mplsm", typeMPLSMulticast, 0},
}

// transportFields gives the field that tp_src stands for. That of tp_dst is the next.
var transportFields = map[uint8]Field{
	numberTCP: TCPSrc, numberUDP: UDPSrc, numberSCTP: SCTPSrc, numberICMP: ICMPv4Type, numberICMPv6: ICMPv6Type,
}

// meaning returns the field that a name for f stands for in a packet with these layers.
func (l layers) meaning(f Field) (Field, error) {
	switch {
	case f == transportSrc || f == transportDst:
		first, ok := transportFields[l.protocol]
		if !ok {
			return 0, errors.New("it needs a match on tcp, udp or sctp")
		}
		return first + f - transportSrc, nil
	case l.ethType == typeARP && (f == IPv4Src || f == IPv4Dst):
		return ARPSPA + f - IPv4Src, nil
	case l.ethType == typeARP && f == IPProto:
		return ARPOp, nil
	case l.ethType == typeIPv6 && (f == ICMPv4Type || f == ICMPv4Code):
		return ICMPv6Type + f - ICMPv4Type, nil
	}
	return f, nil
}

// keyNames has the name of each KeyKind in insert_flow.
var keyNames = [...]string{FiveTuple: "five_tuple", AddressPair: "src_dst", Destination: "dst", FiveTupleDSCP: "five_tuple_dscp"}
