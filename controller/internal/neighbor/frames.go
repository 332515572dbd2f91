package neighbor

import (
	"net"
	"net/netip"

	"github.com/google/gopacket"
	"github.com/google/gopacket/layers"
)

// Protocol sorts the frames that reach the controller.
type Protocol uint8

// The protocols that resolve neighbours, and Other.
const (
	Other Protocol = iota
	ARP
	ND
)

// ndHopLimit proves that a message has crossed no router (RFC 4861).
const ndHopLimit = 255

const (
	routerFlag    = 0x80
	solicitedFlag = 0x40
	overrideFlag  = 0x20
)

var allNodes = netip.IPv6LinkLocalAllNodes()

// Message is what a frame says about neighbours. One that is malformed has only a Protocol.
type Message struct {
	Protocol Protocol
	mac      [6]byte
	// from is where an answer goes. claims is the sender's at mac, and seeks is what it asks for; either may be invalid.
	from, claims, seeks netip.Addr
}

func addressOf(ip []byte) netip.Addr {
	address, _ := netip.AddrFromSlice(ip)
	return address
}

// Parse reads an untagged frame.
func Parse(frame []byte) Message {
	var eth layers.Ethernet
	if eth.DecodeFromBytes(frame, gopacket.NilDecodeFeedback) != nil {
		return Message{}
	}
	switch eth.EthernetType {
	case layers.EthernetTypeARP:
		return parseARP(eth.Payload)
	case layers.EthernetTypeIPv6:
		return parseND([6]byte(eth.SrcMAC), eth.Payload)
	}
	return Message{}
}

func parseARP(body []byte) Message {
	const ethernetAndIPv4 = "\x00\x01\x08\x00\x06\x04"
	if len(body) < 28 || string(body[:6]) != ethernetAndIPv4 {
		return Message{Protocol: ARP}
	}
	sender := addressOf(body[14:18])
	m := Message{Protocol: ARP, mac: [6]byte(body[8:]), from: sender, claims: sender}
	if body[6] == 0 && body[7] == layers.ARPRequest {
		m.seeks = addressOf(body[24:28])
	}
	return m
}

func parseND(mac [6]byte, packet []byte) Message {
	const headerLen, targetAt = 40, 8
	if len(packet) <= headerLen || layers.IPProtocol(packet[6]) != layers.IPProtocolICMPv6 {
		return Message{}
	}
	source, hopLimit, icmp := addressOf(packet[8:24]), packet[7], packet[headerLen:]
	m := Message{Protocol: ND, mac: mac, from: source}
	switch typ := icmp[0]; {
	case typ != layers.ICMPv6TypeNeighborSolicitation && typ != layers.ICMPv6TypeNeighborAdvertisement:
		return Message{}
	case hopLimit != ndHopLimit || len(icmp) < targetAt+16 || icmp[1] != 0:
	case typ == layers.ICMPv6TypeNeighborSolicitation:
		m.claims, m.seeks = source, addressOf(icmp[targetAt:targetAt+16])
	default:
		m.claims = addressOf(icmp[targetAt : targetAt+16])
	}
	return m
}

func serialize(stack ...gopacket.SerializableLayer) []byte {
	buffer := gopacket.NewSerializeBuffer()
	if err := gopacket.SerializeLayers(buffer, gopacket.SerializeOptions{FixLengths: true, ComputeChecksums: true}, stack...); err != nil {
		panic(err) // every length here is fixed
	}
	return buffer.Bytes()
}

// station is one end of an exchange.
type station struct {
	address netip.Addr
	mac     [6]byte
}

func multicast(group netip.Addr) station {
	b := group.As16()
	return station{group, [6]byte{0x33, 0x33, b[12], b[13], b[14], b[15]}}
}

func arp(operation uint16, from, to station) []byte {
	target := to.mac[:]
	if operation == layers.ARPRequest {
		target = make([]byte, 6)
	}
	return serialize(
		&layers.Ethernet{SrcMAC: from.mac[:], DstMAC: to.mac[:], EthernetType: layers.EthernetTypeARP},
		&layers.ARP{
			AddrType: layers.LinkTypeEthernet, Protocol: layers.EthernetTypeIPv4, Operation: operation,
			SourceHwAddress: from.mac[:], SourceProtAddress: from.address.AsSlice(),
			DstHwAddress: target, DstProtAddress: to.address.AsSlice(),
		})
}

func icmpv6(typ uint8, from, to station, body gopacket.SerializableLayer) []byte {
	ip := &layers.IPv6{
		Version: 6, NextHeader: layers.IPProtocolICMPv6, HopLimit: ndHopLimit,
		SrcIP: from.address.AsSlice(), DstIP: to.address.AsSlice(),
	}
	icmp := &layers.ICMPv6{TypeCode: layers.CreateICMPv6TypeCode(typ, 0)}
	_ = icmp.SetNetworkLayerForChecksum(ip) // it fails only for other layers than IP
	return serialize(&layers.Ethernet{SrcMAC: from.mac[:], DstMAC: to.mac[:], EthernetType: layers.EthernetTypeIPv6}, ip, icmp, body)
}

// question asks who has an address.
func question(from station, address netip.Addr) []byte {
	if address.Is4() {
		return arp(layers.ARPRequest, from, station{address, [6]byte(layers.EthernetBroadcast)})
	}
	b := address.As16()
	solicited := netip.AddrFrom16([16]byte{0xff, 0x02, 11: 1, 12: 0xff, 13: b[13], 14: b[14], 15: b[15]})
	return icmpv6(layers.ICMPv6TypeNeighborSolicitation, from, multicast(solicited), &layers.ICMPv6NeighborSolicitation{
		TargetAddress: net.IP(b[:]), Options: layers.ICMPv6Options{{Type: layers.ICMPv6OptSourceAddress, Data: from.mac[:]}},
	})
}

// answer tells an asker the gateway's MAC address.
func answer(from, to station) []byte {
	if from.address.Is4() {
		return arp(layers.ARPReply, from, to)
	}
	flags := uint8(routerFlag | solicitedFlag | overrideFlag)
	if to.address.IsUnspecified() { // it wants the gateway's address for itself
		to, flags = multicast(allNodes), routerFlag|overrideFlag
	}
	return icmpv6(layers.ICMPv6TypeNeighborAdvertisement, from, to, &layers.ICMPv6NeighborAdvertisement{
		Flags: flags, TargetAddress: from.address.AsSlice(),
		Options: layers.ICMPv6Options{{Type: layers.ICMPv6OptTargetAddress, Data: from.mac[:]}},
	})
}

// Ask returns an ARP request that goes to one station alone.
func Ask(from netip.Addr, fromMAC [6]byte, to netip.Addr, toMAC [6]byte) []byte {
	return arp(layers.ARPRequest, station{from, fromMAC}, station{to, toMAC})
}

// From says that the sender claims an address at a MAC address.
func (m Message) From(address netip.Addr, mac [6]byte) bool {
	return m.claims == address && m.mac == mac
}
