package rules

import (
	"encoding/binary"
	"net/netip"
	"slices"

	"pepswitch/openflow"
)

// Deliver returns the actions that hand a packet, which came in at inPort, to a host.
func (c Client) Deliver(inPort uint32, host [6]byte) []openflow.Action {
	port := c.Port
	if inPort == port {
		port = openflow.PortIn
	}
	return []openflow.Action{
		decrementTTL,
		openflow.SetField(openflow.EthSrc.Is(macValue(c.MAC))),
		openflow.SetField(openflow.EthDst.Is(macValue(host))),
		openflow.Output(port),
	}
}

// Host returns the rules that deliver to a host. They are never pinned, so a new MAC address applies to running
// flows too. A router that is known by its link-local address has none.
func (c Client) Host(address netip.Addr, mac [6]byte, answers bool) []*openflow.FlowMod {
	own := slices.IndexFunc(c.Gateways, func(gateway netip.Prefix) bool { return gateway.Contains(address) })
	if own < 0 {
		return nil
	}
	mods := []*openflow.FlowMod{add(tableRoute, priorityHost, towards(only(address)), c.Deliver(0, mac)...)}
	// Another network of the same port can send to this one.
	if slices.ContainsFunc(c.Gateways, func(other netip.Prefix) bool { return other != c.Gateways[own] && other.Addr().Is4() == address.Is4() }) {
		mods = append(mods, add(tableRoute, priorityHost+1, towards(only(address), openflow.InPort.Is(uint64(c.Port))), c.Deliver(c.Port, mac)...))
	}
	if !answers {
		mods = append(mods, c.echo(c.Gateways[own].Addr(), address, mac))
	}
	return sealed(Host, mods...)
}

// HostOf reads back the first rule that Host returns.
func HostOf(rule openflow.FlowStats) (address netip.Addr, mac [6]byte, port uint32, ok bool) {
	if KindOf(rule.Cookie) != Host || rule.Table != tableRoute || rule.Priority != priorityHost {
		return address, mac, 0, false
	}
	value, ok := valueSet(rule, openflow.EthDst)
	mac = [6]byte(binary.BigEndian.AppendUint64(nil, value)[2:])
	return destinationOf(rule.Match).Addr(), mac, OutputOf(rule), ok
}

// Mute drops the packets for a host that is being sought, for a moment, so that they do not use up the meter that
// other hosts need. The host's own rule outranks it.
func Mute(address netip.Addr) *openflow.FlowMod {
	mod := add(tableRoute, priorityHost-1, towards(only(address)))
	mod.Cookie, mod.HardTimeout = cookie(Unresolved, 0), 2
	return mod
}
