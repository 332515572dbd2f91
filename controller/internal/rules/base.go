package rules

import (
	"encoding/binary"
	"net/netip"

	"pepswitch/openflow"
)

const (
	// tableClassify has the label rules too: there a P node finds them in one step.
	tableClassify = iota
	// tablePerFlow has the rules of reactive mode.
	tablePerFlow
	tablePop
	// tableRoute goes by the destination address alone.
	tableRoute
	// tableExit finds a client router for an exit, which is in the metadata.
	tableExit
	// tableImpose finds the label for a PE, whose datapath id is in the metadata.
	tableImpose
	// tableGateway has what is meant for the PE itself.
	tableGateway
)

const (
	priorityLabel     = 100
	priorityCore      = 200
	priorityAdjacency = 201
	priorityClient    = 300
	priorityToGateway = 400

	// A prefix's priority is one more than its length, and so lower than these.
	priorityHost     = 200
	priorityReserved = 399

	priorityUsual      = 100
	priorityFirstClass = 150
)

const (
	ethTypeIPv4 = 0x0800
	ethTypeARP  = 0x0806
	ethTypeVLAN = 0x8100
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
	match := openflow.Match{openflow.EthType.Is(f.ethType)}
	if network.Bits() > 0 {
		match = append(match, f.dst.In(network))
	}
	return append(match, more...)
}

// routeTo begins the rule for a prefix, which outranks those of shorter ones.
func routeTo(network netip.Prefix, actions ...openflow.Action) *openflow.FlowMod {
	return add(tableRoute, uint16(1+network.Bits()), towards(network), actions...)
}

func macValue(mac [6]byte) uint64 { return binary.BigEndian.Uint64(append([]byte{0, 0}, mac[:]...)) }

func add(table uint8, priority uint16, match openflow.Match, actions ...openflow.Action) *openflow.FlowMod {
	return openflow.NewFlowMod(openflow.FlowAdd, table, priority, match, actions...)
}

func then(mod *openflow.FlowMod, table uint8) *openflow.FlowMod {
	mod.Instructions = append(mod.Instructions, openflow.Goto(table))
	return mod
}

// noting leaves a value in the metadata for a later table.
func noting(mod *openflow.FlowMod, value uint64, table uint8) *openflow.FlowMod {
	note := openflow.Instruction{Type: openflow.InstructionWriteMetadata, Metadata: value, MetadataMask: wholeMask}
	mod.Instructions = append(mod.Instructions, note)
	return then(mod, table)
}

var (
	toController = openflow.Output(openflow.PortController)
	decrementTTL = openflow.Action{Type: openflow.ActionDecIPTTL}
)
