package pinned

import (
	"math/bits"
	"slices"
	"sync/atomic"

	"pepswitch/internal/wordhash"
)

// A Record names a list of actions and its guards, of which entries share one copy. 0 is none.
// Records are added without a lock; two CPUs that race may store one twice, which does no harm.
type Record uint16

// Action is one action, as three words.
type Action [3]uint64

// A Guard is a condition on a word of the header: bits, outside the key, on which the rules
// decided the fate of a flow's first packet. An entry serves only packets that pass its guards.
type Guard struct{ Word, Mask, Value uint64 }

const (
	numRecords = 1 << 16
	// recordWindow is how far from its hash a record may lie. It holds 50,000 with room to spare.
	recordWindow = 256

	// A record's state is 0 when free; otherwise 30 bits of its hash, two flags, and the number of users.
	recordLive   = 1 << 32 // complete, and may gain users
	recordHeld   = 1 << 33 // being written, or waiting for a grace period
	recordUsers  = recordLive - 1
	recordHashAt = 34
)

type recordSlot struct {
	state           atomic.Uint64
	block           uint32 // with the actions, and then the guards
	actions, guards uint16
}

// Record returns the record that e has.
func (e *Entry) Record() Record { return Record(atomic.LoadUint32(e.state()) >> 16) }

// Actions returns a record's actions. The list is shared: do not change it.
func (t *Table) Actions(r Record) []Action {
	slot := &t.control.records[r]
	return triples[Action](t.block(slot.block), int(slot.actions))
}

// Guards returns a record's guards. The list is shared: do not change it.
func (t *Table) Guards(r Record) []Guard {
	slot := &t.control.records[r]
	return triples[Guard](t.block(slot.block)[3*slot.actions:], int(slot.guards))
}

func (t *Table) hashRecord(actions []Action, guards []Guard) uint64 {
	s := &t.control.seed
	h := s[3]
	add := func(a, b, c uint64) {
		h = wordhash.Finish(h + wordhash.Term(a, s[0]) + wordhash.Term(b, s[1]) + wordhash.Term(c, s[2]))
	}
	for i := range actions {
		add(actions[i][0], actions[i][1], actions[i][2])
	}
	for _, g := range guards {
		add(g.Word, g.Mask, g.Value)
	}
	return h
}

// Hold returns the record with these actions and guards, with one more user, or 0 if there is no room.
func (t *Table) Hold(actions []Action, guards []Guard) Record {
	if len(actions) > MaxActions || len(guards) > MaxGuards {
		return 0
	}
	h := t.hashRecord(actions, guards)
	first, live := Record(h>>48), h<<16>>recordHashAt<<recordHashAt|recordLive
	for i := range Record(recordWindow) {
		r := first + i
		state := &t.control.records[r].state
		for s := state.Load(); s&^recordUsers == live; s = state.Load() {
			if !state.CompareAndSwap(s, s+1) {
				continue
			}
			if slices.Equal(t.Actions(r), actions) && slices.Equal(t.Guards(r), guards) {
				return r
			}
			t.Release(r)
			break
		}
	}
	for i := range Record(recordWindow) {
		r := first + i
		if slot := &t.control.records[r]; r != 0 && slot.state.Load() == 0 && slot.state.CompareAndSwap(0, recordHeld) {
			slot.actions, slot.guards = uint16(len(actions)), uint16(len(guards))
			slot.block = t.newBlock(slot.sizeClass())
			copy(t.Actions(r), actions)
			copy(t.Guards(r), guards)
			if t.recorded != nil {
				t.recorded(r, t.Actions(r))
			}
			slot.state.Store(live + 1)
			return r
		}
	}
	return 0
}

// Release takes a user from a record.
func (t *Table) Release(r Record) {
	if t.control.records[r].state.Add(allBits)&recordUsers == 0 {
		t.control.orphaned.Store(1)
	}
}

// retireRecords closes the records without users to new ones. Free them after a grace period.
func (t *Table) retireRecords() (retired []Record) {
	if t.control.orphaned.Swap(0) == 0 {
		return nil
	}
	for r := range t.control.records {
		state := &t.control.records[r].state
		if s := state.Load(); s&(recordLive|recordUsers) == recordLive && state.CompareAndSwap(s, recordHeld) {
			retired = append(retired, Record(r))
		}
	}
	return retired
}

func (t *Table) freeRecord(r Record) {
	slot := &t.control.records[r]
	t.freeBlock(slot.block, slot.sizeClass())
	slot.state.Store(0)
}

// A block has minBlock<<class words. The kernel allocates the shared ones in full, so they are enough
// for 16,000 usual records only. A flow whose record has a private block stays in userspace.
const (
	minBlock   = 16
	numClasses = 6
	maxBlock   = minBlock << (numClasses - 1)

	sharedWords  = 1 << 19
	privateWords = 2 * numRecords * maxBlock // every record may have had a block of each class
)

func (s *recordSlot) sizeClass() int {
	return bits.Len16((max(3*(s.actions+s.guards), 1) - 1) / minBlock)
}

// A pool hands out blocks, which it names by their first words. Those of the private pool follow the shared.
type pool struct {
	used atomic.Uint64
	// Each list's head is a counter against ABA, and below it a block plus one. A block's first word leads to the next.
	free [numClasses]atomic.Uint64
}

func (t *Table) block(at uint32) []uint64 {
	if at < sharedWords {
		return t.control.blocks[at:]
	}
	return t.overflow[at-sharedWords:]
}

func (t *Table) newBlock(class int) uint32 {
	if at, ok := t.takeBlock(&t.control.shared, class, 0, sharedWords); ok {
		return at
	}
	at, _ := t.takeBlock(&t.private, class, sharedWords, privateWords) // has room for every record
	return at
}

func (t *Table) takeBlock(p *pool, class int, first, words uint64) (uint32, bool) {
	for head := p.free[class].Load(); uint32(head) != 0; head = p.free[class].Load() {
		next := atomic.LoadUint64(&t.block(uint32(head) - 1)[0])
		if p.free[class].CompareAndSwap(head, (head>>32+1)<<32|uint64(uint32(next))) {
			return uint32(head) - 1, true
		}
	}
	size := uint64(minBlock) << class
	at := p.used.Add(size) - size
	return uint32(first + at), at < words
}

func (t *Table) freeBlock(at uint32, class int) {
	list := &t.control.shared.free[class]
	if at >= sharedWords {
		list = &t.private.free[class]
	}
	for {
		head := list.Load()
		atomic.StoreUint64(&t.block(at)[0], uint64(uint32(head)))
		if list.CompareAndSwap(head, (head>>32+1)<<32|uint64(at+1)) {
			return
		}
	}
}
