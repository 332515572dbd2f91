package controller

import (
	"cmp"
	"slices"
	"time"

	"pepswitch/controller/internal/fib"
	"pepswitch/controller/internal/neighbor"
	"pepswitch/controller/internal/routing"
	"pepswitch/controller/internal/rules"
	"pepswitch/controller/internal/session"
)

// configure gives the switches their names and gateways, and makes a strategy that knows nothing of their rules yet.
func (c *core) configure(config Config, routes *fib.Table) {
	c.config, c.Routes, c.IdleSeconds = config, routes, uint16(config.IdleTimeout/time.Second)
	c.FirstLabel, c.LastLabel, c.VLAN = config.Labels.First, config.Labels.Last, config.Tag == VLAN
	c.Classes = []rules.Class{{Name: defaultClass}}
	for _, class := range config.Classes {
		c.Classes = append(c.Classes, rules.Class(class))
	}
	c.capacities = map[[2]string]float64{}
	for _, link := range config.Links {
		c.capacities[link.ends()] = link.Mbps
	}

	for _, n := range c.nodes {
		n.listed = false
	}
	c.Edges = nil
	for _, sw := range config.Switches {
		n := c.nodes[sw.DPID]
		if n == nil {
			n = c.addNode(sw.DPID, "")
		}
		n.listed, n.Name, n.addresses = true, sw.Name, slices.Clone(sw.Addresses)
		if n.setClients(sw.Clients); len(sw.Clients) > 0 {
			c.Edges = append(c.Edges, &n.Switch)
		}
	}
	for _, router := range config.Routers {
		n := c.nodes[router.id()]
		if n == nil {
			n = c.addNode(router.id(), "")
		}
		n.listed, n.Name, n.kind, n.Slow = true, router.Name, kindFRR, true
	}
	for dpid, n := range c.nodes {
		switch {
		case n.listed:
		case n.seen:
			n.Name, n.addresses, n.Gateways = c.nameFor(dpid), nil, nil
		default:
			delete(c.nodes, dpid)
			delete(c.Switches, dpid)
		}
	}

	c.TreesPerRound = cmp.Or(config.TreesPerRound, max(2, len(c.Edges)*len(c.Classes)/5))
	c.strategy = map[Mode]func(*routing.Network) routing.Strategy{
		Pinned: routing.NewPinned, Reactive: routing.NewReactive, ECMP: routing.NewECMP,
	}[config.Mode](&c.Network)
}

// setClients makes the gateways. They take over the hosts that still belong to them.
func (n *node) setClients(clients []ClientPort) {
	var gateways []*neighbor.Gateway
	for _, client := range clients {
		gateway := neighbor.NewGateway(n.DPID, client.Port, slices.Clone(client.Gateways), client.Hosts, client.routers(), n)
		if old := n.Gateway(client.Port); old != nil {
			gateway.Quiet = old.Quiet
			for address, mac := range old.Hosts() {
				gateway.Adopt(address, mac)
			}
		}
		gateways = append(gateways, gateway)
	}
	n.Gateways = gateways
}

// reload is a restart that keeps the connections, the links with their loads, and the hosts. As after any restart,
// the new strategy adopts what the switches hold, and so changes only what has to change.
func (c *core) reload(config Config, routes *fib.Table) {
	for _, n := range c.nodes {
		c.strategy.Detach(&n.Switch) // so that replies which are still to come make it send nothing
	}
	c.resuming, c.steering, c.round, c.ready = c.resuming || c.steering, false, nil, false
	c.dropRouters(config)
	c.configure(config, routes)
	c.connectRouters()
	for _, n := range c.nodes {
		switch {
		case n.Session == nil:
		case config.RefuseUnlisted && !n.listed:
			n.Session.Close(errUnlisted(n.DPID))
		default:
			n.reread(&config)
		}
	}
}

func (n *node) reread(config *Config) {
	for number, port := range n.ports {
		if n.Gateway(number) != nil {
			n.core.Links.RemovePort(n.DPID, number)
		}
		n.core.setPort(n, port)
	}
	n.rereading = config
	n.Session.Reread(func(found session.Inventory) {
		if n.rereading == config {
			n.rereading = nil
			n.takeOver(found)
		}
	})
}
