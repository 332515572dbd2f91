package packet_test

import (
	"bytes"
	"slices"
	"testing"

	"github.com/google/gopacket"
	"github.com/google/gopacket/layers"

	"pepswitch/dataplane/internal/packet"
	ft "pepswitch/flowtable"
)

var twoLabels = []ft.Action{{Type: ft.PushMPLS, Arg: 0x8847}, {Type: ft.PushMPLS, Arg: 0x8847}, set(ft.EthSrc, 7), set(ft.EthDst, 8)}

func TestTooBigReply(t *testing.T) {
	for name, c := range map[string]struct {
		tags    []tag
		actions []ft.Action
		mtu     int
	}{
		"two labels":      {nil, twoLabels, 1492},
		"tag removed":     {[]tag{{0x8100, 10, 3}}, append(twoLabels[:1:1], ft.Action{Type: ft.PopVLAN}), 1496},
		"two tags kept":   {[]tag{{0x88a8, 20, 0}, {0x8100, 10, 0}}, nil, 1496},
		"PBB over labels": {nil, append(twoLabels[:2:2], ft.Action{Type: ft.PushPBB, Arg: 0x88e7}), 1474},
	} {
		for _, m := range []*model{sample(0x0800, 6, 1460), sample(0x86dd, 6, 1440)} {
			m.tags = c.tags
			frame := m.frame(t)
			p := parse(t, frame)
			origin := originOf(p)
			apply(t, p, c.actions...)
			if p.Fits(1500) || !p.Fits(3000-c.mtu) || !p.TooBigReply(1500, origin) {
				t.Fatalf("%s: the packet fits, or gets no reply", name)
			}

			linkLen := 14 + 4*len(c.tags)
			link, ip := slices.Concat(frame[6:12], frame[:6], frame[12:linkLen]), frame[linkLen:]
			if want := append(link, tooBig(t, m, c.mtu, ip)...); !bytes.Equal(p.Bytes(), want) {
				t.Errorf("%s:\ngot  %x\nwant %x", name, p.Bytes(), want)
			}
		}
	}
}

func tooBig(t fataler, m *model, mtu int, quoted []byte) []byte {
	if m.ethType == 0x0800 {
		return serialize(t,
			&layers.IPv4{Version: 4, TOS: 0xc0, TTL: 64, Flags: layers.IPv4DontFragment, Protocol: 1, SrcIP: m.bytesOf(ft.IPv4Dst), DstIP: m.bytesOf(ft.IPv4Src)},
			&layers.ICMPv4{TypeCode: layers.CreateICMPv4TypeCode(3, 4), Seq: uint16(mtu)}, gopacket.Payload(quoted[:576-28]))
	}
	ip := &layers.IPv6{Version: 6, HopLimit: 64, NextHeader: 58, SrcIP: m.bytesOf(ft.IPv6Dst), DstIP: m.bytesOf(ft.IPv6Src)}
	icmp := &layers.ICMPv6{TypeCode: layers.CreateICMPv6TypeCode(2, 0)}
	if err := icmp.SetNetworkLayerForChecksum(ip); err != nil {
		t.Fatalf("gopacket: %v", err)
	}
	return serialize(t, ip, icmp, gopacket.Payload{0, 0, byte(mtu >> 8), byte(mtu)}, gopacket.Payload(quoted[:1280-48]))
}

func TestTooBigGetsNoReply(t *testing.T) {
	with := func(ethType uint16, proto uint64, f ft.Field, v ft.Value) []byte {
		m := sample(ethType, proto, 1500)
		m.fields[f] = v
		return m.frame(t)
	}
	// Moving a value between two words keeps the header checksum valid.
	v4 := sample(0x0800, 6, 1500).frame(t)
	for name, frame := range map[string][]byte{
		"may be fragmented":    patched(v4, 18, "4000 0000"),
		"later fragment":       patched(v4, 18, "fffe 4001"),
		"bad header checksum":  patched(v4, 18, "0001"),
		"ICMP error":           with(0x0800, 1, ft.ICMPv4Type, ft.Value{Lo: 11}),
		"ICMPv6 error":         with(0x86dd, 58, ft.ICMPv6Type, ft.Value{Lo: 1}),
		"ICMPv6 redirect":      with(0x86dd, 58, ft.ICMPv6Type, ft.Value{Lo: 137}),
		"to a multicast MAC":   with(0x0800, 6, ft.EthDst, ft.Value{Lo: 0x01005e000001}),
		"to multicast":         with(0x0800, 17, ft.IPv4Dst, ft.Value{Lo: 0xe0000001}),
		"to broadcast":         with(0x0800, 17, ft.IPv4Dst, ft.Value{Lo: 0xffffffff}),
		"from nowhere":         with(0x0800, 17, ft.IPv4Src, ft.Value{}),
		"from loopback":        with(0x0800, 17, ft.IPv4Src, ft.Value{Lo: 0x7f000001}),
		"to IPv6 multicast":    with(0x86dd, 17, ft.IPv6Dst, ft.Value{Hi: 0xff02 << 48, Lo: 1}),
		"from no IPv6 address": with(0x86dd, 17, ft.IPv6Src, ft.Value{}),
		"not IP":               sample(0x88b5, 0, 1500).frame(t),
		"too big by a trailer": append(sample(0x0800, 6, 100).frame(t), make([]byte, 1500)...),
	} {
		p := parse(t, frame)
		origin := originOf(p)
		apply(t, p, twoLabels...)
		before := slices.Clone(p.Bytes())
		if p.TooBigReply(1500, origin) || !bytes.Equal(p.Bytes(), before) {
			t.Errorf("%s: got %x", name, p.Bytes())
		}
	}
	for _, echo := range []*model{sample(0x0800, 1, 1500), sample(0x86dd, 58, 1500)} {
		if p := parse(t, echo.frame(t)); !p.TooBigReply(1500, originOf(p)) {
			t.Error("an echo request gets no reply")
		}
	}
}

func originOf(p *packet.Packet) (origin packet.Origin) {
	p.SaveOrigin(&origin)
	return origin
}
