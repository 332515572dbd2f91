package dataplane

import (
	"slices"

	"pepswitch/flowtable"
)

// Past this many blocks, garbage does not wait for the next tick.
const maxGarbage = 16384

// commit makes a transaction one version of the tables, which both executors see at once.
func (t *Txn) commit() *flowtable.Change {
	s := t.s
	change := t.cft.Commit(nil)
	rulesChanged := change.Snapshot != s.tables.View().Snapshot
	if !rulesChanged && len(t.flows) <= 1 && (len(t.flows) == 0 || t.flows[0].adds) { // one store does it
		s.changeFlows(t.flows, false)
		return change
	}

	next := s.tables.Compile(change)
	if s.fast != nil && endsMetering(change) {
		defer s.fast.HoldMetered().End(s.engine.Drain)
	}
	var late []flowChange
	if len(t.flows) > 0 {
		if rulesChanged && slices.ContainsFunc(t.flows, func(c flowChange) bool { return !c.adds }) {
			s.flows.PinFrom(next.Version) // or the old rules could pin a flow behind the search
		}
		s.waitForReaders()
		s.flows.Stage(next.Version)
		late = s.changeFlows(t.flows, true)
	}
	s.tables.Publish(next)
	if len(t.flows) > 0 {
		s.flows.Settle(s.waitForReaders)
		s.changeFlows(late, false)
		s.reclaim.deletes.Add(1)
	}

	s.warnOfMasks()
	if s.tables.Garbage().Blocks > maxGarbage {
		select {
		case s.reclaim.wanted <- struct{}{}:
		default:
		}
	}
	return change
}

// endsMetering tells whether flows that only the workers could serve may now move into the kernel.
func endsMetering(change *flowtable.Change) bool {
	wasMetered := func(c flowtable.RuleChange) bool { return c.Gone && c.Rule.Instructions.Meter != 0 }
	return len(change.DeletedMeters) > 0 || slices.ContainsFunc(change.Rules, wasMetered)
}

// changeFlows carries out changes to the DFT in order. While staging, it stops at an entry that needs
// the room of one that is staged to end, and returns the rest.
func (s *Switch) changeFlows(changes []flowChange, staging bool) []flowChange {
	for i, c := range changes {
		switch {
		case c.endsUsers():
			s.dft.DeleteUsers(c.groups, c.meters)
		case c.edit == nil:
			s.dft.Delete(c.delete)
		case staging && c.edit.NeedsRoom():
			return changes[i:]
		default:
			s.applyEdit(c.edit)
		}
	}
	return nil
}

func (s *Switch) applyEdit(edit *flowtable.Edit) {
	if edit.NeedsGrace() {
		s.engine.Quiesce()
	}
	if edit.NeedsRoom() {
		s.reclaimFlows()
	}
	if !edit.Apply(s.Now()) {
		s.log.Warn("an entry for table 200 was not added: the table is full, and a new flow took the place of the one that it was to replace")
	}
}
