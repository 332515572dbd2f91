package packet_test

import (
	"bytes"
	"slices"
	"testing"

	"github.com/google/gopacket/layers"
	"pgregory.net/rapid"

	"pepswitch/dataplane/internal/drop"
	ft "pepswitch/flowtable"
)

// ttls returns the model's TTLs from the outside in.
func (m *model) ttls() []*uint8 {
	var ttls []*uint8
	for i := range m.labels {
		ttls = append(ttls, &m.labels[i].TTL)
	}
	if m.ethType == 0x0800 || m.ethType == 0x86dd {
		ttls = append(ttls, &m.ttl)
	}
	return ttls
}

func (m *model) apply(a ft.Action) drop.Reason {
	ttls, labelled := m.ttls(), len(m.labels) > 0
	onLabel := a.Type == ft.SetMPLSTTL || a.Type == ft.DecMPLSTTL
	hasTTL := len(ttls) > 0 && onLabel == labelled
	switch {
	case a.Type == ft.SetField:
		m.setField(a.Field, a.Value)
	case a.Type == ft.PushVLAN && len(m.tags) > 0:
		m.tags = slices.Insert(m.tags, 0, tag{uint16(a.Arg), m.tags[0].id, m.tags[0].priority})
	case a.Type == ft.PushVLAN:
		m.tags = []tag{{ethType: uint16(a.Arg)}}
	case a.Type == ft.EnsureVLAN && len(m.tags) == 0:
		m.tags = []tag{{ethType: 0x8100}}
	case a.Type == ft.PopVLAN && len(m.tags) > 0:
		m.tags = m.tags[1:]
	case a.Type == ft.PushMPLS && labelled:
		m.labels = slices.Insert(m.labels, 0, m.labels[0])
	case a.Type == ft.PushMPLS && len(ttls) > 0:
		m.labels = []layers.MPLS{{TTL: m.ttl}}
	case a.Type == ft.PushMPLS:
		m.labels = []layers.MPLS{{}}
	case a.Type == ft.PopMPLS && labelled:
		m.labels = m.labels[1:]
	case (a.Type == ft.SetMPLSTTL || a.Type == ft.SetIPTTL) && hasTTL:
		*ttls[0] = uint8(a.Arg)
	case (a.Type == ft.DecMPLSTTL || a.Type == ft.DecIPTTL) && hasTTL:
		if *ttls[0] <= 1 {
			return drop.TTLExpired
		}
		*ttls[0]--
	case a.Type == ft.CopyTTLOut && len(ttls) > 1:
		*ttls[0] = *ttls[1]
	case a.Type == ft.CopyTTLIn && len(ttls) > 1:
		*ttls[1] = *ttls[0]
	}
	return drop.None
}

func (m *model) setField(f ft.Field, v ft.Value) {
	switch {
	case f == ft.VLANVID && len(m.tags) > 0:
		m.tags[0].id = uint16(v.Lo & 0xfff)
	case f == ft.VLANPCP && len(m.tags) > 0:
		m.tags[0].priority = uint8(v.Lo)
	case f == ft.MPLSLabel && len(m.labels) > 0:
		m.labels[0].Label = uint32(v.Lo)
	case f == ft.MPLSTC && len(m.labels) > 0:
		m.labels[0].TrafficClass = uint8(v.Lo)
	case f == ft.EthDst || f == ft.EthSrc || slices.Contains(m.present(), f):
		m.fields[f] = v
	}
}

// drawAction leaves out the edits that turn one header into another, which the model cannot follow.
func drawAction(t *rapid.T, m *model) ft.Action {
	if rapid.IntRange(0, 2).Draw(t, "kind") > 0 {
		fields := slices.Repeat(m.present(), 6)
		for f := range ft.NumFields {
			fields = append(fields, f)
		}
		fields = slices.DeleteFunc(fields, func(f ft.Field) bool {
			return !f.Writable() || f == ft.EthType || f == ft.IPProto || f == ft.MPLSBoS || f == ft.ICMPv6Type
		})
		f := rapid.SampledFrom(fields).Draw(t, "field")
		return ft.Action{Type: ft.SetField, Field: f, Value: drawValue(t, f)}
	}
	below, ttl := uint32(m.ethType), uint32(rapid.Uint8().Draw(t, "ttl"))
	if len(m.labels) > 1 {
		below = 0x8847
	}
	return rapid.SampledFrom([]ft.Action{
		{Type: ft.PopMPLS, Arg: below}, {Type: ft.PushMPLS, Arg: 0x8847},
		{Type: ft.PushVLAN, Arg: 0x8100}, {Type: ft.PushVLAN, Arg: 0x88a8}, {Type: ft.PopVLAN}, {Type: ft.EnsureVLAN},
		{Type: ft.SetMPLSTTL, Arg: ttl}, {Type: ft.SetIPTTL, Arg: ttl}, {Type: ft.DecMPLSTTL}, {Type: ft.DecIPTTL},
		{Type: ft.CopyTTLOut}, {Type: ft.CopyTTLIn}, {Type: ft.PopPBB}, {Type: ft.Output, Arg: 1},
	}).Draw(t, "action")
}

