package controller

import (
	"cmp"
	"fmt"
	"iter"
	"maps"
	"net"
	"slices"
	"time"

	"pepswitch/controller/internal/fib"
	"pepswitch/controller/internal/routing"
)

// maxReasons is the most entries of State.Waiting.
const maxReasons = 8

func firstReasons(reasons iter.Seq[string]) []string {
	first := []string{}
	for reason := range reasons {
		if first = append(first, reason); len(first) == maxReasons {
			break
		}
	}
	return first
}

// missing names the parts of the configured network that have not shown themselves.
func (c *core) missing() []string {
	return firstReasons(func(yield func(string) bool) {
		for _, sw := range c.config.Switches {
			if c.nodes[sw.DPID].Session == nil && !yield(fmt.Sprintf("switch %s is not connected", sw.Name)) {
				return
			}
		}
		for _, f := range c.frrNodes {
			if f.Router == nil && !yield(fmt.Sprintf("router %s: %s", f.node.Name, cmp.Or(f.node.fault(), "not connected"))) {
				return
			}
		}
		up := map[[2]string]bool{}
		for _, p := range c.Links.Ports() {
			if p.Up() {
				up[Link{A: c.nodes[p.Node].Name, B: c.nodes[p.Peer.Node].Name}.ends()] = true
			}
		}
		for _, link := range c.config.Links {
			if !up[link.ends()] && !yield(fmt.Sprintf("the link between %s and %s is not up", link.A, link.B)) {
				return
			}
		}
		paths := c.Graph(routing.HopCount).Towards(c.Edges[0].DPID)
		for _, edge := range c.Edges {
			if _, ok := paths.Cost(edge.DPID); !ok && !yield(fmt.Sprintf("no path joins %s and %s", edge.Name, c.Edges[0].Name)) {
				return
			}
		}
	})
}

// unfinished names what remains to be done on a network that is all there.
func (c *core) unfinished(yield func(string) bool) {
	for _, ingress := range c.Edges {
		for _, egress := range c.Edges {
			if ingress != egress && !c.strategy.Reaches(ingress, egress) && !yield(fmt.Sprintf("%s has no route to %s", ingress.Name, egress.Name)) {
				return
			}
		}
	}
	for _, sw := range c.config.Switches {
		for _, client := range sw.Clients {
			gateway := c.nodes[sw.DPID].Gateway(client.Port)
			for _, host := range client.Hosts {
				if _, known := gateway.Lookup(host); !known && !yield(fmt.Sprintf("host %v on port %d of %s does not answer", host, client.Port, sw.Name)) {
					return
				}
			}
		}
	}
	for _, edge := range c.Edges {
		if c.nodes[edge.DPID].lacksRoutes() && !yield(fmt.Sprintf("%s has yet to get its routes", edge.Name)) {
			return
		}
	}
	for _, f := range c.frrNodes {
		if f.fault != nil && !yield(fmt.Sprintf("router %s: %v", f.node.Name, f.fault)) {
			return
		}
	}
	// Once the network works, an ordinary round of changes is no reason to wait.
	for _, n := range c.nodes {
		busy := n.Node != nil && !n.Node.Settled()
		if !c.ready && (busy || c.stale || !c.steering) && n.Node != nil && !yield(fmt.Sprintf("%s has yet to confirm its rules", n.Name)) {
			return
		}
	}
}

func (c *core) state() State {
	waiting := c.missing()
	if len(waiting) == 0 {
		waiting = firstReasons(c.unfinished)
	}
	c.ready = len(waiting) == 0
	return State{
		Mode: c.config.Mode, UptimeSeconds: time.Since(c.started).Seconds(), Ready: c.ready, Waiting: waiting,
		Switches: c.switchStates(), Links: c.linkStates(), Trees: c.treeStates(), Hosts: c.hostStates(), Routers: c.clientRouterStates(),
		Messages: MessageCounts{c.counts.Sent(), c.counts.Received(), PaperCounts{c.counts.Updates, c.counts.Polls, c.counts.Reactive}},
	}
}

func (c *core) switchStates() (states []SwitchState) {
	labels := c.strategy.Labels()
	for _, dpid := range slices.Sorted(maps.Keys(c.nodes)) {
		n := c.nodes[dpid]
		states = append(states, SwitchState{
			Name: n.Name, Kind: n.kind, Fault: n.fault(), DPID: fmt.Sprintf("%016x", dpid), PE: len(n.Gateways) > 0,
			Connected: n.Node != nil, Bundles: n.Session != nil && n.Session.Bundles,
			Labels: labels[dpid], Flows: n.Flows, PacketIns: n.packetIns,
		})
	}
	return states
}

func (c *core) linkStates() []LinkState {
	states := []LinkState{}
	for _, p := range c.Links.Ports() {
		if p.Peer != nil {
			level := c.level(p)
			states = append(states, LinkState{
				From: c.nodes[p.Node].Name, FromPort: p.Port, To: c.nodes[p.Peer.Node].Name, ToPort: p.Peer.Port,
				Up: p.Up(), CapacityMbps: c.capacity(p), Mbps: p.Mbps, Load: level.Load, Level: level.Name, Metric: level.Metric,
			})
		}
	}
	return states
}

func (c *core) treeStates() []TreeState {
	states := []TreeState{}
	for _, tree := range c.strategy.Trees() {
		state := TreeState{
			Label: tree.Label, Egress: c.nodes[tree.Egress].Name, Class: tree.Class, Phase: tree.Phase, Hops: []HopState{}, Flows: tree.Flows,
		}
		for _, hop := range tree.Hops {
			if peer, known, _ := c.Links.Peer(hop.Node, hop.Port); known {
				state.Hops = append(state.Hops, HopState{c.nodes[hop.Node].Name, hop.Port, c.nodes[peer].Name})
			}
		}
		states = append(states, state)
	}
	return states
}

func (c *core) hostStates() []HostState {
	states := []HostState{}
	for _, edge := range c.Edges {
		for _, gateway := range edge.Gateways {
			for address, mac := range gateway.Hosts() {
				states = append(states, HostState{address, net.HardwareAddr(mac[:]).String(), edge.Name, gateway.Port})
			}
		}
	}
	slices.SortFunc(states, func(a, b HostState) int { return a.Address.Compare(b.Address) })
	return states
}

func (c *core) clientRouterStates() []ClientRouterState {
	routes := map[fib.ClientRouter]int{}
	for _, exit := range c.Routes.Exits {
		for _, router := range exit.Routers {
			routes[router] += exit.Prefixes
		}
	}
	states := []ClientRouterState{}
	for router, n := range routes {
		gateway := c.nodes[router.DPID].Gateway(router.Port)
		_, answers := gateway.Lookup(router.Address)
		states = append(states, ClientRouterState{router.Address, c.nodes[router.DPID].Name, router.Port, answers && gateway.Up, n})
	}
	slices.SortFunc(states, func(a, b ClientRouterState) int {
		return cmp.Or(a.Address.Compare(b.Address), cmp.Compare(a.Switch, b.Switch), cmp.Compare(a.Port, b.Port))
	})
	return states
}
