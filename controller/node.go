package controller

import (
	"net/netip"
	"slices"

	"pepswitch/controller/internal/neighbor"
	"pepswitch/controller/internal/routing"
	"pepswitch/controller/internal/rules"
	"pepswitch/openflow"
)

// node is a switch, with what all modes keep about it.
type node struct {
	routing.Switch
	core *core
	// seen says that it has connected at some time.
	seen bool
	// ports tells whether each port is up.
	ports     map[uint32]bool
	hostRules map[netip.Addr]rules.Set
	packetIns PacketInCounts

	// expectsStrangers says that some client port lists no hosts.
	expectsStrangers bool
	// unresolved counts packets for hosts that were not known, as of the last search.
	unresolved uint64
}

func (c *core) addNode(dpid uint64, name string) *node {
	n := &node{Switch: routing.Switch{DPID: dpid, Name: name}, core: c}
	c.nodes[dpid], c.Switches[dpid] = n, &n.Switch
	return n
}

// adopt takes over the hosts that the switch has rules for. It returns what brings the rules that do not depend on
// paths up to date, which is nothing if they are.
func (n *node) adopt(found []openflow.FlowStats) []openflow.Message {
	for _, rule := range found {
		if address, mac, port, ok := rules.HostOf(rule); ok && n.Gateway(port) != nil {
			n.Gateway(port).Adopt(address, mac)
		}
	}
	var clients []rules.Client
	var hosts []*openflow.FlowMod
	n.hostRules = map[netip.Addr]rules.Set{}
	for _, gateway := range n.Gateways {
		clients = append(clients, gateway.Client)
		for address, mac := range gateway.Hosts() {
			mods := gateway.Host(address, mac)
			n.hostRules[address] = rules.Set{}
			n.hostRules[address].Become(mods)
			hosts = append(hosts, mods...)
		}
	}
	have := rules.SetOf(found, rules.Base, rules.Unresolved, rules.Host)
	return have.Become(slices.Concat(rules.Fixed(clients, n.core.config.Mode == Reactive), hosts))
}

// Emit implements neighbor.Listener.
func (n *node) Emit(port uint32, frame []byte) {
	if n.Session != nil {
		n.Session.Emit(port, frame)
	}
}

// HostChanged implements neighbor.Listener.
func (n *node) HostChanged(gateway *neighbor.Gateway, address netip.Addr) {
	have := n.hostRules[address]
	var want []*openflow.FlowMod
	if mac, present := gateway.Lookup(address); !present {
		delete(n.hostRules, address)
	} else if want = gateway.Host(address, mac); have == nil {
		have = rules.Set{}
		n.hostRules[address] = have
	}
	n.Session.Update(append(have.Become(want), n.core.router.HostChanged(address)...), nil)
}
