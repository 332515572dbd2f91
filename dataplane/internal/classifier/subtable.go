package classifier

import (
	"math/bits"
	"math/rand/v2"
	"slices"
	"sync/atomic"

	"pepswitch/dataplane/internal/heap"
)

// subtable is the writer's side of the hash table of one mask.
type subtable struct {
	*Classifier
	subtableName
	at      heap.Ref
	words   []maskWord
	ceiling uint32
	// keys have a slot, and used adds the vacated slots.
	keys, used int
	// contested has, best first, the rules of each key that has several.
	contested map[Header][]choice
}

type subtableName struct {
	table, class uint8
	mask         Header
}

const minSlots = 8

func (c *Classifier) newSubtable(name subtableName, first *Header) *subtable {
	s := &subtable{Classifier: c, subtableName: name}
	words := 0
	for _, mask := range name.mask {
		if mask != 0 {
			words++
		}
	}
	s.at = c.heap.Alloc(headWords + words*maskWords)
	s.head().words = uint64(words)
	s.head().slots.Store((minSlots-1)<<32 | uint64(c.heap.Alloc(minSlots)))
	s.words, words = c.maskOf(s.at), 0
	for place, mask := range name.mask {
		if mask != 0 {
			w := &s.words[words]
			w.mask, w.value, w.seed = mask, first[place]&mask, rand.Uint64()&^placeBits|uint64(place)
			w.common.Store(mask)
			words++
		}
	}
	return s
}

func (s *subtable) head() *subtableHead { return heap.At[subtableHead](s.heap, s.at) }

func (s *subtable) slots() (first heap.Ref, count int) {
	slots := s.head().slots.Load()
	return heap.Ref(slots), int(slots>>32) + 1
}

func (s *subtable) add(key *Header, added choice) {
	if _, count := s.slots(); 5*(s.used+1) > 2*count { // a run of full slots then stays short enough for the kernel
		s.resize()
	}
	for i := range s.words {
		w := &s.words[i]
		if differ := (key[w.place()] ^ w.value) & w.common.Load(); differ != 0 {
			w.common.And(^differ)
		}
	}
	tag := hashOf(s.words, key)
	slot, at := s.locate(s.at, s.words, key, tag)
	if at == 0 {
		s.keys, s.used = s.keys+1, s.used+1
	} else if holder := heap.At[binding](s.heap, at).choice; holder.weight != 0 && !s.contest(key, holder, added) {
		return
	}
	s.bind(slot, tag, key, added)
}

// contest lists a rule beside the others of its key, and reports whether it is the best.
func (s *subtable) contest(key *Header, holder, added choice) bool {
	if s.contested == nil {
		s.contested = map[Header][]choice{}
	}
	rules := s.contested[*key]
	if rules == nil {
		rules = []choice{holder}
	}
	place := s.search(rules, added)
	s.contested[*key] = slices.Insert(rules, place, added)
	return place == 0
}

func (s *subtable) search(rules []choice, rule choice) int {
	place, _ := slices.BinarySearchFunc(rules, rule, func(a, b choice) int { return s.compare(&a, &b) })
	return place
}

// holder returns the rule that a key has in the next version.
func (s *subtable) holder(key *Header) choice {
	if _, at := s.locate(s.at, s.words, key, hashOf(s.words, key)); at != 0 {
		return heap.At[binding](s.heap, at).choice
	}
	return choice{}
}

// identify returns the rule of a key that ranks as like does, and whose id passes is.
func (s *subtable) identify(key *Header, like choice, is func(id uint32) bool) choice {
	rules := s.contested[*key]
	if rules == nil {
		return s.holder(key)
	}
	rules = rules[s.search(rules, like):]
	return rules[slices.IndexFunc(rules, func(c choice) bool { return is(c.id) })]
}

func (s *subtable) remove(key *Header, removed choice) {
	var heir choice
	if rules := s.contested[*key]; rules != nil {
		place := s.search(rules, removed)
		place += slices.IndexFunc(rules[place:], func(c choice) bool { return c.id == removed.id })
		if rules = slices.Delete(rules, place, place+1); len(rules) == 1 {
			delete(s.contested, *key)
		} else {
			s.contested[*key] = rules
		}
		if heir = rules[0]; place != 0 {
			return
		}
	}
	tag := hashOf(s.words, key)
	slot, _ := s.locate(s.at, s.words, key, tag)
	if s.bind(slot, tag, key, heir); heir.weight == 0 {
		s.emptied = append(s.emptied, emptiedKey{s, slot.Load()})
	}
}

// bind gives a key another rule, or none, from the next version on.
func (s *subtable) bind(slot *atomic.Uint64, tag uint32, key *Header, rule choice) {
	next := binding{since: s.Version() + 1, previous: heap.Ref(slot.Load()), choice: rule}
	if next.previous != 0 {
		s.heap.Retire(next.previous, bindingWords+len(s.words))
		if old := heap.At[binding](s.heap, next.previous); old.since == next.since {
			next.previous = old.previous
		}
	}
	at := s.heap.Alloc(bindingWords + len(s.words))
	*heap.At[binding](s.heap, at) = next
	stored := heap.Slice[uint64](s.heap, at+bindingWords, len(s.words))
	for i := range stored {
		stored[i] = key[s.words[i].place()]
	}
	slot.Store(uint64(tag)<<32 | uint64(at))
}

// slotWith returns the first slot with this content, of those that a search for a tag visits, or else the empty one.
func (s *subtable) slotWith(first heap.Ref, count int, tag uint32, content uint64) *atomic.Uint64 {
	for i := int(tag >> 1); ; i++ {
		slot := heap.At[atomic.Uint64](s.heap, first+heap.Ref(i&(count-1)))
		if word := slot.Load(); word == content || word == emptySlot {
			return slot
		}
	}
}

// vacate gives up the slot of a key whose last rule no reader can see, unless it has a rule again.
func (s *subtable) vacate(content uint64) {
	first, count := s.slots()
	if slot := s.slotWith(first, count, uint32(content>>32), content); slot.Load() == content {
		slot.Store(vacatedSlot)
		s.heap.Retire(heap.Ref(content), bindingWords+len(s.words))
		s.keys--
	}
}

// resize moves the keys to slots of which they fill a quarter at most.
func (s *subtable) resize() {
	old, oldCount := s.slots()
	count := max(1<<bits.Len(uint(4*s.keys)), minSlots)
	first := s.heap.Alloc(count)
	for i := range heap.Ref(oldCount) {
		if word := *heap.At[uint64](s.heap, old+i); word != emptySlot && word != vacatedSlot {
			s.slotWith(first, count, uint32(word>>32), emptySlot).Store(word)
		}
	}
	s.head().slots.Store(uint64(count-1)<<32 | uint64(first))
	s.heap.Retire(old, oldCount)
	s.used = s.keys
}

func (s *subtable) retire() {
	s.heap.Retire(s.slots())
	s.heap.Retire(s.at, headWords+len(s.words)*maskWords)
}
