package flowtable

import (
	"iter"

	"pepswitch/flowtable/internal/cow"
)

// A rule's order is its key in every list: higher priorities come first, and
// within one, older rules. No two rules of a CFT ever have the same.
const orderPriorityShift = 48

func firstOrder(priority uint16) uint64 { return uint64(^priority) << orderPriorityShift }

// editKind is also what an edit adds to the number of rules.
type editKind int

const (
	removal  editKind = iota - 1
	revision          // the rule takes the place of an earlier version with the same order
	insertion
)

// edit is one change to the structures that hold a rule.
type edit struct {
	owner cow.Owner
	rule  *Rule
	kind  editKind
}

// ruleList is a copy-on-write list of rules by order. Most hold one rule, which takes no allocation.
type ruleList struct {
	first *Rule
	rest  cow.Map[*Rule]
}

func (l ruleList) after(e edit) ruleList {
	r := e.rule
	switch {
	case e.kind == removal && (l.first == nil || l.first.order != r.order):
		l.rest.Delete(e.owner, r.order)
	case e.kind == removal:
		l.first = nil
		for _, next := range l.rest.From(0) {
			l.first = next
			break
		}
		if l.first != nil {
			l.rest.Delete(e.owner, l.first.order)
		}
	case l.first == nil || l.first.order == r.order:
		l.first = r
	case r.order < l.first.order:
		l.rest.Set(e.owner, l.first.order, l.first)
		l.first = r
	default:
		l.rest.Set(e.owner, r.order, r)
	}
	return l
}

// editList applies e to the list that lists has for key, and returns the result.
func editList(lists *cow.Map[ruleList], key uint64, e edit) ruleList {
	before := lists.Get(key)
	after := before.after(e)
	switch {
	case after.first == nil:
		lists.Delete(e.owner, key)
	case after != before:
		lists.Set(e.owner, key, after)
	}
	return after
}

func (l ruleList) all() iter.Seq[*Rule] { return l.from(0) }

func (l ruleList) from(order uint64) iter.Seq[*Rule] {
	return func(yield func(*Rule) bool) {
		if l.first == nil || l.first.order >= order && !yield(l.first) {
			return
		}
		for _, r := range l.rest.From(order) {
			if !yield(r) {
				return
			}
		}
	}
}

func (l ruleList) len() int {
	n := 0
	for range l.all() {
		n++
	}
	return n
}

// isShort reports whether l has fewer than shortScan rules, without counting more.
func (l ruleList) isShort() bool {
	n := 0
	for range l.all() {
		if n++; n == shortScan {
			return false
		}
	}
	return true
}

// find returns the rule with this priority and a match equivalent to m, or nil.
func (l ruleList) find(m *Match, priority uint16) *Rule {
	for r := range l.from(firstOrder(priority)) {
		if r.Priority != priority {
			break
		}
		if r.Match.Equivalent(m) {
			return r
		}
	}
	return nil
}
