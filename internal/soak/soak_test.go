package main

import (
	"net"
	"slices"
	"strings"
	"testing"

	"github.com/google/gopacket"
	"github.com/google/gopacket/layers"

	"pepswitch/internal/control"
)

func frame(t *testing.T, data []byte) []byte {
	ip := &layers.IPv4{Version: 4, TTL: 64, Protocol: layers.IPProtocolUDP, SrcIP: net.IP{198, 18, 1, 2}, DstIP: net.IP{198, 18, 2, 2}}
	udp, mac, out := &layers.UDP{SrcPort: 40000, DstPort: sinkPort}, net.HardwareAddr{2, 0, 0, 0, 0, 1}, gopacket.NewSerializeBuffer()
	if err := udp.SetNetworkLayerForChecksum(ip); err != nil {
		t.Fatal(err)
	}
	if err := gopacket.SerializeLayers(out, gopacket.SerializeOptions{FixLengths: true, ComputeChecksums: true},
		&layers.Ethernet{SrcMAC: mac, DstMAC: mac, EthernetType: layers.EthernetTypeIPv4}, ip, udp, gopacket.Payload(data)); err != nil {
		t.Fatal(err)
	}
	return out.Bytes()
}

func TestCheckerSeesEveryFlippedByte(t *testing.T) {
	data := payload(1, 1)
	good := frame(t, data)
	for at := 12; at < 42+len(data); at++ {
		c, bad := checker{next: map[uint32]uint32{}}, slices.Clone(good)
		bad[at] ^= 0x04
		c.check(good, false)
		c.check(bad, false)
		if c.received != 1 || c.corrupt != 1 {
			t.Fatalf("byte %d: %+v", at, c.trafficCounts)
		}
	}
	c := checker{}
	if c.check(frame(t, append(data, 0)), false); c.corrupt != 1 {
		t.Error("a wrong payload with right checksums passed")
	}
}

func TestCheckerTellsLossFromDisorder(t *testing.T) {
	c := checker{next: map[uint32]uint32{}}
	for _, number := range []uint32{0, 2, 5, 4, 5, 6} {
		c.check(frame(t, payload(7, number)), false)
	}
	c.check(frame(t, payload(7, 3)), true)
	c.check(frame(t, payload(8, 0)), false)
	if want := (trafficCounts{received: 8, reordered: 2, rerouted: 1}); c.trafficCounts != want {
		t.Errorf("got %+v, want %+v", c.trafficCounts, want)
	}
}

func TestVerdictFindsEachFault(t *testing.T) {
	leak := func(r *report) {
		var samples [][]control.State
		for round := range 8 {
			samples = append(samples, []control.State{{Name: "west", Process: control.Process{Descriptors: round}}})
		}
		r.growth = measureGrowth(samples)
	}
	for want, spoil := range map[string]func(*report){
		"":                             func(*report) {},
		"1 packets are unexplained":    func(r *report) { r.ledger[toHosts]-- },
		"differ from the kernel's":     func(r *report) { r.ledger[switchSent]++ },
		"corrupt":                      func(r *report) { r.traffic.corrupt++ },
		"reordered":                    func(r *report) { r.traffic.reordered++ },
		"the drops do not cover":       func(r *report) { r.traffic.received-- },
		"hardly used":                  func(r *report) { r.ledger[inKernel] = 0 },
		"descriptors grew from 3 to 7": leak,
	} {
		r := report{traffic: trafficCounts{sent: 1000, received: 990}, ledger: ledger{
			fromHosts: 1000, toHosts: 990, dropPrefix + "port_down": 7, lostInWires: 3,
			switchReceived: 2980, kernelReceived: 2980, switchSent: 2973, kernelSent: 2973, inKernel: 2000,
		}}
		spoil(&r)
		if err := r.verdict(); (err == nil) != (want == "") || err != nil && !strings.Contains(err.Error(), want) {
			t.Errorf("got %v, want %q", err, want)
		}
	}
}
