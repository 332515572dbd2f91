package cow

import (
	"iter"
	"math/bits"
	"slices"
)

// ByteSet is a set of byte values that can count its members below any of them.
type ByteSet struct {
	words  [4]uint64
	before [4]uint8 // members in the earlier words
}

// Has reports whether b is in s.
func (s *ByteSet) Has(b uint8) bool { return s.words[b>>6]>>(b&63)&1 != 0 }

// Rank returns the number of members below b.
func (s *ByteSet) Rank(b uint8) int {
	return int(s.before[b>>6]) + bits.OnesCount64(s.words[b>>6]&(1<<(b&63)-1))
}

// Flip adds b to s, or removes it if it is there.
func (s *ByteSet) Flip(b uint8) {
	s.words[b>>6] ^= 1 << (b & 63)
	for i := b >> 6; i < 3; i++ {
		s.before[i+1] = s.before[i] + uint8(bits.OnesCount64(s.words[i]))
	}
}

// Sparse is an array of 256 pointers that stores only those that are not nil.
type Sparse[T any] struct {
	present ByteSet
	items   []*T
	owner   Owner
}

// Len returns the number of pointers that are not nil.
func (s *Sparse[T]) Len() int { return len(s.items) }

// Get returns the pointer at b.
func (s *Sparse[T]) Get(b uint8) *T {
	if !s.present.Has(b) {
		return nil
	}
	return s.items[s.present.Rank(b)]
}

// Set stores item, which may be nil, at b.
func (s *Sparse[T]) Set(owner Owner, b uint8, item *T) {
	old := s.Get(b)
	if old == item {
		return
	}
	if s.owner != owner {
		s.owner, s.items = owner, slices.Clone(s.items)
	}
	switch i := s.present.Rank(b); {
	case old == nil:
		s.items = slices.Insert(s.items, i, item)
		s.present.Flip(b)
	case item == nil:
		s.items = deleteAt(s.items, i)
		s.present.Flip(b)
	default:
		s.items[i] = item
	}
}

// Between yields the pointers from first to last, both included, that are not nil.
func (s *Sparse[T]) Between(first, last uint8) iter.Seq[*T] {
	end := s.present.Rank(last)
	if s.present.Has(last) {
		end++
	}
	return slices.Values(s.items[s.present.Rank(first):end])
}
