// Package cow has the copy-on-write containers that snapshots of the tables are made of.
//
// A container is a small value: assigning it makes a version that shares every
// node. An edit names its Owner. It changes nodes of that owner in place and
// copies any other first, so a batch of edits copies each node at most once, and
// a version stays as it is once its owner makes no more edits.
package cow

import (
	"iter"
	"math/bits"
	"slices"
)

// Owner names one batch of edits. It must not be zero, nor used again for another batch.
type Owner uint64

// Map is an ordered map from uint64 to V: a radix tree with compressed paths.
// The zero value is empty.
type Map[V any] struct{ root *node[V] }

// A fan-out of 32 keeps 100,000 keys four nodes deep, and a node cheap to copy.
const (
	digitBits = 5
	digitMask = 1<<digitBits - 1
)

// node splits keys by one digit. A digit that only one key has holds a leaf.
type node[V any] struct {
	childDigits, leafDigits uint32
	children                []*node[V]
	leaves                  []leaf[V]
	shift                   uint8  // of the digit
	key                     uint64 // any key with the digits above that all here share
	owner                   Owner
}

type leaf[V any] struct {
	key   uint64
	value V
}

func (n *node[V]) digit(key uint64) uint32 { return 1 << (key >> (n.shift & 63) & digitMask) }

func (n *node[V]) spans(key uint64) bool { return (key^n.key)>>n.shift <= digitMask }

func rank(digits, digit uint32) int { return bits.OnesCount32(digits & (digit - 1)) }

// Empty reports whether m has no key.
func (m Map[V]) Empty() bool { return m.root == nil }

// Get returns the value of key, or the zero value.
func (m Map[V]) Get(key uint64) (value V) {
	for n := m.root; n != nil; {
		digit := n.digit(key)
		if n.childDigits&digit != 0 {
			n = n.children[rank(n.childDigits, digit)]
			continue
		}
		if n.leafDigits&digit != 0 {
			if l := &n.leaves[rank(n.leafDigits, digit)]; l.key == key {
				return l.value
			}
		}
		break
	}
	return value
}

// Set gives key a value.
func (m *Map[V]) Set(owner Owner, key uint64, value V) {
	added := leaf[V]{key, value}
	if m.root == nil {
		m.root = &node[V]{key: key, owner: owner}
	} else if only := m.root.onlyLeaf(); only != nil && only.key != key {
		m.root = pair(owner, *only, added)
		return
	}
	for link := &m.root; ; {
		n := *link
		if n.spans(key) {
			n = n.own(owner)
		} else {
			parent := fork[V](owner, key, n.key)
			parent.addChild(parent.digit(n.key), n)
			n = parent
		}
		*link = n

		digit := n.digit(key)
		switch i := rank(n.leafDigits, digit); {
		case n.childDigits&digit != 0:
			link = &n.children[rank(n.childDigits, digit)]
			continue
		case n.leafDigits&digit == 0:
			n.addLeaf(added)
		case n.leaves[i].key == key:
			n.leaves[i] = added
		default:
			child := pair(owner, n.leaves[i], added)
			n.dropLeaf(digit)
			n.addChild(digit, child)
		}
		return
	}
}

// fork returns an empty node for the highest digit in which a and b differ.
func fork[V any](owner Owner, a, b uint64) *node[V] {
	return &node[V]{key: a, owner: owner, shift: uint8((bits.Len64(a^b) - 1) / digitBits * digitBits)}
}

func pair[V any](owner Owner, a, b leaf[V]) *node[V] {
	n := fork[V](owner, a.key, b.key)
	n.leaves = make([]leaf[V], 0, 2)
	n.addLeaf(a)
	n.addLeaf(b)
	return n
}

// onlyLeaf returns the leaf of a node with one key. Between edits, only a root can be one.
func (n *node[V]) onlyLeaf() *leaf[V] {
	if n.childDigits != 0 || len(n.leaves) != 1 {
		return nil
	}
	return &n.leaves[0]
}

func (n *node[V]) own(owner Owner) *node[V] {
	if n.owner == owner {
		return n
	}
	c := *n
	c.owner, c.children, c.leaves = owner, slices.Clone(n.children), slices.Clone(n.leaves)
	return &c
}

func (n *node[V]) addLeaf(l leaf[V]) {
	digit := n.digit(l.key)
	n.leaves = slices.Insert(n.leaves, rank(n.leafDigits, digit), l)
	n.leafDigits |= digit
}

func (n *node[V]) dropLeaf(digit uint32) {
	n.leaves = deleteAt(n.leaves, rank(n.leafDigits, digit))
	n.leafDigits &^= digit
}

func (n *node[V]) addChild(digit uint32, child *node[V]) {
	n.children = slices.Insert(n.children, rank(n.childDigits, digit), child)
	n.childDigits |= digit
}

func (n *node[V]) dropChild(digit uint32) {
	n.children = deleteAt(n.children, rank(n.childDigits, digit))
	n.childDigits &^= digit
}

func deleteAt[T any](s []T, i int) []T {
	if len(s) == 1 {
		return nil
	}
	return slices.Delete(s, i, i+1)
}

// Delete removes key, if it is there.
func (m *Map[V]) Delete(owner Owner, key uint64) {
	if m.root != nil {
		m.root = m.root.without(owner, key)
	}
}

func (n *node[V]) without(owner Owner, key uint64) *node[V] {
	digit := n.digit(key)
	switch {
	case n.childDigits&digit != 0:
		n = n.own(owner)
		i := rank(n.childDigits, digit)
		child := n.children[i].without(owner, key)
		n.children[i] = child
		if only := child.onlyLeaf(); only != nil {
			n.dropChild(digit)
			n.addLeaf(*only)
		}
	case n.leafDigits&digit != 0 && n.leaves[rank(n.leafDigits, digit)].key == key:
		n = n.own(owner)
		n.dropLeaf(digit)
	}
	switch {
	case n.leafDigits != 0 || len(n.children) > 1:
		return n
	case len(n.children) == 1:
		return n.children[0]
	}
	return nil
}

// From yields the keys that are at least first, in order, with their values.
func (m Map[V]) From(first uint64) iter.Seq2[uint64, V] {
	return func(yield func(uint64, V) bool) {
		if m.root != nil {
			m.root.ascend(first, yield)
		}
	}
}

func (n *node[V]) ascend(first uint64, yield func(uint64, V) bool) bool {
	digits := n.childDigits | n.leafDigits
	if n.spans(first) {
		digits &^= n.digit(first) - 1
	} else if n.key < first {
		return true
	}
	for ; digits != 0; digits &= digits - 1 {
		digit := digits & -digits
		if n.childDigits&digit != 0 {
			if !n.children[rank(n.childDigits, digit)].ascend(first, yield) {
				return false
			}
		} else if l := &n.leaves[rank(n.leafDigits, digit)]; l.key >= first && !yield(l.key, l.value) {
			return false
		}
	}
	return true
}
