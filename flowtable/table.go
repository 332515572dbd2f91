package flowtable

import (
	"slices"

	"pepswitch/flowtable/internal/cow"
)

// ruleTable is one table of the CFT, indexed for changes and requests. A switch compiles it for packets.
type ruleTable struct {
	rules    cow.Map[*Rule]   // by order
	shapes   cow.Map[[]shape] // by the hash of the mask
	families cow.Map[int]     // how many shapes each family has
	count    int
	masks    int // families
	owner    cow.Owner
}

var emptyTable = new(ruleTable)

func (t *ruleTable) lookup(h *Header) (best *Rule) {
	for _, shapes := range t.shapes.From(0) {
		for i := range shapes {
			if r := shapes[i].lookup(h); r != nil && (best == nil || compareRules(r, best) < 0) {
				best = r
			}
		}
	}
	return best
}

// locate returns the shapes whose masks share a key with mask, and where among them its own is, or -1.
func (t *ruleTable) locate(mask *Header) (key uint64, shapes []shape, at int) {
	key = mask.hashWithin(mask)
	shapes = t.shapes.Get(key)
	return key, shapes, slices.IndexFunc(shapes, func(s shape) bool { return *s.mask.words() == *mask.words() })
}

// find returns the rule with this match and priority, or nil, and whether the mask is counted already.
func (t *ruleTable) find(m *Match, priority uint16) (r *Rule, knownMask bool) {
	_, shapes, at := t.locate(&m.mask)
	if at < 0 {
		return nil, t.families.Get(family(&m.mask)) > 0
	}
	return shapes[at].rules.Get(shapes[at].key(&m.value)).find(m, priority), true
}

func (t *ruleTable) own(owner cow.Owner) *ruleTable {
	if t.owner == owner {
		return t
	}
	c := *t
	c.owner = owner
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
	key, shapes, at := t.locate(&m.mask)
	if at < 0 {
		shapes, at = append(slices.Clip(shapes), newShape(m.mask)), len(shapes)
		t.countShape(e.owner, &m.mask, 1)
	}
	edited := shapes[at]
	editList(&edited.rules, edited.key(&m.value), e)
	if edited == shapes[at] { // changed in place
		return
	}
	shapes = slices.Clone(shapes)
	if shapes[at] = edited; edited.rules.Empty() {
		shapes = slices.Delete(shapes, at, at+1)
		t.countShape(e.owner, &m.mask, -1)
	}
	if len(shapes) == 0 {
		t.shapes.Delete(e.owner, key)
	} else {
		t.shapes.Set(e.owner, key, shapes)
	}
}

func (t *ruleTable) countShape(owner cow.Owner, mask *Header, change int) {
	key := family(mask)
	before := t.families.Get(key)
	if before == 0 || before+change == 0 {
		t.masks += change
	}
	if before+change == 0 {
		t.families.Delete(owner, key)
	} else {
		t.families.Set(owner, key, before+change)
	}
}

// search asks for the rules that overlap match or, if covered is set, only those that it covers.
type search struct {
	match   *Match
	covered bool
}

// around visits the lists of all rules that q asks for, and some more, until visit returns false.
func (t *ruleTable) around(q search, visit func(ruleList) bool) {
	for _, shapes := range t.shapes.From(0) {
		for i := range shapes {
			if s := &shapes[i]; (!q.covered || q.match.mask.within(s.mask)) && !s.around(q.match, visit) {
				return
			}
		}
	}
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
