package packet_test

import (
	"encoding/binary"
	"encoding/hex"
	"slices"
	"strings"
	"testing"

	"pgregory.net/rapid"

	"pepswitch/dataplane/internal/drop"
	"pepswitch/dataplane/internal/packet"
	ft "pepswitch/flowtable"
	"pepswitch/internal/pinned"
)

func unhex(text string) []byte {
	b, err := hex.DecodeString(strings.ReplaceAll(text, " ", ""))
	if err != nil {
		panic(err)
	}
	return b
}

const macs = "020000000002 020000000001 "

// ipv6With returns an IPv6 frame whose payload begins with a header of type next.
func ipv6With(t fataler, next uint64, payload ...[]byte) []byte {
	m := sample(0x86dd, 253, 0)
	m.payload = slices.Concat(payload...)
	frame := m.frame(t)
	frame[14+6] = byte(next)
	return frame
}

func patched(frame []byte, at int, text string) []byte {
	frame = slices.Clone(frame)
	copy(frame[at:], unhex(text))
	return frame
}

func TestEveryTruncationIsRefused(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		m := drawModel(t)
		frame := m.frame(t)
		needed := 14 + 4*len(m.tags) + map[uint16]int{0x8847: 4, 0x0806: 28}[m.outerType()]
		if m.outerType() == 0x0800 || m.outerType() == 0x86dd {
			needed = len(frame)
		}
		for n := range len(frame) + 1 {
			want := drop.None
			if n < 14 {
				want = drop.Runt
			} else if n < needed {
				want = drop.Malformed
			}
			if got := load(frame[:n]).Parse(); got != want {
				t.Fatalf("%x gives %q, want %q", frame[:n], got, want)
			}
		}
	})
}

func TestValidityRules(t *testing.T) {
	tcp, tcp6 := sample(0x0800, 6, 30).frame(t), sample(0x86dd, 6, 30).frame(t)
	withProto := func(proto, total string) []byte { return patched(patched(tcp, 23, proto), 16, total) }
	malformed := map[string][]byte{
		"IPv4 of version 6":           patched(tcp, 14, "65"),
		"IPv4 header of 16 bytes":     patched(tcp, 14, "44"),
		"IPv4 shorter than a header":  withProto("fd", "0013"),
		"19 bytes of TCP":             withProto("06", "0027"),
		"7 bytes of UDP":              withProto("11", "001b"),
		"11 bytes of SCTP":            withProto("84", "001f"),
		"3 bytes of ICMP":             withProto("01", "0017"),
		"first fragment without TCP":  patched(withProto("06", "001c"), 20, "2000"),
		"IPv6 of version 4":           patched(tcp6, 14, "40"),
		"19 bytes of TCP in IPv6":     patched(tcp6, 18, "0013"),
		"extension past the payload":  ipv6With(t, 0, unhex("3b01 0000 0000 0000")),
		"extension of under 8 bytes":  ipv6With(t, 60, unhex("3b00 0000 0000")),
		"PBB without a customer type": unhex(macs + "88e7 00000001" + macs + "08"),
	}
	valid := map[string][]byte{
		"20 bytes of TCP":            withProto("06", "0028"),
		"8 bytes of UDP":             withProto("11", "001c"),
		"12 bytes of SCTP":           withProto("84", "0020"),
		"4 bytes of ICMP":            withProto("01", "0018"),
		"no payload":                 withProto("fd", "0014"),
		"bad IPv4 checksum":          patched(tcp, 24, "dead"),
		"bad TCP data offset":        patched(tcp, 46, "00"),
		"later fragment of one byte": patched(withProto("06", "0015"), 20, "0001"),
		"label with nothing below":   unhex(macs + "8847 00010040"),
		"three tags":                 unhex(macs + "88a8 0001 8100 0002 8100 0003 88b5"),
	}
	for want, frames := range map[drop.Reason]map[string][]byte{drop.Malformed: malformed, drop.None: valid} {
		for name, frame := range frames {
			if got := load(frame).Parse(); got != want {
				t.Errorf("%s gives %q, want %q", name, got, want)
			}
		}
	}
}

func TestFramesWithoutNetworkFields(t *testing.T) {
	for frame, want := range map[string]uint16{
		"0026 424203 0000000000":                          0x05ff,
		"0026 aaaa03 00000c 2000":                         0x05ff,
		"0026 aaaa03 000000 809b":                         0x809b,
		"0806 0006 0800 06 04" + strings.Repeat("11", 22): 0x0806,
	} {
		want := ft.Header{EthDst: 0x020000000002, EthSrc: 0x020000000001, EthType: want}
		if got := header(parse(t, unhex(macs+frame))); got != want {
			t.Errorf("%s: got %+v", frame, got)
		}
	}
}

func TestHeaderKeepsThePipelinesFields(t *testing.T) {
	m := sample(0x0800, 6, 30)
	got, want := ft.Header{InPort: 3, Metadata: 4, TunnelID: 5, Label: 6, SrcHW: 7}, m.header()
	want.InPort, want.Metadata, want.TunnelID = 3, 4, 5
	if parse(t, m.frame(t)).Header(&got); got != want {
		t.Errorf("got  %+v\nwant %+v", got, want)
	}
}

