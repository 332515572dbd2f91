package fastpath

import (
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"pepswitch/flowtable"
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
	// waiting holds, by label, the rules that found no free slot.
	waiting map[uint32]labelChoice
}

type labelSlot struct {
	rule           *flowtable.Rule // nil while the slot is free
	packets, bytes uint64          // as far as they have been collected
}

func (t *labelTable) init(tables *xdpTables) {
	t.tables, t.slots, t.waiting = tables, make([]labelSlot, 1), map[uint32]labelChoice{}
}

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
		delete(t.waiting, label)
		choice := choose(change.Snapshot, label)
		id := t.tables.Labels[label]
		if running := &t.tables.Rules[id]; running.Plan == choice.plan && running.InPort == choice.inPort && running.NotFrom == choice.notFrom {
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
	default:
		t.waiting[c.label] = *c
	}
	if id != 0 {
		t.slots[id] = labelSlot{rule: c.rule}
		t.tables.Rules[id] = xdpLabelRule{Plan: c.plan, InPort: c.inPort, NotFrom: c.notFrom}
	}
	t.tables.setLabel(c.label, id)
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
// longer runs, collects their last counts, and gives their slots to rules that wait.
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
	for label, choice := range t.waiting {
		if len(t.free) == 0 {
			break
		}
		delete(t.waiting, label)
		t.install(&choice)
	}
}
