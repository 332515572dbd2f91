package label

// Verb is a kind of change to a switch.
type Verb uint8

const (
	// Install adds the label's rule with no timeout.
	Install Verb = iota
	// Expire adds the same rule again with an idle timeout. The caller reports its end to Expired.
	Expire
	// Purge deletes whatever carries the label's cookie, in every table.
	Purge
	// Route points the CFT's rules for the destination at the label.
	Route
	// Unpin deletes the DFT entries that carry the label's cookie.
	Unpin
)

// Op is one change to a switch.
type Op struct {
	Verb        Verb
	Label       uint32
	Destination Destination
	Port        uint32
}

// Batch is what one switch is told at one time.
type Batch struct {
	Ops       []Op
	confirmed []func()
}

// Confirm records that the switch has applied the batch.
func (b *Batch) Confirm() {
	for _, record := range b.confirmed {
		record()
	}
}

// Plan has a batch for each switch that must change.
type Plan map[uint64]*Batch

func (p Plan) add(node uint64, verb Verb, tree *Tree, confirmed func()) {
	if p[node] == nil {
		p[node] = &Batch{}
	}
	batch := p[node]
	batch.Ops = append(batch.Ops, Op{verb, tree.Label, tree.Destination, tree.Ports[node]})
	if confirmed != nil {
		batch.confirmed = append(batch.confirmed, confirmed)
	}
}

// patience is the number of collections after which an expiring rule is deleted instead. Its FLOW_REMOVED may have
// been lost, or stray frames may be keeping it alive.
const patience = 20

// Labels plans the changes to label rules: it installs those that are needed and missing. With collect, it also
// retires those that are not needed, and frees the labels that have gone from everywhere.
func (a *Allocator) Labels(collect bool) Plan {
	plan := Plan{}
	if collect {
		a.purgeStrays(plan)
	}
	for _, tree := range a.Trees() {
		needed := a.needed(tree)
		for node := range tree.Ports {
			switch old := tree.rules[node]; {
			case a.routes[node] == nil:
			case needed[node] && (old == nil || old.state >= expiring):
				r := &rule{state: installing}
				tree.rules[node] = r
				plan.add(node, Install, tree, func() { r.state = permanent })
			case !needed[node] && old != nil && collect:
				retire(plan, tree, node)
			}
		}
		if collect && len(needed) == 0 && len(tree.holders) == 0 && len(tree.rules) == 0 {
			delete(a.trees, tree.Label)
		}
	}
	return plan
}

func retire(plan Plan, tree *Tree, node uint64) {
	switch old := tree.rules[node]; {
	case old.state < expiring:
		tree.rules[node] = &rule{state: expiring}
		plan.add(node, Expire, tree, nil)
	case old.state == expiring && old.rounds < patience:
		old.rounds++
	case old.state == expiring && tree.holders[node] == nil:
		r := &rule{state: purging}
		tree.rules[node] = r
		plan.add(node, Purge, tree, func() {
			if tree.rules[node] == r {
				delete(tree.rules, node)
			}
		})
	}
}

// needed is the set of switches whose rule a flow may yet use. Where a holder's path is unknown, that is all of them.
func (a *Allocator) needed(tree *Tree) map[uint64]bool {
	needed := map[uint64]bool{}
	all := a.targets[tree.Destination] == tree
	for ingress := range tree.holders {
		if all {
			break
		}
		nodes, whole, _ := a.walk(tree, ingress)
		for _, node := range nodes {
			needed[node] = true
		}
		all = !whole
	}
	if all {
		for node := range tree.Ports {
			needed[node] = true
		}
	}
	return needed
}

// Routes plans the changes to PEs: it routes each along its targets where the path is confirmed, and then unpins the
// flows whose path has failed, so that their next packets take the new routes.
func (a *Allocator) Routes() Plan {
	plan, trees := Plan{}, a.Trees()
	moved := map[Destination][]uint64{}
	for _, tree := range trees {
		to := tree.Destination
		if a.targets[to] != tree {
			continue
		}
		for _, ingress := range a.edges {
			if ingress == to.Egress || a.routes[ingress] == nil || a.routes[ingress][to] == tree {
				continue
			}
			if nodes, up := a.Path(tree, ingress); up && tree.confirmed(nodes) {
				a.routes[ingress][to] = tree
				tree.holders[ingress] = &hold{routed: true}
				moved[to] = append(moved[to], ingress)
				plan.add(ingress, Route, tree, nil)
			}
		}
	}
	for _, tree := range trees {
		for _, ingress := range moved[tree.Destination] {
			if h := tree.holders[ingress]; h != nil && a.targets[tree.Destination] != tree {
				h.routed = false
			}
		}
		for ingress, h := range tree.holders {
			if h.routed || h.unpinning || a.routes[ingress] == nil {
				continue
			}
			if _, up := a.Path(tree, ingress); !up {
				h.unpinning = true
				plan.add(ingress, Unpin, tree, func() { tree.release(ingress, h) })
			}
		}
	}
	return plan
}

// Again repeats what a switch was told of a port, because the rules for that port are now written differently.
// It unpins the flows there, which have copies of the old ones.
func (a *Allocator) Again(node uint64, port uint32) (labels, routes Batch) {
	for _, tree := range a.Trees() {
		if tree.Ports[node] != port {
			continue
		}
		op := func(verb Verb) Op { return Op{verb, tree.Label, tree.Destination, port} }
		if tree.On(node) && tree.rules[node].state < expiring {
			labels.Ops = append(labels.Ops, op(Install))
		}
		if h := tree.holders[node]; h != nil {
			if h.routed {
				routes.Ops = append(routes.Ops, op(Route))
			}
			routes.Ops = append(routes.Ops, op(Unpin))
		}
	}
	return labels, routes
}

// release ends a hold, unless it has been renewed.
func (t *Tree) release(ingress uint64, h *hold) {
	if t.holders[ingress] == h {
		delete(t.holders, ingress)
	}
}

// Expired records that a switch has removed a label's rule.
func (a *Allocator) Expired(node uint64, label uint32) {
	delete(a.strays[label], node)
	if tree := a.trees[label]; tree != nil && tree.On(node) && tree.rules[node].state == expiring {
		delete(tree.rules, node)
	}
}

// Census is a count of one PE's pinned flows. It has to begin before the request is sent: only a label that no new
// flow could join by then is proved unused by a count of zero.
type Census struct {
	// Labels are those that the PE holds.
	Labels  []uint32
	ingress uint64
	closed  map[*Tree]*hold
}

// BeginCensus starts a count at a PE.
func (a *Allocator) BeginCensus(ingress uint64) Census {
	census := Census{ingress: ingress, closed: map[*Tree]*hold{}}
	for _, tree := range a.trees {
		if h := tree.holders[ingress]; h != nil {
			census.Labels = append(census.Labels, tree.Label)
			if !h.routed {
				census.closed[tree] = h
			}
		}
	}
	return census
}

// Finish takes the number of flows that the PE has on each label.
func (c Census) Finish(flows map[uint32]int) {
	for tree, h := range c.closed {
		if flows[tree.Label] == 0 {
			tree.release(c.ingress, h)
		}
	}
}
