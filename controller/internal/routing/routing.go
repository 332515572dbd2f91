// Package routing decides which way traffic goes. It has one Strategy for each of the controller's modes.
package routing

import (
	"encoding/binary"
	"log/slog"
	"net/netip"

	"pepswitch/controller/internal/fib"
	"pepswitch/controller/internal/graph"
	"pepswitch/controller/internal/linkstate"
	"pepswitch/controller/internal/neighbor"
	"pepswitch/controller/internal/pnode"
	"pepswitch/controller/internal/rules"
	"pepswitch/controller/internal/session"
	"pepswitch/openflow"
)

// Switch is a switch that is listed or has connected.
type Switch struct {
	DPID uint64
	Name string
	// Gateways is empty on a P node.
	Gateways []*neighbor.Gateway
	// Node takes its labels, and Session all else. Both are nil while it is away. A router has no Session.
	Node    pnode.Node
	Session *session.Session
	// Slow says that no route should wait for it unless it lies on that route's path.
	Slow bool
	// Adjacent has the ports that lead to routers.
	Adjacent map[uint32]rules.Adjacency
	// Flows is the number of per-flow entries at the last poll.
	Flows int
}

// Gateway returns nil unless the port is a client port.
func (s *Switch) Gateway(port uint32) *neighbor.Gateway {
	for _, gateway := range s.Gateways {
		if gateway.Port == port {
			return gateway
		}
	}
	return nil
}

// Networks lists the client networks of a PE.
func (s *Switch) Networks() (networks []netip.Prefix) {
	for _, gateway := range s.Gateways {
		networks = append(networks, gateway.Gateways...)
	}
	return networks
}

func (s *Switch) hop(next openflow.Action) rules.Hop {
	return rules.Hop{Next: next, Decrement: s.Session.Pins}
}

// fingerprint stands for a PE and a class in cookies, whatever their places in the configuration.
func (s *Switch) fingerprint(class string) uint32 {
	return uint32(rules.Digest(append(binary.BigEndian.AppendUint64(nil, s.DPID), class...)))
}

// Network is what a Strategy works on. Its owner keeps it up to date.
type Network struct {
	Switches map[uint64]*Switch
	// Edges are the PEs.
	Edges []*Switch
	Links *linkstate.Database
	// Routes are the prefixes behind client routers.
	Routes *fib.Table
	Level  func(*linkstate.Port) Level
	// TreesPerRound is the most trees that one round may replace because of load.
	TreesPerRound int
	// Classes begins with the default class.
	Classes     []rules.Class
	IdleSeconds uint16
	// FirstLabel and LastLabel bound the trees' labels, and VLAN makes them VLAN ids.
	FirstLabel, LastLabel uint32
	VLAN                  bool
	Logger                *slog.Logger

	// hops has the shortest paths to those PEs that were asked for since Survey.
	hops     map[uint64]graph.Paths
	hopGraph *graph.Graph
}

// Hop is how a switch passes a label on by a port.
func (n *Network) Hop(sw *Switch, port uint32) rules.Hop {
	hop := sw.hop(openflow.Output(port))
	hop.VLAN, hop.MAC = n.VLAN, sw.Adjacent[port].RouterMAC
	return hop
}

// sendsBack says that a PE needs rules to return packets to the core: for a prefix that has failed over, or for the
// ICMP errors of the core, which a pepswitch returns by itself.
func (n *Network) sendsBack(sw *Switch) bool { return len(n.Routes.Exits) > 0 || !sw.Session.Answers }

// Level is how busy a link is.
type Level struct {
	Name string
	// Load is the share of its capacity that is in use.
	Load      float64
	Metric    uint32
	Congested bool
}

// Graph has the links that are up.
func (n *Network) Graph(cost func(*linkstate.Port) uint64) *graph.Graph {
	var links []graph.Link
	for _, p := range n.Links.Ports() {
		if p.Up() {
			links = append(links, graph.Link{From: p.Node, To: p.Peer.Node, Port: p.Port, Cost: cost(p)})
		}
	}
	return graph.New(links)
}

// HopCount is the cost of a link whatever its load.
func HopCount(*linkstate.Port) uint64 { return 1 }

// scatter ranks equally good links in an order that differs from one destination to the next.
func scatter(fingerprint uint32, link graph.Link) uint32 {
	const golden = 0x9e3779b97f4a7c15
	h := (link.From*golden ^ uint64(fingerprint)<<32 ^ uint64(link.Port)) * golden
	return uint32((h ^ h>>32) * golden >> 32)
}

// Strategy is one mode of routing.
type Strategy interface {
	// Attach takes over what a switch holds, and returns the changes that remove what cannot stay.
	Attach(*Switch, session.Inventory) []openflow.Message
	// Detach comes after the switch's Session was cleared, and before its links go down.
	Detach(*Switch)
	// Traced says that enough links are known to keep what Attach took over.
	Traced() bool
	// Reroute brings the switches in line with the links. round is true once in each poll interval, with fresh loads.
	Reroute(round bool)
	// Tick is called ten times a second, from the first Reroute on.
	Tick()
	// Poll updates the switch's Flows. It calls begin before each request, and what that returns after the reply.
	Poll(sw *Switch, begin func() (done func()))
	// PacketIn gets those that hold a client's packet.
	PacketIn(*Switch, *openflow.PacketIn)
	// Expired says that a node has removed an expiring label.
	Expired(sw *Switch, label uint32)
	// Readdress says that the router behind a port has another MAC address.
	Readdress(sw *Switch, port uint32)
	// HostChanged returns the changes that a host's new MAC address, or its absence, calls for.
	HostChanged(netip.Addr) []openflow.Message
	// ExitsChanged comes after the PEs were told of a change to the links, the routers or the routes.
	ExitsChanged()

	// Reaches says that one PE has been given a working route to another.
	Reaches(ingress, egress *Switch) bool
	Trees() []Tree
	// Labels is the number of labels on each switch.
	Labels() map[uint64]int
}

// Tree describes a label.
type Tree struct {
	Label        uint32
	Egress       uint64
	Class, Phase string
	Hops         []linkstate.End
	Flows        int
}

// leftovers removes what a controller in another mode has left on a switch.
func leftovers(found session.Inventory, keepGroups bool, kinds ...rules.Kind) (changes []openflow.Message) {
	for _, kind := range kinds {
		if len(rules.SetOf(found.Rules, kind)) > 0 {
			changes = append(changes, rules.DeleteKind(kind))
		}
	}
	for _, group := range found.Groups {
		if rules.OwnsGroup(group.ID) && !keepGroups {
			changes = append(changes, &openflow.GroupMod{Command: openflow.CommandDelete, Group: openflow.Group{ID: group.ID}})
		}
	}
	return changes
}
