package reply

import (
	"bytes"
	"encoding/binary"
	"math/rand/v2"
	"net"
	"net/netip"
	"slices"
	"testing"

	"github.com/google/gopacket"
	"github.com/google/gopacket/layers"
	"golang.org/x/net/icmp"

	"pepswitch/dataplane/internal/drop"
	"pepswitch/dataplane/internal/packet"
	"pepswitch/flowtable"
	"pepswitch/internal/testenv"
	"pepswitch/mpls"
)

var (
	senderMAC, routerMAC = [6]byte{2, 0, 0, 0, 0, 1}, [6]byte{2, 0, 0, 0, 0, 2}
	v4                   = ends{netip.MustParseAddr("198.18.0.1"), netip.MustParseAddr("198.19.0.1")}
	v6                   = ends{netip.MustParseAddr("2001:db8::1"), netip.MustParseAddr("2001:db8:1::1")}
)

type ends struct{ src, dst netip.Addr }

func (e ends) icmp() layers.IPProtocol {
	if e.src.Is4() {
		return layers.IPProtocolICMPv4
	}
	return layers.IPProtocolICMPv6
}

func serialize(stack ...gopacket.SerializableLayer) []byte {
	buffer := gopacket.NewSerializeBuffer()
	if err := gopacket.SerializeLayers(buffer, gopacket.SerializeOptions{FixLengths: true, ComputeChecksums: true}, stack...); err != nil {
		panic(err)
	}
	return buffer.Bytes()
}

// datagram has Don't Fragment, unless adjust says otherwise. It fills in the checksum of ICMP.
func (e ends) datagram(proto layers.IPProtocol, ttl uint8, payload []byte, adjust ...func(*layers.IPv4)) []byte {
	var header gopacket.SerializableLayer = gopacket.Payload{}
	if e.src.Is6() {
		ip := &layers.IPv6{Version: 6, HopLimit: ttl, NextHeader: proto, SrcIP: e.src.AsSlice(), DstIP: e.dst.AsSlice()}
		if proto == e.icmp() {
			message := &layers.ICMPv6{TypeCode: layers.CreateICMPv6TypeCode(payload[0], payload[1])}
			_ = message.SetNetworkLayerForChecksum(ip)
			header, payload = message, payload[4:]
		}
		return serialize(ip, header, gopacket.Payload(payload))
	}
	ip := &layers.IPv4{Version: 4, TTL: ttl, Protocol: proto, Flags: layers.IPv4DontFragment, SrcIP: e.src.AsSlice(), DstIP: e.dst.AsSlice()}
	for _, change := range adjust {
		change(ip)
	}
	if proto == e.icmp() {
		header = &layers.ICMPv4{TypeCode: layers.CreateICMPv4TypeCode(payload[0], payload[1]), Id: get16(payload[4:]), Seq: get16(payload[6:])}
		payload = payload[8:]
	}
	return serialize(ip, header, gopacket.Payload(payload))
}

func numbered(size int) []byte {
	b := make([]byte, size)
	for i := range b {
		b[i] = byte(i + i>>8)
	}
	return b
}

// framed has a VLAN tag, and labels with a TTL of 1.
func framed(datagram []byte, labels ...uint32) []byte {
	ethType := map[byte]uint16{4: 0x0800, 6: 0x86dd}[datagram[0]>>4]
	if len(labels) > 0 {
		ethType = mpls.EthTypeUnicast
	}
	frame := binary.BigEndian.AppendUint16(slices.Concat(routerMAC[:], senderMAC[:], []byte{0x81, 0, 0, 7}), ethType)
	for i, label := range labels {
		frame = binary.BigEndian.AppendUint32(frame, uint32(mpls.NewEntry(label, 1).WithBottom(i == len(labels)-1)))
	}
	return append(frame, datagram...)
}

// back is framed for the other direction.
func back(datagram []byte) []byte {
	return slices.Concat(senderMAC[:], routerMAC[:], framed(datagram)[12:])
}

func parse(frame []byte) (packet.Datagram, bool) {
	p := packet.Packet{Buf: frame, End: len(frame)}
	if p.Parse() != drop.None {
		return packet.Datagram{}, false
	}
	return p.Datagram()
}

func mustParse(t *testing.T, frame []byte) packet.Datagram {
	t.Helper()
	d, ok := parse(frame)
	if !ok {
		t.Fatalf("%x is no IP packet", frame)
	}
	return d
}

