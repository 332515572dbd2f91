package flowtable

import (
	"cmp"
	"maps"
	"math/rand/v2"
	"reflect"
	"slices"
	"testing"
	"time"

	"pgregory.net/rapid"
)

type modelRule struct {
	Rule
	// The versions of a rule share these.
	packets *uint64
	used    *time.Duration
}

// cftModel is a CFT as a list that is searched from end to end.
type cftModel struct {
	rules          []modelRule
	groups, meters map[uint32]bool
	removed        map[RemovalReason]int
}

func (m cftModel) clone() cftModel {
	return cftModel{slices.Clone(m.rules), maps.Clone(m.groups), maps.Clone(m.meters), map[RemovalReason]int{}}
}

func (m *cftModel) check(in *Instructions, table uint8) Cause {
	switch {
	case in.Goto != 0 && in.Goto <= table:
		return BadGoto
	case in.Meter != 0 && !m.meters[in.Meter]:
		return UnknownMeter
	case slices.ContainsFunc(in.Write, func(a Action) bool { return !m.groups[a.Arg] }):
		return BadOutGroup
	}
	return 0
}

func (m *cftModel) add(r Rule, now time.Duration) Cause {
	if cause := m.check(&r.Instructions, r.Table); cause != 0 {
		return cause
	}
	same := -1
	for i := range m.rules {
		switch other := &m.rules[i]; {
		case other.Table != r.Table || other.Priority != r.Priority:
		case other.Match.Equivalent(&r.Match):
			same = i
		case r.Flags&CheckOverlap != 0 && other.Match.Overlaps(&r.Match):
			return Overlap
		}
	}
	r.created = now
	added := modelRule{r, new(uint64), new(time.Duration)}
	if same >= 0 {
		if r.Flags&ResetCounts == 0 {
			added.packets = m.rules[same].packets
		}
		m.rules = slices.Delete(m.rules, same, same+1)
	}
	m.rules = append(m.rules, added)
	return 0
}

func (m *cftModel) modify(f Filter, in Instructions, resetCounts bool) Cause {
	f.OutPort, f.HasOutGroup = 0, false
	table := f.Table % AllTables
	for i := range m.rules {
		if f.Selects(&m.rules[i].Rule) {
			table = max(table, m.rules[i].Table)
		}
	}
	if cause := m.check(&in, table); cause != 0 {
		return cause
	}
	for i := range m.rules {
		if r := &m.rules[i]; f.Selects(&r.Rule) {
			r.Instructions = in
			if resetCounts {
				r.packets = new(uint64)
			}
		}
	}
	return 0
}

func (m *cftModel) remove(reason RemovalReason, doomed func(*modelRule) bool) {
	before := len(m.rules)
	m.rules = slices.DeleteFunc(m.rules, func(r modelRule) bool { return doomed(&r) })
	if len(m.rules) < before {
		m.removed[reason] += before - len(m.rules)
	}
}

func (m *cftModel) expire(now time.Duration) {
	end := func(start time.Duration, seconds uint16) time.Duration {
		if seconds == 0 {
			return time.Hour
		}
		return start + time.Duration(seconds)*time.Second
	}
	m.remove(RemovedHard, func(r *modelRule) bool {
		return end(r.created, r.HardTimeout) <= min(now, end(max(r.created, *r.used), r.IdleTimeout))
	})
	m.remove(RemovedIdle, func(r *modelRule) bool { return end(max(r.created, *r.used), r.IdleTimeout) <= now })
}

func (m *cftModel) lookup(table uint8, h *Header) (best *modelRule) {
	for i := range m.rules {
		r := &m.rules[i]
		if r.Table == table && r.Match.Matches(h) && (best == nil || cmp.Or(
			cmp.Compare(r.Priority, best.Priority),
			cmp.Compare(r.Match.mask.onesCount(), best.Match.mask.onesCount()),
			slices.Compare(r.Match.mask.words()[:], best.Match.mask.words()[:]),
		) > 0) {
			best = r
		}
	}
	return best
}

