package doctor

import (
	"encoding/binary"
	"net"

	"github.com/google/gopacket"
	"github.com/google/gopacket/layers"
)

// A stamp numbers a frame. It follows stampMark at the start of the payload.
type stamp struct {
	trial       uint32
	kind, index uint16
}

const (
	stampMark  = "loop"
	stampBytes = len(stampMark) + 8
)

// A frameKind is a sort of frame that some NIC treats in a way of its own.
type frameKind struct {
	name string
	// overhead is what a frame may have beyond the MTU.
	overhead int
	ethType  layers.EthernetType
	// shim, if any, lies between the Ethernet and the IP header.
	shim gopacket.SerializableLayer
}

var frameKinds = []frameKind{
	{"plain", 14, layers.EthernetTypeIPv4, nil},
	{"tagged", 18, layers.EthernetTypeDot1Q, &layers.Dot1Q{VLANIdentifier: 10, Type: layers.EthernetTypeIPv4}},
	{"labelled", 14, layers.EthernetTypeMPLSUnicast, &layers.MPLS{Label: 100, StackBottom: true, TTL: 64}},
	{"LLDP", 14, layers.EthernetTypeLinkLayerDiscovery, nil},
}

// frame builds a frame of size bytes. Each has a UDP port of its own, so that they spread over the receive queues.
func (k frameKind) frame(s stamp, size int) []byte {
	ethernet := &layers.Ethernet{SrcMAC: net.HardwareAddr{2, 0, 0, 0, 0, 1}, DstMAC: net.HardwareAddr{2, 0, 0, 0, 0, 2}, EthernetType: k.ethType}
	headers, length := []gopacket.SerializableLayer{ethernet}, size-14
	if k.shim != nil {
		headers, length = append(headers, k.shim), length-4
	}
	if k.ethType == layers.EthernetTypeLinkLayerDiscovery {
		ethernet.DstMAC = net.HardwareAddr{0x01, 0x80, 0xc2, 0, 0, 0x0e}
	} else {
		ip := &layers.IPv4{Version: 4, TTL: 64, Protocol: layers.IPProtocolUDP, SrcIP: net.IP{198, 18, 0, 1}, DstIP: net.IP{198, 18, 0, 2}}
		udp := &layers.UDP{SrcPort: layers.UDPPort(1024 + s.index), DstPort: 9}
		_ = udp.SetNetworkLayerForChecksum(ip) // fails only for another layer than IP
		headers, length = append(headers, ip, udp), length-28
	}
	payload, _ := binary.Append([]byte(stampMark), binary.BigEndian, s) // fails only for a type of no fixed size
	for len(payload) < length {
		payload = append(payload, byte(len(payload)+int(s.index)))
	}
	frame := gopacket.NewSerializeBuffer()
	// It fails only for malformed addresses.
	_ = gopacket.SerializeLayers(frame, gopacket.SerializeOptions{FixLengths: true, ComputeChecksums: true}, append(headers, gopacket.Payload(payload))...)
	return frame.Bytes()
}
