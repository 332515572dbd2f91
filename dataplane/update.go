package dataplane

import (
	"errors"
	"fmt"

	"pepswitch/flowtable"
)

// Txn is a set of changes to rules, groups, meters and pinned flows. A call
// that fails changes nothing, and the Txn stays usable. Refusals are *flowtable.Error.
type Txn struct {
	s   *Switch
	cft *flowtable.Txn
	// flows are the changes to the DFT, which follow those to the CFT, in order.
	flows []flowChange
}

// flowChange is an edit, or else the end of some groups and meters, or else a delete.
type flowChange struct {
	edit           *flowtable.Edit
	adds           bool // the edit concerns one flow
	groups, meters []uint32
	delete         flowtable.Filter
}

func (c *flowChange) endsUsers() bool { return len(c.groups)+len(c.meters) > 0 }

// Update runs change and, unless it returns an error, carries out what it asked
// for. Packets see all changes to rules, groups, meters and flows at once.
func (s *Switch) Update(change func(*Txn) error) error {
	if !s.enter() {
		return ErrClosed
	}
	defer s.leave()
	removed, err := s.update(change)
	s.reportRemovedRules(removed)
	return err
}

func (s *Switch) update(change func(*Txn) error) ([]flowtable.Removal, error) {
	s.updating.Lock()
	defer s.updating.Unlock()
	t := Txn{s: s, cft: s.cft.Begin(s.Now())}
	accepted := false
	defer func() {
		if !accepted {
			t.abort()
		}
	}()
	if err := change(&t); err != nil {
		return nil, err
	}
	accepted = true
	return t.commit().Removed, nil
}

func (t *Txn) abort() {
	t.cft.Abort()
	for _, c := range t.flows {
		if c.edit != nil {
			c.edit.Cancel()
		}
	}
}

// Add installs a rule, in place of any with the same match and priority.
// A rule of table 200 must match exactly one flow.
func (t *Txn) Add(rule flowtable.Rule) error {
	if rule.Table != flowtable.DFTTable {
		return t.cft.Add(rule)
	}
	if err := t.checkFlow(&rule); err != nil {
		return err
	}
	edit, err := t.s.dft.PrepareAdd(rule)
	refusal, refused := errors.AsType[*flowtable.Error](err)
	if (refused && refusal.Cause == flowtable.TableFull || err == nil && !edit.HasRoom()) && t.s.reclaim.isDue() {
		if err == nil {
			edit.Cancel()
		}
		t.s.reclaimFlows() // deleted flows hold their room until then
		edit, err = t.s.dft.PrepareAdd(rule)
	}
	return t.keep(flowChange{edit: edit, adds: true}, err)
}

// Modify gives new instructions to the rules that filter selects. It reaches pinned flows only by naming table 200.
func (t *Txn) Modify(filter flowtable.Filter, instructions flowtable.Instructions, resetCounts bool) error {
	if filter.Table != flowtable.DFTTable {
		return t.cft.Modify(filter, instructions, resetCounts)
	}
	if err := t.checkFlow(&flowtable.Rule{Table: filter.Table, Match: filter.Match, Instructions: instructions}); err != nil {
		return err
	}
	edit, err := t.s.dft.PrepareModify(filter, instructions, resetCounts)
	return t.keep(flowChange{edit: edit}, err)
}

func (t *Txn) checkFlow(rule *flowtable.Rule) error {
	if err := rule.Validate(); err != nil {
		return err
	}
	if id := rule.Instructions.Meter; id != 0 && t.cft.Meter(id) == nil {
		return &flowtable.Error{Cause: flowtable.UnknownMeter, Detail: fmt.Sprintf("there is no meter %d", id)}
	}
	return t.cft.CheckActions(rule.Instructions.Apply)
}

func (t *Txn) keep(change flowChange, err error) error {
	if err == nil {
		t.flows = append(t.flows, change)
	}
	return err
}

// Delete removes what filter selects: pinned flows too, if it names table 200 or all tables.
func (t *Txn) Delete(filter flowtable.Filter) error {
	if filter.Table != flowtable.DFTTable {
		if err := t.cft.Delete(filter); err != nil {
			return err
		}
	}
	if filter.Table == flowtable.DFTTable || filter.Table == flowtable.AllTables {
		t.flows = append(t.flows, flowChange{delete: filter})
	}
	return nil
}

// DeleteRules is Delete, but leaves pinned flows alone.
func (t *Txn) DeleteRules(filter flowtable.Filter) error { return t.cft.Delete(filter) }

// Selects reports whether filter selects any rule. It does not look at pinned flows.
func (t *Txn) Selects(filter flowtable.Filter) bool { return t.cft.Selects(filter) }

// SetCookie gives a new cookie to the rules that filter selects, and leaves pinned flows alone.
func (t *Txn) SetCookie(filter flowtable.Filter, cookie uint64) error {
	return t.cft.SetCookie(filter, cookie)
}

// AddGroup installs a new group.
func (t *Txn) AddGroup(group flowtable.Group) error { return t.cft.AddGroup(group) }

// ModifyGroup replaces a group. A pinned flow keeps its bucket if one with the same actions remains.
func (t *Txn) ModifyGroup(group flowtable.Group) error { return t.cft.ModifyGroup(group) }

// DeleteGroup removes a group, or flowtable.AllGroups, with the rules and flows that use it.
func (t *Txn) DeleteGroup(id uint32) error {
	err := t.cft.DeleteGroup(id)
	if err == nil {
		c := t.usersToEnd()
		c.groups = append(c.groups, id)
	}
	return err
}

// usersToEnd lets deletes of groups and meters that follow each other share one pass over the DFT.
func (t *Txn) usersToEnd() *flowChange {
	if len(t.flows) == 0 || !t.flows[len(t.flows)-1].endsUsers() {
		t.flows = append(t.flows, flowChange{})
	}
	return &t.flows[len(t.flows)-1]
}

// AddMeter installs a new meter.
func (t *Txn) AddMeter(meter flowtable.Meter) error { return t.cft.AddMeter(meter) }

// ModifyMeter replaces a meter.
func (t *Txn) ModifyMeter(meter flowtable.Meter) error { return t.cft.ModifyMeter(meter) }

// DeleteMeter removes a meter, or flowtable.AllMeters, with the rules and flows that use it.
func (t *Txn) DeleteMeter(id uint32) error {
	err := t.cft.DeleteMeter(id)
	if err == nil {
		c := t.usersToEnd()
		c.meters = append(c.meters, id)
	}
	return err
}

// Barrier returns when all earlier updates and packet-outs have taken effect on
// both executors, and the observers have heard of what they caused.
func (s *Switch) Barrier() {
	if !s.enter() {
		return
	}
	defer s.leave()
	s.waitForReaders()
	s.deliverPacketIns()
	if s.reclaim.isDue() {
		s.reclaimFlows()
	}
}
