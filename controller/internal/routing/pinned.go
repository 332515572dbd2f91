package routing

import (
	"maps"
	"math/rand/v2"
	"net/netip"
	"slices"

	"pepswitch/controller/internal/label"
	"pepswitch/controller/internal/rules"
	"pepswitch/controller/internal/session"
	"pepswitch/controller/internal/topology"
	"pepswitch/openflow"
)

// slowTicks is how long routes wait for a switch that is not on their path, so as to go in one bundle.
const slowTicks = 3

// pinned is the paper's mechanism.
type pinned struct {
	*Network
	labels *label.Allocator
	edges  []uint64
	// destinations lists the keys of targets, PE by PE, and byTag finds them from a cookie.
	destinations []label.Destination
	targets      map[label.Destination]rules.Target
	byTag        map[uint32]label.Destination
	pin          openflow.Action

	started, exhausted bool
	// installing counts each switch's batches of new labels that it has yet to confirm.
	installing map[*Switch]int
	waited     int
	censuses   map[*Switch]*census
	// lost has the pairs of an ingress and an egress that is out of its sight.
	lost map[[2]*Switch]bool
}

// NewPinned returns the paper's router.
func NewPinned(network *Network) Router {
	r := &pinned{
		Network: network, targets: map[label.Destination]rules.Target{}, byTag: map[uint32]label.Destination{},
		installing: map[*Switch]int{}, censuses: map[*Switch]*census{}, lost: map[[2]*Switch]bool{},
	}
	insert := openflow.InsertFlow{IdleTimeout: network.IdleSeconds}
	if slices.ContainsFunc(network.Classes, func(class rules.Class) bool { return class.DSCP != nil }) {
		insert.Key = openflow.KeyFiveTupleDSCP
	}
	for _, egress := range network.Edges {
		r.edges = append(r.edges, egress.DPID)
		for rank, class := range network.Classes {
			to, tag := label.Destination{Egress: egress.DPID, Class: rank}, egress.tag(class.Name)
			for _, taken := r.byTag[tag]; taken; _, taken = r.byTag[tag] {
				tag++
			}
			r.destinations, r.byTag[tag] = append(r.destinations, to), to
			r.targets[to] = rules.Target{Tag: tag, Egress: egress.DPID, Class: class, Rank: rank}
		}
	}
	r.pin, r.labels = insert.Action(), label.New(network.Links, r.edges, label.First, label.Last)
	return r
}

func (r *pinned) Attach(sw *Switch, found session.Inventory) []openflow.Message {
	changes := leftovers(found, false, rules.Spread, rules.Flow)
	if len(sw.Gateways) == 0 { // it may have been a PE
		changes = append(changes, leftovers(found, true, rules.Route)...)
	}
	var ops []label.Op
	purge, misplaced := map[uint32]bool{}, map[label.Op]bool{}
	places := map[label.Op]map[string]bool{}
	for _, rule := range found.Rules {
		kind := rules.KindOf(rule.Cookie)
		if kind != rules.Label && (kind != rules.Route || len(sw.Gateways) == 0) || rule.Table == openflow.TableDFT {
			continue
		}
		tag, number := rules.LabelOf(rule.Cookie)
		to, known := r.byTag[tag]
		op := label.Op{Verb: label.Install, Label: number, Destination: to, Port: rules.OutputOf(rule)}
		switch {
		case !known || number < label.First:
			purge[number] = true
			continue
		case kind == rules.Route:
			if op.Verb = label.Route; places[op] == nil {
				places[op] = r.placesOf(sw, op)
			}
			// The class has changed, or an earlier release put the rule there.
			if !places[op][rules.Place(rule.Table, rule.Priority, rule.Match)] {
				changes, misplaced[op] = append(changes, rules.Delete(rule)), true
			}
		case rule.IdleTimeout > 0:
			op.Verb = label.Expire
		}
		ops = append(ops, op)
	}
	changes = append(changes, r.changes(sw, &label.Batch{Ops: slices.Collect(maps.Keys(misplaced))})...)
	ops = slices.DeleteFunc(ops, func(op label.Op) bool { return purge[op.Label] })
	for _, number := range r.labels.Attach(sw.DPID, ops) {
		purge[number] = true
	}
	for number := range purge {
		changes = append(changes, rules.Purge(number))
	}
	if len(sw.Gateways) > 0 && !sw.Session.Pins {
		r.Logger.Warn("this PE has no DFT, so its running flows will change path when new ones do", "switch", sw.Name)
	}
	return changes
}

func (r *pinned) placesOf(sw *Switch, route label.Op) map[string]bool {
	places := map[string]bool{}
	for _, mod := range r.targets[route.Destination].Routes(route.Label, route.Port, r.sendsBack(sw)) {
		places[rules.Place(mod.Table, mod.Priority, mod.Match)] = true
	}
	return places
}

func (r *pinned) Detach(sw *Switch) {
	r.labels.Detach(sw.DPID)
	delete(r.installing, sw)
	delete(r.censuses, sw)
}

func (r *pinned) Traced() bool { return r.labels.Traced() }

