package measure

import (
	"context"
	"encoding/binary"
	"sync/atomic"

	"github.com/google/gopacket"
	"github.com/google/gopacket/layers"

	"pepswitch/bench/internal/forwarder"
	"pepswitch/bench/internal/traffic"
	"pepswitch/openflow"
)

// startReactive connects the quickest reactive controller there can be: it is on the same machine, and
// answers each PACKET_IN at once with the frame's PACKET_OUT and then a rule for its flow.
func startReactive(ctx context.Context, s forwarder.Switch, spec traffic.Spec) (*openflow.Client, error) {
	var connected atomic.Pointer[openflow.Client]
	client, err := s.Connect(ctx, openflow.ClientConfig{OnMessage: func(m openflow.Message) {
		if in, ok := m.(*openflow.PacketIn); ok && connected.Load() != nil {
			_ = connected.Load().Send(ctx, react(spec, in.Data)...) // a failure shows as lost frames
		}
	}})
	if err != nil {
		return nil, err
	}
	connected.Store(client)
	// Open vSwitch sends no PACKET_IN to a connection that it accepted until this is set.
	if err := client.Do(ctx, &openflow.SetConfig{MissSendLen: 0xffff}); err != nil {
		_ = client.Close()
		return nil, err
	}
	return client, nil
}

func react(spec traffic.Spec, frame []byte) []openflow.Message {
	packet := gopacket.NewPacket(frame, layers.LayerTypeEthernet, gopacket.NoCopy)
	ip, isIP := packet.NetworkLayer().(*layers.IPv4)
	udp, isUDP := packet.TransportLayer().(*layers.UDP)
	if !isIP || !isUDP {
		return nil
	}
	match := openflow.Match{
		openflow.EthType.Is(typeIPv4), openflow.IPProto.Is(uint64(ip.Protocol)),
		openflow.IPv4Src.Is(uint64(binary.BigEndian.Uint32(ip.SrcIP))), openflow.IPv4Dst.Is(uint64(binary.BigEndian.Uint32(ip.DstIP))),
		openflow.UDPSrc.Is(uint64(udp.SrcPort)), openflow.UDPDst.Is(uint64(udp.DstPort)),
	}
	actions := []openflow.Action{
		openflow.PushMPLS(), openflow.SetField(openflow.MPLSLabel.Is(uint64(spec.PushedLabel(frame)))), openflow.Output(traffic.OutPort),
	}
	return []openflow.Message{
		&openflow.PacketOut{BufferID: openflow.NoBuffer, InPort: traffic.InPort, Actions: actions, Data: frame},
		openflow.NewFlowMod(openflow.FlowAdd, 0, defaultPriority, match, actions...),
	}
}
