package rules

import (
	"encoding/binary"
	"net/netip"

	"pepswitch/openflow"
)

// Broadcast stands in for the MAC address of a host that has not been heard from.
var Broadcast = [6]byte{0xff, 0xff, 0xff, 0xff, 0xff, 0xff}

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

// deliver has a second rule where another network of the same port can send to this one.
func (c Client) deliver(to netip.Prefix, priority uint16, host [6]byte) []*openflow.FlowMod {
	mods := []*openflow.FlowMod{add(tableDeliver, priority, towards(to), c.Deliver(0, host)...)}
	for _, gateway := range c.Gateways {
		if gateway.Addr().Is4() == to.Addr().Is4() && !gateway.Overlaps(to) {
			return append(mods, add(tableDeliver, priority+1, towards(to, openflow.InPort.Is(uint64(c.Port))), c.Deliver(c.Port, host)...))
		}
	}
	return mods
}

// Host returns the rules that deliver to a host, and that answer its pings of the gateway. They are never pinned,
// so a new MAC address applies to running flows too.
func (c Client) Host(address netip.Addr, mac [6]byte) []*openflow.FlowMod {
	mods := c.deliver(only(address), priorityAddress, mac)
	f := familyOf(address)
	for _, gateway := range c.Gateways {
		if !gateway.Contains(address) {
			continue
		}
		host, self := only(address), only(gateway.Addr())
		match := towards(self, openflow.InPort.Is(uint64(c.Port)), f.src.In(host), openflow.IPProto.Is(f.icmp), f.icmpType.Is(f.echoRequest))
		turn := []openflow.Action{
			openflow.SetField(f.src.In(self)), openflow.SetField(f.dst.In(host)), openflow.SetField(f.icmpType.Is(f.echoReply)),
			{Type: openflow.ActionSetIPTTL, Arg: 65},
		}
		mods = append(mods, add(tableDeliver, priorityEcho, match, append(turn, c.Deliver(c.Port, mac)...)...))
	}
	return sealed(Host, mods...)
}

// HostOf reads back the first rule that Host returns.
func HostOf(rule openflow.FlowStats) (address netip.Addr, mac [6]byte, port uint32, ok bool) {
	if KindOf(rule.Cookie) != Host || rule.Priority != priorityAddress {
		return address, mac, 0, false
	}
	if x, ok := rule.Match.Get(openflow.IPv4Dst); ok {
		address, _ = netip.AddrFromSlice(binary.BigEndian.AppendUint32(nil, uint32(x.Value.Lo)))
	} else if x, ok := rule.Match.Get(openflow.IPv6Dst); ok {
		address, _ = netip.AddrFromSlice(binary.BigEndian.AppendUint64(binary.BigEndian.AppendUint64(nil, x.Value.Hi), x.Value.Lo))
	}
	for _, instruction := range rule.Instructions {
		for _, action := range instruction.Actions {
			if action.Type == openflow.ActionSetField && action.Field.Field == openflow.EthDst {
				mac, ok = [6]byte(binary.BigEndian.AppendUint64(nil, action.Field.Value.Lo)[2:]), true
			}
		}
	}
	return address, mac, OutputOf(rule), ok
}

// CountUnresolved asks how many packets were for hosts that have not been heard from.
func CountUnresolved() *openflow.AggregateStatsRequest {
	return (*openflow.AggregateStatsRequest)(selection(tableDeliver, cookie(Unresolved, 0), kindMask))
}
