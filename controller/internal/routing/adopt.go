package routing

import (
	"slices"

	"pepswitch/controller/internal/label"
	"pepswitch/controller/internal/pnode"
	"pepswitch/controller/internal/rules"
	"pepswitch/controller/internal/session"
	"pepswitch/openflow"
)

func (r *pinned) Attach(sw *Switch, found session.Inventory) []openflow.Message {
	changes := leftovers(found, false, rules.Spread, rules.Flow)
	if len(sw.Gateways) == 0 { // it may have been a PE
		changes = append(changes, leftovers(found, true, rules.Route)...)
	}
	var ops, misplaced []label.Op
	purge := map[uint32]bool{}
	adopt := func(verb label.Verb, fingerprint, number, port uint32) (op label.Op, ok bool) {
		to, known := r.byFingerprint[fingerprint]
		if !known && fingerprint != 0 || number < r.FirstLabel || number > r.LastLabel {
			purge[number] = true
			return op, false
		}
		op = label.Op{Verb: verb, Label: number, Destination: to, Port: port}
		ops = append(ops, op)
		return op, true
	}
	for _, binding := range sw.Node.Bindings() {
		verb := label.Install
		if binding.Expiring {
			verb = label.Expire
		}
		adopt(verb, binding.Fingerprint, binding.Label, binding.Port)
	}
	places := map[label.Op]map[string]bool{}
	for _, rule := range found.Rules {
		if rules.KindOf(rule.Cookie) != rules.Route || len(sw.Gateways) == 0 || rule.Table == openflow.TableDFT {
			continue
		}
		fingerprint, number := rules.LabelOf(rule.Cookie)
		op, ok := adopt(label.Route, fingerprint, number, rules.OutputOf(rule))
		if ok && places[op] == nil {
			places[op] = r.placesOf(sw, op)
		}
		// The class has changed, or an earlier release put the rule there.
		if ok && !places[op][rules.Place(rule.Table, rule.Priority, rule.Match)] {
			if changes = append(changes, rules.Delete(rule)); !slices.Contains(misplaced, op) {
				misplaced = append(misplaced, op)
			}
		}
	}

	purged := func(op label.Op) bool { return purge[op.Label] }
	for _, number := range r.labels.Attach(sw.DPID, slices.DeleteFunc(ops, purged)) {
		purge[number] = true
	}
	var removals []pnode.Change
	for number := range purge {
		removals = append(removals, pnode.Change{Binding: pnode.Binding{Label: number}, Remove: true})
	}
	sw.Node.Change(removals, func() {})
	if len(sw.Gateways) == 0 {
		return changes
	}
	if !sw.Session.Pins {
		r.Logger.Warn("this PE has no DFT, so its running flows will change path when new ones do", "switch", sw.Name)
	}
	return append(changes, r.routes(sw, &label.Batch{Ops: slices.DeleteFunc(misplaced, purged)})...)
}

func (r *pinned) placesOf(sw *Switch, route label.Op) map[string]bool {
	places := map[string]bool{}
	for _, mod := range r.targets[route.Destination].Routes(route.Label, r.Hop(sw, route.Port), r.sendsBack(sw)) {
		places[rules.Place(mod.Table, mod.Priority, mod.Match)] = true
	}
	return places
}
