package dataplane

import (
	"fmt"
	"net"
	"net/netip"
	"strings"
	"testing"
	"time"

	"github.com/google/gopacket"
	"github.com/google/gopacket/layers"

	"pepswitch/flowtable"
)

// testFrame describes a frame, which gopacket builds. The zero value is UDP over IPv4.
type testFrame struct {
	vlans            []uint16
	labels           []layers.MPLS // the bottom bit is filled in
	ipv6             bool
	proto            layers.IPProtocol
	host             byte   // last byte of the destination
	sender           byte   // added to the last byte of the source
	srcPort, dstPort uint16 // the latter is added to 9
	dscp, ecn        uint8
	ttl              *uint8 // nil is 64
	fragmentAt       uint16
	more             bool
	options, syn     bool
	payload          []byte
}

var (
	senderMAC   = net.HardwareAddr{2, 0, 0, 0, 0, 1}
	receiverMAC = net.HardwareAddr{2, 0, 0, 0, 0, 2}
)

func (f testFrame) bytes() []byte {
	ethType := layers.EthernetTypeIPv4
	if f.ipv6 {
		ethType = layers.EthernetTypeIPv6
	}
	stack := f.network()
	for i := len(f.labels) - 1; i >= 0; i-- {
		label := f.labels[i]
		label.StackBottom, ethType = i == len(f.labels)-1, layers.EthernetTypeMPLSUnicast
		stack = append([]gopacket.SerializableLayer{&label}, stack...)
	}
	for i := len(f.vlans) - 1; i >= 0; i-- {
		stack = append([]gopacket.SerializableLayer{&layers.Dot1Q{VLANIdentifier: f.vlans[i], Priority: 3, Type: ethType}}, stack...)
		ethType = layers.EthernetTypeDot1Q
	}
	stack = append([]gopacket.SerializableLayer{&layers.Ethernet{SrcMAC: senderMAC, DstMAC: receiverMAC, EthernetType: ethType}}, stack...)
	buffer := gopacket.NewSerializeBuffer()
	if err := gopacket.SerializeLayers(buffer, gopacket.SerializeOptions{FixLengths: true, ComputeChecksums: true}, stack...); err != nil {
		panic(err)
	}
	return buffer.Bytes()
}

func (f testFrame) network() []gopacket.SerializableLayer {
	proto, ttl := f.proto, uint8(64)
	if proto == 0 {
		proto = layers.IPProtocolUDP
	}
	if f.ttl != nil {
		ttl = *f.ttl
	}
	var ip interface {
		gopacket.NetworkLayer
		gopacket.SerializableLayer
	}
	if f.ipv6 {
		dst := netip.MustParseAddr("2001:db8:1::").As16()
		src := netip.MustParseAddr("2001:db8::").As16()
		src[15], dst[15] = f.sender+1, f.host+1
		ip = &layers.IPv6{Version: 6, TrafficClass: f.dscp<<2 | f.ecn, HopLimit: ttl, NextHeader: proto, SrcIP: src[:], DstIP: dst[:]}
	} else {
		v4 := &layers.IPv4{
			Version: 4, TOS: f.dscp<<2 | f.ecn, TTL: ttl, Protocol: proto, Flags: layers.IPv4DontFragment, FragOffset: f.fragmentAt,
			SrcIP: net.IP{198, 18, 0, f.sender + 1}, DstIP: net.IP{198, 19, 0, f.host + 1},
		}
		if f.more {
			v4.Flags = layers.IPv4MoreFragments
		}
		if f.options {
			v4.Options = []layers.IPv4Option{{OptionType: 148, OptionLength: 4, OptionData: []byte{0, 0}}}
		}
		ip = v4
	}
	payload := gopacket.Payload(f.payload)
	if payload == nil {
		payload = make([]byte, 32) // so that no frame needs padding
	}
	switch proto {
	case layers.IPProtocolUDP:
		udp := &layers.UDP{SrcPort: layers.UDPPort(f.srcPort), DstPort: layers.UDPPort(9 + f.dstPort)}
		_ = udp.SetNetworkLayerForChecksum(ip)
		return []gopacket.SerializableLayer{ip, udp, payload}
	case layers.IPProtocolTCP:
		tcp := &layers.TCP{SrcPort: layers.TCPPort(f.srcPort), DstPort: layers.TCPPort(9 + f.dstPort), SYN: f.syn, ACK: !f.syn}
		_ = tcp.SetNetworkLayerForChecksum(ip)
		return []gopacket.SerializableLayer{ip, tcp, payload}
	default:
		return []gopacket.SerializableLayer{ip, payload}
	}
}

