package routing

import (
	"encoding/binary"
	"net/netip"

	"github.com/google/gopacket"
	"github.com/google/gopacket/layers"

	"pepswitch/controller/internal/rules"
)

// Destination is that of an untagged IP packet.
func Destination(frame []byte) netip.Addr {
	flow, _ := parseFlow(frame)
	return flow.Dst
}

// parseFlow reads an untagged IP packet; of any other frame it returns no addresses. The flow is exact unless
// fragmentation or an extension header may hide its ports.
func parseFlow(frame []byte) (flow rules.FiveTuple, exact bool) {
	var (
		eth       layers.Ethernet
		v4        layers.IPv4
		v6        layers.IPv6
		transport []byte
	)
	switch quiet := gopacket.NilDecodeFeedback; {
	case eth.DecodeFromBytes(frame, quiet) != nil:
	case eth.EthernetType == layers.EthernetTypeIPv4 && v4.DecodeFromBytes(eth.Payload, quiet) == nil:
		flow = rules.FiveTuple{Src: netip.AddrFrom4([4]byte(v4.SrcIP)), Dst: netip.AddrFrom4([4]byte(v4.DstIP)), Protocol: uint8(v4.Protocol)}
		transport, exact = v4.Payload, v4.Flags&layers.IPv4MoreFragments == 0 && v4.FragOffset == 0
	case eth.EthernetType == layers.EthernetTypeIPv6 && v6.DecodeFromBytes(eth.Payload, quiet) == nil:
		flow = rules.FiveTuple{Src: netip.AddrFrom16([16]byte(v6.SrcIP)), Dst: netip.AddrFrom16([16]byte(v6.DstIP)), Protocol: uint8(v6.NextHeader)}
		transport = v6.Payload
		exact = !layers.LayerClassIPv6Extension.Contains(v6.NextHeader.LayerType()) && v6.NextHeader != layers.IPProtocolAH
	}
	if exact && rules.HasPorts(flow.Protocol) {
		if len(transport) < 4 {
			return flow, false
		}
		flow.SrcPort, flow.DstPort = binary.BigEndian.Uint16(transport), binary.BigEndian.Uint16(transport[2:])
	}
	return flow, exact
}