func expect(t *testing.T, what string, got, want []byte) {
	t.Helper()
	if !bytes.Equal(got, want) {
		t.Errorf("%s:\ngot  %x\nwant %x", what, got, want)
	}
}

func TestTooBigGoesBackWithAsMuchAsFits(t *testing.T) {
	control := func(ip *layers.IPv4) { ip.TOS = 0xc0 }
	for e, c := range map[ends]struct{ header, quoted []byte }{v4: {[]byte{3, 4, 0, 0, 0, 0, 5, 0}, make([]byte, 548)}, v6: {[]byte{2, 0, 0, 0, 0, 0, 5, 0}, make([]byte, 1232)}} {
		sent := e.datagram(layers.IPProtocolUDP, 9, numbered(1400))
		copy(c.quoted, sent)
		want := back(ends{e.dst, e.src}.datagram(e.icmp(), 64, append(c.header, c.quoted...), control))
		expect(t, "the error", new(Room).Error(mustParse(t, framed(sent)), TooBig, e.dst, 1280), want)
	}
}

func TestAnErrorBelowLabelsFollowsThemAndListsThem(t *testing.T) {
	for _, e := range []ends{v4, v6} {
		for _, size := range []int{8, 1000} {
			sent := e.datagram(layers.IPProtocolUDP, 9, numbered(size))
			frame := new(Room).Error(mustParse(t, framed(sent, 100, 2)), TimeExceeded, e.dst.Next(), 0)
			d := mustParse(t, frame)
			expect(t, "the headers", frame[:d.IP], append(framed(sent, 100)[:18], 0, 6, 0x40, 255, 0, 0, 0x21, 255))
			message, err := icmp.ParseMessage(int(e.icmp()), icmpOf(d))
			testenv.Check(t, err)
			body := message.Body.(*icmp.TimeExceeded)
			expect(t, "the quote", body.Data, append(sent, make([]byte, 128)...)[:128])
			labels := body.Extensions[0].(*icmp.MPLSLabelStack).Labels
			if src, dst := Ends(d); src != e.dst.Next() || dst != e.src || !icmpIsSound(d) || !headerIsSound(d) ||
				!slices.Equal(labels, []icmp.MPLSLabel{{Label: 100, TTL: 1}, {Label: 2, S: true, TTL: 1}}) {
				t.Errorf("%x lists %+v", frame, labels)
			}

			var origin Origin
			popped := framed(frame[d.IP:])
			turned := new(Room).TurnRound(mustParse(t, popped))
			expect(t, "turned round", turned, back(ends{e.dst.Next(), e.src}.datagram(e.icmp(), 64, icmpOf(d), func(ip *layers.IPv4) { ip.TOS = 0xc0 })))
			for i, frame := range [][]byte{frame, popped, turned, framed(sent, 100)} {
				if origin.Save(frame); origin.Outbound() != (i < 2) {
					t.Errorf("frame %d: outbound is %v", i, origin.Outbound())
				}
			}
		}
	}
	narrow := mustParse(t, new(Room).Error(mustParse(t, framed(v4.datagram(layers.IPProtocolUDP, 9, numbered(1000)), 100)), TooBig, v4.dst, 300))
	if size := narrow.End - narrow.IP; size != 300 {
		t.Errorf("an error of %d bytes has to pass an MTU of 300", size)
	}
}

func TestNoErrorWhereTheRFCsForbidOne(t *testing.T) {
	udp := func(e ends, adjust ...func(*layers.IPv4)) []byte {
		return framed(e.datagram(layers.IPProtocolUDP, 9, numbered(1400), adjust...))
	}
	typed := func(e ends, icmpType byte) []byte {
		return framed(e.datagram(e.icmp(), 9, append([]byte{icmpType}, numbered(1400)...)), 100)
	}
	damaged, multicast := udp(v4), udp(v4)
	damaged[18+4]++
	multicast[0] |= 1
	for name, frame := range map[string][]byte{
		"a later fragment":      udp(v4, func(ip *layers.IPv4) { ip.FragOffset = 1 }),
		"a bad header checksum": damaged,
		"an ICMP error":         typed(v4, 11),
		"an ICMPv6 error":       typed(v6, 1),
		"a redirect":            typed(v6, 137),
		"a multicast frame":     multicast,
		"multicast":             udp(ends{v4.src, netip.MustParseAddr("224.0.0.1")}),
		"broadcast":             udp(ends{v4.src, netip.MustParseAddr("255.255.255.255")}),
		"no source":             udp(ends{netip.IPv4Unspecified(), v4.dst}),
		"loopback":              udp(ends{netip.MustParseAddr("127.0.0.1"), v4.dst}),
		"IPv6 multicast":        udp(ends{v6.src, netip.IPv6LinkLocalAllNodes()}),
		"no IPv6 source":        udp(ends{netip.IPv6Unspecified(), v6.dst}),
	} {
		d := mustParse(t, frame)
		for problem := range Prohibited + 1 {
			_, from := Ends(d)
			expect(t, name, new(Room).Error(d, problem, from, 1280), nil)
		}
	}
	if new(Room).Error(mustParse(t, typed(v4, 8)), TooBig, v4.dst, 1280) == nil {
		t.Error("no error about a ping")
	}
}

