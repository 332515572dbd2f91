package flowtable

import (
	"runtime"
	"sync/atomic"
	"time"
)

// An Edit is a change to the DFT that has been checked, and holds the memory
// that it needs. Call Apply or Cancel, once.
type Edit struct {
	table  *DFT
	record uint16
	filter *Filter // of a modification
	rule   Rule
	key    FlowKey
	hash   flowHash
	at     place // none if the table is full, and the rule can only replace an entry
}

// PrepareAdd checks a rule for table 200, which replaces any entry with the same key.
// Its instructions may be a meter and a list of actions to apply.
func (d *DFT) PrepareAdd(r Rule) (*Edit, error) {
	key, err := exactKey(&r.Match)
	if err != nil {
		return nil, err
	}
	hash := d.control.hash(&key)
	exists := d.find(hash, &key) != 0
	if exists && r.Flags&CheckOverlap != 0 {
		return nil, refuse(Overlap, "table %d has this flow already", DFTTable)
	}
	edit := &Edit{table: d, rule: r, key: key, hash: hash}
	if edit.record, err = d.recordInstructions(&r.Instructions); err != nil {
		return nil, err
	}
	if edit.at, _ = d.take(hash, key.inPort()); edit.at.id == 0 && !exists {
		edit.Cancel()
		return nil, refuse(TableFull, "table %d has no room for another flow from port %d", DFTTable, key.inPort())
	}
	return edit, nil
}

// PrepareModify checks new instructions for the entries that f selects.
// As in OpenFlow, it ignores f's OutPort and OutGroup.
func (d *DFT) PrepareModify(f Filter, in Instructions, resetCounts bool) (*Edit, error) {
	record, err := d.recordInstructions(&in)
	if err != nil {
		return nil, err
	}
	f.OutPort, f.HasOutGroup = PortAny, false
	edit := &Edit{table: d, record: record, filter: &f}
	if resetCounts {
		edit.rule.Flags = ResetCounts
	}
	return edit, nil
}

func (d *DFT) recordInstructions(in *Instructions) (uint16, error) {
	if in.Goto != 0 || in.HasMetadata || in.Clear || in.Write != nil {
		return 0, refuse(BadInstruction, "an entry of table %d can only apply a meter and actions", DFTTable)
	}
	actions := in.Apply
	if in.Meter != 0 {
		actions = append([]Action{{Type: ApplyMeter, Arg: in.Meter}}, actions...)
	}
	if len(actions) > MaxRecordedActions {
		return 0, refuse(TooManyActions, "an entry of table %d holds at most %d actions, not %d", DFTTable, MaxRecordedActions, len(actions))
	}
	record := d.records.acquire(actions)
	if record == 0 {
		return 0, refuse(TableFull, "table %d has no room for another different list of actions", DFTTable)
	}
	return record, nil
}

// Cancel gives up the edit.
func (e *Edit) Cancel() {
	e.table.records.release(e.record)
	if e.at.id != 0 {
		e.table.giveBack(e.hash, e.at, e.key.inPort())
	}
}

// NeedsGrace reports whether Apply must wait until earlier calls of Hit have ended.
// That is so for the first reset of counters under OneWorker, which makes counting atomic.
func (e *Edit) NeedsGrace() bool {
	return e.rule.Flags&ResetCounts != 0 && !e.table.contended.Swap(true)
}

// NeedsRoom reports whether the edit was to replace an entry of a full table, and that
// entry has been removed since. Reclaim then makes room for it.
func (e *Edit) NeedsRoom() bool {
	return e.filter == nil && e.at.id == 0 && e.table.find(e.hash, &e.key) == 0
}

// Apply carries out the edit. It fails only if the edit NeedsRoom and there is none.
func (e *Edit) Apply(now time.Duration) bool {
	d := e.table
	if e.filter != nil {
		d.scan(e.filter, e.replaceActions, nil)
		e.Cancel()
		return true
	}
	d.mu.Lock()
	defer d.mu.Unlock()
	if e.at.id == 0 {
		e.at, _ = d.take(e.hash, e.key.inPort()) // in case the entry to replace has gone
	}
	for e.at.id != 0 {
		d.entries[e.at.id].fill(&e.key, e.record, 0, 0)
		e.setInfo(e.at.id)
		if result := d.publish(e.hash, e.at, &e.key, now); result == Inserted {
			return true
		} else if result == AlreadyPinned {
			break
		}
		runtime.Gosched()
	}
	id := d.find(e.hash, &e.key)
	if id != 0 {
		e.replaceActions(id)
		e.setInfo(id)
		d.start(id, now)
	}
	e.Cancel()
	return id != 0
}

func (e *Edit) setInfo(id uint32) {
	info, r := &e.table.infos[id], &e.rule
	info.cookie, info.idleTimeout, info.hardTimeout, info.priority, info.flags = r.Cookie, r.IdleTimeout, r.HardTimeout, r.Priority, r.Flags
}

func (e *Edit) replaceActions(id uint32) {
	entry := &e.table.entries[id]
	e.table.records.states[e.record].Add(1)
	e.table.swapRecord(entry, e.record)
	if e.rule.Flags&ResetCounts != 0 {
		atomic.StoreUint64(&entry.packets, 0)
		atomic.StoreUint64(&entry.bytes, 0)
	}
}
