package pinned

import (
	"runtime"
	"sync/atomic"
	"time"
)

// Flow is an entry as the control path sees it, with any staged change. It is valid during the call that it is given to.
type Flow struct {
	table *Table
	id    uint32
}

// FlowOf returns an entry that a lookup has found. Only its key, terms and actions may be read.
func (t *Table) FlowOf(e *Entry) Flow { return Flow{t, t.idOf(e)} }

// Key returns the flow's narrowed key.
func (f Flow) Key() Key { return f.table.entries[f.id].key() }

// Terms returns the flow's terms.
func (f Flow) Terms() Terms { return f.table.infos[f.id].Terms }

func (f Flow) record() Record {
	if record := f.table.recordAt(f.id, Latest); record != 0 {
		return record
	}
	return f.table.entries[f.id].Record() // the last that it had
}

// Actions returns what the flow does to a packet. The list is shared: do not change it.
func (f Flow) Actions() []Action { return f.table.Actions(f.record()) }

// Counts returns the flow's packets and bytes.
func (f Flow) Counts() (packets, bytes uint64) {
	e := &f.table.entries[f.id]
	return atomic.LoadUint64(&e.packets), atomic.LoadUint64(&e.bytes)
}

// Times returns when the flow began and, to within a tick, when it had its last packet.
func (f Flow) Times() (created, used time.Duration) {
	return f.table.infos[f.id].created, f.table.lastUse(f.id)
}

// Remove ends the flow.
func (f Flow) Remove(reason Reason) { f.table.remove(f.id, reason) }

// SetActions gives the flow the actions of a record. It keeps its guards, or ends if there is no room for that.
func (f Flow) SetActions(from Record) {
	t := f.table
	if record := t.Hold(t.Actions(from), t.Guards(f.record())); record != 0 {
		t.setRecord(f.id, record)
	} else {
		f.Remove(Deleted)
	}
}

// ResetCounts zeroes the flow's packets and bytes. See Contend.
func (f Flow) ResetCounts() {
	atomic.StoreUint64(&f.table.entries[f.id].packets, 0)
	atomic.StoreUint64(&f.table.entries[f.id].bytes, 0)
}

func (t *Table) exists(id uint32) bool {
	return t.infos[id].due.Load() != 0 && t.recordAt(id, Latest) != 0
}

// Scan calls visit, under the lock, for each flow. After each run of entries it lets go of the
// lock and calls pause, if there is one, which may end the scan.
func (t *Table) Scan(visit func(Flow), pause func() bool) {
	if t.Len() == 0 {
		return
	}
	for chunk := range t.chunks() {
		t.mu.Lock()
		if t.control.chunkDue[chunk].Load() != 0 {
			for id := range t.idsOf(chunk) {
				if t.exists(id) {
					visit(Flow{t, id})
				}
			}
		}
		t.mu.Unlock()
		if pause != nil && !pause() {
			return
		}
	}
}

// ScanKey calls visit, under the lock, for each flow with a narrowed key.
func (t *Table) ScanKey(key *Key, visit func(Flow)) {
	t.mu.Lock()
	defer t.mu.Unlock()
	t.scanKey(key, visit)
}

func (t *Table) scanKey(key *Key, visit func(Flow)) {
	s := t.index.search(t.control.hash(key))
	for id := t.index.candidate(&s); id != 0; id = t.index.candidate(&s) {
		if t.entries[id].holds(key) && t.exists(id) {
			visit(Flow{t, id})
		}
	}
}

// Has reports whether a flow has this narrowed key.
func (t *Table) Has(key *Key) (found bool) {
	t.ScanKey(key, func(Flow) { found = true })
	return found
}

// Room is an entry that has been set aside for a key. The zero value is none.
type Room uint32

// Reserve sets an entry aside for a narrowed key, if the table has one. Put or Unreserve gives it up.
func (t *Table) Reserve(key *Key) Room {
	id, _ := t.take(t.control.hash(key), key.InPort())
	return Room(id)
}

// Unreserve undoes Reserve.
func (t *Table) Unreserve(key *Key, room Room) {
	if room != 0 {
		t.giveBack(t.control.hash(key), uint32(room), key.InPort())
	}
}

// Put gives a narrowed key one entry, which has this record and these terms, in place of any that it has.
// It fails if the key has none, and there is no room.
func (t *Table) Put(key *Key, room Room, record Record, terms Terms, resetCounts bool, now time.Duration) bool {
	t.mu.Lock()
	defer t.mu.Unlock()
	if room == 0 {
		room = t.Reserve(key) // in case the entry to replace has gone
	}
	if room != 0 && t.putNew(key, uint32(room), record, terms, now) {
		return true
	}
	t.Unreserve(key, room)
	replaced := false
	t.scanKey(key, func(f Flow) {
		if replaced {
			f.Remove(Deleted)
			return
		}
		replaced = true
		t.addUser(record)
		t.setRecord(f.id, record)
		t.infos[f.id].Terms = terms
		if resetCounts {
			f.ResetCounts()
		}
		t.start(f.id, now)
	})
	return replaced
}

func (t *Table) addUser(held Record) { t.control.records[held].state.Add(1) }

// putNew reports false if the key has an entry.
func (t *Table) putNew(key *Key, id uint32, record Record, terms Terms, now time.Duration) bool {
	t.entries[id].fill(key, record, 0, 0)
	t.infos[id].Terms = terms
	if t.stage.open {
		t.successors[id] = record
		t.entries[id].meta |= metaMarks
	}
	for {
		switch t.publish(t.control.hash(key), id, key, nil, now) {
		case AlreadyPinned:
			return false
		case Inserted:
			t.addUser(record)
			if t.stage.open {
				t.addUser(record)
				t.stage.changed = append(t.stage.changed, id)
			}
			return true
		default:
			runtime.Gosched()
		}
	}
}
