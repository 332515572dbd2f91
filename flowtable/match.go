package flowtable

import (
	"iter"
	"math/bits"
)

// Match selects packets by their fields. The zero value matches every packet.
//
// Two matches are == when they were given the same fields, values and masks,
// in any order. Equivalent ignores how they were written.
type Match struct {
	value, mask   Header
	given, masked fieldSet
}

// fieldSet has a bit for each Field.
type fieldSet uint64

func (s fieldSet) has(f Field) bool { return s>>f&1 != 0 }

// Set makes m require the value v in f. A field can be given once.
func (m *Match) Set(f Field, v Value) error { return m.set(f, v, f.FullMask()) }

// SetMasked makes m require the value v in those bits of f that are set in mask.
// Bits of mask beyond the field are dropped.
func (m *Match) SetMasked(f Field, v, mask Value) error {
	if f < NumFields && !f.Maskable() {
		return refuse(BadMask, "%v cannot have a mask", f)
	}
	if err := m.set(f, v, mask.masked(f.FullMask())); err != nil {
		return err
	}
	m.masked |= 1 << f
	return nil
}

func (m *Match) set(f Field, v, mask Value) error {
	switch {
	case f >= NumFields:
		return refuse(BadField, "%v is unknown", f)
	case m.given.has(f):
		return refuse(DuplicateField, "%v is given twice", f)
	case !f.holds(v):
		return refuse(BadValue, "the value of %v does not fit in %d bits", f, f.Bits())
	case v.masked(mask) != v:
		return refuse(BadWildcards, "the value of %v has bits outside its mask", f)
	case f <= InPhyPort && m.mask.InPort != 0 && uint64(m.value.InPort) != v.Lo:
		return refuse(BadValue, "in_phy_port differs from in_port, but every port is physical")
	}
	m.value.Set(f, v)
	m.mask.Set(f, mask)
	m.given |= 1 << f
	return nil
}

// Get returns the value and mask of f, if it was given. The mask of an exact match is f.FullMask().
func (m *Match) Get(f Field) (v, mask Value, ok bool) {
	if !m.given.has(f) {
		return Value{}, Value{}, false
	}
	return m.value.Get(f), m.mask.Get(f), true
}

// Bits returns the bits of a Header that m looks at, and the values that it requires of them.
func (m *Match) Bits() (value, mask Header) { return m.value, m.mask }

// HasMask reports whether f was given by SetMasked, whatever the mask.
func (m *Match) HasMask(f Field) bool { return m.masked.has(f) }

// Fields yields the fields that were given, by number, which puts each after its prerequisites.
func (m *Match) Fields() iter.Seq[Field] {
	return func(yield func(Field) bool) {
		for rest := uint64(m.given); rest != 0; rest &= rest - 1 {
			if !yield(Field(bits.TrailingZeros64(rest))) {
				return
			}
		}
	}
}

// Matches reports whether m selects a packet with this header.
func (m *Match) Matches(h *Header) bool {
	value, mask := m.value.words(), m.mask.words()
	for i, word := range h.words() {
		if word&mask[i] != value[i] {
			return false
		}
	}
	return true
}

// Covers reports whether m selects every packet that other selects.
func (m *Match) Covers(other *Match) bool {
	return m.Matches(&other.value) && m.mask.within(&other.mask)
}

// Overlaps reports whether some packet is selected by both m and other.
func (m *Match) Overlaps(other *Match) bool {
	mask, otherValue, otherMask := m.mask.words(), other.value.words(), other.mask.words()
	for i, word := range m.value.words() {
		if (word^otherValue[i])&mask[i]&otherMask[i] != 0 {
			return false
		}
	}
	return true
}

// Equivalent reports whether m and other select the same packets. A full mask
// is then the same as none, and an empty mask the same as leaving the field out.
func (m *Match) Equivalent(other *Match) bool {
	return *m.value.words() == *other.value.words() && *m.mask.words() == *other.mask.words()
}

// within reports whether every bit of h is also set in other.
func (h *Header) within(other *Header) bool {
	outer := other.words()
	for i, word := range h.words() {
		if word&^outer[i] != 0 {
			return false
		}
	}
	return true
}

func (h *Header) onesCount() int {
	n := 0
	for _, word := range h.words() {
		n += bits.OnesCount64(word)
	}
	return n
}
