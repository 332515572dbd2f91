package demo

import (
	"context"
	"fmt"
	"net/netip"
	"sync/atomic"

	"pepswitch/internal/lab"
	"pepswitch/mpls"
	"pepswitch/openflow"
)

const (
	// backLabel takes the acknowledgements from east to west.
	backLabel = 200

	ethTypeIPv4 = 0x0800
	priority    = 100

	// idleSeconds outlasts the demo, so that a flow that TCP has backed off for long keeps its entry.
	idleSeconds = 600
)

// coreRoutes is all that the P switches know.
var coreRoutes = []struct {
	node  string
	label uint32
	next  string
}{{"north", NorthLabel, "east"}, {"south", SouthLabel, "east"}, {"north", backLabel, "west"}}

// switches is the demo's own small controller.
type switches struct {
	lab       *lab.Lab
	clients   map[string]*openflow.Client
	packetIns atomic.Int64
}

func (s *switches) program(ctx context.Context, network *lab.Lab) error {
	s.lab, s.clients = network, map[string]*openflow.Client{}
	rules := map[string][]openflow.Message{
		"west": {s.push("west", network.Hosts[1], NorthLabel, "north"), pop(backLabel, network.Hosts[0])},
		"east": {s.push("east", network.Hosts[0], backLabel, "north"), pop(NorthLabel, network.Hosts[1]), pop(SouthLabel, network.Hosts[1])},
	}
	for _, route := range coreRoutes {
		rules[route.node] = append(rules[route.node], labelRule(route.label, openflow.Output(network.Port(route.node, route.next))))
	}
	// Whatever no rule handles goes to the controller, so that the count of PACKET_INs means something.
	miss := openflow.NewFlowMod(openflow.FlowAdd, 0, 0, nil, openflow.Output(openflow.PortController))
	for _, sw := range network.Switches {
		client, err := network.Dial(ctx, sw, func(message openflow.Message) {
			if _, ok := message.(*openflow.PacketIn); ok {
				s.packetIns.Add(1)
			}
		})
		if err != nil {
			return err
		}
		s.clients[sw.Name] = client
		if err := client.Do(ctx, append(rules[sw.Name], miss)...); err != nil {
			return fmt.Errorf("program %s: %w", sw.Name, err)
		}
	}
	return nil
}

func (s *switches) close() {
	for _, client := range s.clients {
		_ = client.Close()
	}
}

// push is a PE's one coarse rule: pin each flow to a host, and label it.
func (s *switches) push(node string, to lab.Host, label uint32, next string) openflow.Message {
	match := openflow.Match{openflow.EthType.Is(ethTypeIPv4), openflow.IPv4Dst.In(netip.PrefixFrom(to.IPv4, 24).Masked())}
	return openflow.NewFlowMod(openflow.FlowAdd, 0, priority, match,
		openflow.InsertFlow{IdleTimeout: idleSeconds}.Action(),
		openflow.PushMPLS(),
		openflow.SetField(openflow.MPLSLabel.Is(uint64(label))),
		openflow.Output(s.lab.Port(node, next)))
}

func pop(label uint32, to lab.Host) openflow.Message {
	return labelRule(label, openflow.PopMPLS(ethTypeIPv4), openflow.Output(to.Port))
}

func labelRule(label uint32, actions ...openflow.Action) openflow.Message {
	match := openflow.Match{openflow.EthType.Is(mpls.EthTypeUnicast), openflow.MPLSLabel.Is(uint64(label))}
	return openflow.NewFlowMod(openflow.FlowAdd, 0, priority, match, actions...)
}

func (s *switches) moveSouth(ctx context.Context) error {
	return s.clients["west"].Do(ctx, s.push("west", s.lab.Hosts[1], SouthLabel, "south"))
}

// labelBytes returns what each label has carried through the core.
func (s *switches) labelBytes(ctx context.Context) (map[uint32]uint64, error) {
	bytes := map[uint32]uint64{}
	err := s.eachCoreEntry(ctx, func(entry openflow.FlowStats) {
		if label, ok := entry.Match.Get(openflow.MPLSLabel); ok {
			bytes[uint32(label.Value.Lo)] += entry.Bytes
		}
	})
	return bytes, err
}

// coreEntries counts all that the P switches hold in any table, but for the rule that asks the controller.
func (s *switches) coreEntries(ctx context.Context) (entries int, err error) {
	err = s.eachCoreEntry(ctx, func(entry openflow.FlowStats) {
		if len(entry.Match) > 0 {
			entries++
		}
	})
	return entries, err
}

func (s *switches) eachCoreEntry(ctx context.Context, each func(openflow.FlowStats)) error {
	for _, node := range []string{"north", "south"} {
		for _, table := range []uint8{openflow.TableAll, openflow.TableDFT} {
			entries, err := s.clients[node].Flows(ctx, openflow.NewFlowStatsRequest(table))
			if err != nil {
				return fmt.Errorf("read the tables of %s: %w", node, err)
			}
			for _, entry := range entries {
				each(entry)
			}
		}
	}
	return nil
}

// pinnedLabels reads west's DFT, and returns each flow's label by its TCP source port.
func (s *switches) pinnedLabels(ctx context.Context) (map[uint16]uint32, error) {
	entries, err := s.clients["west"].Flows(ctx, openflow.NewFlowStatsRequest(openflow.TableDFT))
	if err != nil {
		return nil, fmt.Errorf("read the DFT of west: %w", err)
	}
	labels := map[uint16]uint32{}
	for _, entry := range entries {
		port, _ := entry.Match.Get(openflow.TCPSrc)
		labels[uint16(port.Value.Lo)] = lab.TopLabel(entry)
	}
	return labels, nil
}

// countPacketIns first sends each switch a barrier, whose reply comes after any PACKET_IN that is on its way.
func (s *switches) countPacketIns(ctx context.Context) (int64, error) {
	for node, client := range s.clients {
		if err := client.Do(ctx); err != nil {
			return 0, fmt.Errorf("%s: %w", node, err)
		}
	}
	return s.packetIns.Load(), nil
}
