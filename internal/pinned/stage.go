package pinned

import "sync/atomic"

// stage is the changes that wait for a version. A staged entry has a successor: the record that
// takes the place of its own from that version on, or 0 if it ends there. An unborn one begins there.
type stage struct {
	open    bool
	changed []uint32
	ended   []ending
}

// Stage makes the changes that follow appear together, to the lookups of this version and later ones.
// No lookup may be running that began before the last Settle returned.
func (t *Table) Stage(version uint64) {
	t.mu.Lock()
	defer t.mu.Unlock()
	t.stage.open = true
	t.control.changeAt.Store(version)
}

// Settle ends what Stage began, once the version is in use. If anything was staged it first calls grace,
// which must return only when every lookup of an older version has ended.
func (t *Table) Settle(grace func()) {
	t.mu.Lock()
	staged := t.stage
	t.stage = stage{}
	t.mu.Unlock()
	if len(staged.changed) == 0 {
		return
	}
	grace()
	t.mu.Lock()
	defer t.mu.Unlock()
	for _, id := range staged.changed {
		if e, record := &t.entries[id], t.successors[id]; record != 0 {
			t.swapRecord(e, record)
			atomic.AndUint64(&e.meta, ^uint64(metaMarks))
		}
	}
	for _, end := range staged.ended {
		t.retire(end)
	}
}

// recordAt returns what an entry does at a version, or 0 if it does not exist then.
func (t *Table) recordAt(id uint32, version uint64) Record {
	e := &t.entries[id]
	switch meta := atomic.LoadUint64(&e.meta); {
	case meta&metaStaged == 0:
	case version >= t.control.changeAt.Load():
		return t.successors[id]
	case meta&metaUnborn != 0:
		return 0
	}
	return e.Record()
}

func (t *Table) isStaged(id uint32) bool {
	return atomic.LoadUint64(&t.entries[id].meta)&metaStaged != 0
}

// setRecord passes a user of record to an entry. While staging, a record of 0 ends the entry.
func (t *Table) setRecord(id uint32, record Record) {
	switch {
	case !t.stage.open:
		t.swapRecord(&t.entries[id], record)
	case t.isStaged(id):
		t.Release(t.successors[id])
		t.successors[id] = record
	default:
		t.successors[id] = record
		atomic.OrUint64(&t.entries[id].meta, metaStaged)
		t.stage.changed = append(t.stage.changed, id)
	}
}

func (t *Table) remove(id uint32, reason Reason) {
	if !t.stage.open {
		t.retire(ending{id, reason})
		return
	}
	t.setRecord(id, 0)
	t.stage.ended = append(t.stage.ended, ending{id, reason})
}
