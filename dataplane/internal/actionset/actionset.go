// Package actionset is OpenFlow's action set: at most one action of each
// type, carried out in an order that the specification fixes.
package actionset

import (
	"math/bits"

	"pepswitch/flowtable"
)

// The places of a set, in the order of execution.
const (
	copyTTLIn = iota
	popVLAN
	popPBB
	popMPLS
	pushMPLS
	pushPBB
	pushVLAN
	copyTTLOut
	decMPLSTTL
	decIPTTL
	setMPLSTTL
	setIPTTL
	lastField                                              // inner fields first, so that a new type or protocol does not hide them
	InsertFlowPlace = lastField + int(flowtable.NumFields) // apart from the queue, which it must not displace
	queue           = InsertFlowPlace + 1
	GroupPlace      = queue + 1
	OutputPlace     = GroupPlace + 1

	// MaxLen is the most actions that a set holds.
	MaxLen = OutputPlace + 1
)

var places = [...]uint8{
	flowtable.CopyTTLIn: copyTTLIn, flowtable.CopyTTLOut: copyTTLOut,
	flowtable.PopVLAN: popVLAN, flowtable.PopPBB: popPBB, flowtable.PopMPLS: popMPLS,
	flowtable.PushMPLS: pushMPLS, flowtable.PushPBB: pushPBB, flowtable.PushVLAN: pushVLAN, flowtable.EnsureVLAN: pushVLAN,
	flowtable.DecMPLSTTL: decMPLSTTL, flowtable.DecIPTTL: decIPTTL,
	flowtable.SetMPLSTTL: setMPLSTTL, flowtable.SetIPTTL: setIPTTL,
	flowtable.SetQueue: uint8(queue), flowtable.ToGroup: uint8(GroupPlace), flowtable.Output: uint8(OutputPlace),
}

// Set is an action set. The zero value is empty.
type Set struct {
	present uint64
	actions [MaxLen]flowtable.Action
}

// Empty reports whether the set has no action.
func (s *Set) Empty() bool { return s.present == 0 }

// Clear empties the set.
func (s *Set) Clear() { s.present = 0 }

// Place returns where in a set a valid action goes.
func Place(a *flowtable.Action) int {
	if _, pins := a.InsertFlow(); pins {
		return InsertFlowPlace
	}
	if a.Type == flowtable.SetField {
		return InsertFlowPlace - 1 - int(a.Field)
	}
	return int(places[a.Type])
}

// Write merges valid actions into the set. Each replaces the one of its type.
// It reports whether one was an Insert-Flow.
func (s *Set) Write(actions []flowtable.Action) (wroteInsertFlow bool) {
	var written uint64
	for i := range actions {
		place := Place(&actions[i])
		s.actions[place] = actions[i]
		written |= 1 << place
	}
	s.present |= written
	return written&(1<<InsertFlowPlace) != 0
}

// Take empties the set and returns its actions in order, valid until the next
// Write. A group takes the place of an output.
func (s *Set) Take() []flowtable.Action {
	if s.present&(1<<GroupPlace) != 0 {
		s.present &^= 1 << OutputPlace
	}
	n := 0
	for ; s.present != 0; s.present &= s.present - 1 {
		s.actions[n] = s.actions[bits.TrailingZeros64(s.present)]
		n++
	}
	return s.actions[:n]
}
