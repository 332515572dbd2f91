package flowtable

import (
	"math/bits"
	"math/rand/v2"

	"pepswitch/flowtable/internal/cow"
	"pepswitch/internal/wordhash"
)

// shape holds the rules of a table that have one mask. Their keys begin with the destination
// or the label, if the mask has one, so that a search for a prefix or a label reads a range.
type shape struct {
	mask  *Header
	rules cow.Map[ruleList] // by key; a list can mix matches that collide
	lead  Field
	shift uint8 // of the lead's lowest bit that the mask has
}

// A key has this many bits of the lead, and then bits of a hash.
const (
	leadBits = 40
	hashBits = 64 - leadBits
)

// hashSeed keeps anybody from choosing rules that collide.
var hashSeed = rand.Uint64()

// hashWithin hashes the bits of h that mask has.
func (h *Header) hashWithin(mask *Header) uint64 {
	hash := hashSeed
	for i, word := range mask.words() {
		if word != 0 {
			hash = wordhash.Next(hash+uint64(i), h.words()[i]&word)
		}
	}
	return hash
}

func newShape(mask Header) shape {
	s := shape{mask: &mask}
	for _, s.lead = range [...]Field{IPv6Dst, IPv4Dst, MPLSLabel} {
		if m := mask.Get(s.lead); m.Lo != 0 {
			s.shift = uint8(bits.TrailingZeros64(m.Lo))
			break
		} else if m.Hi != 0 {
			s.shift = uint8(64 + bits.TrailingZeros64(m.Hi))
			break
		}
	}
	return s
}

// leadOf returns the part of a key that h's lead gives.
func (s *shape) leadOf(h *Header) uint64 {
	v := h.Get(s.lead).masked(s.mask.Get(s.lead))
	if s.shift >= 64 {
		return v.Hi >> (s.shift - 64) << hashBits
	}
	return (v.Lo>>s.shift | v.Hi<<(64-s.shift)) << hashBits
}

func (s *shape) key(h *Header) uint64 {
	if s.leadOf(s.mask) == 0 {
		return h.hashWithin(s.mask)
	}
	return s.leadOf(h) | h.hashWithin(s.mask)>>leadBits
}

// lookup returns the best rule for a packet, or nil.
func (s *shape) lookup(h *Header) *Rule {
	for r := range s.rules.Get(s.key(h)).all() {
		if r.Match.Matches(h) {
			return r
		}
	}
	return nil
}

// around visits the lists of all rules that overlap m, and some more, until visit returns false.
func (s *shape) around(m *Match, visit func(ruleList) bool) bool {
	if s.mask.within(&m.mask) {
		return visit(s.rules.Get(s.key(&m.value)))
	}
	var first, last uint64 = 0, 1<<64 - 1
	if lead := s.leadOf(s.mask); lead != 0 {
		free := uint64(1)<<max(bits.Len64(lead&^s.leadOf(&m.mask)), hashBits) - 1
		first = s.leadOf(&m.value) &^ free
		last = first | free
	}
	for key, list := range s.rules.From(first) {
		if key > last {
			break
		}
		if !visit(list) {
			return false
		}
	}
	return true
}

// routingFields are those that stand beside a destination prefix in a routing table.
var routingFields = Header{
	InPort: 1<<32 - 1, EthType: 0xffff, VLANVID: 0xffff, IPProto: 0xff, IPDSCP: 0xff,
	EthDst: 1<<64 - 1, Metadata: 1<<64 - 1, TunnelID: 1<<64 - 1,
}

// family names the masks that count as one against MaxMasks: those of a routing table, which differ in the length of the prefix.
func family(mask *Header) uint64 {
	rest := *mask
	rest.IPv4Dst, rest.IPv6Dst = 0, Value{}
	for _, f := range [...]Field{IPv4Dst, IPv6Dst} {
		if v := mask.Get(f); v != (Value{}) && v == leadingOnes(f, v.onesCount()) && rest.within(&routingFields) {
			rest.Set(f, f.FullMask())
			return rest.hashWithin(&rest)
		}
	}
	return mask.hashWithin(mask)
}
