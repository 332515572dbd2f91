// Package label is the paper's Label Allocator and its garbage collector, without any I/O.
//
// A label names one immutable tree. A PE holds a label from the moment that a route to it is sent until the PE has
// shown, after that route was replaced, that no flow is pinned to it. Three rules keep every pinned flow on a whole path:
//
//  1. A route is sent only when each switch on its path has confirmed a permanent rule for the label.
//  2. A rule stays permanent while it lies on the path of any holder.
//  3. A label is free only when it has no holder and no switch has a rule for it.
//
// The caller sends each Batch in order, with a barrier behind it, and calls Confirm when that is answered.
package label

import (
	"cmp"
	"maps"
	"slices"

	"pepswitch/mpls"
)

// The labels below First are reserved by RFC 3032.
const (
	First = mpls.MinLabel
	Last  = mpls.MaxLabel
)

// Destination is what a tree leads to. Switches are named by datapath id throughout.
type Destination struct {
	Egress uint64
	Class  int
}

// Network tells where a port leads.
type Network interface {
	// Peer is the switch that was last seen behind a port, and whether traffic gets there now.
	Peer(node uint64, port uint32) (peer uint64, known, up bool)
}

// Tree is a label and its paths. Callers only read it.
type Tree struct {
	Label       uint32
	Destination Destination
	// Ports has the outgoing port of each switch on the tree, and 0 for the egress.
	Ports map[uint64]uint32

	rules   map[uint64]*rule
	holders map[uint64]*hold
}

// rule is a label's rule on one switch. Each change makes a new one, so that a late confirmation changes nothing.
type rule struct {
	state ruleState
	// rounds counts the collections that an expiring rule has outlived.
	rounds int
}

type ruleState uint8

const (
	installing ruleState = iota
	permanent
	expiring
	purging
)

// hold is a PE's claim on a label. Like a rule, it is replaced whenever it is renewed.
type hold struct {
	// routed says that the CFT may still point at the label, so that new flows can join.
	routed    bool
	unpinning bool
}

// Allocator owns every label.
type Allocator struct {
	network     Network
	edges       []uint64
	first, last uint32
	next        uint32

	trees   map[uint32]*Tree
	targets map[Destination]*Tree
	// routes has, for each attached switch, the routes that were sent on its present connection.
	routes map[uint64]map[Destination]*Tree
	// strays has, by label and node, the bindings that were found without a destination and belong to no known tree.
	strays map[uint32]map[uint64]Op
}

// New returns an allocator of the labels from first to last, for a network whose PEs are edges.
func New(network Network, edges []uint64, first, last uint32) *Allocator {
	return &Allocator{
		network: network, edges: edges, first: first, last: last, next: first,
		trees: map[uint32]*Tree{}, targets: map[Destination]*Tree{}, routes: map[uint64]map[Destination]*Tree{},
		strays: map[uint32]map[uint64]Op{},
	}
}

func (a *Allocator) add(label uint32, to Destination, ports map[uint64]uint32) *Tree {
	tree := &Tree{label, to, ports, map[uint64]*rule{}, map[uint64]*hold{}}
	a.trees[label] = tree
	return tree
}

// Want makes ports, which it keeps, the tree that new flows to a destination should take. A tree that has a label
// keeps it, even one that was superseded. Want fails, and changes nothing, when no label is free.
func (a *Allocator) Want(to Destination, ports map[uint64]uint32) bool {
	ports[to.Egress] = 0
	if target := a.targets[to]; target != nil && maps.Equal(target.Ports, ports) {
		return true
	}
	for _, tree := range a.trees {
		if tree.Destination == to && maps.Equal(tree.Ports, ports) {
			a.targets[to] = tree
			return true
		}
	}
	// Going round the whole range leaves a freed label unused for as long as possible.
	for range a.last - a.first + 1 {
		label := a.next
		a.Skip(1)
		if a.trees[label] == nil && len(a.strays[label]) == 0 {
			a.targets[to] = a.add(label, to, ports)
			return true
		}
	}
	return false
}

// Skip moves the search for a free label on by n.
func (a *Allocator) Skip(n uint32) { a.next = a.first + (a.next-a.first+n)%(a.last-a.first+1) }

// Target is the tree that was last wanted for a destination, or that an adopted route points at. It may be nil.
func (a *Allocator) Target(to Destination) *Tree { return a.targets[to] }

// Reaches says that a PE has been sent a route to the destination, and that the path of that route is up.
func (a *Allocator) Reaches(ingress uint64, to Destination) bool {
	tree := a.routes[ingress][to]
	if tree == nil {
		return false
	}
	nodes, up := a.Path(tree, ingress)
	return up && tree.confirmed(nodes)
}

// Tree returns the tree of a label, or nil if the label is free.
func (a *Allocator) Tree(label uint32) *Tree { return a.trees[label] }

// Trees lists the labels that are not free, in order.
func (a *Allocator) Trees() []*Tree {
	return slices.SortedFunc(maps.Values(a.trees), func(x, y *Tree) int { return cmp.Compare(x.Label, y.Label) })
}

// Phase names the stage of a label's life.
func (a *Allocator) Phase(tree *Tree) string {
	switch isTarget := a.targets[tree.Destination] == tree; {
	case isTarget && tree.confirmed(slices.Collect(maps.Keys(tree.Ports))):
		return "current"
	case isTarget:
		return "installing"
	case len(tree.holders) > 0:
		return "draining"
	}
	return "expiring"
}

// On says that a switch has, or is about to have, a rule for the label.
func (t *Tree) On(node uint64) bool { return t.rules[node] != nil }

// confirmed says that each of nodes has confirmed a permanent rule.
func (t *Tree) confirmed(nodes []uint64) bool {
	return !slices.ContainsFunc(nodes, func(node uint64) bool { return !t.On(node) || t.rules[node].state != permanent })
}

// Path lists the switches of a tree from ingress on, and says whether traffic gets to the egress that way.
func (a *Allocator) Path(tree *Tree, ingress uint64) (nodes []uint64, up bool) {
	nodes, _, up = a.walk(tree, ingress)
	return nodes, up
}

// walk follows a tree from ingress. It is whole if it reaches the egress, and up if it also carries traffic.
func (a *Allocator) walk(tree *Tree, ingress uint64) (nodes []uint64, whole, up bool) {
	up = true
	for node := ingress; len(nodes) < len(tree.Ports); {
		port, onTree := tree.Ports[node]
		if !onTree {
			break
		}
		nodes = append(nodes, node)
		if node == tree.Destination.Egress {
			return nodes, true, up
		}
		peer, known, linkUp := a.network.Peer(node, port)
		if !known {
			break
		}
		node, up = peer, up && linkUp
	}
	return nodes, false, false
}

// Traced says that every adopted route can be followed to its egress.
func (a *Allocator) Traced() bool {
	for _, tree := range a.trees {
		for ingress, h := range tree.holders {
			if _, up := a.Path(tree, ingress); h.routed && !up {
				return false
			}
		}
	}
	return true
}
