package flowtable

import (
	"slices"
	"testing"

	"pgregory.net/rapid"
)

func TestEachFieldHasItsPlaceInAHeader(t *testing.T) {
	const n = 1
	places := map[Header][]Field{
		{InPort: n}: {InPort, InPhyPort}, {Metadata: n}: {Metadata}, {TunnelID: n}: {TunnelID},
		{EthDst: n}: {EthDst}, {EthSrc: n}: {EthSrc}, {EthType: n}: {EthType},
		{VLANVID: n}: {VLANVID}, {VLANPCP: n}: {VLANPCP},
		{IPDSCP: n}: {IPDSCP}, {IPECN: n}: {IPECN}, {IPProto: n}: {IPProto},
		{IPv4Src: n}: {IPv4Src, ARPSPA}, {IPv4Dst: n}: {IPv4Dst, ARPTPA},
		{SrcPort: n}: {TCPSrc, UDPSrc, SCTPSrc, ICMPv4Type, ARPOp, ICMPv6Type},
		{DstPort: n}: {TCPDst, UDPDst, SCTPDst, ICMPv4Code, ICMPv6Code},
		{SrcHW: n}:   {ARPSHA, IPv6NDSLL}, {DstHW: n}: {ARPTHA, IPv6NDTLL},
		{IPv6Src: Value{Lo: n}}: {IPv6Src}, {IPv6Dst: Value{Lo: n}}: {IPv6Dst}, {NDTarget: Value{Lo: n}}: {IPv6NDTarget},
		{Label: n}: {IPv6FlowLabel, MPLSLabel, PBBISID}, {MPLSTC: n}: {MPLSTC}, {MPLSBoS: n}: {MPLSBoS},
		{ExtHdr: n}: {IPv6ExtHdr}, {TCPFlags: n}: {TCPFlags}, {IPFragment: n}: {IPFragment}, {IPTTL: n}: {IPTTL},
	}
	for f := range NumFields {
		var h Header
		h.Set(f, Value{Hi: 1<<64 - 1, Lo: 1<<64 - 1})
		if h.Get(f) != f.FullMask() || h.onesCount() != f.Bits() {
			t.Errorf("%v does not hold exactly %d bits: %+v", f, f.Bits(), h)
		}
		if h.Set(f, Value{Lo: n}); !slices.Contains(places[h], f) {
			t.Errorf("%v is in the wrong place: %+v", f, h)
		}
	}
}

func TestMatchRefusesABadFieldAndStaysAsItWas(t *testing.T) {
	start := Match{}.with(InPort, 1)
	m := start
	expectCause(t, m.Set(NumFields, Value{}), BadField)
	expectCause(t, m.SetMasked(200, Value{}, Value{}), BadField)
	expectCause(t, m.Set(InPort, Value{Lo: 1}), DuplicateField)
	expectCause(t, m.Set(InPhyPort, Value{Lo: 2}), BadValue)
	expectCause(t, m.Set(MPLSLabel, Value{Lo: 1 << 20}), BadValue)
	expectCause(t, m.Set(Metadata, Value{Hi: 1}), BadValue)
	expectCause(t, m.SetMasked(EthType, Value{}, Value{Lo: 1}), BadMask)
	expectCause(t, m.SetMasked(IPv4Dst, Value{Lo: 0x101}, Value{Lo: 0xff00}), BadWildcards)
	if m != start {
		t.Errorf("the match became %v", &m)
	}
}

func TestMatchRemembersHowItWasWritten(t *testing.T) {
	plain := ofType(typeIPv4).with(IPv4Dst, 7)
	wordy := Match{}.with(IPv4Dst, 7, 0xffffffff).with(IPv4Src, 0, 0).with(EthType, typeIPv4)
	if plain == wordy || !plain.Equivalent(&wordy) || plain.HasMask(IPv4Dst) || !wordy.HasMask(IPv4Dst) {
		t.Errorf("%v and %v should be equivalent, but not equal", &plain, &wordy)
	}
	if got := slices.Collect(wordy.Fields()); !slices.Equal(got, []Field{EthType, IPv4Src, IPv4Dst}) {
		t.Errorf("the fields are %v", got)
	}
	if _, _, ok := plain.Get(ARPTPA); ok {
		t.Error("arp_tpa was never given, but shows through the place that it shares")
	}
}

