package routing

import (
	"maps"
	"math/rand/v2"
	"net/netip"
	"slices"

	"pepswitch/controller/internal/label"
	"pepswitch/controller/internal/linkstate"
	"pepswitch/controller/internal/pnode"
	"pepswitch/controller/internal/rules"
	"pepswitch/openflow"
)

// slowTicks is how long routes wait for a switch that is not on their path, so as to go in one bundle.
const slowTicks = 3

// pinned is the paper's mechanism.
type pinned struct {
	*Network
	labels *label.Allocator
	edges  []uint64
	// destinations lists the keys of targets, PE by PE, and byFingerprint finds them from a cookie.
	destinations  []label.Destination
	targets       map[label.Destination]rules.Target
	byFingerprint map[uint32]label.Destination
	pin           openflow.Action

	started, exhausted bool
	// installing counts each switch's batches of new labels that it has yet to confirm.
	installing map[*Switch]int
	waited     int
	censuses   map[*Switch]*census
	// lost has the pairs of an ingress and an egress that is out of its sight.
	lost map[[2]*Switch]bool
}

// NewPinned returns the paper's strategy.
func NewPinned(network *Network) Strategy {
	r := &pinned{
		Network: network, targets: map[label.Destination]rules.Target{}, byFingerprint: map[uint32]label.Destination{},
		installing: map[*Switch]int{}, censuses: map[*Switch]*census{}, lost: map[[2]*Switch]bool{},
	}
	insert := openflow.InsertFlow{IdleTimeout: network.IdleSeconds}
	if slices.ContainsFunc(network.Classes, func(class rules.Class) bool { return class.DSCP != nil }) {
		insert.Key = openflow.KeyFiveTupleDSCP
	}
	for _, egress := range network.Edges {
		r.edges = append(r.edges, egress.DPID)
		for rank, class := range network.Classes {
			to, fingerprint := label.Destination{Egress: egress.DPID, Class: rank}, egress.fingerprint(class.Name)
			if network.VLAN {
				fingerprint = ^fingerprint // so that rules for the other kind of label are not adopted
			}
			for _, taken := r.byFingerprint[fingerprint]; taken; _, taken = r.byFingerprint[fingerprint] {
				fingerprint++
			}
			r.destinations, r.byFingerprint[fingerprint] = append(r.destinations, to), to
			r.targets[to] = rules.Target{Fingerprint: fingerprint, Egress: egress.DPID, Class: class, Rank: rank}
		}
	}
	r.pin, r.labels = insert.Action(), label.New(network.Links, r.edges, network.FirstLabel, network.LastLabel)
	return r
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
			sw.Node.Change(r.bindings(batch), batch.Confirm)
			continue
		}
		if sw.Slow {
			sw.Node.Change(r.bindings(batch), func() {
				batch.Confirm()
				r.routeIfInstalled()
			})
			continue
		}
		r.installing[sw]++
		sw.Node.Change(r.bindings(batch), func() {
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
		sw.Session.Update(r.routes(sw, batch), batch.Confirm)
	}
}

// bindings translates a batch of Labels.
func (r *pinned) bindings(batch *label.Batch) (changes []pnode.Change) {
	for _, op := range batch.Ops {
		binding := pnode.Binding{Label: op.Label, Port: op.Port, Fingerprint: r.targets[op.Destination].Fingerprint, Expiring: op.Verb == label.Expire}
		changes = append(changes, pnode.Change{Binding: binding, Remove: op.Verb == label.Purge})
	}
	return changes
}

// routes translates a batch of Routes.
func (r *pinned) routes(sw *Switch, batch *label.Batch) (changes []openflow.Message) {
	var pin []openflow.Action
	if sw.Session.Pins {
		pin = append(pin, r.pin)
	}
	for _, op := range batch.Ops {
		switch target := r.targets[op.Destination]; op.Verb {
		case label.Route:
			if r.sendsBack(sw) {
				changes = append(changes, target.DeleteBack())
			}
			for _, mod := range target.Routes(op.Label, r.Hop(sw, op.Port), r.sendsBack(sw), pin...) {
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

func (r *pinned) PacketIn(*Switch, *openflow.PacketIn) {}

func (r *pinned) Expired(sw *Switch, number uint32) { r.labels.Expired(sw.DPID, number) }

func (r *pinned) Readdress(sw *Switch, port uint32) {
	labels, routes := r.labels.Again(sw.DPID, port)
	sw.Node.Change(r.bindings(&labels), func() {})
	sw.Session.Update(r.routes(sw, &routes), nil)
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
				tree.Hops = append(tree.Hops, linkstate.End{Node: node, Port: port})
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
