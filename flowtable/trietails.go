package flowtable

import (
	"slices"

	"pepswitch/flowtable/internal/cow"
)

// tailSet holds a node's rules for longer prefixes, while few of them share a
// value of its byte. That saves a sparse trie most of its nodes and cache misses.
type tailSet struct {
	bytes  cow.ByteSet
	bounds []uint16   // the tails for the byte of rank i run from bounds[i] to bounds[i+1]
	tails  []trieTail // by byte, then best first
	owner  cow.Owner
}

// maxTails for one byte fill two cache lines. More become a child.
const maxTails = 8

type trieTail struct {
	rule   *Rule
	weight weight
	// pattern is the prefix's bits after the node's byte, then a one, then zeros.
	// If the one is the last bit, the prefix may go on, and only the rule can tell.
	pattern uint32
}

// bitsAfter returns the 32 bits that follow a byte of v.
func (v Value) bitsAfter(depth uint8) uint32 {
	if depth < 8 {
		return uint32((v.Hi<<8<<(depth*8&63) | v.Lo>>((56-depth*8)&63)) >> 32)
	}
	return uint32(v.Lo << 8 << (depth * 8 & 63) >> 32)
}

func (p prefix) pattern(depth uint8) uint32 {
	return p.address.bitsAfter(depth) | 1<<31>>min(p.length-depth*8-8, 31)
}

func (t *trieTail) prefix() prefix {
	m := &t.rule.Match
	return m.destination(m.value.EthType == typeIPv6)
}

// span returns where in tails those for the bytes from first to last are.
func (s *tailSet) span(first, last uint8) (start, end int) {
	if len(s.tails) == 0 {
		return 0, 0
	}
	next := s.bytes.Rank(last)
	if s.bytes.Has(last) {
		next++
	}
	return int(s.bounds[s.bytes.Rank(first)]), int(s.bounds[next])
}

func (s *tailSet) between(first, last uint8) []trieTail {
	start, end := s.span(first, last)
	return s.tails[start:end]
}

// replace puts tails in the place of those for the byte b.
func (s *tailSet) replace(owner cow.Owner, b uint8, tails []trieTail) {
	if len(s.tails) == 0 {
		*s = tailSet{owner: owner, bounds: []uint16{0}}
	}
	start, end := s.span(b, b)
	if s.owner == owner {
		s.tails = slices.Replace(s.tails, start, end, tails...)
	} else {
		s.owner, s.bounds = owner, slices.Clone(s.bounds)
		s.tails = slices.Concat(s.tails[:start], tails, s.tails[end:])
	}

	i := s.bytes.Rank(b)
	if !s.bytes.Has(b) {
		s.bytes.Flip(b)
		s.bounds = slices.Insert(s.bounds, i, uint16(start))
	}
	growth, later := uint16(len(tails)-(end-start)), s.bounds[i+1:]
	for j := range later {
		later[j] += growth
	}
	if len(tails) == 0 {
		s.bytes.Flip(b)
		s.bounds = slices.Delete(s.bounds, i, i+1)
	}
}
