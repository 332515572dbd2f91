package packet_test

import (
	"bytes"
	"encoding/binary"
	"slices"
	"testing"

	"github.com/google/gopacket"
	"github.com/google/gopacket/layers"
	"pgregory.net/rapid"

	"pepswitch/dataplane/internal/drop"
	ft "pepswitch/flowtable"
)

// plainSum is the ones' complement sum as RFC 1071 defines it.
func plainSum(parts ...[]byte) uint16 {
	var sum uint32
	for i, b := range slices.Concat(parts...) {
		sum += uint32(b) << (8 * (1 - i%2))
		sum = sum>>16 + sum&0xffff
	}
	return uint16(sum)
}

func pseudoSum(src, dst []byte, proto byte, length int) uint16 {
	return plainSum(src, dst, []byte{0, proto, byte(length >> 8), byte(length)})
}

// checkChecksums verifies the IPv4, TCP, UDP, ICMP and ICMPv6 checksums of a frame.
func checkChecksums(t fataler, frame []byte) {
	t.Helper()
	decoded := gopacket.NewPacket(frame, layers.LayerTypeEthernet, gopacket.Default)
	src, dst := decoded.NetworkLayer().NetworkFlow().Endpoints()
	if ip, ok := decoded.NetworkLayer().(*layers.IPv4); ok && plainSum(ip.Contents) != 0xffff {
		t.Fatalf("%x has a bad IPv4 checksum", frame)
	}
	protos := map[gopacket.LayerType]byte{layers.LayerTypeTCP: 6, layers.LayerTypeUDP: 17, layers.LayerTypeICMPv4: 1, layers.LayerTypeICMPv6: 58}
	for layerType, proto := range protos {
		if layer := decoded.Layer(layerType); layer != nil {
			segment := slices.Concat(layer.LayerContents(), layer.LayerPayload())
			var pseudo []byte
			if proto != 1 {
				pseudo = binary.BigEndian.AppendUint16(nil, pseudoSum(src.Raw(), dst.Raw(), proto, len(segment)))
			}
			if plainSum(pseudo, segment) != 0xffff {
				t.Fatalf("%x has a bad %v checksum", frame, layerType)
			}
		}
	}
}

// unfinished returns the model's frame as a host hands it to a card that computes checksums.
func unfinished(t fataler, m *model) []byte {
	frame, proto := m.frame(t), byte(m.get(ft.IPProto))
	segment := frame[len(frame)-len(m.payload)-map[byte]int{6: 20, 17: 8, 132: 12}[proto]:]
	src, dst := m.bytesOf(ft.IPv4Src), m.bytesOf(ft.IPv4Dst)
	if m.ethType == 0x86dd {
		src, dst = m.bytesOf(ft.IPv6Src), m.bytesOf(ft.IPv6Dst)
	}
	if proto == 132 {
		clear(segment[8:12])
	} else {
		binary.BigEndian.PutUint16(segment[map[byte]int{6: 16, 17: 6}[proto]:], pseudoSum(src, dst, proto, len(segment)))
	}
	return frame
}

func TestFinishChecksum(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		m := drawModel(t)
		m.ethType = rapid.SampledFrom([]uint16{0x0800, 0x86dd}).Draw(t, "ip")
		m.fields[ft.IPProto].Lo = rapid.SampledFrom([]uint64{6, 17, 132}).Draw(t, "transport")
		m.payload = append(m.payload, bytes.Repeat([]byte{0xff}, rapid.IntRange(0, 9000).Draw(t, "more"))...)
		trailer := []byte{1, 2, 3}

		finish := func(frame []byte) []byte {
			p := parse(t, slices.Concat(frame, trailer))
			p.FinishChecksum()
			return bytes.TrimSuffix(p.Bytes(), trailer)
		}
		want := m.frame(t)
		if got := finish(unfinished(t, m)); !bytes.Equal(got, want) {
			t.Fatalf("got  %x\nwant %x", got, want)
		}
		if corrupt := m.frame(t); !bytes.Equal(corrupt, unfinished(t, m)) {
			corrupt[len(corrupt)-1] ^= 1
			if !bytes.Equal(finish(corrupt), corrupt) {
				t.Fatalf("%x was repaired", corrupt)
			}
		}
	})
}

