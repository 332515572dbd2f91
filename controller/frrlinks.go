package controller

import (
	"slices"
	"time"

	"pepswitch/controller/internal/frr"
	"pepswitch/controller/internal/linkstate"
	"pepswitch/controller/internal/neighbor"
	"pepswitch/controller/internal/rules"
	"pepswitch/openflow"
)

// Looked implements frr.Handler: it gives the link database the router's ports, and its links to other routers.
func (f *frrNode) Looked() {
	c, id, gone := f.node.core, f.node.DPID, f.ports
	f.ports = map[uint32]bool{}
	for _, i := range f.Interfaces {
		if !i.NextHop.IsValid() {
			continue
		}
		port := openflow.Port{Number: i.Index, MAC: i.MAC, SpeedKbps: i.SpeedMbps * 1000}
		if !i.Up {
			port.State = openflow.PortLinkDown
		}
		f.ports[i.Index] = true
		delete(gone, i.Index)
		c.Links.SetRouterPort(id, port, time.Now())
		if p := c.Links.Port(id, i.Index); p != nil {
			f.Probe(p)
		}
	}
	for number := range gone {
		c.Links.RemovePort(id, number)
	}
	for _, link := range f.links {
		if _, found := f.find(func(i frr.Interface) bool { return i.Name == link.Interface }); !found {
			f.warn(link.Interface, "a router lacks an interface of its links")
		}
	}
}

func (f *frrNode) warn(name, what string) {
	if !f.warned[name] {
		f.warned[name] = true
		f.node.core.Logger.Warn(what, "router", f.node.Name, "interface", name)
	}
}

func (f *frrNode) find(match func(frr.Interface) bool) (frr.Interface, bool) {
	if f.Router != nil {
		if at := slices.IndexFunc(f.Interfaces, match); at >= 0 {
			return f.Interfaces[at], true
		}
	}
	return frr.Interface{}, false
}

// Probe implements pnode.Node. A link to a router is one that OSPF has. A link to a switch is for that switch to prove.
func (f *frrNode) Probe(p *linkstate.Port) {
	c := f.node.core
	if near, _ := f.find(func(i frr.Interface) bool { return i.Index == p.Port }); near.Adjacent {
		for _, other := range c.frrNodes {
			if far, found := other.find(func(i frr.Interface) bool { return i.Adjacent && i.Address == near.NextHop }); found {
				c.Links.Heard(p.End, linkstate.End{Node: other.node.DPID, Port: far.Index}, time.Now())
				return
			}
		}
	}
	if p.Peer != nil && p.Peer.OnRouter {
		c.Links.Lose(p)
	}
}

// routerAt finds the router's interface behind a switch's port, from the file or else from LLDP.
func (n *node) routerAt(port uint32) (*frrNode, frr.Interface) {
	usable := func(f *frrNode, match func(frr.Interface) bool) (*frrNode, frr.Interface) {
		i, found := f.find(match)
		if found && !i.NextHop.IsValid() {
			f.warn(i.Name, "a router's link carries no labels, since it has no IPv4 address on a /30 or /31")
		}
		if !i.NextHop.IsValid() {
			return nil, i
		}
		return f, i
	}
	for _, f := range n.core.frrNodes {
		for _, link := range f.links {
			if link.Switch == n.Name && link.Port == port {
				return usable(f, func(i frr.Interface) bool { return i.Name == link.Interface })
			}
		}
	}
	if mac, heard := n.heard[port]; heard {
		for _, f := range n.core.frrNodes {
			if f, i := usable(f, func(i frr.Interface) bool { return i.MAC == mac }); f != nil {
				return f, i
			}
		}
	}
	return nil, frr.Interface{}
}

// heardLLDP notes the sender of LLDP that the controller did not make. It counts for nothing until a listed router
// has that address, and answers ARP on this port.
func (n *node) heardLLDP(port uint32, sender [6]byte) {
	if p := n.core.Links.Port(n.DPID, port); p != nil && !p.Up() && n.heard[port] != sender {
		n.heard[port] = sender
		n.probeRouter(p)
	}
}

// probeRouter asks the router behind a port, if there is one, for its address. An answer proves both directions.
func (n *node) probeRouter(p *linkstate.Port) {
	f, i := n.routerAt(p.Port)
	if f == nil {
		return
	}
	a := rules.Adjacency{Port: p.Port, Own: i.NextHop, OwnMAC: p.MAC, Router: i.Address, RouterMAC: i.MAC}
	if old := n.Adjacent[p.Port]; old != a && n.rereading == nil {
		n.Adjacent[p.Port] = a
		n.Session.Update(n.adjacencyRules.Become(n.wantedAdjacencyRules()), nil)
		if old.RouterMAC != a.RouterMAC {
			n.core.strategy.Readdress(&n.Switch, p.Port)
		}
	}
	n.Emit(p.Port, neighbor.Ask(a.Own, a.OwnMAC, a.Router, a.RouterMAC))
}

func (n *node) heardARP(port uint32, m neighbor.Message, now time.Time) {
	if f, i := n.routerAt(port); f != nil && n.Adjacent[port].RouterMAC == i.MAC && m.From(i.Address, i.MAC) {
		here, there := linkstate.End{Node: n.DPID, Port: port}, linkstate.End{Node: f.node.DPID, Port: i.Index}
		n.core.Links.Heard(here, there, now)
		n.core.Links.Heard(there, here, now)
	}
}

// adoptAdjacencies takes over the routers that the switch has rules for, so that a restarted controller need not wait
// for their LLDP. It returns the rules to keep.
func (n *node) adoptAdjacencies(found []openflow.FlowStats) []*openflow.FlowMod {
	n.Adjacent, n.heard, n.adjacencyRules = map[uint32]rules.Adjacency{}, map[uint32][6]byte{}, rules.Set{}
	for _, rule := range found {
		if a, ok := rules.AdjacencyOf(rule); ok && len(n.core.config.Routers) > 0 && n.Gateway(a.Port) == nil {
			n.Adjacent[a.Port], n.heard[a.Port] = a, a.RouterMAC
		}
	}
	mods := n.wantedAdjacencyRules()
	n.adjacencyRules.Become(mods)
	return mods
}

func (n *node) wantedAdjacencyRules() (mods []*openflow.FlowMod) {
	for _, a := range n.Adjacent {
		mods = append(mods, a.Rules()...)
	}
	return mods
}
