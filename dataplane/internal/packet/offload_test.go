package packet_test

import (
	"bytes"
	"encoding/binary"
	"maps"
	"slices"
	"testing"

	"pgregory.net/rapid"

	ft "pepswitch/flowtable"
)

// A tunnel wraps an untagged frame, or the packet in it, as a Linux host does.
type tunnel struct {
	proto    byte
	header   string // after UDP, if there is that; IPv4's is for the inner type 0x0800
	header6  string // where the inner type 0x86dd needs another
	ethernet bool
}

var tunnels = map[string]tunnel{
	"VXLAN":               {17, "08000000 00000700", "", true},
	"VXLAN-GBP":           {17, "88000800 00000700", "", true},
	"VXLAN-GPE":           {17, "0c000001 00000700", "0c000002 00000700", false},
	"Geneve":              {17, "00006558 00000700", "", true},
	"Geneve with options": {17, "08006558 00000700 01028007" + string(bytes.Repeat([]byte("ab"), 28)), "", true},
	"Geneve of IP":        {17, "00000800 00000700", "000086dd 00000700", false},
	"GRE":                 {47, "00000800", "000086dd", false},
	"GRE with a key":      {47, "20006558 00000007", "", true},
	"GRE with everything": {47, "b0006558 00000000 00000007 00000001", "", true},
	"IP in IP":            {4, "", "", false},
}

// wrap returns the outer frame. With sum, its UDP or GRE checksum is right for the inner frame summed, which may differ from inner.
func (u tunnel) wrap(inner, summed []byte, sum bool) []byte {
	src, dst := unhex("c6120001"), unhex("c6120002")
	proto, header := u.proto, unhex(u.header)
	if isIPv6 := inner[12] == 0x86; isIPv6 && u.header6 != "" {
		header = unhex(u.header6)
	} else if isIPv6 && proto == 4 {
		proto = 41
	}
	if !u.ethernet {
		inner, summed = inner[14:], summed[14:]
	}
	switch {
	case proto == 17:
		length := 8 + len(header) + len(inner)
		header = slices.Concat(unhex("c0001234"), []byte{byte(length >> 8), byte(length), 0, 0}, header)
		if pseudo := binary.BigEndian.AppendUint16(nil, pseudoSum(src, dst, 17, length)); sum {
			if binary.BigEndian.PutUint16(header[6:], ^plainSum(pseudo, header, summed)); header[6]|header[7] == 0 {
				header[6], header[7] = 0xff, 0xff
			}
		}
	case proto == 47 && header[0]&0x80 != 0:
		binary.BigEndian.PutUint16(header[4:], ^plainSum(header, summed))
	}
	length := 20 + len(header) + len(inner)
	return slices.Concat(unhex("020000000002 020000000001 0800 4500"), []byte{byte(length >> 8), byte(length), 0, 0, 0, 0, 64, proto, 0, 0},
		src, dst, header, inner)
}

func finished(t fataler, frame []byte) []byte {
	p := parse(t, frame)
	p.FinishChecksum()
	return p.Bytes()
}

func TestChecksumsAreFinishedInsideTunnels(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		m := sample(rapid.SampledFrom([]uint16{0x0800, 0x86dd}).Draw(t, "ip"), 6, 0)
		m.fields[ft.IPProto].Lo = rapid.SampledFrom([]uint64{6, 17, 132}).Draw(t, "transport")
		m.payload = rapid.SliceOfN(rapid.Byte(), 30, 200).Draw(t, "payload")
		offered, want := unfinished(t, m), m.frame(t)
		for range rapid.IntRange(1, 3).Draw(t, "nesting") {
			u := tunnels[rapid.SampledFrom(slices.Sorted(maps.Keys(tunnels))).Draw(t, "tunnel")]
			sum := rapid.Bool().Draw(t, "outer checksum")
			offered, want = u.wrap(offered, want, sum), u.wrap(want, want, sum)
		}
		if rapid.Bool().Draw(t, "labelled") {
			label := func(frame []byte) []byte { return slices.Concat(frame[:12], unhex("8847 00064140"), frame[14:]) }
			offered, want = label(offered), label(want)
		}
		for _, frame := range [][]byte{offered, want} {
			if got := finished(t, frame); !bytes.Equal(got, want) {
				t.Fatalf("%x became\n%x, want\n%x", frame, got, want)
			}
		}
	})
}

func TestATunnelsOwnChecksum(t *testing.T) {
	for name, at := range map[string]int{"VXLAN": 40, "GRE with everything": 38} {
		// The tunnel carries a copy of an unfinished frame, as a mirror would.
		inner := unfinished(t, sample(0x0800, 6, 30))
		want := tunnels[name].wrap(inner, inner, true)
		left := slices.Clone(want)
		if clear(left[at : at+2]); name == "VXLAN" {
			binary.BigEndian.PutUint16(left[at:], pseudoSum(want[26:30], want[30:34], 17, len(want)-34))
		}
		for _, frame := range [][]byte{want, left} {
			if got := finished(t, frame); !bytes.Equal(got, want) {
				t.Errorf("%s: %x became\n%x, want\n%x", name, frame, got, want)
			}
		}
	}
}

func TestATunnelThatIsCutShortIsLeftAlone(t *testing.T) {
	inner := unfinished(t, sample(0x0800, 6, 30))
	for name, u := range tunnels {
		whole := u.wrap(inner, inner, false)
		for end := 42; end < len(whole); end++ {
			frame := slices.Clone(whole[:end])
			binary.BigEndian.PutUint16(frame[16:], uint16(end-14))
			if got := finished(t, frame); !bytes.Equal(got, frame) {
				t.Errorf("%s: %x became %x", name, frame, got)
			}
		}
	}
}

func TestFinishingInsideATunnelAllocatesNothing(t *testing.T) {
	m := sample(0x0800, 6, 30)
	frame := tunnels["VXLAN"].wrap(unfinished(t, m), m.frame(t), true)
	p := parse(t, frame)
	if n := testing.AllocsPerRun(10, func() { copy(p.Bytes(), frame); p.FinishChecksum() }); n != 0 {
		t.Errorf("%v allocations", n)
	}
}