func TestUDPChecksumOfZero(t *testing.T) {
	const checksumAt = 14 + 20 + 6
	m := sample(0x0800, 17, 30)
	frame := m.frame(t)

	none := parse(t, patched(frame, checksumAt, "0000"))
	none.FinishChecksum()
	apply(t, none, set(ft.IPv4Src, 1), set(ft.UDPDst, 2))
	if got := binary.BigEndian.Uint16(none.Bytes()[checksumAt:]); got != 0 {
		t.Errorf("a datagram without a checksum got %#x", got)
	}

	// Adding the checksum to a word of the datagram makes the next one zero.
	m.fields[ft.UDPDst].Lo = uint64(plainSum(frame[checksumAt:checksumAt+2], []byte{0, 9}))
	edited, finished := parse(t, frame), parse(t, unfinished(t, m))
	apply(t, edited, set(ft.UDPDst, m.get(ft.UDPDst)))
	finished.FinishChecksum()
	for _, got := range [][]byte{edited.Bytes(), finished.Bytes()} {
		if !bytes.HasPrefix(got[checksumAt:], []byte{0xff, 0xff}) {
			t.Errorf("%x lacks the checksum 0xffff", got)
		}
	}
}

func TestEditedFragmentsReassembleToTheEditedDatagram(t *testing.T) {
	actions := []ft.Action{set(ft.IPv4Dst, 0xc6130063), set(ft.IPv6Src, 0x63), set(ft.UDPSrc, 4242), set(ft.TCPDst, 4242)}
	for _, m := range []*model{sample(0x0800, 17, 100), sample(0x0800, 6, 100), sample(0x86dd, 17, 100), sample(0x86dd, 58, 100)} {
		firstFrame, laterFrame := fragments(t, m)
		first, later := parse(t, firstFrame), parse(t, laterFrame)
		apply(t, first, actions...)
		apply(t, later, actions...)
		for _, a := range actions {
			m.apply(a)
		}
		if wantFirst, wantLater := fragments(t, m); !bytes.Equal(first.Bytes(), wantFirst) || !bytes.Equal(later.Bytes(), wantLater) {
			t.Errorf("got  %x %x\nwant %x %x", first.Bytes(), later.Bytes(), wantFirst, wantLater)
		}
	}
}

func TestSCTPPortOfAFragmentCannotBeSet(t *testing.T) {
	first, _ := fragments(t, sample(0x0800, 132, 100))
	p, a := parse(t, first), set(ft.SCTPDst, 1)
	if got := p.Apply(&a); got != drop.BadEdit || !bytes.Equal(p.Bytes(), first) {
		t.Errorf("got %q and %x", got, p.Bytes())
	}
}

func TestSourceRoutesAreChecksummedToTheirEnd(t *testing.T) {
	v4, v6 := sample(0x0800, 17, 30), sample(0x86dd, 17, 30)
	const hop, end = "20010db8000000000000000000000077", "20010db8000000000000000000000002"
	// Each puts a route into a frame, which is on its way to another address unless the route is used up.
	viaIPv6 := func(route string) func([]byte) []byte {
		return func(frame []byte) []byte { return patched(ipv6With(t, 43, unhex(route), frame[54:]), 38, hop) }
	}
	viaIPv4 := func(route string) func([]byte) []byte {
		return func(frame []byte) []byte {
			return slices.Concat(patched(patched(frame[:34], 14, "47000042"), 30, "c6130077"), unhex(route), frame[34:])
		}
	}
	for name, c := range map[string]struct {
		m      *model
		route  func([]byte) []byte
		usedUp bool
	}{
		"IPv6 type 0":   {v6, viaIPv6("1104 0002 00000000" + hop + end), false},
		"IPv6 segments": {v6, viaIPv6("1104 0401 01000000" + end + hop), false},
		"IPv6 used up":  {v6, viaIPv6("1102 0000 00000000" + end), true},
		"IPv4 loose":    {v4, viaIPv4("01 8307 04 c6130002"), false},
		"IPv4 used up":  {v4, viaIPv4("01 8307 08 c6130002"), true},
	} {
		udp := func(frame []byte) []byte { return frame[len(frame)-38:] }
		want := udp(c.m.frame(t))
		p := parse(t, c.route(c.m.frame(t)))
		apply(t, p, set(ft.IPv4Dst, 5), set(ft.IPv6Dst, 5))
		if changed := !bytes.Equal(udp(p.Bytes()), want); changed != c.usedUp {
			t.Errorf("%s: a new destination changes the checksum: %t", name, changed)
		}
		p = parse(t, c.route(unfinished(t, c.m)))
		if p.FinishChecksum(); !c.usedUp && !bytes.Equal(udp(p.Bytes()), want) {
			t.Errorf("%s: finished as %x, want %x", name, udp(p.Bytes()), want)
		}
	}
}
