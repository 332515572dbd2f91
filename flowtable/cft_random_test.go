package flowtable

import "math/rand/v2"

// ruleSource draws rules and packets from small pools, so that they often meet.
type ruleSource struct {
	*rand.Rand
	spread uint64 // how many values a byte of an address takes
	kinds  []int  // of match, as numbered in match
}

const matchKinds = 7

func oneOf[T any](r *rand.Rand, choices ...T) T { return choices[r.IntN(len(choices))] }

func (s ruleSource) sometimes() bool { return s.IntN(4) == 0 }

func (s ruleSource) address() (word uint64) {
	for range 8 {
		word <<= 8
		if s.IntN(3) == 0 {
			word |= s.Uint64N(s.spread) * 37 & 0xff
		}
	}
	return word
}

func (s ruleSource) ipv6() Value {
	return Value{Hi: s.address() & oneOf[uint64](s.Rand, 0, 0xffff0000, 1<<64-1), Lo: s.address() & 0xff0000000000ffff}
}

var testLabels = []uint32{0, 1, 63, 64, 8192, 0xfffff}

func (s ruleSource) match() (m Match) {
	switch oneOf(s.Rand, s.kinds...) {
	case 0:
		m = toIPv4(uint32(s.address()), oneOf(s.Rand, s.IntN(33), 24, 32))
	case 1:
		m = toIPv6(s.ipv6(), oneOf(s.Rand, s.IntN(129), 64, 128))
	case 2:
		m = ofType(oneOf[uint64](s.Rand, typeMPLS, typeMPLS, typeMPLSMulticast)).with(MPLSLabel, uint64(oneOf(s.Rand, testLabels...)))
		if s.sometimes() {
			m = m.with(MPLSBoS, s.Uint64N(2))
		}
	case 3:
		m = ofType(typeMPLS).with(MPLSLabel, uint64(oneOf(s.Rand, testLabels...)), oneOf[uint64](s.Rand, 0, 1, 0xfffc0, 0xfffff))
	case 4:
		m = toIPv4(uint32(s.address()), s.IntN(33)).with(IPv4Src, s.address()>>32, s.Uint64N(8)*0x01000081)
		m = m.with(IPProto, numberTCP).with(TCPDst, s.Uint64N(4), oneOf[uint64](s.Rand, 0, 2, 0xffff))
	case 5:
		m = ofType(typeIPv4).with(IPv4Dst, s.address()>>32, oneOf[uint64](s.Rand, 0xff00ff00, 0x00ffffff, 0xfffffffd))
	case 6:
		if s.sometimes() {
			m = ofType(oneOf[uint64](s.Rand, typeARP, typeIPv4, typeMPLS, typeMPLSMulticast))
		}
	}
	if s.sometimes() {
		m = m.with(InPort, 1+s.Uint64N(2))
	}
	for _, f := range []Field{Metadata, TunnelID, EthDst} {
		if s.IntN(8) == 0 {
			m = m.with(f, s.Uint64N(2), oneOf(s.Rand, 1, f.FullMask().Lo))
		}
	}
	return m
}

func (s ruleSource) instructions() Instructions {
	in := applying(sendTo(1 + s.Uint32N(3)))
	for s.IntN(6) == 0 {
		in.Write = append(in.Write, viaGroup(s.Uint32N(3)))
	}
	if s.IntN(8) == 0 {
		in.Meter = 1 + s.Uint32N(2)
	}
	if s.IntN(16) == 0 {
		in.Goto = 1 + uint8(s.UintN(2))
	}
	return in
}

func (s ruleSource) rule() Rule {
	r := Rule{
		Table:        oneOf[uint8](s.Rand, 0, 0, 0, 1),
		Priority:     oneOf[uint16](s.Rand, 0, 1, 1, 1, 2, 0xffff, uint16(s.Uint32())),
		Cookie:       s.Uint64N(5),
		Flags:        oneOf(s.Rand, 0, 0, 0, CheckOverlap, ResetCounts),
		Match:        s.match(),
		Instructions: s.instructions(),
	}
	if s.sometimes() {
		r.IdleTimeout, r.HardTimeout = uint16(s.UintN(4)), uint16(s.UintN(6))
	}
	return r
}

// filter often aims at one of the rules.
func (s ruleSource) filter(rules []modelRule) Filter {
	f := Filter{Table: oneOf[uint8](s.Rand, 0, 1, AllTables), Match: s.match(), Priority: 1}
	if len(rules) > 0 && !s.sometimes() {
		f = exactly(&rules[s.IntN(len(rules))].Rule)
		f.Strict = !s.sometimes()
	}
	switch s.IntN(12) {
	case 0:
		f.Cookie, f.CookieMask = s.Uint64N(5), oneOf[uint64](s.Rand, 1, 1<<64-1)
	case 1:
		f.OutPort = oneOf(s.Rand, 1, 2, PortAny)
	case 2:
		f.HasOutGroup, f.OutGroup = true, oneOf(s.Rand, 0, 1, GroupAny)
	}
	return f
}

// header often fits one of the rules.
func (s ruleSource) header(rules []modelRule) Header {
	h := Header{
		InPort: 1 + s.Uint32N(2), Metadata: s.Uint64N(2), TunnelID: s.Uint64N(2), EthDst: s.Uint64N(2),
		EthType: oneOf[uint16](s.Rand, typeIPv4, typeIPv6, typeMPLS, typeMPLSMulticast, typeARP),
		IPv4Src: uint32(s.address()), IPv4Dst: uint32(s.address()), IPv6Dst: s.ipv6(),
		IPProto: numberTCP, DstPort: uint16(s.UintN(4)),
		Label: oneOf(s.Rand, testLabels...), MPLSBoS: uint8(s.UintN(2)),
	}
	if len(rules) > 0 && !s.sometimes() {
		h.fit(&rules[s.IntN(len(rules))].Match)
	}
	return h
}

// fit changes as few bits of h as it takes for m to match it.
func (h *Header) fit(m *Match) {
	for i := range h.words() {
		h.words()[i] = h.words()[i]&^m.mask.words()[i] | m.value.words()[i]
	}
}