// labelled returns f under these labels, outermost first, each with a TTL of 64.
func (f testFrame) labelled(labels ...uint32) testFrame {
	for _, label := range labels {
		f.labels = append(f.labels[:len(f.labels):len(f.labels)], layers.MPLS{Label: label, TTL: 64})
	}
	return f
}

func install(s *Switch, lines ...string) error {
	file, err := flowtable.ParseRules("rules", strings.Join(lines, "\n"))
	if err != nil {
		return err
	}
	return s.Update(func(tx *Txn) error { return file.Install(tx) })
}

func mustInstall(t testing.TB, s *Switch, lines ...string) {
	t.Helper()
	if err := install(s, lines...); err != nil {
		t.Fatal(err)
	}
}

func mustDelete(t testing.TB, s *Switch, text string) {
	t.Helper()
	filter, err := flowtable.ParseFilter(text)
	if err == nil {
		err = s.Update(func(tx *Txn) error { return tx.Delete(filter) })
	}
	if err != nil {
		t.Fatal(err)
	}
}

// nonZero returns the drop and event counters that have counted something.
func nonZero(counters []Counter) map[string]uint64 {
	values := map[string]uint64{}
	for _, c := range counters {
		if c.Value != 0 {
			values[c.Name] = c.Value
		}
	}
	return values
}

func pinnedFlows(s *Switch) int { return s.Tables()[flowtable.NumTables].Active }

const testPorts = 4

// manualSwitch has memory ports 1 to testPorts, and a clock that the test moves.
type manualSwitch struct {
	*Switch
	t     testing.TB
	ports [testPorts + 1]*MemoryPort
}

func newManualSwitch(t testing.TB, config Config, rules ...string) *manualSwitch {
	t.Helper()
	config.Manual = true
	s, err := New(config)
	if err != nil {
		t.Fatal(err)
	}
	m := withMemoryPorts(t, s)
	mustInstall(t, s, rules...)
	return m
}

func withMemoryPorts(t testing.TB, s *Switch) *manualSwitch {
	t.Helper()
	t.Cleanup(func() {
		if lost := s.engine.Buffers().Lost(); lost != 0 {
			t.Errorf("%d buffers were lost", lost)
		}
		if err := s.Close(); err != nil {
			t.Error(err)
		}
	})
	m := &manualSwitch{Switch: s, t: t}
	for number := uint32(1); number <= testPorts; number++ {
		var err error
		if m.ports[number], err = s.AddMemoryPort(number, fmt.Sprint("p", number)); err != nil {
			t.Fatal(err)
		}
	}
	return m
}

// outputs holds the frames that left each port, in order.
type outputs map[uint32][][]byte

// send gives the frames to a port as one batch, and returns what came out.
func (m *manualSwitch) send(port uint32, frames ...[]byte) outputs {
	m.t.Helper()
	for _, frame := range frames {
		if !m.ports[port].Send(frame) {
			m.t.Fatalf("port %d did not take a frame", port)
		}
	}
	m.Step(m.Now())
	return m.collectOutputs()
}

func (m *manualSwitch) collectOutputs() outputs {
	out := outputs{}
	var buffer [4096]byte
	for number := uint32(1); number <= testPorts; number++ {
		for n, ok := m.ports[number].Receive(buffer[:]); ok; n, ok = m.ports[number].Receive(buffer[:]) {
			out[number] = append(out[number], append([]byte(nil), buffer[:n]...))
		}
	}
	return out
}

// wait lets time pass in silence, tick by tick.
func (m *manualSwitch) wait(d time.Duration) {
	for end := m.Now() + d; m.Now() < end; {
		m.Step(min(m.Now()+tick, end))
	}
}
