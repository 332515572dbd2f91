// Package classifier finds the best rule for a header: a hash table for each mask, tried in the order
// of their best priorities. It works on words and ids, knows no rule, and lies in a heap, where the
// kernel's program makes the same search (lookup.h).
//
// A key leads to a binding, which has the version since which it holds and leads to the one before.
// A reader picks a version and sees just the changes up to it. So a change costs the same in any
// size of table, and one store publishes any number of them. One goroutine at a time may write.
package classifier

import (
	"sync/atomic"

	"pepswitch/dataplane/internal/heap"
)

const (
	// Words is the size of a header.
	Words = 17
	// Tables is the number of tables.
	Tables = 33
	// Classes is the number of kinds of packet. A lookup tries only the masks of its class.
	Classes = 4
	// AnyClass is for a rule that packets of every class can match.
	AnyClass = Classes
)

// Header is a packet's fields, or a mask of them.
type Header [Words]uint64

// root is the heap's first page.
type root struct {
	version atomic.Uint64
	lists   [Tables][Classes]atomic.Uint32 // each leads to listed subtables, or is 0
}

// listed is an element of a list, which ends with a ceiling of 0.
type listed struct {
	subtable heap.Ref
	ceiling  uint32 // no rule of the subtable weighs more
}

// subtableHead is followed by a maskWord for each word that its mask has.
type subtableHead struct {
	slots atomic.Uint64 // their number less one, above the first
	words uint64
}

// maskWord also has the bits on which all keys agree, which turn most other packets away before any hash.
type maskWord struct {
	mask   uint64
	common atomic.Uint64
	value  uint64 // of the common bits
	seed   uint64 // the lowest bits are the word's place in a header
}

const placeBits = 31

func (w *maskWord) place() uint64 { return w.seed & placeBits % Words }

// A slot is a key's tag above its binding, or empty, or vacated. Tags are odd.
const (
	emptySlot   = 0
	vacatedSlot = 2 << 32
)

func tagOf(hash uint64) uint32 { return uint32(hash>>32) | 1 }

// binding is followed by its key, a word for each maskWord.
type binding struct {
	since    uint64
	previous heap.Ref // valid only for a reader of a version before since
	choice
}

// choice is a rule as a lookup needs it. A weight of 0 is no rule.
type choice struct {
	weight   uint32
	data, id uint32
	rank     heap.Ref // the rule's own mask, which settles ties
}

const (
	headWords    = 2
	maskWords    = 4
	bindingWords = 4
)
