package flowtable

import (
	"math/bits"

	"pepswitch/flowtable/internal/cow"
)

// prefix is the leading bits of an address. An IPv4 address fills the top of Hi.
type prefix struct {
	address Value
	length  uint8
}

// depth is the index of the byte in which p ends. A prefix in a trie is never empty.
func (p prefix) depth() uint8 { return (p.length - 1) / 8 }

func (v Value) byteAt(depth uint8) uint8 {
	word := v.Hi
	if depth >= 8 {
		word = v.Lo
	}
	return uint8(word >> (^depth & 7 * 8))
}

// sharedBits returns the length of the longest prefix of both v and other.
func (v Value) sharedBits(other Value) uint8 {
	if v.Hi != other.Hi {
		return uint8(bits.LeadingZeros64(v.Hi ^ other.Hi))
	}
	return uint8(64 + bits.LeadingZeros64(v.Lo^other.Lo))
}

// trieNode splits prefixes by one byte. Priorities are arbitrary, so a lookup
// takes the best rule of every node on its path, and not just of the last.
type trieNode struct {
	address Value // any address with the bytes before depth that all here share
	shared  Value // the mask of those bytes
	depth   uint8
	stale   bool

	// runs gives, for each value of the byte, the best of the prefixes that end
	// here. Neighbouring values with the same winner share an element.
	runs    []winner
	runEnds cow.ByteSet

	// The longer prefixes for a value of the byte are either in a child or in tails.
	children cow.Sparse[trieNode]
	tails    tailSet

	ending cow.Map[weighedList] // by endingKey
	owner  cow.Owner
}

// weighedList repeats the first rule's weight, which saves loading the Rule.
type weighedList struct {
	ruleList
	weight weight
}

func (n *trieNode) spans(address Value) bool {
	return (address.Hi^n.address.Hi)&n.shared.Hi|(address.Lo^n.address.Lo)&n.shared.Lo == 0
}

func (n *trieNode) lookup(address Value) (best winner) {
	for n.spans(address) {
		b := address.byteAt(n.depth)
		if n.runs != nil {
			if run := n.runs[n.runEnds.Rank(b)]; run.weight > best.weight {
				best = run
			}
		}
		if child := n.children.Get(b); child != nil {
			n = child
			continue
		}
		if !n.tails.bytes.Has(b) {
			break
		}
		i, following := n.tails.bytes.Rank(b), address.bitsAfter(n.depth)
		for _, t := range n.tails.tails[n.tails.bounds[i]:n.tails.bounds[i+1]] {
			if (following^t.pattern)&(t.pattern^-t.pattern) != 0 || t.weight < best.weight {
				continue
			}
			if t.pattern&1 == 0 || address.masked(t.rule.Match.mask.IPv6Dst) == t.rule.Match.value.IPv6Dst {
				return winner{t.rule, t.weight}
			}
		}
		break
	}
	return best
}

// endingKey orders the prefixes that end in one node by their last byte, then by the bits they take of it.
func endingKey(p prefix) uint64 {
	return uint64(p.address.byteAt(p.depth()))<<3 | uint64((p.length-1)%8)
}

// endingSpan returns the values of the byte that the prefix with this endingKey covers.
func endingSpan(key uint64) (first, last uint8) {
	first = uint8(key >> 3)
	return first, first | 0x7f>>(key&7)
}

// find returns the rule with this priority for m, whose prefix is p, or nil.
func (n *trieNode) find(p prefix, m *Match, priority uint16) *Rule {
	for n != nil && n.depth <= p.depth() && n.spans(p.address) {
		if n.depth == p.depth() {
			return n.ending.Get(endingKey(p)).find(m, priority)
		}
		b := p.address.byteAt(n.depth)
		for _, t := range n.tails.between(b, b) {
			if t.pattern == p.pattern(n.depth) && t.rule.Priority == priority && t.rule.Match.Equivalent(m) {
				return t.rule
			}
		}
		n = n.children.Get(b)
	}
	return nil
}

// around visits the rules of every prefix that contains p or lies within it,
// and of a few more, until visit returns false. Here p may be empty.
func (n *trieNode) around(p prefix, visit func(ruleList) bool) bool {
	if p.address.sharedBits(n.address) < min(p.length, n.depth*8) {
		return true
	}
	free := uint8(0xff) >> (max(p.length, n.depth*8) - n.depth*8)
	first := p.address.byteAt(n.depth) &^ free
	last := first | free

	// A prefix that ends here contains first and starts before it, or starts in the span.
	for taken := range uint8(8) {
		if start := first &^ (0x7f >> taken); start < first {
			if l := n.ending.Get(uint64(start)<<3 | uint64(taken)); l.first != nil && !visit(l.ruleList) {
				return false
			}
		}
	}
	for key, l := range n.ending.From(uint64(first) << 3) {
		if start, _ := endingSpan(key); start > last {
			break
		}
		if !visit(l.ruleList) {
			return false
		}
	}
	for _, t := range n.tails.between(first, last) {
		if !visit(ruleList{first: t.rule}) {
			return false
		}
	}
	for child := range n.children.Between(first, last) {
		if !child.around(p, visit) {
			return false
		}
	}
	return true
}