func TestEditsGiveTheFrameThatGopacketBuilds(t *testing.T) {
	for range 10 {
		rapid.Check(t, func(t *rapid.T) {
			m := drawModel(t)
			p := parse(t, m.frame(t))
			for range 16 {
				// Not after every edit, so that some edits meet a header that is yet to be parsed.
				if rapid.Bool().Draw(t, "look") {
					if got, want := header(p), m.header(); got != want {
						t.Fatalf("got  %+v\nwant %+v", got, want)
					}
				}
				a := drawAction(t, m)
				if got, want := p.Apply(&a), m.apply(a); got != want {
					t.Fatalf("%v gives %q, want %q", a, got, want)
				}
				if want := m.frame(t); !bytes.Equal(p.Bytes(), want) {
					t.Fatalf("after %v\ngot  %x\nwant %x", a, p.Bytes(), want)
				}
			}
		})
	}
}

func TestCorruptPayloadStaysCorrupt(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		m := drawModel(t)
		corrupt := func(frame []byte) []byte {
			frame[len(frame)-1] ^= 0x10
			return frame
		}
		p := parse(t, corrupt(m.frame(t)))
		for range 8 {
			a := drawAction(t, m)
			p.Apply(&a)
			m.apply(a)
		}
		if want := corrupt(m.frame(t)); !bytes.Equal(p.Bytes(), want) {
			t.Fatalf("got  %x\nwant %x", p.Bytes(), want)
		}
	})
}

func TestLabelStacksAreByteExact(t *testing.T) {
	// Each label with traffic class 0 and no bottom bit, without its TTL.
	labels := map[uint64][]byte{16: {0x00, 0x01, 0x00}, 256: {0x00, 0x10, 0x00}, 1048575: {0xff, 0xff, 0xf0}}
	for ethType, ttl := range map[uint16]byte{0x0800: 64, 0x86dd: 64, 0x0806: 0, 0x88b5: 0} {
		for label, wire := range labels {
			for depth := 1; depth <= 8; depth++ {
				frame := sample(ethType, 17, 50).frame(t)
				p := parse(t, frame)
				for range depth {
					apply(t, p, ft.Action{Type: ft.PushMPLS, Arg: 0x8847}, set(ft.MPLSLabel, label))
				}
				want := slices.Concat(frame[:12], []byte{0x88, 0x47}, bytes.Repeat([]byte{wire[0], wire[1], wire[2], ttl}, depth-1),
					[]byte{wire[0], wire[1], wire[2] | 1, ttl}, frame[14:])
				if got, _ := p.Label(); !bytes.Equal(p.Bytes(), want) || uint64(got) != label {
					t.Fatalf("%d times %d on %#x:\ngot  %x\nwant %x", depth, label, ethType, p.Bytes(), want)
				}
				for range depth - 1 {
					apply(t, p, ft.Action{Type: ft.PopMPLS, Arg: 0x8847})
				}
				apply(t, p, ft.Action{Type: ft.PopMPLS, Arg: uint32(ethType)})
				if !bytes.Equal(p.Bytes(), frame) {
					t.Fatalf("after %d pops:\ngot  %x\nwant %x", depth, p.Bytes(), frame)
				}
			}
		}
	}
}

func TestTTLAtItsEdges(t *testing.T) {
	for _, ethType := range []uint16{0x0800, 0x86dd} {
		for ttl, want := range map[uint8]struct {
			ttl    uint8
			reason drop.Reason
		}{0: {0, drop.TTLExpired}, 1: {1, drop.TTLExpired}, 2: {1, drop.None}, 64: {63, drop.None}} {
			m := sample(ethType, 6, 30)
			m.ttl = ttl
			plain, labelled := parse(t, m.frame(t)), parse(t, m.frame(t))

			apply(t, labelled, ft.Action{Type: ft.PushMPLS, Arg: 0x8847})
			m.labels = []layers.MPLS{{TTL: want.ttl}}
			if got := labelled.Apply(&ft.Action{Type: ft.DecMPLSTTL}); got != want.reason || !bytes.Equal(labelled.Bytes(), m.frame(t)) {
				t.Errorf("label TTL %d: %q and %x", ttl, got, labelled.Bytes())
			}
			m.labels, m.ttl = nil, want.ttl
			if got := plain.Apply(&ft.Action{Type: ft.DecIPTTL}); got != want.reason || !bytes.Equal(plain.Bytes(), m.frame(t)) {
				t.Errorf("IP TTL %d: %q and %x", ttl, got, plain.Bytes())
			}
		}
	}
}