func expectSameRule(t *rapid.T, got *Rule, want *modelRule) {
	t.Helper()
	if got == nil || want == nil {
		if got != nil || want != nil {
			t.Fatalf("got the rule %v, want %v", got, want)
		}
		return
	}
	public := *got
	public.counts, public.used, public.weight, public.order = nil, nil, 0, 0
	if !reflect.DeepEqual(public, want.Rule) || got.Stats().Packets != *want.packets {
		t.Fatalf("got %v with %d packets, want %v with %d", got, got.Stats().Packets, &want.Rule, *want.packets)
	}
}

// compareWith asks s and the model the same questions, and counts the packets that it looks up.
func (m *cftModel) compareWith(t *rapid.T, s *Snapshot, source ruleSource, now time.Duration) {
	if s.Len(AllTables) != len(m.rules) || s.Len(0)+s.Len(1) != len(m.rules) {
		t.Fatalf("the snapshot has %d rules, want %d", s.Len(AllTables), len(m.rules))
	}
	for range 60 {
		h, table := source.header(m.rules), oneOf[uint8](source.Rand, 0, 0, 1)
		got, want := s.Lookup(table, &h), m.lookup(table, &h)
		expectSameRule(t, got, want)
		if r := s.LookupLabel(table, h.EthType, h.Label); r != nil && r != got {
			t.Fatalf("LookupLabel gives %v, but Lookup %v", r, got)
		}
		if table == 0 && h.EthType == typeMPLS {
			rules := s.LabelRules(h.Label)
			first := slices.IndexFunc(rules, func(r *Rule) bool { return r.Match.Matches(&h) })
			if (first < 0) != (got == nil) || got != nil && rules[first] != got {
				t.Fatalf("LabelRules gives %v, but Lookup %v", rules, got)
			}
		}
		if got != nil && source.sometimes() {
			got.Count(1, 60, now)
			*want.packets++
			*want.used = now
		}
	}
	for _, f := range []Filter{{Table: AllTables}, source.filter(m.rules), source.filter(m.rules), source.filter(nil)} {
		want := slices.DeleteFunc(slices.Clone(m.rules), func(r modelRule) bool { return !f.Selects(&r.Rule) })
		got := slices.Collect(s.Rules(f))
		if len(got) != len(want) {
			t.Fatalf("%+v selects %d rules, want %d", f, len(got), len(want))
		}
		if !slices.IsSortedFunc(got, func(a, b *Rule) int {
			return cmp.Or(cmp.Compare(a.Table, b.Table), cmp.Compare(b.Priority, a.Priority))
		}) {
			t.Fatalf("rules are out of order: %v", got)
		}
		slices.SortFunc(got, func(a, b *Rule) int {
			return cmp.Compare(a.order%(1<<orderPriorityShift), b.order%(1<<orderPriorityShift))
		})
		for i := range got {
			expectSameRule(t, got[i], &want[i])
		}
	}
}

func (m *cftModel) step(t *rapid.T, tx *Txn, source ruleSource, now time.Duration) {
	switch id := source.Uint32N(3); {
	case source.IntN(10) < 7:
		r := source.rule()
		if len(m.rules) > 0 && source.IntN(6) == 0 {
			r.Match = m.rules[source.IntN(len(m.rules))].Match
		}
		expectCause(t, tx.Add(r), m.add(r, now))
	case source.IntN(2) == 0:
		f := source.filter(m.rules)
		if !f.Strict && !source.sometimes() {
			return
		}
		mustSucceed(t, tx.Delete(f))
		m.remove(RemovedDelete, func(r *modelRule) bool { return f.Selects(&r.Rule) })
	case source.IntN(2) == 0:
		f, in, reset := source.filter(m.rules), source.instructions(), source.sometimes()
		expectCause(t, tx.Modify(f, in, reset), m.modify(f, in, reset))
	case !m.groups[id]:
		mustSucceed(t, tx.AddGroup(Group{ID: id}))
		m.groups[id] = true
	case !m.meters[id+1]:
		mustSucceed(t, tx.AddMeter(Meter{ID: id + 1}))
		m.meters[id+1] = true
	case source.sometimes():
		mustSucceed(t, tx.DeleteGroup(id))
		delete(m.groups, id)
		m.remove(RemovedGroup, func(r *modelRule) bool { return slices.Contains(r.Instructions.Write, viaGroup(id)) })
	case source.sometimes():
		mustSucceed(t, tx.DeleteMeter(id+1))
		delete(m.meters, id+1)
		m.remove(RemovedMeter, func(r *modelRule) bool { return r.Instructions.Meter == id+1 })
	default:
		tx.Expire()
		m.expire(now)
	}
}

