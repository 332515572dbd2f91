package flowtable_test

import (
	"reflect"
	"slices"
	"strings"
	"testing"

	"pgregory.net/rapid"

	ft "pepswitch/flowtable"
)

type textFailer interface {
	Helper()
	Fatalf(format string, args ...any)
}

func sameRuleText(t textFailer, got, want ft.Rule) {
	t.Helper()
	if !reflect.DeepEqual(got, want) {
		t.Fatalf("\ngot  %s\nwant %s", &got, &want)
	}
}

func ruleFileText(f *ft.RuleFile) string {
	var lines []string
	for i := range f.Meters {
		lines = append(lines, f.Meters[i].String())
	}
	for i := range f.Groups {
		lines = append(lines, f.Groups[i].String())
	}
	for i := range f.Rules {
		lines = append(lines, f.Rules[i].String())
	}
	return strings.Join(lines, "\n")
}

// textRules draws valid rules. With forOVS it keeps to what Open vSwitch has, and does not rewrite.
type textRules struct {
	*rapid.T
	forOVS bool
}

var (
	// It has ip_frag, but takes ports beside it only for some values.
	lackedByOVS     = []ft.Field{ft.InPhyPort, ft.PBBISID, ft.IPv6ExtHdr, ft.IPFragment}
	readOnlyInOVS   = []ft.Field{ft.EthType, ft.IPProto, ft.MPLSBoS}
	unmaskableInOVS = []ft.Field{ft.VLANPCP, ft.IPDSCP, ft.IPECN, ft.ICMPv4Type, ft.ICMPv4Code, ft.ICMPv6Type, ft.ICMPv6Code,
		ft.ARPOp, ft.MPLSLabel, ft.MPLSTC, ft.MPLSBoS, ft.IPTTL}
)

func (d textRules) chance() bool { return rapid.Bool().Draw(d.T, "chance") }

func (d textRules) number(largest uint64) uint64 {
	return rapid.Uint64Range(0, largest).Draw(d.T, "number")
}

func (d textRules) value(f ft.Field) ft.Value {
	v := ft.Value{Hi: d.number(f.FullMask().Hi), Lo: d.number(f.FullMask().Lo)}
	switch {
	case f == ft.InPort || f == ft.InPhyPort:
		v.Lo = 7
	case f == ft.VLANVID:
		v.Lo |= ft.VLANPresent
	case d.forOVS && (f == ft.ARPOp || f == ft.ICMPv6Code): // it has one byte for the first, and ties the second to nd_target
		v.Lo = 0
	}
	return v
}

func (d textRules) match() ft.Match {
	var m ft.Match
	type layer struct {
		field  ft.Field
		values []uint64
	}
	fixed := []layer{
		{ft.EthType, []uint64{0x0800, 0x86dd, 0x0806, 0x8847, 0x8848, 0x88e7, 0x88cc}},
		{ft.IPProto, []uint64{6, 17, 58, 132, 1, 89}},
		{ft.ICMPv6Type, []uint64{135, 136, 128}},
	}
	for f := range ft.NumFields {
		with, v := m, d.value(f)
		i := slices.IndexFunc(fixed, func(l layer) bool { return l.field == f })
		var err error
		switch {
		case i >= 0:
			err = with.Set(f, ft.Value{Lo: rapid.SampledFrom(fixed[i].values).Draw(d.T, f.String())})
		case d.chance() || d.forOVS && slices.Contains(lackedByOVS, f):
			continue
		case d.chance() || d.forOVS && slices.Contains(unmaskableInOVS, f):
			err = with.Set(f, v)
		default:
			mask := d.value(f)
			if d.forOVS && f.Bits() == 128 { // it takes a mask that begins with a digit for a prefix length
				mask.Hi |= 0xf << 60
			}
			err = with.SetMasked(f, ft.Value{Hi: v.Hi & mask.Hi, Lo: v.Lo & mask.Lo}, mask)
		}
		if err == nil && with.Validate() == nil {
			m = with
		}
	}
	return m
}

// actions draws a list that begins with edits of the fields in m.
func (d textRules) actions(m *ft.Match) []ft.Action {
	var list []ft.Action
	for f := range m.Fields() {
		if f.Writable() && d.chance() && (!d.forOVS || !slices.Contains(readOnlyInOVS, f) && f != ft.ICMPv6Type) {
			list = append(list, ft.Action{Type: ft.SetField, Field: f, Value: d.value(f)})
		}
	}
	ttl := uint32(d.number(255))
	choices := [][]ft.Action{
		{{Type: ft.Output, Arg: 1 + uint32(d.number(uint64(ft.MaxPort-1)))}},
		{{Type: ft.Output, Arg: ft.PortController, MaxLen: uint16(d.number(0xffff))}},
		{{Type: ft.Output, Arg: ft.PortIn}, {Type: ft.Output, Arg: ft.PortFlood}, {Type: ft.Output, Arg: ft.PortAll}},
		{{Type: ft.SetQueue, Arg: uint32(d.number(1000))}, {Type: ft.ToGroup, Arg: 1}},
		{{Type: ft.PushVLAN, Arg: 0x88a8}, {Type: ft.PopVLAN}},
		{{Type: ft.PushMPLS, Arg: 0x8847}, {Type: ft.SetMPLSTTL, Arg: ttl}, {Type: ft.DecMPLSTTL}, {Type: ft.PopMPLS, Arg: 0x0800}, {Type: ft.DecIPTTL}},
	}
	if !d.forOVS {
		insert := ft.InsertFlow{Key: ft.KeyKind(d.number(3)), SendFlowRemoved: d.chance(), IdleTimeout: uint16(d.number(0xffff))}
		choices = append(choices,
			[]ft.Action{insert.Action(), {Type: ft.SetIPTTL, Arg: ttl}, {Type: ft.CopyTTLIn}, {Type: ft.CopyTTLOut}},
			[]ft.Action{{Type: ft.PushPBB, Arg: 0x88e7}, {Type: ft.PopPBB}, {Type: ft.EnsureVLAN}},
			[]ft.Action{{Type: ft.EnsureVLAN}, {Type: ft.SetField, Field: ft.VLANVID, Value: d.value(ft.VLANVID)}},
			[]ft.Action{{Type: ft.EnsureVLAN}, {Type: ft.SetField, Field: ft.VLANPCP, Value: d.value(ft.VLANPCP)}})
	}
	for range d.number(3) {
		list = append(list, rapid.SampledFrom(choices).Draw(d.T, "actions")...)
	}
	return list
}

