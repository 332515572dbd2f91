package rules

import (
	"net/netip"

	"pepswitch/openflow"
)

// firstGroup begins the range of group ids that the controller uses, one for each label.
const firstGroup = 0xb5 << 24

// GroupOf is the id of a label's select group.
func GroupOf(label uint32) uint32 { return firstGroup | label }

// OwnsGroup says that an id is one that GroupOf returns.
func OwnsGroup(id uint32) bool { return id&^labelMask == firstGroup }

// Select returns a group that spreads flows evenly over those of ports that are up.
func Select(id uint32, ports []uint32) openflow.Group {
	group := openflow.Group{Type: openflow.GroupTypeSelect, ID: id}
	for _, port := range ports {
		group.Buckets = append(group.Buckets, openflow.Bucket{
			Weight: 1, WatchPort: port, WatchGroup: openflow.GroupAny, Actions: []openflow.Action{openflow.Output(port)},
		})
	}
	return group
}

// SpreadOnwards returns the ECMP rules that send a label, and at an ingress the packets for its egress, over a hop.
// Packets that come from the core by one of the ports in back leave by it too.
func SpreadOnwards(label uint32, hop Hop, egress uint64, ingress bool, back []uint32) []*openflow.FlowMod {
	mods := []*openflow.FlowMod{switchLabel(label, hop)}
	if ingress {
		for _, f := range []family{ipv4, ipv6} {
			mods = append(mods, add(tableImpose, priorityUsual, bound(egress, f), impose(f, label, hop)...))
			for _, port := range back {
				mods = append(mods, imposeBack(priorityUsual, bound(egress, f), f, label, Hop{Next: openflow.Output(port)}))
			}
		}
	}
	return sealed(Spread, mods...)
}

// SpreadEnd returns the ECMP rule of a label's egress.
func SpreadEnd(label uint32) []*openflow.FlowMod {
	return sealed(Spread, switchLabel(label, Hop{Next: openflow.Output(0)}))
}

// FiveTuple identifies a flow. Its ports are 0 for a protocol that has none.
type FiveTuple struct {
	Src, Dst         netip.Addr
	Protocol         uint8
	SrcPort, DstPort uint16
}

// HasPorts says that flows of a protocol differ by port.
func HasPorts(protocol uint8) bool {
	_, has := portFields[protocol]
	return has
}

// Onwards returns the actions that pass an unlabelled packet to the next switch.
func Onwards(port uint32, ingress bool) []openflow.Action {
	if ingress {
		return []openflow.Action{decrementTTL, openflow.Output(port)}
	}
	return []openflow.Action{openflow.Output(port)}
}

// flowTable is the DFT where there is one: that is a switch's fastest table for exact rules.
func flowTable(pins bool) uint8 {
	if pins {
		return openflow.TableDFT
	}
	return tablePerFlow
}

// PerFlow returns the reactive rule for one flow. fingerprint stands for its egress PE.
func PerFlow(pins bool, fingerprint, inPort uint32, flow FiveTuple, idleSeconds uint16, actions []openflow.Action) *openflow.FlowMod {
	f := familyOf(flow.Src)
	ports, hasPorts := portFields[flow.Protocol]
	match := openflow.Match{
		openflow.EthType.Is(f.ethType), f.dst.In(only(flow.Dst)), openflow.InPort.Is(uint64(inPort)), f.src.In(only(flow.Src)),
		openflow.IPProto.Is(uint64(flow.Protocol)), ports[0].Is(uint64(flow.SrcPort)), ports[1].Is(uint64(flow.DstPort)),
	}
	if !hasPorts {
		match = match[:len(match)-len(ports)]
	}
	mod := add(flowTable(pins), priorityHost, match, actions...)
	mod.Cookie, mod.IdleTimeout = labelCookie(Flow, fingerprint, 0), idleSeconds
	return mod
}

// DeleteFlows deletes the reactive rules that lead to one PE.
func DeleteFlows(fingerprint uint32) *openflow.FlowMod {
	return deletion(openflow.TableAll, labelCookie(Flow, fingerprint, 0), wholeMask)
}

// DeleteFlowsTo deletes the reactive rules that lead to one host.
func DeleteFlowsTo(host netip.Addr) *openflow.FlowMod {
	mod := DeleteKind(Flow)
	mod.Match = towards(only(host))
	return mod
}

// CountFlows asks how many reactive rules there are.
func CountFlows(pins bool) *openflow.AggregateStatsRequest {
	return (*openflow.AggregateStatsRequest)(selection(flowTable(pins), cookie(Flow, 0), kindMask))
}
