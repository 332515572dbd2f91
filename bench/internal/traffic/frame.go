package traffic

import (
	"encoding/binary"
	"net"

	"github.com/google/gopacket"
	"github.com/google/gopacket/layers"
)

// A frame carries its flow's number: the low half in the source address and the high half in the source
// port. The destination address and port hold the complements, so one checksum suits every flow.
// tester.c reads and writes the same places, and has the same constants.
const (
	ethernetBytes = 14
	labelBytes    = 4
	udpBytes      = 8
	firstPort     = 1024
	ttl           = 64

	prefixes     = 16      // the PE's rules; the top four bits of the destination's flow word choose one
	firstPushed  = 100     // plus the prefix
	firstLabel   = 16      // plus the flow
	firstSwapped = 500_000 // plus the flow

	// A frame ends with the signature, a time stamp and the stamp's complement.
	signature    = "pepb"
	trailerBytes = 12

	// Distinct is how many flows the frames can tell apart.
	Distinct = (1<<16 - firstPort - 1) << 16
)

// number starts at 1, since 0 would make the destination a broadcast address.
func number(flow uint32) uint32 { return flow + 1 }

// hostMAC returns the address of a flow's host behind a port, in the workloads that give each flow its own.
func hostMAC(port byte, flow uint32) net.HardwareAddr {
	return binary.BigEndian.AppendUint32([]byte{2, port}, number(flow))
}

// layout holds offsets from the start of the IP header.
type layout struct{ source, destination, udp int }

func (s Spec) layout() layout {
	if s.IPv6 {
		return layout{source: 22, destination: 30, udp: 40}
	}
	return layout{source: 14, destination: 18, udp: 20}
}

// Frame returns a frame of the given flow. Except in Learning, it goes from 02:00:00:00:00:01 to 02:00:00:00:00:02.
func (s Spec) Frame(flow uint32, size Size) []byte {
	ethernet := &layers.Ethernet{SrcMAC: net.HardwareAddr{2, 0, 0, 0, 0, 1}, DstMAC: net.HardwareAddr{2, 0, 0, 0, 0, 2}}
	udp := &layers.UDP{SrcPort: firstPort, DstPort: ^layers.UDPPort(firstPort)}
	var ip interface {
		gopacket.NetworkLayer
		gopacket.SerializableLayer
	}
	if s.IPv6 {
		ethernet.EthernetType = layers.EthernetTypeIPv6
		ip = &layers.IPv6{Version: 6, HopLimit: ttl, NextHeader: layers.IPProtocolUDP,
			SrcIP: net.ParseIP("2001:db8:1::"), DstIP: net.ParseIP("2001:db8:2:ffff::1")}
	} else {
		ethernet.EthernetType = layers.EthernetTypeIPv4
		ip = &layers.IPv4{Version: 4, TTL: ttl, Protocol: layers.IPProtocolUDP,
			SrcIP: net.IP{198, 18, 0, 0}, DstIP: net.IP{198, 19, 255, 255}}
	}
	payload := make(gopacket.Payload, int(size)-ethernetBytes-s.layout().udp-udpBytes)
	copy(payload[len(payload)-trailerBytes:], signature)
	Stamp(payload, 0)

	stack := []gopacket.SerializableLayer{ethernet, ip, udp, payload}
	if s.Workload.Labelled() {
		ethernet.EthernetType = layers.EthernetTypeMPLSUnicast
		stack = []gopacket.SerializableLayer{ethernet, &layers.MPLS{}, ip, udp, payload}
	}
	buffer := gopacket.NewSerializeBuffer()
	must(udp.SetNetworkLayerForChecksum(ip))
	must(gopacket.SerializeLayers(buffer, gopacket.SerializeOptions{FixLengths: true, ComputeChecksums: true}, stack...))
	s.SetFlow(buffer.Bytes(), flow)
	return buffer.Bytes()
}

// Frames returns count frames in the Spec's sizes, of the flows that next gives.
func (s Spec) Frames(count int, next func() uint32) [][]byte {
	frames, sizes := make([][]byte, count), s.sizes()
	for i := range frames {
		frames[i] = s.Frame(next(), sizes[i%len(sizes)])
	}
	return frames
}

// SetFlow turns a frame from Frame into one of another flow.
func (s Spec) SetFlow(frame []byte, flow uint32) {
	ip, at := frame[ethernetBytes:], s.layout()
	if s.Workload.Labelled() {
		binary.BigEndian.PutUint32(ip, labelEntry(Label(flow)))
		ip = ip[labelBytes:]
	}
	if s.Workload == Learning {
		copy(frame, hostMAC(OutPort, flow))
		copy(frame[6:], hostMAC(InPort, flow))
	}
	// The low byte comes first, so that even a few flows spread over the prefixes.
	n := number(flow)
	binary.LittleEndian.PutUint16(ip[at.source:], uint16(n))
	binary.LittleEndian.PutUint16(ip[at.destination:], ^uint16(n))
	port := uint16(n>>16) + firstPort
	binary.BigEndian.PutUint16(ip[at.udp:], port)
	binary.BigEndian.PutUint16(ip[at.udp+2:], ^port)
}

// Stamp writes the low bits of a time in nanoseconds into a frame. The checksum stays valid.
func Stamp(frame []byte, nanoseconds uint32) {
	binary.LittleEndian.PutUint32(frame[len(frame)-8:], nanoseconds)
	binary.LittleEndian.PutUint32(frame[len(frame)-4:], ^nanoseconds)
}

// PushedLabel returns the label that the PE rules give an unlabelled frame.
func (s Spec) PushedLabel(frame []byte) uint32 {
	return firstPushed + uint32(frame[ethernetBytes+s.layout().destination]>>4)
}

// WasPushed reports whether a frame has the label that the PE rules give it.
func (s Spec) WasPushed(frame []byte) bool {
	return len(frame) >= int(MinSize)+labelBytes &&
		layers.EthernetType(binary.BigEndian.Uint16(frame[ethernetBytes-2:])) == layers.EthernetTypeMPLSUnicast &&
		binary.BigEndian.Uint32(frame[ethernetBytes:]) == labelEntry(s.PushedLabel(frame[labelBytes:]))
}

// Label returns the label with which a flow arrives, in a workload that is labelled.
func Label(flow uint32) uint32 { return firstLabel + flow }

func labelEntry(value uint32) uint32 { return value<<12 | 1<<8 | ttl }

// must is for errors that only a fault in Frame itself could cause.
func must(err error) {
	if err != nil {
		panic(err)
	}
}