func (m *cftModel) compareChange(t *rapid.T, before *Snapshot, change *Change) {
	removed := map[RemovalReason]int{}
	for _, removal := range change.Removed {
		removed[removal.Reason]++
	}
	if !maps.Equal(removed, m.removed) {
		t.Fatalf("removed %v, want %v", removed, m.removed)
	}
	labels := slices.Collect(change.Snapshot.Labels())
	for _, label := range testLabels {
		reported := change.AllLabels || slices.Contains(change.Labels, label)
		if !reported && !slices.Equal(before.LabelRules(label), change.Snapshot.LabelRules(label)) {
			t.Fatalf("the rules for label %d changed without notice", label)
		}
		exact := onLabel(label)
		hasRule := slices.ContainsFunc(m.rules, func(r modelRule) bool { return r.Table == 0 && exact.Covers(&r.Match) })
		if slices.Contains(labels, label) != hasRule {
			t.Fatalf("Labels yields %v, which is wrong about %d", labels, label)
		}
	}
}

func TestCFTAgreesWithAList(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		source := ruleSource{
			Rand:   rand.New(rand.NewPCG(rapid.Uint64().Draw(t, "seed"), 0)),
			spread: rapid.SampledFrom([]uint64{2, 8, 256}).Draw(t, "spread"),
			kinds:  rapid.SliceOfN(rapid.IntRange(0, matchKinds-1), 1, 5).Draw(t, "kinds"),
		}
		c := NewCFT()
		model := cftModel{groups: map[uint32]bool{}, meters: map[uint32]bool{}}
		snapshots, models := []*Snapshot{c.Snapshot()}, []cftModel{model}
		var now time.Duration
		for _, steps := range rapid.SliceOfN(rapid.SampledFrom([]int{1, 5, 40, 200}), 4, 14).Draw(t, "transactions") {
			now += time.Duration(source.IntN(4)) * time.Second / 2
			before, tx, draft := c.Snapshot(), c.Begin(now), model.clone()
			for range steps {
				draft.step(t, tx, source, now)
			}
			if source.sometimes() {
				tx.Abort()
			} else {
				model = draft
				model.compareChange(t, before, tx.Commit(nil))
				snapshots, models = append(snapshots, c.Snapshot()), append(models, model)
			}
			model.compareWith(t, c.Snapshot(), source, now)
		}
		for i, s := range snapshots {
			models[i].compareWith(t, s, source, now)
		}

		// Taking the rules out one by one passes through every way of shrinking.
		model = model.clone()
		for len(model.rules) > 0 {
			commitTo(c, now, func(tx *Txn) {
				for range len(model.rules)/3 + 1 {
					i := source.IntN(len(model.rules))
					mustSucceed(t, tx.Delete(exactly(&model.rules[i].Rule)))
					model.rules = slices.Delete(model.rules, i, i+1)
				}
			})
			model.compareWith(t, c.Snapshot(), source, now)
		}
		expectNothingLeft(t, c)
	})
}

func expectNothingLeft(t *rapid.T, c *CFT) {
	s := c.Snapshot()
	if !s.byCookie.Empty() || !s.byGroup.Empty() || !s.byMeter.Empty() || len(c.timers) > 0 {
		t.Fatalf("an index or a timer outlived its rules")
	}
	for _, table := range s.tables {
		if !table.shapes.Empty() || !table.families.Empty() || table.masks != 0 {
			t.Fatalf("a table with no rules still holds memory: %+v", table)
		}
	}
}