func (r *pinned) Reroute(round bool) {
	if !r.started && slices.ContainsFunc(r.Edges, func(edge *Switch) bool { return edge.Session == nil }) {
		// The missing PE may have flows on labels that nobody has reported. Keep well away from those.
		r.labels.Skip(rand.Uint32N(label.Last))
	}
	r.started = true
	r.chooseTrees(round)
	for node, batch := range r.labels.Labels(round) {
		sw := r.Switches[node]
		if !slices.ContainsFunc(batch.Ops, func(op label.Op) bool { return op.Verb == label.Install }) {
			sw.Session.Update(r.changes(sw, batch), batch.Confirm)
			continue
		}
		r.installing[sw]++
		sw.Session.Update(r.changes(sw, batch), func() {
			batch.Confirm()
			if r.installing[sw]--; r.installing[sw] == 0 {
				delete(r.installing, sw)
			}
			r.routeIfInstalled()
		})
	}
	r.routeIfInstalled()
}

func (r *pinned) routeIfInstalled() {
	if len(r.installing) == 0 {
		r.route()
	}
}

func (r *pinned) Tick() {
	if len(r.installing) > 0 {
		if r.waited++; r.waited >= slowTicks {
			r.route()
		}
	}
}

func (r *pinned) route() {
	r.waited = 0
	for node, batch := range r.labels.Routes() {
		sw := r.Switches[node]
		sw.Session.Update(r.changes(sw, batch), batch.Confirm)
	}
}

func (r *pinned) changes(sw *Switch, batch *label.Batch) (changes []openflow.Message) {
	var pin []openflow.Action
	if sw.Session.Pins {
		pin = append(pin, r.pin)
	}
	for _, op := range batch.Ops {
		switch target := r.targets[op.Destination]; op.Verb {
		case label.Install:
			changes = append(changes, rules.Permanent(target.Tag, op.Label, sw.hop(openflow.Output(op.Port))))
		case label.Expire:
			changes = append(changes, rules.Expiring(target.Tag, op.Label, sw.hop(openflow.Output(op.Port))))
		case label.Purge:
			changes = append(changes, rules.Purge(op.Label))
		case label.Route:
			if r.sendsBack(sw) {
				changes = append(changes, target.DeleteBack())
			}
			for _, mod := range target.Routes(op.Label, op.Port, r.sendsBack(sw), pin...) {
				changes = append(changes, mod)
			}
		case label.Unpin:
			if sw.Session.Pins {
				changes = append(changes, rules.Unpin(op.Label))
			}
		}
	}
	return changes
}

func (r *pinned) Received(sw *Switch, m openflow.Message) {
	if removed, ok := m.(*openflow.FlowRemoved); ok && rules.KindOf(removed.Cookie) == rules.Label {
		_, number := rules.LabelOf(removed.Cookie)
		r.labels.Expired(sw.DPID, number)
	}
}

func (r *pinned) HostChanged(netip.Addr) []openflow.Message { return nil }

// ExitsChanged frees the flows that are pinned to a PE which has gone, so that they can take their prefix's other PE.
// A flow that has none is pinned again as it was.
func (r *pinned) ExitsChanged() {
	if len(r.Routes.Exits) == 0 {
		return
	}
	for _, ingress := range r.Edges {
		var changes []openflow.Message
		for _, egress := range r.Edges {
			pair := [2]*Switch{ingress, egress}
			if _, inSight := r.distance(ingress, egress); inSight || ingress.Session == nil {
				delete(r.lost, pair)
			} else if !r.lost[pair] && ingress.Session.Pins {
				r.lost[pair] = true
				for rank := range r.Classes {
					changes = append(changes, r.targets[label.Destination{Egress: egress.DPID, Class: rank}].UnpinAll())
				}
			}
		}
		if len(changes) > 0 {
			ingress.Session.Update(changes, nil)
		}
	}
}

func (r *pinned) Reaches(ingress, egress *Switch) bool {
	for rank := range r.Classes {
		if !r.labels.Reaches(ingress.DPID, label.Destination{Egress: egress.DPID, Class: rank}) {
			return false
		}
	}
	return true
}

func (r *pinned) Trees() (trees []Tree) {
	for _, t := range r.labels.Trees() {
		tree := Tree{Label: t.Label, Egress: t.Destination.Egress, Class: r.Classes[t.Destination.Class].Name, Phase: r.labels.Phase(t)}
		for _, node := range slices.Sorted(maps.Keys(t.Ports)) {
			if port := t.Ports[node]; port != 0 && t.On(node) {
				tree.Hops = append(tree.Hops, topology.End{Node: node, Port: port})
			}
		}
		for _, c := range r.censuses {
			tree.Flows += c.flows[t.Label]
		}
		trees = append(trees, tree)
	}
	return trees
}

func (r *pinned) Labels() map[uint64]int {
	counts := map[uint64]int{}
	for _, tree := range r.labels.Trees() {
		for node := range tree.Ports {
			if tree.On(node) {
				counts[node]++
			}
		}
	}
	return counts
}