func TestEcho(t *testing.T) {
	for e, types := range map[ends][2]byte{v4: {8, 0}, v6: {128, 129}} {
		message := func(icmpType byte) []byte { return append([]byte{icmpType, 0}, numbered(99)...) }
		request := framed(e.datagram(e.icmp(), 1, message(types[0])))
		want := back(ends{e.dst, e.src}.datagram(e.icmp(), 64, message(types[1]), func(ip *layers.IPv4) { ip.Flags = 0 }))
		expect(t, "the reply", new(Room).Echo(mustParse(t, request)), want)
		expect(t, "to a reply", new(Room).Echo(mustParse(t, want)), nil)
		request[len(request)-1]++
		expect(t, "to a damaged request", new(Room).Echo(mustParse(t, request)), nil)
	}
}

func TestNeighbours(t *testing.T) {
	arp := func(operation uint16, from, to [6]byte, e ends) []byte {
		return serialize(&layers.Ethernet{SrcMAC: from[:], DstMAC: to[:], EthernetType: layers.EthernetTypeARP}, &layers.ARP{
			AddrType: layers.LinkTypeEthernet, Protocol: layers.EthernetTypeIPv4, Operation: operation,
			SourceHwAddress: from[:], SourceProtAddress: e.src.AsSlice(), DstHwAddress: to[:], DstProtAddress: e.dst.AsSlice(),
		})
	}
	everyone := [6]byte(layers.EthernetBroadcast)
	request, want := arp(1, senderMAC, everyone, v4), arp(2, routerMAC, senderMAC, ends{v4.dst, v4.src})
	expect(t, "ARP", new(Room).ARP(request, 14, routerMAC), want[:42])
	expect(t, "ARP without an address to give", new(Room).ARP(request, 14, everyone), nil)
	expect(t, "ARP, to a reply", new(Room).ARP(want, 14, routerMAC), nil)

	solicit := func(from netip.Addr, hopLimit uint8) []byte {
		body := append([]byte{135, 7: 0}, v6.dst.AsSlice()...)
		return new(Room).Advertisement(mustParse(t, framed(ends{from, netip.MustParseAddr("ff02::1:ff00:1")}.datagram(v6.icmp(), hopLimit, body))), routerMAC)
	}
	advertise := func(to netip.Addr, flags uint8) []byte {
		return back(ends{v6.dst, to}.datagram(v6.icmp(), 255, append([]byte{136, 3: 0}, serialize(&layers.ICMPv6NeighborAdvertisement{
			Flags: flags, TargetAddress: v6.dst.AsSlice(), Options: layers.ICMPv6Options{{Type: layers.ICMPv6OptTargetAddress, Data: routerMAC[:]}},
		})...)))
	}
	expect(t, "ND", solicit(v6.src, 255), advertise(v6.src, 0xe0))
	expect(t, "ND, in defence", solicit(netip.IPv6Unspecified(), 255), append(net.HardwareAddr{0x33, 0x33, 5: 1}, advertise(netip.IPv6LinkLocalAllNodes(), 0xa0)[6:]...))
	expect(t, "ND from beyond a router", solicit(v6.src, 254), nil)
}

