package flowtable

import (
	"math/bits"

	"pepswitch/flowtable/internal/cow"
)

// prefixFamily holds the rules that match a destination prefix, of any length,
// and the same few other bits. Each value of those bits has a trie.
type prefixFamily struct {
	familyShape
	tries cow.Map[*prefixTrie] // by the hash of the key
	only  *prefixTrie          // the one trie, if there is no other: it needs no hash
}

// familyShape says which bits beside the destination a family matches.
type familyShape struct {
	masks familyKey
	words [familyWords]uint8 // where in a Header the masks apply
	ipv6  bool
}

const familyWords = 3

type familyKey [familyWords]uint64

// prefixTrie is immutable. The next ones have other keys with the same hash.
type prefixTrie struct {
	key  familyKey
	root *trieNode
	next *prefixTrie
}

// familyFields are those that tend to have few values among many prefixes, as
// the port or the VRF does. With others, most tries would hold a single rule.
var familyFields = Header{
	InPort: 1<<32 - 1, EthType: 0xffff, VLANVID: 0xffff, IPProto: 0xff, IPDSCP: 0xff,
	EthDst: 1<<64 - 1, Metadata: 1<<64 - 1, TunnelID: 1<<64 - 1,
}

func (h *Header) destination(ipv6 bool) Value {
	if ipv6 {
		return h.IPv6Dst
	}
	return Value{Hi: uint64(h.IPv4Dst) << 32}
}

// destination returns the leading bits that m fixes of the destination address.
func (m *Match) destination(ipv6 bool) prefix {
	return prefix{m.value.destination(ipv6), m.mask.destination(ipv6).sharedBits(IPv6Dst.FullMask())}
}

// asPrefix reports whether m belongs in a family, and where.
func (m *Match) asPrefix() (shape familyShape, p prefix, ok bool) {
	rest := m.mask
	switch m.value.EthType {
	case typeIPv4:
		rest.IPv4Dst = 0
	case typeIPv6:
		rest.IPv6Dst, shape.ipv6 = Value{}, true
	default:
		return shape, p, false
	}
	p = m.destination(shape.ipv6)
	mask := m.mask.destination(shape.ipv6)
	if p.length == 0 || int(p.length) != bits.OnesCount64(mask.Hi)+bits.OnesCount64(mask.Lo) || !rest.within(&familyFields) {
		return shape, p, false
	}
	n := 0
	for i, word := range rest.words() {
		if word == 0 {
			continue
		}
		if n == familyWords {
			return shape, p, false
		}
		shape.words[n], shape.masks[n] = uint8(i), word
		n++
	}
	return shape, p, true
}

func (s *familyShape) key(h *Header) familyKey {
	words := h.words()
	return familyKey{
		words[s.words[0]%headerWords] & s.masks[0],
		words[s.words[1]%headerWords] & s.masks[1],
		words[s.words[2]%headerWords] & s.masks[2],
	}
}

func (k *familyKey) hash() uint64 { return mix(mix(mix(hashSeed, k[0]), k[1]), k[2]) }

// root returns the trie for packets with this header, or nil.
func (f *prefixFamily) root(h *Header) *trieNode {
	key := f.key(h)
	t := f.only
	if t == nil {
		t = f.tries.Get(key.hash())
	}
	for ; t != nil; t = t.next {
		if (t.key[0]^key[0])|(t.key[1]^key[1])|(t.key[2]^key[2]) == 0 {
			return t.root
		}
	}
	return nil
}

func (f *prefixFamily) apply(p prefix, e edit) {
	old := f.root(&e.rule.Match.value)
	root := old.after(p, e)
	if root == old {
		return
	}
	key := f.key(&e.rule.Match.value)
	var tries *prefixTrie
	for t := f.tries.Get(key.hash()); t != nil; t = t.next {
		if t.key != key {
			tries = &prefixTrie{t.key, t.root, tries}
		}
	}
	if root != nil {
		tries = &prefixTrie{key, root, tries}
	}
	if tries == nil {
		f.tries.Delete(e.owner, key.hash())
	} else {
		f.tries.Set(e.owner, key.hash(), tries)
	}
	f.only = f.tries.Only()
}

// around visits every list whose match overlaps m, and some more, until visit returns false.
func (f *prefixFamily) around(m *Match, visit func(ruleList) bool) bool {
	p := m.destination(f.ipv6)
	fixed, want := f.key(&m.mask), f.key(&m.value)
	if fixed == f.masks {
		root := f.root(&m.value)
		return root == nil || root.around(p, visit)
	}
	for _, t := range f.tries.From(0) {
		for ; t != nil; t = t.next {
			if (familyKey{t.key[0] & fixed[0], t.key[1] & fixed[1], t.key[2] & fixed[2]}) == want && !t.root.around(p, visit) {
				return false
			}
		}
	}
	return true
}

// canBeCovered reports whether m matches no bit that every rule of the family leaves out.
func (s *familyShape) canBeCovered(m *Match) bool {
	var widest Header
	if s.ipv6 {
		widest.IPv6Dst = IPv6Dst.FullMask()
	} else {
		widest.IPv4Dst = 1<<32 - 1
	}
	for i, mask := range s.masks {
		widest.words()[s.words[i]] |= mask
	}
	return m.mask.within(&widest)
}
