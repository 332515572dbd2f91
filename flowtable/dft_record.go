package flowtable

import (
	"math/bits"
	"slices"
	"sync/atomic"
)

// Actions that occur only in what a DFT entry has recorded.
const (
	// ApplyMeter stands for a meter instruction. Arg is the meter.
	ApplyMeter ActionType = 33
	// KeepBucket names the bucket that a group chose for the flow. Arg is its serial number.
	KeepBucket ActionType = 34
)

const (
	numRecords = 1 << 16
	// recordWindow is how far from its hash a list may lie. It holds 50,000 lists with room to spare.
	recordWindow = 256

	// A record's state is 0 when free; otherwise 30 bits of its hash, two flags, and the number of users.
	recordLive   = 1 << 32 // complete, and may gain users
	recordHeld   = 1 << 33 // being written, or waiting for a grace period
	recordUsers  = recordLive - 1
	recordHashAt = 34
)

type record struct {
	length  int
	actions [MaxRecordedActions]Action
}

// recordTable holds one copy of each list of actions that entries use.
// Workers add to it without a lock; two that race may store a list twice, which does no harm.
type recordTable struct {
	states   []atomic.Uint64
	lists    []record
	seed     uint64
	mirror   Mirror
	orphaned atomic.Bool // some record has lost its last user
}

func (t *recordTable) actions(id uint16) []Action {
	r := &t.lists[id]
	return r.actions[:r.length]
}

func (t *recordTable) hash(actions []Action) uint64 {
	h := t.seed
	for i := range actions {
		a := &actions[i]
		head := uint64(a.Type) | uint64(a.Field)<<8 | uint64(a.MaxLen)<<16 | uint64(a.Arg)<<32
		hi, lo := bits.Mul64(h^head^bits.RotateLeft64(a.Value.Hi, 29), 0x9e3779b97f4a7c15^a.Value.Lo)
		h = hi ^ lo ^ a.Value.Lo
	}
	return h
}

// acquire returns the id of a record equal to actions, with one more user, or 0 if there is no room.
func (t *recordTable) acquire(actions []Action) uint16 {
	if len(actions) > MaxRecordedActions {
		return 0
	}
	h := t.hash(actions)
	live := h>>recordHashAt<<recordHashAt | recordLive
	for i := range uint16(recordWindow) {
		id := uint16(h) + i
		state := &t.states[id]
		for s := state.Load(); s&^recordUsers == live; s = state.Load() {
			if !state.CompareAndSwap(s, s+1) {
				continue
			}
			if slices.Equal(t.actions(id), actions) {
				return id
			}
			t.release(id)
			break
		}
	}
	for i := range uint16(recordWindow) {
		id := uint16(h) + i
		if id != 0 && t.states[id].Load() == 0 && t.states[id].CompareAndSwap(0, recordHeld) {
			t.lists[id].length = copy(t.lists[id].actions[:], actions)
			if t.mirror != nil {
				t.mirror.Recorded(id, t.actions(id))
			}
			t.states[id].Store(live + 1)
			return id
		}
	}
	return 0
}

func (t *recordTable) release(id uint16) {
	if t.states[id].Add(allBits)&recordUsers == 0 {
		t.orphaned.Store(true)
	}
}

// retire closes the records without users to new ones. Free them after a grace period.
func (t *recordTable) retire() (ids []uint16) {
	if !t.orphaned.Swap(false) {
		return nil
	}
	for id := range t.states {
		s := t.states[id].Load()
		if s&(recordLive|recordUsers) == recordLive && t.states[id].CompareAndSwap(s, recordHeld) {
			ids = append(ids, uint16(id))
		}
	}
	return ids
}

func (t *recordTable) free(ids []uint16) {
	for _, id := range ids {
		t.states[id].Store(0)
	}
}
