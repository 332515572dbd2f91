package rules

import (
	"net/netip"

	"pepswitch/openflow"
)

const (
	// routedHere is the metadata of a packet that was routed to one of the PE's own addresses.
	routedHere = 1
	arpRequest = 1

	priorityEcho     = 200
	priorityNeighbor = 300
	priorityQuestion = 400
)

// gateways lets the controller hear ARP and neighbour discovery. A switch that can answers them by itself, and pings
// too, so that hosts do not need the controller.
func (r Role) gateways() []*openflow.FlowMod {
	mods := []*openflow.FlowMod{add(tableGateway, 0, nil)}
	if r.Answers {
		mods = append(mods, add(tableGateway, priorityUsual, openflow.Match{openflow.Metadata.Is(routedHere)}, openflow.AnswerAsHost.Action()))
	}
	for _, c := range r.Clients {
		for _, match := range []openflow.Match{c.arp(), c.nd(neighborSolicitation), c.nd(neighborAdvertisement)} {
			mods = append(mods, add(tableGateway, priorityNeighbor, match, toController))
		}
		for _, gateway := range c.Gateways {
			self := only(gateway.Addr())
			mods = append(mods, noting(add(r.firstForIP(), priorityReserved, towards(self)), routedHere, tableGateway))
			question := append(c.nd(neighborSolicitation), openflow.IPv6NDTarget.In(self))
			if gateway.Addr().Is4() {
				question = append(c.arp(), openflow.ARPOp.Is(arpRequest), openflow.ARPTPA.In(self))
			}
			if r.Answers {
				mods = append(mods, add(tableGateway, priorityQuestion, question,
					toController, openflow.SetField(openflow.EthDst.Is(macValue(c.MAC))), openflow.AnswerAsHost.Action()))
			}
		}
	}
	return mods
}

func (c Client) arp() openflow.Match { return c.untagged(openflow.EthType.Is(ethTypeARP)) }

func (c Client) nd(icmpType uint64) openflow.Match {
	return c.untagged(openflow.EthType.Is(ethTypeIPv6), openflow.IPProto.Is(protocolICMPv6), openflow.ICMPv6Type.Is(icmpType))
}

// echo answers one host's pings of its gateway, on a switch that cannot answer by itself.
func (c Client) echo(gateway, address netip.Addr, mac [6]byte) *openflow.FlowMod {
	f, host, self := familyOf(address), only(address), only(gateway)
	match := towards(self, openflow.InPort.Is(uint64(c.Port)), f.src.In(host), openflow.IPProto.Is(f.icmp), f.icmpType.Is(f.echoRequest))
	turn := []openflow.Action{
		openflow.SetField(f.src.In(self)), openflow.SetField(f.dst.In(host)), openflow.SetField(f.icmpType.Is(f.echoReply)),
		{Type: openflow.ActionSetIPTTL, Arg: 65},
	}
	return add(tableGateway, priorityEcho, match, append(turn, c.Deliver(c.Port, mac)...)...)
}

// maxAddresses is well within the actions that a bucket may have.
const maxAddresses = 512

// Addresses returns the group that gives a switch the addresses from which it sends ICMP errors.
func Addresses(addresses []netip.Addr) openflow.Group {
	bucket := openflow.Bucket{WatchPort: openflow.PortAny, WatchGroup: openflow.GroupAny}
	taken := map[family]int{}
	for _, address := range addresses {
		if f := familyOf(address); taken[f] < maxAddresses/2 {
			taken[f]++
			bucket.Actions = append(bucket.Actions, openflow.SetField(f.src.In(only(address))))
		}
	}
	return openflow.Group{Type: openflow.GroupTypeIndirect, ID: openflow.AddressGroup, Buckets: []openflow.Bucket{bucket}}
}