func TestExtensionHeaderBits(t *testing.T) {
	const noNext, esp, auth, dest, frag, router, hop, unrep, unseq = 1, 2, 4, 8, 16, 32, 64, 128, 256
	for _, c := range []struct {
		chain []byte
		want  uint16
	}{
		{[]byte{17}, 0},
		{[]byte{59}, noNext},
		{[]byte{0, 51, 17}, hop | auth},
		{[]byte{0, 60, 43, 44, 51, 60, 17}, hop | dest | router | frag | auth},
		{[]byte{43, 50}, router | esp},
		{[]byte{43, 0, 17}, router | hop | unseq},
		{[]byte{43, 60, 44, 17}, router | dest | frag | unseq},
		{[]byte{43, 43, 17}, router | unrep},
		{[]byte{60, 60, 17}, dest},
		{[]byte{60, 60, 60, 59}, dest | unrep | noNext},
	} {
		var payload []byte
		for _, next := range c.chain[1:] {
			payload = append(payload, next, 0, 0, 0, 0, 0, 0, 0)
		}
		p := parse(t, ipv6With(t, uint64(c.chain[0]), payload, unhex("0001 0002 0008 0000")))
		last := c.chain[len(c.chain)-1]
		if h := header(p); h.ExtHdr != c.want || h.IPProto != last || (h.DstPort == 2) != (last == 17) || p.IsFragment() {
			t.Errorf("%v: got %#x, want %#x, in %+v", c.chain, h.ExtHdr, c.want, h)
		}
	}
}

func flowKey(p *packet.Packet) pinned.Key {
	k := pinned.Key{Src: [2]uint64{1}, Dst: [2]uint64{1}}
	p.FlowKey(7, &k)
	return k
}

func TestFlowKeyHasTheHeadersFields(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		m := drawModel(t)
		p, h := parse(t, m.frame(t)), m.header()
		if isIP := h.EthType == 0x0800 || h.EthType == 0x86dd; p.IsIP() != isIP || p.VLANTags() != len(m.tags) {
			t.Fatalf("IsIP is %t, with %d tags", p.IsIP(), p.VLANTags())
		} else if !isIP {
			return
		}
		want := pinned.Key{Src: [2]uint64{0, uint64(h.IPv4Src)}, Dst: [2]uint64{0, uint64(h.IPv4Dst)}}
		if h.EthType == 0x86dd {
			want.Src, want.Dst = [2]uint64{h.IPv6Src.Hi, h.IPv6Src.Lo}, [2]uint64{h.IPv6Dst.Hi, h.IPv6Dst.Lo}
		}
		var inner uint16
		if len(m.tags) > 1 {
			inner = m.tags[1].id | ft.VLANPresent
		}
		if h.IPProto == 1 || h.IPProto == 58 {
			h.SrcPort, h.DstPort = 0, 0
		}
		want.SetLink(7, h.VLANVID, inner, h.EthType == 0x86dd)
		want.SetTransport(h.IPProto, h.IPDSCP, false, h.SrcPort, h.DstPort)
		if got := flowKey(p); got != want {
			t.Fatalf("got %+v, want %+v", got, want)
		}
	})
}

// fragments splits a model's packet after 32 bytes of its IP payload.
func fragments(t fataler, m *model) (first, later []byte) {
	frame := m.frame(t)
	if m.ethType == 0x86dd {
		piece := func(offset string, payload []byte) []byte {
			head := slices.Concat(frame[:54], frame[20:21], unhex("00"+offset+"12345678"))
			head[20] = 44
			binary.BigEndian.PutUint16(head[18:], uint16(8+len(payload)))
			return append(head, payload...)
		}
		return piece("0001", frame[54:86]), piece("0020", frame[86:])
	}
	piece := func(flags string, payload []byte) []byte {
		b := patched(patched(slices.Concat(frame[:34], payload), 20, flags), 24, "0000")
		binary.BigEndian.PutUint16(b[16:], uint16(20+len(payload)))
		binary.BigEndian.PutUint16(b[24:], ^plainSum(b[14:34]))
		return b
	}
	return piece("2000", frame[34:66]), piece("0004", frame[66:])
}

func TestFragmentsOfADatagramAreOneFlow(t *testing.T) {
	behindOptions := sample(0x86dd, 17, 100)
	behindOptions.options = true
	for _, m := range []*model{sample(0x0800, 17, 100), sample(0x86dd, 17, 100), behindOptions} {
		firstFrame, laterFrame := fragments(t, m)
		first, later, whole := parse(t, firstFrame), parse(t, laterFrame), parse(t, m.frame(t))
		if !first.IsFragment() || !later.IsFragment() || whole.IsFragment() {
			t.Error("IsFragment is wrong")
		}
		if flowKey(first) != flowKey(later) || flowKey(first) == flowKey(whole) || first.Hash(1) != later.Hash(1) {
			t.Errorf("keys %+v and %+v, hashes %x and %x", flowKey(first), flowKey(later), first.Hash(1), later.Hash(1))
		}
		if header(first).DstPort != 9 || header(later).DstPort != 0 {
			t.Errorf("the fragments show ports %d and %d", header(first).DstPort, header(later).DstPort)
		}
	}
}

func TestBuildGivesAValidFrameWithTheFields(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		want := drawModel(t).header()
		if want.SecondTag = 0; want.EthType == 0x0800 || want.EthType == 0x86dd {
			want.IPTTL = max(want.IPTTL, 1)
		}
		if want.IPProto == 6 {
			want.TCPFlags = rapid.Uint16Range(1, 0xfff).Draw(t, "flags")
		}
		frame := packet.Build(&want)
		p := parse(t, frame)
		if got := header(p); got != want || len(frame) < 60 {
			t.Fatalf("%d bytes\ngot  %+v\nwant %+v", len(frame), got, want)
		}
		if p.IsIP() {
			checkChecksums(t, frame)
		}
	})
	for _, want := range []ft.Header{{EthType: 0x88e7, Label: 0xabcdef}, {EthType: 0x86dd, IPProto: 6, DstPort: 80, ExtHdr: 0x7c, IPTTL: 9, TCPFlags: 2}} {
		if got := header(parse(t, packet.Build(&want))); got != want {
			t.Errorf("got  %+v\nwant %+v", got, want)
		}
	}
}
