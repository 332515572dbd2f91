package flowtable

import (
	"iter"
	"runtime"
	"slices"
	"sync/atomic"
	"time"
)

// selection is a Filter made ready for entries.
type selection struct {
	*Filter
	anyMatch bool
	// If the filter is strict, only one key can pass.
	key      FlowKey
	keyValid bool
}

func newSelection(f *Filter) selection {
	s := selection{Filter: f, anyMatch: f.Match.Equivalent(&Match{})}
	if f.Strict {
		key, err := exactKey(&f.Match)
		s.key, s.keyValid = key, err == nil
	}
	return s
}

func (d *DFT) selects(s *selection, id uint32) bool {
	e, info := &d.entries[id], &d.infos[id]
	switch {
	case (s.Cookie^info.cookie)&s.CookieMask != 0,
		s.OutPort != 0 && s.OutPort != PortAny && !hasAction(d.Actions(e), Output, s.OutPort),
		s.wantsGroup() && !hasAction(d.Actions(e), ToGroup, s.OutGroup):
		return false
	case s.Strict:
		return s.Priority == info.priority
	case s.anyMatch:
		return true
	}
	key := e.key()
	if header := key.header(); !s.Match.Matches(&header) {
		return false
	}
	match := key.match(key.fields() | impliedFields)
	return s.Match.Covers(&match)
}

func hasAction(actions []Action, t ActionType, arg uint32) bool {
	return slices.ContainsFunc(actions, func(a Action) bool { return a.Type == t && a.Arg == arg })
}

// scan calls visit, under the lock, for each entry that f selects. After each run of
// entries it lets go of the lock and calls pause, if there is one, which may end the scan.
func (d *DFT) scan(f *Filter, visit func(id uint32), pause func() bool) {
	if m := &f.Match; m.mask.EthType != 0 && m.value.EthType != typeIPv4 && m.value.EthType != typeIPv6 {
		return // as for the delete of a label rule from all tables
	}
	s := newSelection(f)
	first, end := uint32(0), d.fresh.Load()+1
	if s.Strict {
		if !s.keyValid {
			return
		}
		first = d.find(d.control.hash(&s.key), &s.key)
		end = first + 1
	}
	for ; first < end; first += chunkSize {
		d.mu.Lock()
		for id := first; id < min(first+chunkSize, end) && d.chunkDue[id/chunkSize].Load() != 0; id++ {
			if d.infos[id].due.Load() != 0 && (!s.Strict || d.entries[id].key() == s.key) && d.selects(&s, id) {
				visit(id)
			}
		}
		d.mu.Unlock()
		if pause != nil && !pause() {
			return
		}
	}
}

// Flows yields the entries that f selects, whatever its Table. An entry that comes or goes
// meanwhile may be left out. No lock is held while the caller runs, and the Flow is reused.
func (d *DFT) Flows(f Filter) iter.Seq[*Flow] {
	return func(yield func(*Flow) bool) {
		var flows []Flow
		d.scan(&f, func(id uint32) {
			flows = slices.Grow(flows, 1)[:len(flows)+1]
			d.describe(id, &flows[len(flows)-1])
		}, func() bool {
			for i := range flows {
				if !yield(&flows[i]) {
					return false
				}
			}
			flows = flows[:0]
			return true
		})
	}
}

// Delete removes the entries that f selects, whatever its Table.
func (d *DFT) Delete(f Filter) {
	d.scan(&f, func(id uint32) { d.remove(id, RemovedDelete) }, nil)
}

// DeleteUsers removes the entries that use one of these groups or meters, which may be AllGroups and AllMeters.
func (d *DFT) DeleteUsers(groups, meters []uint32) {
	groups, meters = slices.Sorted(slices.Values(groups)), slices.Sorted(slices.Values(meters))
	allGroups, allMeters := slices.Contains(groups, AllGroups), slices.Contains(meters, AllMeters)
	d.scan(&Filter{}, func(id uint32) {
		for _, a := range d.Actions(&d.entries[id]) {
			if _, found := slices.BinarySearch(groups, a.Arg); (found || allGroups) && a.Type == ToGroup {
				d.remove(id, RemovedGroup)
				return
			}
			if _, found := slices.BinarySearch(meters, a.Arg); (found || allMeters) && a.Type == ApplyMeter {
				d.remove(id, RemovedMeter)
				return
			}
		}
	}, nil)
}

// An Edit is a change to the DFT that has been checked, and holds the memory
// that it needs. Call Apply or Cancel, once.
type Edit struct {
	table  *DFT
	record uint16
	filter *Filter // of a modification
	rule   Rule
	key    FlowKey
	hash   flowHash
	id     uint32 // 0 if the table is full, and the rule can only replace an entry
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
	if edit.id, _ = d.take(hash, key.inPort()); edit.id == 0 && !exists {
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
	if e.id != 0 {
		e.table.giveBack(e.hash, e.id, e.key.inPort())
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
	return e.filter == nil && e.id == 0 && e.table.find(e.hash, &e.key) == 0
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
	if e.id == 0 {
		e.id, _ = d.take(e.hash, e.key.inPort()) // in case the entry to replace has gone
	}
	for e.id != 0 {
		d.entries[e.id].fill(&e.key, e.record, 0, 0)
		e.setInfo(e.id)
		if result := d.publish(e.hash, e.id, &e.key, now); result == Inserted {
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