func TestCoversAndOverlapsAgreeWithEveryPacket(t *testing.T) {
	threeBits := rapid.Uint64Range(0, 7)
	matches := rapid.Custom(func(t *rapid.T) Match {
		return Match{}.with(VLANPCP, threeBits.Draw(t, "value"), threeBits.Draw(t, "mask")).
			with(ARPTHA, threeBits.Draw(t, "value"), threeBits.Draw(t, "mask"))
	})
	rapid.Check(t, func(t *rapid.T) {
		a, b := matches.Draw(t, "a"), matches.Draw(t, "b")
		covers, overlaps := true, false
		for i := range 64 {
			h := &Header{VLANPCP: uint8(i / 8), DstHW: uint64(i % 8)}
			covers = covers && (a.Matches(h) || !b.Matches(h))
			overlaps = overlaps || a.Matches(h) && b.Matches(h)
		}
		if a.Covers(&b) != covers || a.Overlaps(&b) != overlaps {
			t.Fatalf("want Covers %v and Overlaps %v", covers, overlaps)
		}
	})
}

func TestPrerequisites(t *testing.T) {
	ipv4, ipv6 := ofType(typeIPv4), ofType(typeIPv6)
	icmpv6 := ipv6.with(IPProto, numberICMPv6)
	tests := []struct {
		fields     []Field
		met, unmet []Match
	}{
		{[]Field{InPhyPort}, []Match{Match{}.with(InPort, 1)}, nil},
		{[]Field{VLANPCP}, []Match{Match{}.with(VLANVID, VLANPresent, VLANPresent)}, []Match{Match{}.with(VLANVID, 0)}},
		{[]Field{IPDSCP, IPECN, IPProto}, []Match{ipv4, ipv6}, []Match{ofType(typeARP)}},
		{[]Field{IPv4Src, IPv4Dst}, []Match{ipv4}, []Match{ipv6, ofType(typeARP)}},
		{[]Field{TCPSrc, TCPDst}, []Match{ipv4.with(IPProto, 6), ipv6.with(IPProto, 6)}, []Match{ipv4, ipv4.with(IPProto, 17)}},
		{[]Field{UDPSrc, UDPDst}, []Match{ipv6.with(IPProto, 17)}, []Match{ipv6.with(IPProto, 6)}},
		{[]Field{SCTPSrc, SCTPDst}, []Match{ipv4.with(IPProto, 132)}, []Match{ipv4.with(IPProto, 6)}},
		{[]Field{ICMPv4Type, ICMPv4Code}, []Match{ipv4.with(IPProto, 1)}, []Match{icmpv6}},
		{[]Field{ARPOp, ARPSPA, ARPTPA, ARPSHA, ARPTHA}, []Match{ofType(typeARP)}, []Match{ipv4}},
		{[]Field{IPv6Src, IPv6Dst, IPv6FlowLabel, IPv6ExtHdr}, []Match{ipv6}, []Match{ipv4}},
		{[]Field{ICMPv6Type, ICMPv6Code}, []Match{icmpv6}, []Match{ipv4.with(IPProto, 58)}},
		{[]Field{IPv6NDTarget, IPv6NDSLL}, []Match{icmpv6.with(ICMPv6Type, 135)}, []Match{icmpv6.with(ICMPv6Type, 135, 0x8f)}},
		{[]Field{IPv6NDTLL}, []Match{icmpv6.with(ICMPv6Type, 136)}, []Match{icmpv6.with(ICMPv6Type, 135)}},
		{[]Field{MPLSLabel, MPLSTC, MPLSBoS}, []Match{ofType(typeMPLS), ofType(typeMPLSMulticast)}, []Match{ipv6}},
		{[]Field{PBBISID}, []Match{ofType(typePBB)}, []Match{ofType(typeMPLS)}},
	}
	for _, test := range tests {
		for _, f := range test.fields {
			for i, m := range slices.Concat(test.met, test.unmet, []Match{{}}) {
				m = m.with(f, 1)
				if err := m.Validate(); (i < len(test.met)) != (err == nil) || err != nil && causeOf(err) != BadPrerequisite {
					t.Errorf("%v: got %v", &m, err)
				}
			}
		}
	}
}
