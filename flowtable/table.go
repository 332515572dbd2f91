package flowtable

import (
	"slices"

	"pepswitch/flowtable/internal/cow"
)

// ruleTable is one table of the CFT. Each rule is in rules, and in either a family or the tuple space.
type ruleTable struct {
	labels   labelIndex
	families []prefixFamily
	tuples   tupleSpace
	rules    cow.Map[*Rule] // by order
	count    int
	owner    cow.Owner
}

var emptyTable = &ruleTable{labels: labelIndex{array: emptyArray}}

func (t *ruleTable) lookup(h *Header) *Rule {
	var best winner
	for i := range t.families {
		f := &t.families[i]
		if root := f.root(h); root != nil {
			best = best.or(root.lookup(h.destination(f.ipv6)))
		}
	}
	if best.rule == nil || t.tuples.ipCeiling >= best.weight {
		best = t.tuples.lookup(h, best)
	}
	return best.rule
}

func (t *ruleTable) familyIndex(shape familyShape) int {
	return slices.IndexFunc(t.families, func(f prefixFamily) bool { return f.familyShape == shape })
}

// find returns the rule with this match and priority, or nil, and whether the table has the mask already.
func (t *ruleTable) find(m *Match, priority uint16) (r *Rule, knownMask bool) {
	shape, p, ok := m.asPrefix()
	if !ok {
		rules, known := t.tuples.get(m)
		return rules.find(m, priority), known
	}
	i := t.familyIndex(shape)
	if i < 0 {
		return nil, false
	}
	return t.families[i].root(&m.value).find(p, m, priority), true
}

func (t *ruleTable) masks() int { return len(t.families) + t.tuples.masks }

func (t *ruleTable) own(owner cow.Owner) *ruleTable {
	if t.owner == owner {
		return t
	}
	c := *t
	c.owner, c.families = owner, slices.Clone(t.families)
	return &c
}

func (t *ruleTable) apply(e edit) {
	t.count += int(e.kind)
	if e.kind == removal {
		t.rules.Delete(e.owner, e.rule.order)
	} else {
		t.rules.Set(e.owner, e.rule.order, e.rule)
	}

	m := &e.rule.Match
	if m.canBeLabelled() {
		t.labels.apply(e)
	}
	shape, p, ok := m.asPrefix()
	if !ok {
		t.tuples.apply(e)
		return
	}
	i := t.familyIndex(shape)
	if i < 0 {
		i = len(t.families)
		t.families = append(t.families, prefixFamily{familyShape: shape})
	}
	t.families[i].apply(p, e)
	if t.families[i].tries.Empty() {
		t.families = slices.Delete(t.families, i, i+1)
	}
}

// search asks for the rules that overlap match or, if covered is set, only those that it covers.
type search struct {
	match   *Match
	covered bool
}

// around visits the lists of all rules that q asks for, and some more, until visit returns false.
func (t *ruleTable) around(q search, visit func(ruleList) bool) bool {
	if q.match.hasExactLabel() {
		exact, wild := t.labels.exact.Get(uint64(q.match.labelKey())), t.labels.wild
		if exact.isShort() && (q.covered || wild.isShort()) {
			return visit(exact) && (q.covered || visit(wild))
		}
	}
	for i := range t.families {
		f := &t.families[i]
		if (!q.covered || f.canBeCovered(q.match)) && !f.around(q.match, visit) {
			return false
		}
	}
	return t.tuples.around(q, visit)
}

// shortScan is how many rules of a priority are compared one by one before a search by match is cheaper.
const shortScan = 32

// overlapping returns a rule of r's priority that overlaps r without having the same match, or nil.
func (t *ruleTable) overlapping(r *Rule) (found *Rule) {
	conflicts := func(other *Rule) bool {
		return other.Match.Overlaps(&r.Match) && !other.Match.Equivalent(&r.Match)
	}
	scanned := 0
	for _, other := range t.rules.From(firstOrder(r.Priority)) {
		if other.Priority != r.Priority || scanned == shortScan {
			break
		}
		if conflicts(other) {
			return other
		}
		scanned++
	}
	if scanned < shortScan {
		return nil
	}
	t.around(search{match: &r.Match}, func(list ruleList) bool {
		for other := range list.from(firstOrder(r.Priority)) {
			if other.Priority != r.Priority {
				break
			}
			if conflicts(other) {
				found = other
			}
		}
		return found == nil
	})
	return found
}
