package controller

import (
	"fmt"
	"maps"
	"math/bits"
	"net/netip"
	"slices"

	"pepswitch/controller/internal/fib"
	"pepswitch/controller/internal/rules"
)

// MaxRoutes is the most routes of a Config. It leaves room for the other rules among the million that a pepswitch holds.
const MaxRoutes = 900_000

const (
	maxRoutersPerPort = 64
	maxExits          = 4096
)

// routers lists the next hops of the port's routes, in no order.
func (p ClientPort) routers() []netip.Addr {
	routers := map[netip.Addr]bool{}
	for _, route := range p.Routes {
		routers[route.Via] = true
	}
	return slices.Collect(maps.Keys(routers))
}

func (c Config) checkRoutes() error {
	networks := map[netip.Prefix]bool{}
	for _, sw := range c.Switches {
		for _, client := range sw.Clients {
			for _, gateway := range client.Gateways {
				networks[gateway.Masked()] = true
			}
		}
	}
	total := 0
	for i, sw := range c.Switches {
		for j, client := range sw.Clients {
			routers := map[netip.Addr]bool{}
			for k, route := range client.Routes {
				total++
				if cause := route.fault(client, networks, routers, total); cause != "" {
					return &ConfigError{fmt.Sprintf("switches[%d].clients[%d].routes[%d]", i, j, k), cause}
				}
			}
		}
	}
	return nil
}

// fault says what is wrong with the nth route of all, if anything. It adds to the port's routers.
func (r Route) fault(port ClientPort, networks map[netip.Prefix]bool, routers map[netip.Addr]bool, nth int) string {
	switch {
	case nth > MaxRoutes:
		return fmt.Sprintf("more routes than the limit of %d", MaxRoutes)
	case !r.To.IsValid() || !r.Via.IsValid():
		return `needs "to" and "via", as in {to: 198.19.0.0/16, via: 198.18.1.2}`
	case r.To != r.To.Masked():
		return fmt.Sprintf("%v has bits set beyond its length: the prefix is %v", r.To, r.To.Masked())
	case !rules.Routable(r.To) || r.To.Addr().Is4In6():
		return fmt.Sprintf("%v is not a unicast prefix that can be routed", r.To)
	case networks[r.To]:
		return fmt.Sprintf("%v is a gateway's own network", r.To)
	case r.To.Addr().Is4() != r.Via.Is4():
		return fmt.Sprintf("%v and %v differ in their version of IP", r.To, r.Via)
	case routers[r.Via]:
	case !slices.ContainsFunc(port.Gateways, func(gateway netip.Prefix) bool { return rules.IsRouter(gateway, r.Via) }):
		return fmt.Sprintf("%v is not a host on a network of port %d", r.Via, port.Port)
	case len(routers) == maxRoutersPerPort:
		return fmt.Sprintf("more routers on one port than the limit of %d", maxRoutersPerPort)
	}
	routers[r.Via] = true
	return ""
}

// mayHaveTooManyExits spares most configurations a sort of their routes: few routers cannot make many sets.
func (c Config) mayHaveTooManyExits() bool {
	routers := 0
	for _, sw := range c.Switches {
		for _, client := range sw.Clients {
			routers += len(client.routers())
		}
	}
	return routers >= bits.Len(maxExits)
}

func (c Config) routeTable() (*fib.Table, error) {
	table := fib.New(func(yield func(netip.Prefix, fib.ClientRouter) bool) {
		for _, sw := range c.Switches {
			for _, client := range sw.Clients {
				for _, route := range client.Routes {
					if !yield(route.To, fib.ClientRouter{DPID: sw.DPID, Port: client.Port, Address: route.Via}) {
						return
					}
				}
			}
		}
	})
	if len(table.Exits) > maxExits {
		return nil, fault("switches", "the prefixes have %d different sets of routers, more than the limit of %d", len(table.Exits), maxExits)
	}
	return table, nil
}