func (d textRules) rule() ft.Rule {
	r := ft.Rule{
		Table: uint8(d.number(30)), Priority: uint16(d.number(0xffff)), Cookie: d.number(1<<64 - 2),
		IdleTimeout: uint16(d.number(0xffff)), HardTimeout: uint16(d.number(0xffff)), Flags: ft.RuleFlags(d.number(31)), Match: d.match(),
	}
	in := &r.Instructions
	in.Meter, in.Apply, in.Clear = uint32(d.number(1)), d.actions(&r.Match), d.chance()
	if d.chance() {
		in.Write = []ft.Action{{Type: ft.Output, Arg: 3}}
		if !d.forOVS {
			in.Write = append([]ft.Action{}, d.actions(&r.Match)...)
		}
	}
	if in.HasMetadata = d.chance(); in.HasMetadata {
		in.Metadata, in.MetadataMask = d.number(1<<64-1), ^d.number(1<<64-1)
	}
	if d.chance() {
		in.Goto = r.Table + 1
	}
	return r
}

func (d textRules) group() ft.Group {
	g := ft.Group{ID: uint32(d.number(uint64(ft.MaxGroupID))), Type: ft.GroupType(d.number(3))}
	buckets := d.number(3)
	if g.Type == ft.GroupIndirect {
		buckets = 1
	}
	for range buckets {
		b := ft.Bucket{WatchPort: ft.PortAny, WatchGroup: ft.GroupAny, Actions: d.actions(&ft.Match{})}
		if g.Type == ft.GroupSelect {
			b.Weight = uint16(d.number(0xffff))
		}
		if g.Type == ft.GroupFailover {
			b.WatchPort, b.WatchGroup = 1+uint32(d.number(99)), rapid.SampledFrom([]uint32{ft.GroupAny, 1}).Draw(d.T, "watch")
		}
		g.Buckets = append(g.Buckets, b)
	}
	return g
}

func (d textRules) meter() ft.Meter {
	m := ft.Meter{ID: 1 + uint32(d.number(1000)), Flags: ft.MeterKbps<<d.number(1) | ft.MeterFlags(d.number(3))*ft.MeterBurst}
	for range d.number(3) {
		b := ft.Band{Type: ft.BandDrop, Rate: 1 + uint32(d.number(1<<32-2))}
		if d.chance() {
			b.Type, b.PrecLevel = ft.BandRemark, uint8(d.number(255))
		}
		if m.Flags&ft.MeterBurst != 0 {
			b.Burst = uint32(d.number(1<<32 - 1))
		}
		m.Bands = append(m.Bands, b)
	}
	return m
}

// sampleRules returns the same rules on every run.
func sampleRules(n int, forOVS bool) []ft.Rule {
	generator := rapid.Custom(func(t *rapid.T) ft.Rule { return textRules{t, forOVS}.rule() })
	rules := make([]ft.Rule, n)
	for seed := range rules {
		rules[seed] = generator.Example(seed)
	}
	return rules
}

func TestPrintedRulesReadBackEqual(t *testing.T) {
	var met [ft.NumFields]bool
	for _, want := range sampleRules(3000, false) {
		for f := range want.Match.Fields() {
			met[f] = true
		}
		for _, text := range []string{want.String(), strings.ToUpper(want.String())} {
			got, err := ft.ParseRule(text)
			if err != nil {
				t.Fatalf("%s: %v", text, err)
			}
			sameRuleText(t, got, want)
		}
	}
	if f := slices.Index(met[:], false); f >= 0 {
		t.Errorf("no rule matched on %v", ft.Field(f))
	}
}

func TestPrintedGroupsAndMetersReadBackEqual(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		group, meter := textRules{T: t}.group(), textRules{T: t}.meter()
		if got, err := ft.ParseGroup(group.String()); err != nil || !reflect.DeepEqual(got, group) {
			t.Fatalf("%s reads as %s: %v", &group, &got, err)
		}
		if got, err := ft.ParseMeter(meter.String()); err != nil || !reflect.DeepEqual(got, meter) {
			t.Fatalf("%s reads as %s: %v", &meter, &got, err)
		}
	})
}