func TestCopyTTLBetweenIPHeaders(t *testing.T) {
	tunnel := func(outerTTL, innerTTL uint8) []byte {
		outer, inner := sample(0x86dd, 4, 0), sample(0x0800, 17, 30)
		outer.ttl, inner.ttl = outerTTL, innerTTL
		outer.payload = inner.frame(t)[14:]
		return outer.frame(t)
	}
	for action, want := range map[ft.ActionType][]byte{ft.CopyTTLOut: tunnel(9, 9), ft.CopyTTLIn: tunnel(200, 200)} {
		p := parse(t, tunnel(200, 9))
		if apply(t, p, ft.Action{Type: action}); !bytes.Equal(p.Bytes(), want) {
			t.Errorf("got  %x\nwant %x", p.Bytes(), want)
		}
	}
}

func TestPBB(t *testing.T) {
	m := sample(0x0800, 6, 30)
	m.tags = []tag{{0x8100, 100, 5}}
	frame := m.frame(t)
	p, push := parse(t, frame), ft.Action{Type: ft.PushPBB, Arg: 0x88e7}

	apply(t, p, push, set(ft.PBBISID, 0xabcdef), push, ft.Action{Type: ft.PushVLAN, Arg: 0x88a8})
	want := slices.Concat(frame[:12], unhex("88a8 0000 88e7 00abcdef"), frame[:12], unhex("88e7 a0abcdef"), frame)
	if !bytes.Equal(p.Bytes(), want) || header(p).Label != 0xabcdef {
		t.Errorf("got  %x\nwant %x", p.Bytes(), want)
	}
	apply(t, p, ft.Action{Type: ft.PopPBB}, ft.Action{Type: ft.PopPBB})
	if !bytes.Equal(p.Bytes(), frame) || header(p) != m.header() {
		t.Errorf("got  %x\nwant %x", p.Bytes(), frame)
	}
}

func TestPushWithoutHeadroom(t *testing.T) {
	frame := sample(0x0800, 6, 30).frame(t)
	for a, size := range map[ft.Action]int{{Type: ft.PushMPLS, Arg: 0x8847}: 4, {Type: ft.PushVLAN, Arg: 0x8100}: 4, {Type: ft.PushPBB, Arg: 0x88e7}: 18} {
		p := parse(t, frame)
		apply(t, p, slices.Repeat([]ft.Action{a}, headroom/size)...)
		before := slices.Clone(p.Bytes())
		if got := p.Apply(&a); got != drop.NoHeadroom || !bytes.Equal(p.Bytes(), before) {
			t.Errorf("%v gives %q", a, got)
		}
	}
}

func TestPadOnlyAfterAPop(t *testing.T) {
	short := sample(0x0806, 0, 0).frame(t)[:42]
	for _, tailroom := range []bool{true, false} {
		p := parse(t, short)
		if !tailroom {
			p.Buf = p.Buf[:p.End]
		}
		apply(t, p, ft.Action{Type: ft.PushVLAN, Arg: 0x8100})
		if p.Pad(); len(p.Bytes()) != 46 {
			t.Errorf("a frame that no pop has shortened has %d bytes", len(p.Bytes()))
		}
		apply(t, p, ft.Action{Type: ft.PopVLAN})
		if p.Pad(); !bytes.Equal(p.Bytes(), slices.Concat(short, make([]byte, 18))) {
			t.Errorf("got %x", p.Bytes())
		}
	}
}

func TestRemarkDSCP(t *testing.T) {
	for _, c := range []struct{ dscp, level, want uint8 }{
		{10, 1, 12}, {18, 2, 22}, {36, 2, 38}, {26, 255, 30}, {38, 1, 38}, {10, 0, 10}, // AF
		{0, 1, 0}, {8, 1, 8}, {46, 1, 46}, {11, 1, 11}, {2, 1, 2},
	} {
		for _, ethType := range []uint16{0x0800, 0x86dd} {
			m := sample(ethType, 17, 30)
			m.fields[ft.IPDSCP].Lo, m.fields[ft.IPECN].Lo = uint64(c.dscp), 3
			p := parse(t, m.frame(t))
			p.RemarkDSCP(c.level)
			if m.fields[ft.IPDSCP].Lo = uint64(c.want); !bytes.Equal(p.Bytes(), m.frame(t)) {
				t.Errorf("%+v gives DSCP %d", c, header(p).IPDSCP)
			}
		}
	}
}
