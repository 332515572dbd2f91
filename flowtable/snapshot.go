package flowtable

import (
	"cmp"
	"iter"
	"slices"

	"pepswitch/flowtable/internal/cow"
)

// Snapshot is the rules, groups and meters of a CFT at one moment. It never
// changes, apart from counters, and any number of goroutines may use it.
type Snapshot struct {
	tables [NumTables]*ruleTable
	groups cow.Map[groupEntry]
	meters cow.Map[*Meter]

	byCookie, byGroup, byMeter cow.Map[ruleList] // rules of all tables; cookie 0 is left out
	groupLinks                 cow.Map[linkKind] // by linkKey

	ruleCount, timedCount, groupCount, meterCount int
}

// Lookup returns the best rule of a table for a packet, or nil. It counts nothing.
// Between equal priorities, the rule that matches more bits wins.
func (s *Snapshot) Lookup(table uint8, h *Header) *Rule {
	if table >= NumTables {
		return nil
	}
	return s.tables[table].lookup(h)
}

// Len returns the number of rules in a table, or in AllTables.
func (s *Snapshot) Len(table uint8) int {
	switch {
	case table == AllTables:
		return s.ruleCount
	case table >= NumTables:
		return 0
	}
	return s.tables[table].count
}

// Rules yields the rules that f selects, by table and then by falling priority.
func (s *Snapshot) Rules(f Filter) iter.Seq[*Rule] {
	return func(yield func(*Rule) bool) {
		if selected, ok := s.selectByIndex(&f); ok {
			slices.Values(selected)(yield)
			return
		}
		for _, t := range s.tablesOf(&f) {
			for _, r := range t.rules.From(0) {
				if f.Selects(r) && !yield(r) {
					return
				}
			}
		}
	}
}

func (s *Snapshot) tablesOf(f *Filter) []*ruleTable {
	switch {
	case f.Table == AllTables:
		return s.tables[:]
	case f.Table >= NumTables:
		return nil
	}
	return s.tables[f.Table:][:1]
}

// selectByIndex returns the rules that f selects, unless that takes a look at every rule.
func (s *Snapshot) selectByIndex(f *Filter) (selected []*Rule, ok bool) {
	collect := func(list ruleList) bool {
		for r := range list.all() {
			if f.Selects(r) {
				selected = append(selected, r)
			}
		}
		return true
	}
	byCookie := f.CookieMask == 1<<64-1 && f.Cookie != 0
	switch {
	case f.Strict:
		for _, t := range s.tablesOf(f) {
			if t.count > 0 {
				r, _ := t.find(&f.Match, f.Priority)
				collect(ruleList{first: r})
			}
		}
	case byCookie && s.byCookie.Get(f.Cookie).isShort():
		collect(s.byCookie.Get(f.Cookie))
	case f.wantsGroup():
		collect(s.byGroup.Get(uint64(f.OutGroup)))
	case f.Match.mask != Header{}:
		for _, t := range s.tablesOf(f) {
			t.around(search{match: &f.Match, covered: true}, collect)
		}
	case byCookie:
		collect(s.byCookie.Get(f.Cookie))
	default:
		return nil, false
	}
	slices.SortFunc(selected, func(a, b *Rule) int {
		return cmp.Or(cmp.Compare(a.Table, b.Table), cmp.Compare(a.order, b.order))
	})
	return selected, true
}

// Group returns the group with this id, or nil.
func (s *Snapshot) Group(id uint32) *Group { return s.groups.Get(uint64(id)).group }

// Groups yields the groups by id.
func (s *Snapshot) Groups() iter.Seq[*Group] {
	return func(yield func(*Group) bool) {
		for _, entry := range s.groups.From(0) {
			if !yield(entry.group) {
				return
			}
		}
	}
}

// GroupReferences returns the number of rules and groups that forward straight to a group.
func (s *Snapshot) GroupReferences(id uint32) int {
	n := s.byGroup.Get(uint64(id)).len()
	for _, kind := range s.parentsOf(id) {
		if kind == forwards {
			n++
		}
	}
	return n
}

// Meter returns the meter with this id, or nil.
func (s *Snapshot) Meter(id uint32) *Meter { return s.meters.Get(uint64(id)) }

// Meters yields the meters by id.
func (s *Snapshot) Meters() iter.Seq[*Meter] {
	return func(yield func(*Meter) bool) {
		for _, m := range s.meters.From(0) {
			if !yield(m) {
				return
			}
		}
	}
}

// MeterReferences returns the number of rules that use a meter.
func (s *Snapshot) MeterReferences(id uint32) int { return s.byMeter.Get(uint64(id)).len() }

// CheckActions checks the actions of a packet-out, which alone may output to PortTable.
func (s *Snapshot) CheckActions(actions []Action) error {
	if err := validateActions(actions, inPacketOut); err != nil {
		return err
	}
	return s.checkGroupsExist(actions)
}

func (s *Snapshot) checkGroupsExist(actions []Action) error {
	for i := range actions {
		if a := &actions[i]; a.Type == ToGroup && s.Group(a.Arg) == nil {
			return refuse(BadOutGroup, "there is no group %d", a.Arg)
		}
	}
	return nil
}

// checkReferences checks that the meter and the groups that in names exist.
func (s *Snapshot) checkReferences(in *Instructions) error {
	if in.Meter != 0 && s.Meter(in.Meter) == nil {
		return refuse(UnknownMeter, "there is no meter %d", in.Meter)
	}
	if err := s.checkGroupsExist(in.Apply); err != nil {
		return err
	}
	return s.checkGroupsExist(in.Write)
}
