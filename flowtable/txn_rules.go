package flowtable

import (
	"container/heap"
	"slices"
	"sync/atomic"
)

// installedRule keeps all that a packet reads or writes of a rule in a few adjacent cache lines.
type installedRule struct {
	counts  counters
	used    atomic.Int64
	actions [3]Action // for Apply, if they fit
	rule    Rule
}

func (i *installedRule) ownInstructions() {
	in := &i.rule.Instructions
	if n := len(in.Apply); n == 0 || n > len(i.actions) {
		*in = in.clone()
	} else {
		copy(i.actions[:], in.Apply)
		in.Apply, in.Write = i.actions[:n:n], slices.Clone(in.Write)
	}
}

// Add installs a copy of rule. It replaces a rule with an equivalent match and
// the same priority, whose counters it keeps unless it has ResetCounts.
func (tx *Txn) Add(rule Rule) error {
	fresh := &installedRule{rule: rule}
	r := &fresh.rule
	if r.Table >= NumTables {
		return refuse(BadTable, "cannot add a rule to table %d: the tables are 0 to %d", r.Table, NumTables-1)
	}
	r.Match.renameARPAddresses()
	if err := r.Validate(); err != nil {
		return err
	}
	if err := tx.view.checkReferences(&r.Instructions); err != nil {
		return err
	}
	old, err := tx.findPlace(r)
	if err != nil {
		return err
	}

	if old == nil {
		r.counts, r.used = &fresh.counts, &fresh.used
	} else {
		r.counts, r.used = old.counts, old.used
		if r.Flags&ResetCounts != 0 {
			r.counts = new(counters)
		}
	}
	tx.cft.lastRule++
	r.order = firstOrder(r.Priority) | tx.cft.lastRule
	fresh.ownInstructions()
	r.weight, r.created = weigh(r), tx.now

	tx.apply(r, insertion)
	if old != nil {
		tx.apply(old, removal)
	}
	if r.isTimed() {
		deadline, _ := r.deadline()
		heap.Push(&tx.cft.timers, timer{deadline, r.order, r.Table})
	}
	return nil
}

// findPlace checks that r's table can take it, and returns the rule that it would replace, or nil.
func (tx *Txn) findPlace(r *Rule) (*Rule, error) {
	table := tx.view.tables[r.Table]
	if r.Flags&CheckOverlap != 0 {
		if other := table.overlapping(r); other != nil {
			return nil, refuse(Overlap, "the rule overlaps another of priority %d in table %d", r.Priority, r.Table)
		}
	}
	old, knownMask := table.find(&r.Match, r.Priority)
	if old == nil && tx.view.ruleCount >= MaxRules {
		return nil, refuse(TableFull, "the tables have reached their limit of %d rules", MaxRules)
	}
	if !knownMask && table.masks >= MaxMasks {
		return nil, refuse(TableFull, "table %d has reached its limit of %d different masks", r.Table, MaxMasks)
	}
	return old, nil
}

// Modify gives a copy of in to the rules that f selects, and changes nothing else
// about them. As in OpenFlow, it ignores f's OutPort and OutGroup, and never adds a rule.
func (tx *Txn) Modify(f Filter, in Instructions, resetCounts bool) error {
	f.OutPort, f.HasOutGroup = PortAny, false
	rules, err := tx.selectRules(&f)
	if err != nil {
		return err
	}
	lastTable := f.Table
	if len(rules) > 0 {
		lastTable = rules[len(rules)-1].Table
	} else if f.Table == AllTables {
		lastTable = 0
	}
	if err := in.validate(lastTable); err != nil {
		return err
	}
	if err := tx.view.checkReferences(&in); err != nil {
		return err
	}

	owned := in.clone()
	for _, old := range rules {
		r := *old
		r.Instructions = owned
		if resetCounts {
			r.counts = new(counters)
		}
		tx.indexReferences(old, removal)
		tx.revise(old, &r)
	}
	return nil
}

// SetCookie gives a new cookie to the rules that f selects, as a modify does in OpenFlow 1.0.
func (tx *Txn) SetCookie(f Filter, cookie uint64) error {
	rules, err := tx.selectRules(&f)
	for _, old := range rules {
		if old.Cookie == cookie {
			continue
		}
		r := *old
		r.Cookie = cookie
		if old.Cookie != 0 {
			editList(&tx.draft().byCookie, old.Cookie, edit{tx.owner, old, removal})
		}
		tx.revise(old, &r)
	}
	return err
}

// Delete removes the rules that f selects.
func (tx *Txn) Delete(f Filter) error {
	rules, err := tx.selectRules(&f)
	if err != nil {
		return err
	}
	tx.remove(RemovedDelete, rules...)
	return nil
}

// Selects reports whether f selects any rule, as the Txn has left them so far.
func (tx *Txn) Selects(f Filter) bool {
	for range tx.view.Rules(f) {
		return true
	}
	return false
}

func (tx *Txn) selectRules(f *Filter) ([]*Rule, error) {
	if f.Table >= NumTables && f.Table != AllTables {
		return nil, refuse(BadTable, "there is no table %d: the tables are 0 to %d", f.Table, NumTables-1)
	}
	if rules, ok := tx.view.selectByIndex(f); ok {
		return rules, nil
	}
	return slices.Collect(tx.view.Rules(*f)), nil
}

func (tx *Txn) remove(reason RemovalReason, rules ...*Rule) {
	for _, r := range rules {
		tx.apply(r, removal)
		tx.change.Removed = append(tx.change.Removed, Removal{r, reason})
	}
}

func (tx *Txn) revise(old, r *Rule) {
	tx.apply(r, revision)
	tx.change.Rules = append(tx.change.Rules, RuleChange{old, true})
}

// apply makes one edit in every structure that holds r.
func (tx *Txn) apply(r *Rule, kind editKind) {
	s := tx.draft()
	e := edit{tx.owner, r, kind}
	s.tables[r.Table] = s.tables[r.Table].own(e.owner)
	s.tables[r.Table].apply(e)
	s.ruleCount += int(kind)
	if r.isTimed() {
		s.timedCount += int(kind)
	}
	if r.Cookie != 0 {
		editList(&s.byCookie, r.Cookie, e)
	}
	tx.indexReferences(r, kind)
	tx.change.Rules = append(tx.change.Rules, RuleChange{r, kind == removal})
	tx.change.noteLabel(r)
}

func (tx *Txn) indexReferences(r *Rule, kind editKind) {
	s := tx.draft()
	e := edit{tx.owner, r, kind}
	if r.Instructions.Meter != 0 {
		editList(&s.byMeter, uint64(r.Instructions.Meter), e)
	}
	for id := range r.Instructions.arguments(ToGroup) {
		editList(&s.byGroup, uint64(id), e)
	}
}

// CheckPacketOut is Snapshot.CheckActions on the groups as the Txn has left them so far.
func (tx *Txn) CheckPacketOut(actions []Action) error { return tx.view.CheckActions(actions) }
