package flowtable

import (
	"time"

	"pepswitch/internal/pinned"
)

// An Edit is a change to the DFT that has been checked, and holds the memory
// that it needs. Call Apply or Cancel, once.
type Edit struct {
	table  *DFT
	record pinned.Record
	filter *Filter // of a modification
	rule   Rule
	key    FlowKey
	room   pinned.Room // none if the table is full, and the rule can only replace an entry
}

// PrepareAdd checks a rule for table 200, which replaces any entry with the same key.
// Its instructions may be a meter and a list of actions to apply.
func (d *DFT) PrepareAdd(r Rule) (*Edit, error) {
	key, err := exactKey(&r.Match)
	if err != nil {
		return nil, err
	}
	exists := d.table.Has(key.words())
	if exists && r.Flags&CheckOverlap != 0 {
		return nil, refuse(Overlap, "table %d has this flow already", DFTTable)
	}
	edit := &Edit{table: d, rule: r, key: key}
	if edit.record, err = d.recordInstructions(&r.Instructions); err != nil {
		return nil, err
	}
	if edit.room = d.table.Reserve(key.words()); edit.room == 0 && !exists {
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

func (d *DFT) recordInstructions(in *Instructions) (pinned.Record, error) {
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
	record := d.table.Hold(pinned.Words(actions), nil)
	if record == 0 {
		return 0, refuse(TableFull, "table %d has no room for another different list of actions", DFTTable)
	}
	return record, nil
}

// Cancel gives up the edit.
func (e *Edit) Cancel() {
	e.table.table.Release(e.record)
	e.table.table.Unreserve(e.key.words(), e.room)
}

// NeedsGrace reports whether Apply must wait until earlier calls of Hit have ended.
// That is so for the first reset of counters under OneWorker, which makes counting atomic.
func (e *Edit) NeedsGrace() bool {
	return e.rule.Flags&ResetCounts != 0 && e.table.table.Contend()
}

// HasRoom reports whether an entry has been set aside for the edit.
func (e *Edit) HasRoom() bool { return e.room != 0 }

// NeedsRoom reports whether the edit was to replace an entry of a full table, and that
// entry has been removed since. Reclaim then makes room for it.
func (e *Edit) NeedsRoom() bool {
	return e.filter == nil && e.room == 0 && !e.table.table.Has(e.key.words())
}

// Apply carries out the edit. It fails only if the edit NeedsRoom and there is none.
func (e *Edit) Apply(now time.Duration) bool {
	table, r := e.table.table, &e.rule
	defer table.Release(e.record)
	resetCounts := r.Flags&ResetCounts != 0
	if e.filter == nil {
		terms := pinned.Terms{Cookie: r.Cookie, IdleTimeout: r.IdleTimeout, HardTimeout: r.HardTimeout, Priority: r.Priority, Flags: uint16(r.Flags)}
		return table.Put(e.key.words(), e.room, e.record, terms, resetCounts, now)
	}
	e.table.scan(e.filter, func(flow pinned.Flow) {
		if resetCounts {
			flow.ResetCounts()
		}
		flow.SetActions(e.record)
	}, nil)
	return true
}
