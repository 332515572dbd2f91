package rules

import (
	"encoding/binary"
	"net/netip"
	"slices"

	"pepswitch/controller/internal/lldp"
	"pepswitch/mpls"
	"pepswitch/openflow"
)

const (
	// tableClassify has the label rules too: there a P node finds them in one step.
	tableClassify = iota
	tableRoute
	tablePop
	tableDeliver
)

const (
	priorityLabel     = 100
	priorityCore      = 200
	priorityClient    = 300
	priorityToGateway = 400
	priorityNeighbor  = 500

	priorityNetwork    = 100
	priorityAddress    = 200
	priorityEcho       = 400
	priorityFirstClass = 150
)

const (
	ethTypeIPv4 = 0x0800
	ethTypeARP  = 0x0806
	ethTypeIPv6 = 0x86dd

	protocolICMP   = 1
	protocolTCP    = 6
	protocolUDP    = 17
	protocolICMPv6 = 58
	protocolSCTP   = 132

	neighborSolicitation  = 135
	neighborAdvertisement = 136
)

// family is what differs between IPv4 and IPv6.
type family struct {
	ethType                      uint64
	src, dst, icmpType           openflow.Field
	icmp, echoRequest, echoReply uint64
}

var (
	ipv4 = family{ethTypeIPv4, openflow.IPv4Src, openflow.IPv4Dst, openflow.ICMPv4Type, protocolICMP, 8, 0}
	ipv6 = family{ethTypeIPv6, openflow.IPv6Src, openflow.IPv6Dst, openflow.ICMPv6Type, protocolICMPv6, 128, 129}
)

func familyOf(address netip.Addr) family {
	if address.Is4() {
		return ipv4
	}
	return ipv6
}

func only(address netip.Addr) netip.Prefix { return netip.PrefixFrom(address, address.BitLen()) }

// towards matches IP packets for a network, and more.
func towards(network netip.Prefix, more ...openflow.OXM) openflow.Match {
	f := familyOf(network.Addr())
	return append(openflow.Match{openflow.EthType.Is(f.ethType), f.dst.In(network)}, more...)
}

func macValue(mac [6]byte) uint64 { return binary.BigEndian.Uint64(append([]byte{0, 0}, mac[:]...)) }

func add(table uint8, priority uint16, match openflow.Match, actions ...openflow.Action) *openflow.FlowMod {
	return openflow.NewFlowMod(openflow.FlowAdd, table, priority, match, actions...)
}

func then(mod *openflow.FlowMod, table uint8) *openflow.FlowMod {
	mod.Instructions = append(mod.Instructions, openflow.Goto(table))
	return mod
}

var (
	toController = openflow.Output(openflow.PortController)
	decrementTTL = openflow.Action{Type: openflow.ActionDecIPTTL}
)

// Client is a port of a PE that leads to hosts.
type Client struct {
	Port uint32
	// MAC is the gateway's address on this port.
	MAC      [6]byte
	Gateways []netip.Prefix
}

// Fixed returns the rules that follow from the configuration alone. With reactive, IP packets that no rule
// routes go to the controller.
func Fixed(clients []Client, reactive bool) []*openflow.FlowMod {
	base := []*openflow.FlowMod{add(tableClassify, priorityCore, openflow.Match{openflow.EthType.Is(lldp.EthType)}, toController)}
	if reactive {
		base = append(base,
			then(add(tableClassify, priorityCore, openflow.Match{openflow.EthType.Is(ethTypeIPv4)}), tableRoute),
			then(add(tableClassify, priorityCore, openflow.Match{openflow.EthType.Is(ethTypeIPv6)}), tableRoute),
			add(tableRoute, 0, nil, toController))
	} else if len(clients) > 0 {
		// IPv6 travels above a second label, as in 6PE (RFC 4798), which tells the egress what it is popping down to.
		labelled := openflow.EthType.Is(mpls.EthTypeUnicast)
		base = append(base,
			then(add(tablePop, priorityLabel, openflow.Match{labelled, openflow.MPLSBoS.Is(1)}, openflow.PopMPLS(ethTypeIPv4)), tableDeliver),
			then(add(tablePop, priorityLabel, openflow.Match{labelled, openflow.MPLSBoS.Is(0)},
				openflow.PopMPLS(mpls.EthTypeUnicast), openflow.PopMPLS(ethTypeIPv6)), tableDeliver))
	}
	var unresolved []*openflow.FlowMod
	for _, client := range clients {
		base = append(base, client.admit()...)
		for _, gateway := range client.Gateways {
			local := gateway
			if reactive {
				local = only(gateway.Addr())
			}
			base = append(base, then(add(tableRoute, priorityNetwork, towards(local)), tableDeliver))
			for _, address := range reserved(gateway) {
				base = append(base, add(tableDeliver, priorityEcho-1, towards(only(address))))
			}
			unresolved = append(unresolved, client.deliver(gateway, priorityNetwork, Broadcast)...)
		}
	}
	return append(sealed(Base, base...), sealed(Unresolved, unresolved...)...)
}

// reserved lists the addresses of a network that belong to no host.
func reserved(gateway netip.Prefix) []netip.Addr {
	addresses := []netip.Addr{gateway.Addr()}
	if gateway.Addr().Is4() && gateway.Bits() < 31 {
		last := gateway.Addr().As4()
		binary.BigEndian.PutUint32(last[:], binary.BigEndian.Uint32(last[:])|^uint32(0)>>gateway.Bits())
		addresses = append(addresses, netip.AddrFrom4(last))
	}
	return addresses
}

// IsHost says that an address on a gateway's network can belong to a host.
func IsHost(gateway netip.Prefix, address netip.Addr) bool {
	return gateway.Contains(address) && !slices.Contains(reserved(gateway), address)
}

// admit lets a client port send IP to its gateway and talk to the controller about neighbours. Everything else is
// dropped there, labels and LLDP above all.
func (c Client) admit() []*openflow.FlowMod {
	untagged := func(more ...openflow.OXM) openflow.Match {
		return append(openflow.Match{openflow.InPort.Is(uint64(c.Port)), openflow.VLANVID.Is(0)}, more...)
	}
	icmpv6 := func(typ uint64, more ...openflow.OXM) *openflow.FlowMod {
		match := untagged(openflow.EthType.Is(ethTypeIPv6), openflow.IPProto.Is(protocolICMPv6), openflow.ICMPv6Type.Is(typ))
		return add(tableClassify, priorityNeighbor, append(match, more...), toController)
	}
	toGateway := openflow.EthDst.Is(macValue(c.MAC))
	mods := []*openflow.FlowMod{
		add(tableClassify, priorityClient, openflow.Match{openflow.InPort.Is(uint64(c.Port))}),
		then(add(tableClassify, priorityToGateway, untagged(toGateway, openflow.EthType.Is(ethTypeIPv4))), tableRoute),
		then(add(tableClassify, priorityToGateway, untagged(toGateway, openflow.EthType.Is(ethTypeIPv6))), tableRoute),
		add(tableClassify, priorityNeighbor, untagged(openflow.EthType.Is(ethTypeARP)), toController),
		icmpv6(neighborSolicitation),
		icmpv6(neighborAdvertisement),
	}
	for _, gateway := range c.Gateways {
		if gateway.Addr().Is6() { // the answers to a search for silent hosts
			mods = append(mods, icmpv6(ipv6.echoReply, openflow.IPv6Dst.In(only(gateway.Addr()))))
		}
	}
	return mods
}
