package ofagent

import (
	"cmp"
	"errors"
	"fmt"

	"pepswitch/dataplane"
	"pepswitch/flowtable"
	"pepswitch/openflow"
)

// maxBatch bounds how long one connection keeps the others from changing the tables.
const maxBatch = 1024

// A change is a message that modifies the tables. Its frame lies in the
// connection's read buffer, so it is applied before the next wait for the peer.
type change struct {
	frame   openflow.Frame
	message openflow.Message
	err     error
}

func changesTables(m openflow.Message) bool {
	switch m.(type) {
	case *openflow.FlowMod, *openflow.GroupMod, *openflow.MeterMod:
		return true
	}
	return false
}

func (c *connection) queueChange(frame openflow.Frame, m openflow.Message) bool {
	if !changesTables(m) {
		return false
	}
	c.pending = append(c.pending, change{frame: frame, message: m})
	return true
}

// applyPending carries out the waiting changes. Each succeeds or fails alone.
func (c *connection) applyPending() {
	for rest := c.pending; len(rest) > 0; {
		rest = rest[c.applyTogether(rest):]
	}
	clear(c.pending)
	c.pending = c.pending[:0]
}

// applyTogether makes one update of the first changes, as a rule of all, and returns how many those were.
func (c *connection) applyTogether(changes []change) int {
	err := c.update(func(tx *dataplane.Txn) error {
		mayHaveDeleted := false
		for i := range changes {
			p := &changes[i]
			if p.err = c.apply(tx, p.frame, p.message); mayHaveDeleted && p.isBlockedByFlows() {
				changes = changes[:i]
				break
			}
			m, isFlowMod := p.message.(*openflow.FlowMod)
			mayHaveDeleted = mayHaveDeleted || !isFlowMod || isDelete(m)
		}
		return nil
	})
	// Only now, because sending can wait for the peer.
	for _, p := range changes {
		if err := cmp.Or(err, p.err); err != nil {
			c.refuse(p.frame, err)
		}
	}
	return len(changes)
}

// isBlockedByFlows reports whether entries of table 200 caused a refusal. Deleted ones do, until their update ends.
func (p *change) isBlockedByFlows() bool {
	m, isFlowMod := p.message.(*openflow.FlowMod)
	refusal, refused := errors.AsType[*flowtable.Error](p.err)
	return isFlowMod && m.Table == flowtable.DFTTable && refused && (refusal.Cause == flowtable.Overlap || refusal.Cause == flowtable.TableFull)
}

// update checks the role inside the update, so that nothing from an old master lands after a change by the new one.
func (c *connection) update(change func(*dataplane.Txn) error) error {
	return c.agent.sw.Update(func(tx *dataplane.Txn) error {
		if err := c.mayWrite(); err != nil {
			return err
		}
		return change(tx)
	})
}

func (c *connection) apply(tx *dataplane.Txn, frame openflow.Frame, m openflow.Message) error {
	switch m := m.(type) {
	case *openflow.FlowMod:
		if c.version == openflow.V10 {
			return applyFlowMod10(tx, m)
		}
		return applyFlowMod(tx, m)
	case *openflow.GroupMod:
		return applyGroupMod(tx, m, len(frame))
	case *openflow.MeterMod:
		return applyMeterMod(tx, m)
	}
	return openflow.ErrBadType
}

func isDelete(m *openflow.FlowMod) bool {
	return m.Command == openflow.FlowDelete || m.Command == openflow.FlowDeleteStrict
}

func applyFlowMod(tx *dataplane.Txn, m *openflow.FlowMod) error {
	rule, filter, err := readFlowMod(m)
	switch {
	case err != nil:
		return err
	case isDelete(m):
		return tx.Delete(filter)
	}
	if rule.Instructions.Goto != 0 && (rule.Table == flowtable.NumTables-1 || rule.Table == flowtable.DFTTable) {
		return fmt.Errorf("%w: no table follows table %d", openflow.ErrInstructionUnsupported, rule.Table)
	}
	if err := rule.ValidateStrict(); err != nil {
		return err
	}
	if m.Command == openflow.FlowAdd {
		return tx.Add(rule)
	}
	return tx.Modify(filter, rule.Instructions, m.Flags&openflow.FlowResetCounts != 0)
}

// readFlowMod returns the rule that m describes, and the filter for the rules that it would change.
func readFlowMod(m *openflow.FlowMod) (rule flowtable.Rule, filter flowtable.Filter, err error) {
	if m.Command > openflow.FlowDeleteStrict {
		return rule, filter, openflow.ErrFlowCommand
	}
	filter, err = readFilter(&openflow.FlowStatsRequest{
		Table: m.Table, Match: m.Match, Cookie: m.Cookie, CookieMask: m.CookieMask, OutPort: m.OutPort, OutGroup: m.OutGroup,
	})
	filter.Priority = m.Priority
	filter.Strict = m.Command == openflow.FlowModifyStrict || m.Command == openflow.FlowDeleteStrict
	if err != nil || isDelete(m) {
		return rule, filter, err
	}
	if m.Table == openflow.TableAll {
		return rule, filter, fmt.Errorf("%w: only a delete may name all tables", openflow.ErrFlowTable)
	}
	filter.OutPort, filter.HasOutGroup = flowtable.PortAny, false
	if m.BufferID != openflow.NoBuffer {
		return rule, filter, errNoBuffers
	}
	rule = flowtable.Rule{
		Table: m.Table, Priority: m.Priority, IdleTimeout: m.IdleTimeout, HardTimeout: m.HardTimeout,
		Flags: flowtable.RuleFlags(m.Flags), Cookie: m.Cookie, Match: filter.Match, AsSent: m.Match10,
	}
	rule.Instructions, err = readInstructions(m.Instructions)
	return rule, filter, err
}

var errNoBuffers = fmt.Errorf("%w: the switch buffers no packet, so the buffer id must be 0xffffffff", openflow.ErrBufferUnknown)
