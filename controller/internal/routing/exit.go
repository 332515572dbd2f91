package routing

import (
	"cmp"

	"pepswitch/controller/internal/fib"
	"pepswitch/controller/internal/graph"
)

// Survey takes note of the links as they are now, for Choose.
func (n *Network) Survey() { n.hopGraph, n.hops = n.Graph(HopCount), map[uint64]graph.Paths{} }

// distance counts hops. A PE is out of sight if no path leads there, or if it is not connected.
func (n *Network) distance(from, to *Switch) (hops uint64, inSight bool) {
	if _, known := n.hops[to.DPID]; !known {
		n.hops[to.DPID] = n.hopGraph.Towards(to.DPID)
	}
	hops, inSight = n.hops[to.DPID].Cost(from.DPID)
	return hops, inSight && to.Session != nil
}

// Choice is where a switch sends the packets of an exit. Its zero value is nowhere.
type Choice struct {
	// Egress is the PE's datapath id.
	Egress uint64
	// Port and MAC lead to the router, if the egress is the switch itself.
	Port uint32
	MAC  [6]byte
}

// Choose takes the nearest router that answers, and of equals the first. Failing that it takes a PE that is out of
// sight, which may have lost only its controller. The choice is not settled while some router has yet to answer.
func (n *Network) Choose(from *Switch, exit *fib.Exit) (choice Choice, settled bool) {
	settled = true
	var nearest uint64
	var unseen Choice
	for _, router := range exit.Routers {
		egress := n.Switches[router.DPID]
		gateway := egress.Gateway(router.Port)
		hops, inSight := n.distance(from, egress)
		switch mac, answers := gateway.Lookup(router.Address); {
		case !inSight:
			unseen.Egress = cmp.Or(unseen.Egress, router.DPID)
		case gateway.Awaits(router.Address):
			settled = false
		case !answers || !gateway.Up || choice.Egress != 0 && hops >= nearest:
		case egress == from:
			choice, nearest = Choice{router.DPID, router.Port, mac}, 0
		default:
			choice, nearest = Choice{Egress: router.DPID}, hops
		}
	}
	return cmp.Or(choice, unseen), settled
}
