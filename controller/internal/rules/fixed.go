package rules

import (
	"encoding/binary"
	"net/netip"
	"slices"

	"pepswitch/controller/internal/lldp"
	"pepswitch/mpls"
	"pepswitch/openflow"
)

// Client is a port of a PE that leads to hosts.
type Client struct {
	Port uint32
	// MAC is the gateway's address on this port.
	MAC      [6]byte
	Gateways []netip.Prefix
}

// Role is what decides the rules of a switch that do not depend on paths, hosts or routes.
type Role struct {
	// Clients is empty on a P node.
	Clients []Client
	// Remote has the client networks of each other PE.
	Remote map[uint64][]netip.Prefix
	// Reactive sends IP packets that no rule routes to the controller.
	Reactive bool
	// Answers says that the switch has openflow.Answer.
	Answers bool
	// Meter is the id of its UnresolvedMeter, or 0.
	Meter uint32
}

// unroutable is what not even a default route leads to: multicast, and addresses that hold on one link only.
var unroutable = []netip.Prefix{
	netip.MustParsePrefix("169.254.0.0/16"), netip.MustParsePrefix("224.0.0.0/3"),
	netip.MustParsePrefix("fe80::/10"), netip.MustParsePrefix("ff00::/8"),
}

// Routable says that packets for some of a prefix can be forwarded.
func Routable(to netip.Prefix) bool {
	return !slices.ContainsFunc(unroutable, func(p netip.Prefix) bool { return p.Bits() <= to.Bits() && p.Contains(to.Addr()) })
}

// Fixed returns the role's rules.
func (r Role) Fixed() []*openflow.FlowMod {
	mods := []*openflow.FlowMod{add(tableClassify, priorityCore, openflow.Match{openflow.EthType.Is(lldp.EthType)}, toController)}
	if r.Reactive {
		mods = append(mods,
			then(add(tableClassify, priorityCore, openflow.Match{openflow.EthType.Is(ethTypeIPv4)}), tablePerFlow),
			then(add(tableClassify, priorityCore, openflow.Match{openflow.EthType.Is(ethTypeIPv6)}), tablePerFlow),
			add(tablePerFlow, 0, nil, toController))
	}
	if len(r.Clients) > 0 {
		mods = slices.Concat(mods, r.admit(), r.gateways())
	}
	if len(r.Clients) > 0 && !r.Reactive {
		return slices.Concat(sealed(Base, slices.Concat(mods, r.pop(), r.networks())...), sealed(Unresolved, r.unresolved()...))
	}
	return sealed(Base, mods...)
}

// firstForIP is the table in which a client's packet is routed.
func (r Role) firstForIP() uint8 {
	if r.Reactive {
		return tablePerFlow
	}
	return tableRoute
}

// admit lets a client port send IP to its gateway. All else is for the gateway itself, or is dropped there: labels
// and LLDP above all.
func (r Role) admit() (mods []*openflow.FlowMod) {
	for _, c := range r.Clients {
		mods = append(mods, then(add(tableClassify, priorityClient, openflow.Match{openflow.InPort.Is(uint64(c.Port))}), tableGateway))
		for _, f := range []family{ipv4, ipv6} {
			match := c.untagged(openflow.EthDst.Is(macValue(c.MAC)), openflow.EthType.Is(f.ethType))
			mods = append(mods, then(add(tableClassify, priorityToGateway, match), r.firstForIP()))
		}
	}
	if r.Answers { // to a PACKET_OUT
		mods = append(mods, then(add(tableClassify, priorityClient, openflow.Match{openflow.InPort.Is(uint64(openflow.PortController))}), r.firstForIP()))
	}
	return mods
}

func (c Client) untagged(more ...openflow.OXM) openflow.Match {
	return append(openflow.Match{openflow.InPort.Is(uint64(c.Port)), openflow.VLANVID.Is(0)}, more...)
}

