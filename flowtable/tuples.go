package flowtable

import (
	"math/bits"
	"math/rand/v2"
	"slices"

	"pepswitch/flowtable/internal/cow"
)

// hashSeed keeps anybody from choosing rules that collide. Nothing else depends on it.
var hashSeed = rand.Uint64()

func mix(hash, word uint64) uint64 {
	hi, lo := bits.Mul64(hash^word, 0x9e3779b97f4a7c15)
	return hi ^ lo
}

// tuple is a hash table of the rules that have one mask.
type tuple struct {
	words   []maskWord
	rules   cow.Map[ruleList] // by the hash of the value; a list can mix matches that collide
	ceiling weight            // no rule weighs more
	mask    *Header
	owner   cow.Owner
}

// maskWord is a word of a mask that is not zero.
type maskWord struct {
	bits  uint64
	index uint8
}

func newTuple(mask Header) *tuple {
	t := &tuple{mask: &mask}
	for i, word := range mask.words() {
		if word != 0 {
			t.words = append(t.words, maskWord{word, uint8(i)})
		}
	}
	return t
}

func (t *tuple) hash(h *Header) uint64 {
	hash := hashSeed
	for _, w := range t.words {
		hash = mix(hash, h.words()[w.index%headerWords]&w.bits)
	}
	return hash
}

func (t *tuple) matches(r *Rule, h *Header) bool {
	var differ uint64
	for _, w := range t.words {
		i := w.index % headerWords
		differ |= h.words()[i]&w.bits ^ r.Match.value.words()[i]
	}
	return differ == 0
}

func (t *tuple) lookup(h *Header) *Rule {
	list := t.rules.Get(t.hash(h))
	if list.first == nil || t.matches(list.first, h) {
		return list.first
	}
	for r := range list.all() {
		if t.matches(r, h) {
			return r
		}
	}
	return nil
}

// tupleSpace holds rules of any form, in a tuple for each mask. A tuple keeps
// its slot, even when empty, until the space is rebuilt.
type tupleSpace struct {
	blocks    []*tupleBlock
	ipCeiling weight       // no rule that can match IP weighs more, so a heavier prefix needs no search here
	slots     cow.Map[int] // slot+1 by the hash of the mask, or after a collision by the next free number
	used      int          // slots
	masks     int          // tuples that are not empty
	rules     int
	wear      int       // removals since the last rebuild
	owner     cow.Owner // of the blocks slice
}

func (s *tupleSpace) lookup(h *Header, best winner) winner {
	for _, block := range s.blocks {
		for rest := block.candidates(h); rest != 0; rest &= rest - 1 {
			t := block.tuples[bits.TrailingZeros64(rest)%blockTuples]
			if t.ceiling < best.weight {
				continue
			}
			if r := t.lookup(h); r != nil {
				best = best.or(winner{r, r.weight})
			}
		}
	}
	return best
}

func (s *tupleSpace) at(slot int) *tuple { return s.blocks[slot/blockTuples].tuples[slot%blockTuples] }

// locate returns the slot of mask's tuple, or -1 and the key in slots that it would have.
func (s *tupleSpace) locate(mask *Header) (slot int, key uint64) {
	key = hashSeed
	for i, word := range mask.words() {
		if word != 0 {
			key = mix(key+uint64(i), word)
		}
	}
	for ; ; key++ {
		if slot = s.slots.Get(key) - 1; slot < 0 || *s.at(slot).mask.words() == *mask.words() {
			return slot, key
		}
	}
}

// get returns the list that has the rules with match m, and whether any rule has m's mask.
func (s *tupleSpace) get(m *Match) (rules ruleList, knownMask bool) {
	slot, _ := s.locate(&m.mask)
	if slot < 0 {
		return ruleList{}, false
	}
	t := s.at(slot)
	return t.rules.Get(t.hash(&m.value)), !t.rules.Empty()
}

