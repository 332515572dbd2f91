package fastpath

import (
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"pepswitch/dataplane/internal/actionset"
	"pepswitch/flowtable"
	"pepswitch/mpls"
)

// labelTable gives the program one rule for each label. The program counts in
// the rule's slot, and CollectLabels moves the counts to the real rule.
type labelTable struct {
	tables *xdpTables
	// reclaiming is held through a grace period, which mu must not be.
	reclaiming sync.Mutex

	mu      sync.Mutex
	slots   []labelSlot // beside tables.Rules; slot 0 is for labels without one
	free    []uint16
	retired []uint16
	pending []labelChoice
}

type labelSlot struct {
	rule           *flowtable.Rule // nil while the slot is free
	packets, bytes uint64          // as far as they have been collected
}

// labelChoice is the rule that the program is to run for a label.
type labelChoice struct {
	label  uint32
	rule   *flowtable.Rule // nil for none
	plan   xdpPlan
	inPort uint32
}

func (t *labelTable) init(tables *xdpTables) { t.tables, t.slots = tables, make([]labelSlot, 1) }

// WithdrawLabels sends the labels whose rules are about to change to userspace, where the
// whole change appears at once. Call it before the change is published, and InstallLabels after.
func (p *Path) WithdrawLabels(change *flowtable.Change, now time.Duration) {
	t := &p.labels
	t.mu.Lock()
	defer t.mu.Unlock()
	labels := change.Labels
	if change.AllLabels {
		labels = slices.AppendSeq(slices.Clone(labels), change.Snapshot.Labels())
		slices.Sort(labels)
		labels = slices.Compact(labels)
	}
	for _, label := range labels {
		choice := choose(change.Snapshot, label)
		id := t.tables.Labels[label]
		if running := &t.tables.Rules[id]; running.Plan == choice.plan && running.InPort == choice.inPort {
			if id != 0 { // the same work, perhaps for another rule
				t.collect(id, now)
				t.slots[id].rule = choice.rule
			}
			continue
		}
		if id != 0 {
			t.retired = append(t.retired, id)
		}
		if len(labels) == 1 { // one store is atomic, and spares the label's flows the detour
			t.install(&choice)
			continue
		}
		t.tables.setLabel(label, 0)
		t.pending = append(t.pending, choice)
	}
}

// InstallLabels gives the program the new rules of the labels that were withdrawn.
func (p *Path) InstallLabels() {
	t := &p.labels
	t.mu.Lock()
	defer t.mu.Unlock()
	for i := range t.pending {
		t.install(&t.pending[i])
	}
	t.pending = nil
}

func (t *labelTable) install(c *labelChoice) {
	var id uint16
	switch {
	case c.rule == nil:
	case len(t.free) > 0:
		id, t.free = t.free[len(t.free)-1], t.free[:len(t.free)-1]
	case len(t.slots) < len(t.tables.Rules):
		id, t.slots = uint16(len(t.slots)), append(t.slots, labelSlot{})
	}
	if id != 0 {
		t.slots[id] = labelSlot{rule: c.rule}
		t.tables.Rules[id] = xdpLabelRule{Plan: c.plan, InPort: c.inPort}
	}
	t.tables.setLabel(c.label, id)
}

// choose returns the best rule for a label that the program can run and that no better rule overlaps.
func choose(rules *flowtable.Snapshot, label uint32) labelChoice {
	candidates := rules.LabelRules(label)
	for i, rule := range candidates[:min(len(candidates), maxCandidates)] {
		choice, ok := translate(rule)
		if ok && !slices.ContainsFunc(candidates[:i], func(better *flowtable.Rule) bool { return better.Match.Overlaps(&rule.Match) }) {
			choice.label = label
			return choice
		}
	}
	return labelChoice{label: label}
}

// maxCandidates keeps a label with very many rules from slowing each change to them.
const maxCandidates = 8

// translate returns a rule in the program's terms, if it has any.
func translate(rule *flowtable.Rule) (labelChoice, bool) {
	in := &rule.Instructions
	if in.Meter != 0 || in.Goto != 0 {
		return labelChoice{}, false
	}
	actions := in.Apply
	if len(in.Write) > 0 {
		var set actionset.Set
		set.Write(in.Write)
		actions = slices.Concat(actions, set.Take())
	}
	c := labelChoice{rule: rule, plan: compile(actions, fromLabel)}
	_, _, hasLabel := rule.Match.Get(flowtable.MPLSLabel)
	for field := range rule.Match.Fields() {
		if value, _, _ := rule.Match.Get(field); !c.require(field, uint32(value.Lo)) {
			return labelChoice{}, false
		}
	}
	return c, hasLabel && c.plan.Port != 0
}

// require adds a condition of the rule's match, and reports whether the program can test it.
func (c *labelChoice) require(field flowtable.Field, value uint32) bool {
	var mask uint32
	switch field {
	case flowtable.EthType:
		return value == mpls.EthTypeUnicast
	case flowtable.MPLSLabel:
		return true
	case flowtable.InPort:
		c.inPort = value
		return value != 0
	case flowtable.MPLSTC:
		mask, value = classBits, value<<classShift
	case flowtable.MPLSBoS:
		mask, value = bottomBit, value*bottomBit
	default:
		return false
	}
	agrees := (c.plan.Need^value)&c.plan.NeedMask&mask == 0
	c.plan.NeedMask |= mask
	c.plan.Need |= value
	return agrees
}

// CollectLabels adds what the program has counted to the rules, which also keeps them from idling out.
func (p *Path) CollectLabels(now time.Duration) {
	t := &p.labels
	t.mu.Lock()
	defer t.mu.Unlock()
	for id := range t.slots {
		if t.slots[id].rule != nil {
			t.collect(uint16(id), now)
		}
	}
}

func (t *labelTable) collect(id uint16, now time.Duration) {
	slot, counted := &t.slots[id], &t.tables.Rules[id]
	// The program adds the bytes first, so those of each packet seen here are seen too.
	if packets := atomic.LoadUint64(&counted.Packets); packets != slot.packets {
		bytes := atomic.LoadUint64(&counted.Bytes)
		slot.rule.Count(packets-slot.packets, bytes-slot.bytes, now)
		slot.packets, slot.bytes = packets, bytes
	}
}

// ReclaimLabels waits until the program has finished with the rules that it no
// longer runs, and collects their last counts.
func (p *Path) ReclaimLabels(now func() time.Duration) {
	t := &p.labels
	t.reclaiming.Lock()
	defer t.reclaiming.Unlock()
	t.mu.Lock()
	retired := t.retired
	t.retired = nil
	t.mu.Unlock()
	if len(retired) == 0 {
		return
	}
	p.Quiesce()
	t.mu.Lock()
	defer t.mu.Unlock()
	for _, id := range retired {
		t.collect(id, now())
		t.slots[id].rule = nil
	}
	t.free = append(t.free, retired...)
}
