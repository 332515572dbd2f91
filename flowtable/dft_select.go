package flowtable

import (
	"iter"
	"slices"
	"sync/atomic"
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
			if d.infos[id].due.Load() != 0 && (!s.Strict || d.entries[id].holds(&s.key)) && d.selects(&s, id) {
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

// Sum counts the entries that f selects, whatever its Table, and adds up their packets and bytes.
func (d *DFT) Sum(f Filter) (flows int, sum Stats) {
	d.scan(&f, func(id uint32) {
		flows++
		sum.Packets += atomic.LoadUint64(&d.entries[id].packets)
		sum.Bytes += atomic.LoadUint64(&d.entries[id].bytes)
	}, nil)
	return flows, sum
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
