package capture

import (
	"fmt"
	"net"
	"strings"

	"github.com/google/gopacket"
	"github.com/google/gopacket/layers"

	"pepswitch/flowtable"
	"pepswitch/internal/display"
)

// portName is such as "2(eth1)". A port without an interface has just been removed.
func portName(number uint32, name string) string {
	switch number {
	case 0:
		return "controller"
	case flowtable.PortLocal:
		return "LOCAL(" + name + ")"
	}
	return fmt.Sprintf("%d(%s)", number, name)
}

// String describes the frame in one line.
func (f *Frame) String() string {
	event := strings.TrimSpace(string(f.Event) + " " + f.Reason)
	return fmt.Sprintf("%s %s %-3s %s, %d bytes", f.Time.Local().Format("15:04:05.000000"), display.Safe(portName(f.Port, f.Interface)),
		event, Describe(f.Data), f.Length)
}

// Describe lists a frame's headers, down to the first transport header.
func Describe(frame []byte) string {
	var parts []string
	add := func(format string, args ...any) { parts = append(parts, fmt.Sprintf(format, args...)) }
	var last layers.EthernetType
	packet := gopacket.NewPacket(frame, layers.LayerTypeEthernet, gopacket.NoCopy)
	all := packet.Layers()
	for i, layer := range all {
		if i+1 < len(all) && all[i+1].LayerType() == gopacket.LayerTypeDecodeFailure && len(layer.LayerContents()) == 0 {
			break // gopacket lists a header that it could not read, with nothing in it
		}
		known := last
		switch last = 0; l := layer.(type) {
		case *layers.Ethernet:
			add("%s > %s", l.SrcMAC, l.DstMAC)
			last = l.EthernetType
		case *layers.Dot1Q:
			add("vlan %d", l.VLANIdentifier)
			last = l.Type
		case *layers.MPLS:
			add("label %d ttl %d", l.Label, l.TTL)
		case *layers.IPv4:
			add("%s > %s ttl %d", l.SrcIP, l.DstIP, l.TTL)
		case *layers.IPv6:
			add("%s > %s ttl %d", l.SrcIP, l.DstIP, l.HopLimit)
		case *layers.ARP:
			add("arp %s %s > %s", arpOperation(l.Operation), net.IP(l.SourceProtAddress), net.IP(l.DstProtAddress))
		case *layers.TCP:
			add("tcp %d > %d%s", uint16(l.SrcPort), uint16(l.DstPort), tcpFlags(l))
		case *layers.UDP:
			add("udp %d > %d", uint16(l.SrcPort), uint16(l.DstPort))
		case *layers.SCTP:
			add("sctp %d > %d", uint16(l.SrcPort), uint16(l.DstPort))
		case *layers.ICMPv4:
			add("icmp %s", l.TypeCode)
		case *layers.ICMPv6:
			add("icmp6 %s", l.TypeCode)
		case *layers.LinkLayerDiscovery:
			add("lldp")
		case *gopacket.Fragment:
			add("fragment")
		default:
			last = known
		}
		if layer == packet.TransportLayer() {
			break
		}
	}
	if last != 0 {
		add("type %#04x", uint16(last))
	}
	if len(parts) == 0 {
		return fmt.Sprintf("%x", frame[:min(len(frame), 32)])
	}
	return strings.Join(parts, ", ")
}

func arpOperation(operation uint16) string {
	if operation == layers.ARPRequest {
		return "request"
	}
	return "reply"
}

func tcpFlags(tcp *layers.TCP) (text string) {
	for _, flag := range []struct {
		set  bool
		name string
	}{{tcp.SYN, " syn"}, {tcp.FIN, " fin"}, {tcp.RST, " rst"}, {tcp.ACK, " ack"}} {
		if flag.set {
			text += flag.name
		}
	}
	return text
}
