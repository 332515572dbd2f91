package main

import (
	"bytes"
	"encoding/binary"
	"math/rand/v2"

	"github.com/google/gopacket"
	"github.com/google/gopacket/layers"
)

const (
	// Payloads start with a flow's id and a packet's number. The largest fills an IPv6 packet of 1500 bytes.
	minPayload = 8
	maxPayload = 1452
)

// payload is the one right content of a packet, its length included.
func payload(flow, number uint32) []byte {
	random := rand.New(rand.NewPCG(uint64(flow), uint64(number)))
	size := []int{minPayload + random.IntN(16), minPayload + random.IntN(maxPayload-minPayload), maxPayload}[random.IntN(3)]
	data := binary.BigEndian.AppendUint64(make([]byte, 0, size+8), uint64(flow)<<32|uint64(number))
	for len(data) < size {
		data = binary.BigEndian.AppendUint64(data, random.Uint64())
	}
	return data[:size]
}

type trafficCounts struct {
	flows, sent, received, corrupt int64
	// Packets that came after a later one of their flow, or twice, are rerouted if a link had just failed
	// and reordered if not.
	reordered, rerouted int64
}

func (c *trafficCounts) add(other trafficCounts) {
	c.received += other.received
	c.corrupt += other.corrupt
	c.reordered += other.reordered
	c.rerouted += other.rerouted
}

// A checker judges the frames that reach one host.
type checker struct {
	trafficCounts
	next map[uint32]uint32 // by flow
}

func (c *checker) check(frame []byte, rerouting bool) {
	packet := gopacket.NewPacket(frame, layers.LayerTypeEthernet, gopacket.NoCopy)
	if packet.Layer(layers.LayerTypeARP) != nil || packet.Layer(layers.LayerTypeICMPv6) != nil || packet.Layer(layers.LayerTypeLinkLayerDiscovery) != nil {
		return // from the controller
	}
	udp, ok := packet.TransportLayer().(*layers.UDP)
	if !ok || len(udp.Payload) < minPayload || !hasRightChecksums(packet, udp) {
		c.corrupt++
		return
	}
	flow, number := binary.BigEndian.Uint32(udp.Payload), binary.BigEndian.Uint32(udp.Payload[4:])
	if !bytes.Equal(udp.Payload, payload(flow, number)) || packet.Layer(layers.LayerTypeMPLS) != nil {
		c.corrupt++
		return
	}
	c.received++
	switch {
	case number >= c.next[flow]:
		c.next[flow] = number + 1
	case rerouting:
		c.rerouted++
	default:
		c.reordered++
	}
}

// hasRightChecksums builds the packet again, and compares.
func hasRightChecksums(packet gopacket.Packet, udp *layers.UDP) bool {
	ip, ok := packet.NetworkLayer().(gopacket.SerializableLayer)
	if !ok || udp.SetNetworkLayerForChecksum(packet.NetworkLayer()) != nil {
		return false
	}
	checksum, rebuilt := udp.Checksum, gopacket.NewSerializeBuffer()
	if gopacket.SerializeLayers(rebuilt, gopacket.SerializeOptions{ComputeChecksums: true}, ip, udp, gopacket.Payload(udp.Payload)) != nil {
		return false
	}
	if udp.Checksum == 0 { // which UDP sends as all ones, and gopacket does not
		udp.Checksum = 0xffff
	}
	return udp.Checksum == checksum && bytes.HasPrefix(rebuilt.Bytes(), packet.NetworkLayer().LayerContents())
}