// add gives t the next slot.
func (s *tupleSpace) add(owner cow.Owner, key uint64, t *tuple) (slot int) {
	slot = s.used
	s.used++
	s.slots.Set(owner, key, slot+1)
	s.ownBlock(owner, slot).add(slot%blockTuples, t)
	return slot
}

func (s *tupleSpace) ownBlock(owner cow.Owner, slot int) *tupleBlock {
	if s.owner != owner {
		s.owner, s.blocks = owner, slices.Clone(s.blocks)
	}
	i := slot / blockTuples
	if i == len(s.blocks) {
		s.blocks = append(s.blocks, &tupleBlock{owner: owner})
	} else if s.blocks[i].owner != owner {
		c := *s.blocks[i]
		c.owner = owner
		s.blocks[i] = &c
	}
	return s.blocks[i]
}

func (s *tupleSpace) apply(e edit) {
	m := &e.rule.Match
	slot, key := s.locate(&m.mask)
	if slot < 0 {
		slot = s.add(e.owner, key, newTuple(m.mask))
	}
	block, t, bit := s.ownBlock(e.owner, slot), s.at(slot), uint64(1)<<(slot%blockTuples)
	if t.owner != e.owner {
		c := *t
		c.owner = e.owner
		t = &c
		block.tuples[slot%blockTuples] = t
	}

	editList(&t.rules, t.hash(&m.value), e)
	s.rules += int(e.kind)
	switch wasLive := block.live&bit != 0; {
	case !wasLive:
		block.live |= bit
		s.masks++
	case t.rules.Empty():
		block.live &^= bit
		s.masks--
	}

	if e.kind == removal {
		s.wear++
		return
	}
	t.ceiling = max(t.ceiling, e.rule.weight)
	s.mark(slot, e.rule)
}

// mark makes lookups find r, a rule of the tuple in slot.
func (s *tupleSpace) mark(slot int, r *Rule) {
	m := &r.Match
	s.blocks[slot/blockTuples].mark(1<<(slot%blockTuples), m)
	if m.mask.EthType == 0 || m.value.EthType == typeIPv4 || m.value.EthType == typeIPv6 {
		s.ipCeiling = max(s.ipCeiling, r.weight)
	}
}

// minWear keeps a small table from being rebuilt at every few removals.
const minWear = 256

// renew rebuilds the filters and ceilings, which removals leave too generous, once
// there have been enough removals to pay for it. It puts the best tuples first.
func (s *tupleSpace) renew(owner cow.Owner) {
	if s.wear == 0 || s.rules > 0 && s.wear < s.rules+minWear {
		return
	}
	var tuples []*tuple
	for slot := range s.used {
		t := *s.at(slot)
		t.owner, t.ceiling = owner, 0
		for _, list := range t.rules.From(0) {
			t.ceiling = max(t.ceiling, list.first.weight)
		}
		if t.ceiling != 0 {
			tuples = append(tuples, &t)
		}
	}
	slices.SortStableFunc(tuples, func(a, b *tuple) int { return int(b.ceiling) - int(a.ceiling) })

	*s = tupleSpace{masks: s.masks, rules: s.rules}
	for _, t := range tuples {
		_, key := s.locate(t.mask)
		slot := s.add(owner, key, t)
		s.blocks[slot/blockTuples].live |= 1 << (slot % blockTuples)
		for _, list := range t.rules.From(0) {
			for r := range list.all() {
				s.mark(slot, r)
			}
		}
	}
}

// around visits every list that search could want, until visit returns false.
func (s *tupleSpace) around(q search, visit func(ruleList) bool) bool {
	for slot := range s.used {
		switch t := s.at(slot); {
		case q.covered && !q.match.mask.within(t.mask):
		case t.mask.within(&q.match.mask):
			if list := t.rules.Get(t.hash(&q.match.value)); list.first != nil && !visit(list) {
				return false
			}
		default:
			for _, list := range t.rules.From(0) {
				if !visit(list) {
					return false
				}
			}
		}
	}
	return true
}
