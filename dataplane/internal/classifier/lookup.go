package classifier

import (
	"slices"
	"sync/atomic"

	"pepswitch/dataplane/internal/heap"
	"pepswitch/internal/wordhash"
)

// Lookup returns the id of the best rule at a version, or 0. Unless seen is nil, it adds to it the bits
// of h on which that depends: every header that agrees with h on those gets the same rule.
func (c *Classifier) Lookup(table, class uint8, h *Header, version uint64, seen *Header) uint32 {
	var best *choice
	var floor uint32 = 1
	for at := heap.Ref(c.root.lists[table][class].Load()); at != 0; at++ {
		next := heap.At[listed](c.heap, at)
		if next.ceiling < floor {
			break
		}
		if b := c.probe(next.subtable, h, version, seen); b != nil && b.weight >= floor && (best == nil || c.compare(&b.choice, best) < 0) {
			best, floor = &b.choice, b.weight
		}
	}
	if best == nil {
		return 0
	}
	return best.id
}

// compare puts the better rule first.
func (c *Classifier) compare(a, b *choice) int {
	if a.weight != b.weight {
		return int(b.weight) - int(a.weight)
	}
	return slices.Compare(heap.At[Header](c.heap, b.rank)[:], heap.At[Header](c.heap, a.rank)[:])
}

func (c *Classifier) maskOf(subtable heap.Ref) []maskWord {
	return heap.Slice[maskWord](c.heap, subtable+headWords, int(heap.At[subtableHead](c.heap, subtable).words))
}

func (c *Classifier) probe(subtable heap.Ref, h *Header, version uint64, seen *Header) *binding {
	mask := c.maskOf(subtable)
	for i := range mask {
		w := &mask[i]
		if differ := (h[w.place()] ^ w.value) & w.common.Load(); differ != 0 {
			if seen != nil {
				seen[w.place()] |= differ & -differ
			}
			return nil
		}
	}
	if seen != nil {
		for i := range mask {
			seen[mask[i].place()] |= mask[i].mask
		}
	}
	_, at := c.locate(subtable, mask, h, hashOf(mask, h))
	for at != 0 {
		b := heap.At[binding](c.heap, at)
		if b.since <= version {
			return b
		}
		at = b.previous
	}
	return nil
}

func hashOf(mask []maskWord, h *Header) uint32 {
	var sum uint64
	for i := range mask {
		w := &mask[i]
		sum += wordhash.Term(h[w.place()]&w.mask, w.seed)
	}
	return tagOf(wordhash.Finish(sum))
}

// locate returns the slot of h's key and its latest binding, or else the empty slot that ended the search, and 0.
func (c *Classifier) locate(subtable heap.Ref, mask []maskWord, h *Header, tag uint32) (*atomic.Uint64, heap.Ref) {
	slots := heap.At[subtableHead](c.heap, subtable).slots.Load()
	for i := tag >> 1; ; i++ {
		slot := heap.At[atomic.Uint64](c.heap, heap.Ref(slots)+heap.Ref(i&uint32(slots>>32)))
		word := slot.Load()
		if word == emptySlot || uint32(word>>32) == tag && c.hasKey(heap.Ref(word), mask, h) {
			return slot, heap.Ref(word)
		}
	}
}

func (c *Classifier) hasKey(at heap.Ref, mask []maskWord, h *Header) bool {
	var differ uint64
	for i, word := range heap.Slice[uint64](c.heap, at+bindingWords, len(mask)) {
		differ |= h[mask[i].place()]&mask[i].mask ^ word
	}
	return differ == 0
}

// Guess replaces each of some values of one word by the id of the rule that it is likely to find, or by 0.
// It tries only a mask of that word alone. The cache misses overlap, which makes the lookups that follow fast.
func (c *Classifier) Guess(table, class uint8, place uint64, version uint64, words []uint64) {
	var subtable heap.Ref
	for at := heap.Ref(c.root.lists[table][class].Load()); at != 0 && subtable == 0 && heap.At[listed](c.heap, at).ceiling != 0; at++ {
		if next := heap.At[listed](c.heap, at).subtable; len(c.maskOf(next)) == 1 && c.maskOf(next)[0].place() == place {
			subtable = next
		}
	}
	if subtable == 0 {
		clear(words)
		return
	}
	w, slots := &c.maskOf(subtable)[0], heap.At[subtableHead](c.heap, subtable).slots.Load()
	for i, word := range words {
		tag := tagOf(wordhash.Finish(wordhash.Term(word&w.mask, w.seed)))
		words[i] = heap.At[atomic.Uint64](c.heap, heap.Ref(slots)+heap.Ref(tag>>1&uint32(slots>>32))).Load()
	}
	for i, slot := range words {
		if words[i] = 0; heap.Ref(slot) != 0 {
			if b := heap.At[binding](c.heap, heap.Ref(slot)); b.since <= version {
				words[i] = uint64(b.id)
			}
		}
	}
}
