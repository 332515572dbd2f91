package label

import "slices"

// Attach records that a switch has connected. found is what it holds, as the Install, Expire and Route that would have
// put it there; unknown labels are adopted. Attach returns the labels that mean something else on this switch than on
// the others. The caller purges them before it sends anything more.
//
// A node that stores no destinations leaves them zero. Its labels join their trees as other switches report those.
func (a *Allocator) Attach(node uint64, found []Op) (conflicts []uint32) {
	a.routes[node] = map[Destination]*Tree{}
	for _, tree := range a.trees {
		delete(tree.rules, node)
		if tree.holders[node] != nil {
			tree.holders[node] = &hold{}
		}
	}
	for _, nodes := range a.strays {
		delete(nodes, node)
	}
	for _, op := range found {
		if tree := a.trees[op.Label]; tree != nil && !tree.agrees(node, op) {
			conflicts = append(conflicts, op.Label)
		}
	}
	for _, op := range found {
		if !slices.Contains(conflicts, op.Label) {
			a.adopt(node, op)
		}
	}
	return conflicts
}

func (t *Tree) agrees(node uint64, op Op) bool {
	port, onTree := t.Ports[node]
	return (op.Destination == t.Destination || op.Destination == Destination{}) && (!onTree || port == op.Port)
}

func (a *Allocator) adopt(node uint64, op Op) {
	tree := a.trees[op.Label]
	if tree == nil && op.Destination == (Destination{}) {
		if a.strays[op.Label] == nil {
			a.strays[op.Label] = map[uint64]Op{}
		}
		a.strays[op.Label][node] = op
		return
	}
	if tree == nil {
		tree = a.add(op.Label, op.Destination, map[uint64]uint32{})
		for other, stray := range a.strays[op.Label] {
			a.adopt(other, stray)
		}
		delete(a.strays, op.Label)
		// Any PE may have flows on it, one that has yet to connect too.
		for _, ingress := range a.edges {
			if ingress != op.Destination.Egress {
				tree.holders[ingress] = &hold{}
			}
		}
		if a.next <= op.Label && op.Label < a.last {
			a.next = op.Label + 1
		}
	}
	tree.Ports[node] = op.Port
	switch op.Verb {
	case Route:
		tree.holders[node] = &hold{routed: true}
		if a.targets[op.Destination] == nil {
			a.targets[op.Destination] = tree
		}
	case Expire:
		tree.rules[node] = &rule{state: expiring}
	default:
		tree.rules[node] = &rule{state: permanent}
	}
}

// Detach records that a switch has disconnected. It may still be forwarding, so its rules and holds stay on record
// until it returns. Batches and counts that were under way must not be confirmed or finished afterwards.
func (a *Allocator) Detach(node uint64) { delete(a.routes, node) }

// purgeStrays waits for every PE, since one that is away may be the only switch to know a label.
func (a *Allocator) purgeStrays(plan Plan) {
	if slices.ContainsFunc(a.edges, func(edge uint64) bool { return a.routes[edge] == nil }) {
		return
	}
	for label, nodes := range a.strays {
		for node := range nodes {
			if a.routes[node] != nil {
				plan.add(node, Purge, &Tree{Label: label}, nil)
				delete(nodes, node)
			}
		}
		if len(nodes) == 0 {
			delete(a.strays, label)
		}
	}
}
