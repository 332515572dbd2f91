package flowtable

import (
	"iter"
	"slices"

	"pepswitch/internal/pinned"
)

func (f *Filter) selectsFlow(flow pinned.Flow, anyMatch bool) bool {
	switch terms := flow.Terms(); {
	case (f.Cookie^terms.Cookie)&f.CookieMask != 0,
		f.OutPort != 0 && f.OutPort != PortAny && !hasAction(actionsOf(flow), Output, f.OutPort),
		f.wantsGroup() && !hasAction(actionsOf(flow), ToGroup, f.OutGroup):
		return false
	case f.Strict:
		return f.Priority == terms.Priority
	case anyMatch:
		return true
	}
	key := keyOf(flow)
	if header := key.header(); !f.Match.Matches(&header) {
		return false
	}
	match := key.match(key.fields() | impliedFields)
	return f.Match.Covers(&match)
}

func hasAction(actions []Action, t ActionType, arg uint32) bool {
	return slices.ContainsFunc(actions, func(a Action) bool { return a.Type == t && a.Arg == arg })
}

// scan is the table's Scan for the entries that f selects.
func (d *DFT) scan(f *Filter, visit func(pinned.Flow), pause func() bool) {
	if m := &f.Match; m.mask.EthType != 0 && m.value.EthType != typeIPv4 && m.value.EthType != typeIPv6 {
		return // as for the delete of a label rule from all tables
	}
	anyMatch := f.Match.Equivalent(&Match{})
	ifSelected := func(flow pinned.Flow) {
		if f.selectsFlow(flow, anyMatch) {
			visit(flow)
		}
	}
	if !f.Strict {
		d.table.Scan(ifSelected, pause)
	} else if key, err := exactKey(&f.Match); err == nil {
		d.table.ScanKey(key.words(), ifSelected)
		if pause != nil {
			pause()
		}
	}
}

// Flows yields the entries that f selects, whatever its Table. An entry that comes or goes
// meanwhile may be left out. No lock is held while the caller runs, and the Flow is reused.
func (d *DFT) Flows(f Filter) iter.Seq[*Flow] {
	return func(yield func(*Flow) bool) {
		var flows []Flow
		d.scan(&f, func(flow pinned.Flow) {
			flows = slices.Grow(flows, 1)[:len(flows)+1]
			flows[len(flows)-1].describe(flow)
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

// Sum counts the entries that f selects, whatever its Table, and adds up their packets and bytes.
func (d *DFT) Sum(f Filter) (flows int, sum Stats) {
	d.scan(&f, func(flow pinned.Flow) {
		flows++
		packets, bytes := flow.Counts()
		sum.Packets, sum.Bytes = sum.Packets+packets, sum.Bytes+bytes
	}, nil)
	return flows, sum
}

// Delete removes the entries that f selects, whatever its Table.
func (d *DFT) Delete(f Filter) {
	d.scan(&f, func(flow pinned.Flow) { flow.Remove(pinned.Deleted) }, nil)
}

// DeleteUsers removes the entries that use one of these groups or meters, which may be AllGroups and AllMeters.
func (d *DFT) DeleteUsers(groups, meters []uint32) {
	groups, meters = slices.Sorted(slices.Values(groups)), slices.Sorted(slices.Values(meters))
	allGroups, allMeters := slices.Contains(groups, AllGroups), slices.Contains(meters, AllMeters)
	d.scan(&Filter{}, func(flow pinned.Flow) {
		for _, a := range actionsOf(flow) {
			if _, found := slices.BinarySearch(groups, a.Arg); (found || allGroups) && a.Type == ToGroup {
				flow.Remove(pinned.Reason(RemovedGroup))
				return
			}
			if _, found := slices.BinarySearch(meters, a.Arg); (found || allMeters) && a.Type == ApplyMeter {
				flow.Remove(pinned.Reason(RemovedMeter))
				return
			}
		}
	}, nil)
}
