package controller

import (
	"encoding/binary"
	"net/netip"
	"slices"
	"time"

	"pepswitch/controller/internal/neighbor"
	"pepswitch/controller/internal/routing"
	"pepswitch/controller/internal/rules"
	"pepswitch/controller/internal/session"
	"pepswitch/openflow"
)

// node is a switch or a router, with what all modes keep about it.
type node struct {
	routing.Switch
	core *core
	// seen says that it has connected at some time.
	seen bool
	// listed says that the configuration names it, and addresses are those that it gives.
	listed    bool
	addresses []netip.Addr
	ports     map[uint32]openflow.Port
	hostRules map[netip.Addr]rules.Set
	routes    routesSent
	packetIns PacketInCounts
	// kind is as in SwitchState, and frr is nil unless it is a listed router.
	kind string
	frr  *frrNode
	// heard has the senders of others' LLDP, by port.
	heard          map[uint32][6]byte
	adjacencyRules rules.Set
	// rereading is the configuration for which the switch has yet to report its rules, if any.
	rereading *Config
}

func (c *core) addNode(dpid uint64, name string) *node {
	n := &node{Switch: routing.Switch{DPID: dpid, Name: name}, core: c}
	c.nodes[dpid], c.Switches[dpid] = n, &n.Switch
	return n
}

func (n *node) markSeen() {
	if !n.seen {
		n.seen, n.core.sinceNewNode = true, 0
	}
}

// takeOver adopts what the switch holds, and brings what does not depend on paths up to date, in one step.
func (n *node) takeOver(found session.Inventory) {
	c := n.core
	n.Node = newOpenFlowNode(n, found.Rules)
	role := rules.Role{Remote: map[uint64][]netip.Prefix{}, Reactive: c.config.Mode == Reactive, Answers: n.Session.Answers, Meter: found.Meter}
	for _, gateway := range n.Gateways {
		role.Clients, gateway.Quiet = append(role.Clients, gateway.Client), role.Answers
	}
	for _, edge := range c.Edges {
		if edge != &n.Switch {
			role.Remote[edge.DPID] = edge.Networks()
		}
	}
	have := rules.SetOf(found.Rules, rules.Base, rules.Unresolved, rules.Host)
	adjacencies := n.adoptAdjacencies(found.Rules)
	n.Session.Update(n.setMeter(found), nil) // Open vSwitch takes no meter in a bundle
	n.Session.Update(slices.Concat(
		n.setAddresses(found.Groups), c.strategy.Attach(&n.Switch, found),
		have.Become(slices.Concat(role.Fixed(), adjacencies, n.adoptHosts(found.Rules))),
	), nil)
	c.stale = true
}

func (n *node) setMeter(found session.Inventory) []openflow.Message {
	switch {
	case len(n.Gateways) == 0 || n.core.config.Mode == Reactive || found.Metered:
	case found.Meter == 0:
		n.core.Logger.Warn("this PE has no meters, so it reaches a host only once that has spoken or if it is listed", "switch", n.Name)
	default:
		return []openflow.Message{&openflow.MeterMod{Command: openflow.CommandAdd, Meter: rules.UnresolvedMeter(found.Meter)}}
	}
	return nil
}

// setAddresses tells the switch where its ICMP errors come from.
func (n *node) setAddresses(groups []openflow.Group) []openflow.Message {
	if !n.Session.Answers {
		return nil
	}
	addresses := slices.Clone(n.addresses)
	for _, network := range n.Networks() {
		addresses = append(addresses, network.Addr())
	}
	if !slices.ContainsFunc(addresses, netip.Addr.Is4) {
		addresses = append(addresses, dummyIPv4)
	}
	if !slices.ContainsFunc(addresses, netip.Addr.Is6) {
		addresses = append(addresses, netip.AddrFrom16([16]byte(binary.BigEndian.AppendUint64([]byte(uniqueLocal), n.DPID))))
	}
	mod := &openflow.GroupMod{Command: openflow.CommandAdd, Group: rules.Addresses(addresses)}
	for _, group := range groups {
		if group.ID != mod.Group.ID {
			continue
		}
		if mod.Command = openflow.CommandModify; len(group.Buckets) == 1 && slices.Equal(group.Buckets[0].Actions, mod.Group.Buckets[0].Actions) {
			return nil
		}
	}
	return []openflow.Message{mod}
}

// dummyIPv4 is the source that RFC 7600 gives a router without an address, and uniqueLocal is fd70:6570:7377::/64.
var dummyIPv4 = netip.AddrFrom4([4]byte{192, 0, 0, 8})

const uniqueLocal = "\xfdpepsw\x00\x00"

// adoptHosts takes over the hosts that the switch has rules for, and returns the rules of all that are known.
func (n *node) adoptHosts(found []openflow.FlowStats) (all []*openflow.FlowMod) {
	for _, rule := range found {
		if address, mac, port, ok := rules.HostOf(rule); ok && n.Gateway(port) != nil {
			n.Gateway(port).Adopt(address, mac)
		}
	}
	n.hostRules = map[netip.Addr]rules.Set{}
	for _, gateway := range n.Gateways {
		for address, mac := range gateway.Hosts() {
			mods := gateway.Host(address, mac, n.Session.Answers)
			n.hostRules[address] = rules.Set{}
			n.hostRules[address].Become(mods)
			all = append(all, mods...)
		}
	}
	return all
}

// hold keeps a packet for a host that has not been heard from.
func (n *node) hold(frame []byte, now time.Time) {
	address := routing.Destination(frame)
	for _, gateway := range n.Gateways {
		if gateway.Serves(address) {
			gateway.Hold(address, frame, now)
		}
	}
}

// Release implements neighbor.Listener.
func (n *node) Release(gateway *neighbor.Gateway, address netip.Addr, frame []byte) {
	if mac, found := gateway.Lookup(address); found && gateway.Up {
		n.Session.Apply(frame, gateway.Deliver(0, mac)...)
	} else if n.Session.Answers {
		n.Session.Apply(frame, openflow.AnswerHostUnreachable.Action())
	}
}

// Mute implements neighbor.Listener.
func (n *node) Mute(address netip.Addr) {
	if n.core.config.Mode != Reactive {
		n.Session.Send(rules.Mute(address))
	}
}

// Emit implements neighbor.Listener.
func (n *node) Emit(port uint32, frame []byte) {
	if n.Session != nil {
		n.Session.Emit(port, frame)
	}
}

// HostChanged implements neighbor.Listener.
func (n *node) HostChanged(gateway *neighbor.Gateway, address netip.Addr) {
	n.core.exitsStale = n.core.exitsStale || gateway.IsRouter(address)
	have := n.hostRules[address]
	var want []*openflow.FlowMod
	if mac, present := gateway.Lookup(address); !present {
		delete(n.hostRules, address)
	} else if want = gateway.Host(address, mac, n.Session.Answers); have == nil {
		have = rules.Set{}
		n.hostRules[address] = have
	}
	n.Session.Update(append(have.Become(want), n.core.strategy.HostChanged(address)...), nil)
}