func TestFragmentsFitAndAddUp(t *testing.T) {
	random := rand.New(rand.NewPCG(1, 1))
	alert, record := layers.IPv4Option{OptionType: 148, OptionLength: 4, OptionData: []byte{0, 0}}, layers.IPv4Option{OptionType: 7, OptionLength: 8, OptionData: make([]byte, 6)}
	for range 500 {
		payload, labels := numbered(1500+random.IntN(8000)), []uint32{100, 200}[:random.IntN(3)]
		offset, more, options := random.IntN(100), random.IntN(2), []layers.IPv4Option{record, alert}[:random.IntN(2)*2]
		frame := framed(v4.datagram(layers.IPProtocolGRE, 9, payload, func(ip *layers.IPv4) {
			ip.Id, ip.Flags, ip.FragOffset, ip.Options = 77, layers.IPv4Flag(more), uint16(offset), options
		}), labels...)
		d, mtu := mustParse(t, frame), 76+random.IntN(1400)
		fragments, ok := Fragment(d, mtu)
		var room Room
		var joined []byte
		for piece := fragments.Next(&room); piece != nil; piece = fragments.Next(&room) {
			var ip layers.IPv4
			testenv.Check(t, ip.DecodeFromBytes(piece[d.IP:], gopacket.NilDecodeFeedback))
			wantOptions, last := len(options), len(joined)+len(ip.Payload) == len(payload)
			if len(joined) > 0 {
				wantOptions /= 2
			}
			if len(piece) > mtu+18 || !last && len(piece) <= mtu+18-8 || !bytes.Equal(piece[:d.IP], frame[:d.IP]) || !headerIsSound(mustParse(t, piece)) ||
				ip.Id != 77 || int(ip.FragOffset)*8 != offset*8+len(joined) || (ip.Flags == 0) != (last && more == 0) || len(ip.Options) != wantOptions {
				t.Fatalf("for an MTU of %d, after %d bytes: %x", mtu, len(joined), piece[:d.Payload])
			}
			joined = append(joined, ip.Payload...)
		}
		if !ok || !bytes.Equal(joined, payload) {
			t.Fatalf("%d bytes became %d", len(payload), len(joined))
		}
	}
	for _, e := range []ends{v4, v6} {
		if _, ok := Fragment(mustParse(t, framed(e.datagram(layers.IPProtocolGRE, 9, numbered(2000)))), 1500); ok {
			t.Errorf("cut a packet of %v that forbids it", e.src)
		}
	}
}

func TestOriginUndoesEdits(t *testing.T) {
	for _, size := range []int{20, 90, 1400} {
		frame := framed(v6.datagram(layers.IPProtocolTCP, 9, numbered(size)), 100, 2)
		p := packet.Packet{Buf: append(make([]byte, 64), frame...), Start: 64, End: 64 + len(frame)}
		p.Parse()
		var origin Origin
		origin.Save(p.Bytes())
		for _, a := range []flowtable.Action{
			{Type: flowtable.PopVLAN}, {Type: flowtable.PopMPLS, Arg: 0x8847}, {Type: flowtable.PopMPLS, Arg: 0x86dd}, {Type: flowtable.DecIPTTL},
			{Type: flowtable.SetField, Field: flowtable.IPv6Dst}, {Type: flowtable.SetField, Field: flowtable.TCPDst}, {Type: flowtable.PushPBB, Arg: 0x88e7},
		} {
			p.Apply(&a)
			expect(t, a.String(), origin.Restore(new(Room), p.Bytes()), frame)
		}
	}
}

func buildAll(room *Room, origin *Origin, frame []byte, mtu int, each func([]byte)) {
	origin.Save(frame)
	origin.Outbound()
	room.ARP(frame, 14, routerMAC)
	d, ok := parse(frame)
	if !ok {
		return
	}
	_, from := Ends(d)
	each(room.Error(d, TooBig, from, mtu))
	each(room.Error(d, TimeExceeded, from, 0))
	each(room.Echo(d))
	each(room.Advertisement(d, routerMAC))
	room.TurnRound(d)
	if fragments, ok := Fragment(d, mtu); ok {
		for fragments.Next(room) != nil {
		}
	}
}

func FuzzBuilders(f *testing.F) {
	for _, e := range []ends{v4, v6} {
		for _, icmpType := range []byte{3, 8, 128, 135} {
			f.Add(framed(e.datagram(e.icmp(), 255, append([]byte{icmpType}, numbered(99)...), func(ip *layers.IPv4) { ip.Flags = 0 }), 100), uint8(80))
		}
	}
	room, origin := new(Room), new(Origin)
	f.Fuzz(func(t *testing.T, frame []byte, mtu uint8) {
		if len(frame) < ethernetSize || len(frame) > len(room) {
			return
		}
		buildAll(room, origin, frame, int(mtu), func(made []byte) {
			if d, ok := parse(made); made != nil && (!ok || !headerIsSound(d) || !icmpIsSound(d) || new(Room).Echo(d) != nil) {
				t.Errorf("made %x", made)
			}
		})
		if !testenv.Race && testing.AllocsPerRun(1, func() { buildAll(room, origin, frame, int(mtu), func([]byte) {}) }) > 0 {
			t.Error("it allocates")
		}
	})
}