// pop takes the labels off at the egress. IPv6 travels above a second label, as in 6PE (RFC 4798), which tells the
// egress what it is popping down to. The TTL is carried inwards, so that traceroute counts each hop once (RFC 3443).
func (r Role) pop() []*openflow.FlowMod {
	popTo := func(ethType uint16) []openflow.Action {
		if r.Answers {
			return []openflow.Action{{Type: openflow.ActionCopyTTLIn}, openflow.PopMPLS(ethType)}
		}
		return []openflow.Action{openflow.PopMPLS(ethType)}
	}
	rule := func(bottom uint64, actions []openflow.Action) *openflow.FlowMod {
		match := openflow.Match{openflow.EthType.Is(mpls.EthTypeUnicast), openflow.MPLSBoS.Is(bottom)}
		return then(add(tablePop, priorityLabel, match, actions...), tableRoute)
	}
	return []*openflow.FlowMod{rule(1, popTo(ethTypeIPv4)), rule(0, append(popTo(mpls.EthTypeUnicast), popTo(ethTypeIPv6)...))}
}

// networks routes to the networks of other PEs, and refuses what leads nowhere.
func (r Role) networks() (mods []*openflow.FlowMod) {
	for egress, networks := range r.Remote {
		for _, network := range networks {
			mods = append(mods, noting(routeTo(network), egress, tableImpose))
		}
	}
	for _, network := range unroutable {
		mods = append(mods, routeTo(network))
	}
	for _, client := range r.Clients {
		for _, gateway := range client.Gateways {
			if address, has := broadcastOf(gateway); has {
				mods = append(mods, add(tableRoute, priorityReserved, towards(only(address))))
			}
		}
	}
	return append(mods, add(tableRoute, 0, nil, unreachable(r.Answers)...))
}

func unreachable(answers bool) []openflow.Action {
	if answers {
		return []openflow.Action{openflow.AnswerNetUnreachable.Action()}
	}
	return nil
}

// unresolved gives the controller a metered share of the packets for hosts that have not been heard from.
func (r Role) unresolved() (mods []*openflow.FlowMod) {
	for _, client := range r.Clients {
		for _, gateway := range client.Gateways {
			mod := routeTo(gateway)
			if r.Meter != 0 {
				mod.Instructions = append([]openflow.Instruction{{Type: openflow.InstructionMeter, Arg: r.Meter}}, openflow.Apply(toController)...)
			}
			mods = append(mods, mod)
		}
	}
	return mods
}

// UsualMeter is the id of the UnresolvedMeter on a switch that has so many.
const UsualMeter = 0xb5b5

// UnresolvedMeter bounds the client packets that a PE sends to the controller.
func UnresolvedMeter(id uint32) openflow.Meter {
	return openflow.Meter{
		ID: id, Flags: openflow.MeterPacketsPerSecond | openflow.MeterBurst,
		Bands: []openflow.Band{{Type: openflow.BandDrop, Rate: 100, Burst: 100}},
	}
}

func broadcastOf(gateway netip.Prefix) (address netip.Addr, has bool) {
	if !gateway.Addr().Is4() || gateway.Bits() >= 31 {
		return address, false
	}
	last := gateway.Addr().As4()
	binary.BigEndian.PutUint32(last[:], binary.BigEndian.Uint32(last[:])|^uint32(0)>>gateway.Bits())
	return netip.AddrFrom4(last), true
}

// IsHost says that an address on a gateway's network can belong to a host.
func IsHost(gateway netip.Prefix, address netip.Addr) bool {
	broadcast, _ := broadcastOf(gateway)
	return gateway.Contains(address) && address != gateway.Addr() && address != broadcast
}

// IsRouter is IsHost for the next hop of a route, which in IPv6 may be link-local.
func IsRouter(gateway netip.Prefix, address netip.Addr) bool {
	return IsHost(gateway, address) || gateway.Addr().Is6() && address.Is6() && !address.Is4In6() && address.IsLinkLocalUnicast() && address.Zone() == ""
}
