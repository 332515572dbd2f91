package compiled

import (
	"maps"
	"slices"
	"sync/atomic"
	"unsafe"

	"pepswitch/flowtable"
	"pepswitch/mpls"
)

// LabelSlots is the size of the index of labels. Of labels that share a slot, the latest has it.
const LabelSlots = 1 << 16

// labelIndex leads the kernel from a label straight to a rule of table 0 that matches nothing else, and has nothing
// but actions to apply. It has no versions: a label leaves it before its change is published, and returns after.
type labelIndex struct {
	slots *[LabelSlots]atomic.Uint64 // the rest of the label, above the priority, above the rule's copy
	// floor is above the priority of all other rules that can match a labelled frame, which rivals counts.
	floor   *atomic.Uint32
	rivals  map[uint16]int
	sinking bool
	changed []*flowtable.Rule
}

var typeAndLabel = flowtable.Header{EthType: 0xffff, Label: mpls.MaxLabel}

func (x *labelIndex) withdraw(c flowtable.RuleChange) {
	value, mask := c.Rule.Match.Bits()
	switch priority := c.Rule.Priority; {
	case c.Rule.Table != 0 || mask.EthType != 0 && value.EthType != mpls.EthTypeUnicast:
	case mask == typeAndLabel:
		x.slots[value.Label%LabelSlots].Store(0)
		x.changed = append(x.changed, c.Rule)
	case !c.Gone:
		x.rivals[priority]++
		x.floor.Store(max(x.floor.Load(), uint32(priority)+1))
	default:
		if x.rivals[priority]--; x.rivals[priority] == 0 {
			delete(x.rivals, priority)
			x.sinking = x.sinking || uint32(priority)+1 == x.floor.Load()
		}
	}
}

func (t *Tables) installLabels(v *View) {
	x := &t.labels
	for _, changed := range x.changed {
		filed := file(changed, installed{})
		id, at := t.classifier.Holder(&filed)
		if r := v.rule(id); r != nil && r.Instructions.Goto == 0 && len(r.Instructions.Write) == 0 {
			value, _ := r.Match.Bits()
			x.slots[value.Label%LabelSlots].Store(uint64(value.Label/LabelSlots)<<48 | uint64(r.Priority)<<32 | uint64(at))
		}
	}
	if x.sinking && len(x.rivals) == 0 {
		x.floor.Store(0)
	} else if x.sinking {
		x.floor.Store(uint32(slices.Max(slices.Collect(maps.Keys(x.rivals)))) + 1)
	}
	x.changed, x.sinking = nil, false
}

// PrefetchLabels loads the rules of table 0 that some labels are likely to find. It overwrites both its arguments.
func (v *View) PrefetchLabels(labels []uint64, rules []*flowtable.Rule) {
	v.classifier.Guess(0, classLabelled, uint64(unsafe.Offsetof(typeAndLabel.Label)/8), v.Version, labels)
	rules = rules[:0]
	for _, id := range labels {
		if id != 0 {
			rules = append(rules, v.rule(uint32(id)))
		}
	}
	flowtable.Prefetch(rules)
}
