package ofagent

import (
	"fmt"
	"math"

	"pepswitch/dataplane"
	"pepswitch/flowtable"
	"pepswitch/openflow"
)

// The codec translates the layouts of OpenFlow 1.0. This file has what differs in meaning.

const (
	flagEmergency10 = 1 << 2

	// capabilities10 are flow, table, port and queue statistics, and matching IP addresses in ARP.
	capabilities10 = 1<<0 | 1<<1 | 1<<2 | 1<<6 | 1<<7
	// allActions10 and allWildcards10 have a bit for everything that 1.0 defines.
	allActions10   = 1<<12 - 1
	allWildcards10 = 1<<22 - 1
)

// applyFlowMod10 adds to table 0, where 1.0 has its one table, and deletes from all.
func applyFlowMod10(tx *dataplane.Txn, m *openflow.FlowMod) error {
	if m.Exact {
		m.Priority = math.MaxUint16 // where, matching more bits, it also beats a wildcard rule
	}
	if isDelete(m) {
		m.Table = openflow.TableAll
	}
	rule, filter, err := readFlowMod(m)
	emergency := m.Flags&flagEmergency10 != 0
	switch {
	case err != nil:
		return err
	case emergency && isDelete(m):
		return nil
	case emergency && (m.IdleTimeout != 0 || m.HardTimeout != 0):
		return openflow.ErrFlowTimeout
	case emergency:
		return fmt.Errorf("%w: there is no emergency table; without a controller the ordinary rules stay", openflow.ErrTableFull)
	case isDelete(m):
		return tx.Delete(filter)
	}
	rule.Instructions.Apply = widenActions10(rule.Instructions.Apply, &rule.Match)
	if m.Command != openflow.FlowAdd && tx.Selects(filter) {
		if err := tx.Modify(filter, rule.Instructions, false); err != nil {
			return err
		}
		return tx.SetCookie(filter, m.Cookie)
	}
	// A modify that finds nothing adds, and an add always starts its counters afresh.
	rule.Flags = rule.Flags&(flowtable.SendFlowRemoved|flowtable.CheckOverlap) | flowtable.ResetCounts
	rule.SeesOneTag = true
	return tx.Add(rule)
}

// widenActions10 adds what 1.0's actions imply: setting a VLAN field tags an untagged
// frame, setting a port applies to both TCP and UDP, and an ENQUEUE's queue is for its own output alone.
func widenActions10(actions []flowtable.Action, match *flowtable.Match) []flowtable.Action {
	const protoTCP, protoUDP = 6, 17
	proto, _, _ := match.Get(flowtable.IPProto)
	tagged := isTagged(match)
	var wide []flowtable.Action
	queued := false
	for i, a := range actions {
		switch {
		case a.Type == flowtable.Output && i > 0 && selectsQueue(actions[i-1]):
			queued = true
		case a.Type == flowtable.Output && queued:
			wide, queued = append(wide, defaultQueue), false
		case a.Type == flowtable.PopVLAN:
			tagged = false
		case a.Type != flowtable.SetField:
		case (a.Field == flowtable.VLANVID || a.Field == flowtable.VLANPCP) && !tagged:
			wide, tagged = append(wide, flowtable.Action{Type: flowtable.EnsureVLAN}), true
		case (a.Field == flowtable.TCPSrc || a.Field == flowtable.TCPDst) && proto.Lo != protoTCP:
			if proto.Lo != protoUDP {
				wide = append(wide, a)
			}
			a = forUDP(a)
		}
		wide = append(wide, a)
	}
	return wide
}

// narrowActions10 undoes widenActions10.
func narrowActions10(actions []flowtable.Action) []flowtable.Action {
	narrow := make([]flowtable.Action, 0, len(actions))
	for i, a := range actions {
		isTwin := i > 0 && a.Type == flowtable.SetField && (a.Field == flowtable.UDPSrc || a.Field == flowtable.UDPDst) &&
			a == forUDP(actions[i-1])
		if a.Type != flowtable.EnsureVLAN && a != defaultQueue && !isTwin {
			narrow = append(narrow, a)
		}
	}
	return narrow
}

// defaultQueue names no class of any qdisc, and so selects the default one.
var defaultQueue = flowtable.Action{Type: flowtable.SetQueue, Arg: openflow.QueueAll}

func selectsQueue(a flowtable.Action) bool {
	_, pins := a.InsertFlow()
	_, answers := a.Answer()
	return a.Type == flowtable.SetQueue && !pins && !answers
}

// forUDP turns an action that sets a TCP port into one that sets the UDP port.
func forUDP(a flowtable.Action) flowtable.Action {
	a.Field += flowtable.UDPSrc - flowtable.TCPSrc
	return a
}

func isTagged(match *flowtable.Match) bool {
	vid, _, _ := match.Get(flowtable.VLANVID)
	return vid.Lo != 0
}
