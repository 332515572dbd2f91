package dataplane

import (
	"encoding/binary"
	"fmt"
	"math/rand/v2"
	"slices"
	"strings"

	"github.com/google/gopacket/layers"

	"pepswitch/flowtable"
)

// dice draws rules and frames from a small world, so that they meet often.
type dice struct{ *rand.Rand }

func newDice(seed uint64) dice { return dice{rand.New(rand.NewPCG(seed, 0))} }

func pick[T comparable](d dice, choices ...T) T { return choices[d.IntN(len(choices))] }

func (d dice) sometimes(oneIn int, text string) string {
	if d.IntN(oneIn) == 0 {
		return text
	}
	return ""
}

func (d dice) label() uint32 { return pick[uint32](d, 0, 16, 17, 1<<16+16, 1048575) }

const (
	diceTables = 4
	diceGroups = 4
)

func (d dice) match() string {
	link := d.sometimes(5, fmt.Sprintf("in_port=%d,", 1+d.IntN(2))) +
		d.sometimes(6, pick(d, "dl_vlan=10,", "dl_vlan=20,", "vlan_tci=0/0x1000,", "dl_vlan=10,dl_vlan_pcp=3,", "dl_vlan=20,dl_vlan_pcp=2,")) +
		d.sometimes(8, pick(d, "dl_dst=02:00:00:00:00:02,", "dl_dst=02:00:00:00:00:03,", "dl_src=02:00:00:00:00:00/ff:00:00:00:00:01,")) +
		d.sometimes(10, pick(d, "metadata=1/1,", "metadata=2,", "tun_id=7,"))
	class := d.sometimes(8, pick(d, "ip_dscp=46,", "ip_dscp=0,", "nw_ecn=1,", "ip_dscp=12,")) +
		d.sometimes(5, pick(d, "nw_ttl=1,", "nw_ttl=63,", "nw_ttl=64,", "nw_ttl=254,", "ip_frag=no,", "ip_frag=yes,", "ip_frag=first,", "ip_frag=later,"))
	flags := d.sometimes(3, pick(d, "tcp_flags=+syn-ack,", "tcp_flags=+ack,", "tcp_flags=0,"))
	ports := d.sometimes(2, pick(d, "tp_dst=9,", "tp_dst=10,", "tp_src=1,", "tp_src=0,", "tp_dst=8/0xfffe,", "tp_dst=77,"))
	v4 := class + d.sometimes(2, pick(d, "nw_dst=198.19.0.1,", "nw_dst=198.19.0.2/31,", "nw_dst=198.19.0.0/29,", "nw_dst=198.18.0.0/15,", "nw_src=198.18.0.2,"))
	v6 := class + d.sometimes(2, pick(d, "ipv6_dst=2001:db8:1::1,", "ipv6_dst=2001:db8:1::2/127,", "ipv6_dst=2001:db8::/47,", "ipv6_src=2001:db8::2,", "ipv6_label=0,", "ipv6_exthdr=16,"))
	icmp := d.sometimes(2, pick(d, "icmp_type=0,", "icmp_type=8,", "icmp_code=1,"))
	return link + pick(d, "", "", "ip,"+v4, "ip,"+v4, "ipv6,"+v6, "udp,"+v4+ports, "tcp,"+v4+ports+flags, "udp6,"+v6+ports, "tcp6,"+v6+ports+flags,
		"icmp,"+icmp, "icmp6,"+icmp, "arp,"+d.sometimes(2, pick(d, "arp_op=1,", "arp_tpa=198.19.0.1,", "arp_sha=02:00:00:00:00:01,")),
		"mpls,", fmt.Sprintf("mpls,mpls_label=%d,", d.label())+d.sometimes(3, pick(d, "mpls_bos=0,", "mpls_bos=1,", "mpls_tc=1,")))
}

// edit draws an action that need not suit the match, as in OpenFlow 1.0.
func (d dice) edit() []flowtable.Action {
	act := func(t flowtable.ActionType, args ...uint32) flowtable.Action {
		return flowtable.Action{Type: t, Arg: pick(d, append(args, args[0])...)}
	}
	set := func(f flowtable.Field, values ...uint64) flowtable.Action {
		return flowtable.Action{Type: flowtable.SetField, Field: f, Value: flowtable.Value{Lo: pick(d, values...)}}
	}
	address := func(f flowtable.Field) flowtable.Action {
		return flowtable.Action{Type: flowtable.SetField, Field: f, Value: flowtable.Value{Hi: 0x20010db8_00010000, Lo: 2}}
	}
	rare := pick(d, act(flowtable.PushPBB, 0x88e7), act(flowtable.PopPBB, 0), set(flowtable.EthType, 0x0800, 0x86dd), set(flowtable.IPProto, 6, 17),
		set(flowtable.MPLSBoS, 0, 1), set(flowtable.SCTPDst, 77), act(flowtable.PushMPLS, 0x8848), act(flowtable.PopMPLS, 0x0806, 0x8100, 0x88b5))
	fields := pick(d, set(flowtable.IPv4Src, 0xc6120002), set(flowtable.IPv4Dst, 0xc6130002), address(flowtable.IPv6Src), address(flowtable.IPv6Dst),
		set(flowtable.IPDSCP, 46, 0), set(flowtable.IPECN, 1), set(flowtable.TCPDst, 77), set(flowtable.UDPDst, 77, 9), set(flowtable.UDPSrc, 1),
		set(flowtable.TCPSrc, 1), set(flowtable.ICMPv4Type, 8), set(flowtable.ICMPv4Code, 1), set(flowtable.ICMPv6Type, 8), set(flowtable.ICMPv6Code, 1),
		set(flowtable.IPv6FlowLabel, 5), set(flowtable.ARPOp, 2), set(flowtable.ARPTPA, 7), set(flowtable.ARPSPA, 7), set(flowtable.ARPSHA, 9), set(flowtable.ARPTHA, 9))
	chosen := pick(d, fields, fields, fields, pick(d, rare, act(flowtable.SetQueue, 3), set(flowtable.TunnelID, 7), act(flowtable.EnsureVLAN, 0)),
		act(flowtable.PushMPLS, 0x8847), act(flowtable.PopMPLS, 0x0800, 0x86dd, 0x8847), set(flowtable.MPLSLabel, uint64(d.label())),
		pick(d, set(flowtable.MPLSTC, 1), act(flowtable.SetMPLSTTL, 200, 0, 1, 2), act(flowtable.DecMPLSTTL, 0), act(flowtable.CopyTTLIn, 0), act(flowtable.CopyTTLOut, 0)),
		pick(d, act(flowtable.DecIPTTL, 0), act(flowtable.SetIPTTL, 9)), act(flowtable.PushVLAN, 0x8100, 0x88a8), act(flowtable.PopVLAN, 0),
		pick(d, set(flowtable.VLANVID, 0x100a, 0x1014), set(flowtable.VLANPCP, 2, 3)), set(pick(d, flowtable.EthDst, flowtable.EthSrc), 0x0200_0000_0003))
	if chosen.Type == flowtable.PushMPLS && d.IntN(2) == 0 {
		return []flowtable.Action{chosen, set(flowtable.MPLSLabel, uint64(d.label()))}
	}
	return []flowtable.Action{chosen}
}

func (d dice) edits() (list []flowtable.Action) {
	for range pick(d, 0, 1, 1, 2, 3) {
		list = append(list, d.edit()...)
	}
	return list
}

// exit is an output or, if groups is above 0, perhaps one of the groups up to that.
func (d dice) exit(groups int) flowtable.Action {
	if groups > 0 && d.IntN(4) == 0 {
		return flowtable.Action{Type: flowtable.ToGroup, Arg: uint32(1 + d.IntN(groups))}
	}
	odd := pick(d, 1, 9, flowtable.PortIn, flowtable.PortFlood, flowtable.PortController)
	return flowtable.Action{Type: flowtable.Output, Arg: pick(d, 2, 3, 3, 3, 4, 4, 4, odd)}
}

func (d dice) insertFlow() flowtable.Action {
	key := pick(d, flowtable.FiveTuple, flowtable.FiveTuple, flowtable.FiveTupleDSCP, flowtable.AddressPair, flowtable.Destination)
	return flowtable.InsertFlow{Key: key, IdleTimeout: uint16(d.IntN(3))}.Action()
}

// usualRule has the actions of an MPLS network, in an order that is often the one of the kernel's short cut.
func (d dice) usualRule() string {
	push, swap := fmt.Sprintf("push_mpls:0x8847,set_field:%d->mpls_label,", d.label()), fmt.Sprintf("set_field:%d->mpls_label,", d.label())
	rest := d.sometimes(3, "set_field:02:00:00:00:00:08->eth_src,") + d.sometimes(3, "set_field:00:00:00:00:00:00->eth_dst,") + pick(d, "output:3", "output:3", "output:2", "output:4,output:3")
	if d.IntN(2) == 0 {
		return d.sometimes(2, "dl_dst=02:00:00:00:00:02,") + pick(d, "ip", "ipv6") + ",actions=" + d.sometimes(2, "dec_ttl,") + pick(d, "", push, push, push+push) + rest
	}
	return fmt.Sprintf("mpls,mpls_label=%d,actions=", d.label()) +
		pick(d, "", swap, "dec_mpls_ttl,", swap+"dec_mpls_ttl,", "dec_mpls_ttl,"+swap, "dec_mpls_ttl,dec_mpls_ttl,", "pop_mpls:0x0800,", "pop_mpls:0x86dd,", "pop_mpls:0x8847,") + rest
}

func (d dice) rule() flowtable.Rule {
	if d.IntN(6) == 0 {
		r, err := flowtable.ParseRule(fmt.Sprintf("priority=%d,%s", 2+d.IntN(3), d.usualRule()))
		if err != nil {
			panic(err)
		}
		return r
	}
	r, err := flowtable.ParseRule(d.match() + "actions=drop")
	if err != nil {
		panic(err)
	}
	r.Table, r.Priority, r.Cookie = uint8(d.IntN(diceTables)), uint16(1+d.IntN(3)), uint64(d.IntN(3))
	in := &r.Instructions
	in.Apply, in.Clear = d.edits(), d.IntN(20) == 0
	if d.IntN(6) == 0 {
		in.HasMetadata, in.Metadata, in.MetadataMask = true, uint64(d.IntN(4)), uint64(1+d.IntN(3))
	}
	if r.Table < diceTables-1 && d.IntN(2) == 0 {
		in.Goto = r.Table + 1 + uint8(d.IntN(diceTables-1-int(r.Table)))
	}
	if d.IntN(5) == 0 {
		in.Write = append(d.edits(), d.exit(diceGroups))
	} else if in.Goto == 0 && d.IntN(10) > 0 || d.IntN(10) == 0 {
		in.Apply = append(in.Apply, d.exit(diceGroups))
	}
	return r
}

// ruleSet begins with table-miss rules, most of which lead on.
func (d dice) ruleSet() (rules []flowtable.Rule) {
	for table := range uint8(diceTables) {
		miss := flowtable.Rule{Table: table, Instructions: flowtable.Instructions{Goto: (table + 1) % diceTables}}
		if table == diceTables-1 {
			miss.Instructions.Apply = []flowtable.Action{d.exit(0)}
		}
		if d.IntN(10) > 0 {
			rules = append(rules, miss)
		}
	}
	for range 2 + d.IntN(20) {
		rules = append(rules, d.rule())
	}
	return rules
}

// withPins adds Insert-Flow to some rules, anywhere among their actions.
func (d dice) withPins(rules []flowtable.Rule) []flowtable.Rule {
	rules = slices.Clone(rules)
	for i := range rules {
		if list := pick(d, &rules[i].Instructions.Apply, &rules[i].Instructions.Apply, &rules[i].Instructions.Write, nil, nil); list != nil {
			*list = slices.Insert(slices.Clone(*list), d.IntN(len(*list)+1), d.insertFlow())
		}
	}
	return rules
}

// group depends only on groups with lower ids. Unless spreads is set, a select group's buckets are all alike.
func (d dice) group(id int, spreads bool) flowtable.Group {
	g := flowtable.Group{ID: uint32(id), Type: pick(d, flowtable.GroupSelect, flowtable.GroupSelect, flowtable.GroupFailover, flowtable.GroupIndirect, flowtable.GroupAll)}
	for i := range pick(d, 2, 2, 3, 1, 0) {
		b := flowtable.Bucket{WatchPort: flowtable.PortAny, WatchGroup: flowtable.GroupAny, Actions: append(d.edits(), d.exit(id-1))}
		if g.Type == flowtable.GroupFailover && id > 1 && d.IntN(3) == 0 {
			b.WatchGroup = uint32(1 + d.IntN(id-1))
		}
		if g.Type == flowtable.GroupFailover {
			b.WatchPort = pick(d, 3, 4, flowtable.PortAny)
		} else if b.Weight = uint16(d.IntN(3)); g.Type == flowtable.GroupSelect && !spreads && i > 0 {
			b = g.Buckets[0]
		}
		g.Buckets = append(g.Buckets, b)
	}
	if g.Type == flowtable.GroupIndirect {
		g.Buckets = []flowtable.Bucket{{Actions: append(d.edits(), d.exit(id-1))}}
	}
	return g
}

// frame draws one of a few flows, which vary in the fields that a key lacks, or if diverse is set any frame.
func (d dice) frame(flows uint64, diverse bool) []byte {
	hosts, ports := d, d
	if !diverse {
		hosts = newDice(flows<<8 | d.Uint64N(4))
		ports = pick(d, hosts, hosts, d)
	}
	ttl := pick[uint8](d, 1, 2, 64, 64, 64, 64, 64, 255)
	f := testFrame{
		ipv6: hosts.IntN(3) == 0, host: pick[byte](hosts, 0, 0, 1), vlans: [][]uint16{nil, nil, nil, nil, {10}, {10}, {10, 20}, {20, 10, 20}}[hosts.IntN(8)],
		sender: pick[byte](ports, 0, 0, 1), srcPort: pick[uint16](ports, 0, 1, 1), dstPort: pick[uint16](ports, 0, 0, 1),
		proto: pick(ports, layers.IPProtocolUDP, layers.IPProtocolUDP, layers.IPProtocolTCP, pick[layers.IPProtocol](ports, 1, 1, 58, 58, 132, 47, 50, 44)),
		dscp:  pick[uint8](d, 0, 0, 46, 10), ecn: pick[uint8](d, 0, 0, 1), ttl: &ttl, syn: d.IntN(3) == 0,
		options: d.IntN(30) == 0, more: d.IntN(10) == 0, fragmentAt: pick[uint16](d, 0, 0, 0, 0, 0, 0, 0, 0, 0, 5),
		payload: make([]byte, pick(d, 0, d.IntN(40), 40, 40, d.IntN(700), 1425+d.IntN(50))),
	}
	for i := range f.payload {
		f.payload[i] = byte(d.Uint32())
	}
	if len(f.payload) > 4 { // an ICMP type and code, or an IPv6 fragment header
		copy(f.payload, pick(d, "\x00\x00", "\x08\x00", "\x08\x01", "\x87\x00", "\x11\x00\x00\x01", "\x11\x00\x00\x08", "\x06\x00\x00\x00"))
	}
	if diverse {
		for range pick(d, 0, 0, 0, 1, 1, 2, 3) {
			f.labels = append(f.labels, layers.MPLS{Label: d.label(), TrafficClass: uint8(d.IntN(2)), TTL: pick[uint8](d, 0, 1, 2, 64, 64, 64, 255)})
		}
	}
	frame := f.bytes()
	frame[5], frame[11] = pick[byte](d, 2, 2, 3), pick[byte](d, 1, 1, 2)
	for tag := range f.vlans {
		frame[14+4*tag] = pick[byte](d, 2, 3) << 5
	}
	if d.IntN(3) == 0 {
		unfinish(frame, f)
	}
	if diverse {
		return d.spoil(frame)
	}
	return frame
}

func (d dice) spoil(frame []byte) []byte {
	switch d.IntN(30) {
	case 0:
		return frame[:14+d.IntN(min(len(frame), 80)-13)]
	case 1:
		frame[d.IntN(min(len(frame), 80))] ^= 1 << d.IntN(8)
	case 2, 3:
		return BuildFrame(&flowtable.Header{EthType: 0x0806, EthDst: 0x0200_0000_0002, SrcPort: pick[uint16](d, 1, 2), SrcHW: 0x0200_0000_0001, IPv4Dst: 0xc6130001})
	}
	return frame
}

func describeRules(rules *flowtable.Snapshot) string {
	var text strings.Builder
	for g := range rules.Groups() {
		fmt.Fprintln(&text, g)
	}
	for r := range rules.Rules(flowtable.Filter{Table: flowtable.AllTables}) {
		fmt.Fprintln(&text, r)
	}
	return text.String()
}

// unfinish leaves the checksum as a host behind a veth does: the sum of the pseudo-header.
func unfinish(frame []byte, f testFrame) {
	ip := frame[14+4*len(f.vlans)+4*len(f.labels):]
	addresses, header, end := ip[12:20], int(ip[0]&0xf)*4, int(binary.BigEndian.Uint16(ip[2:]))
	if f.ipv6 {
		addresses, header, end = ip[8:40], 40, 40+int(binary.BigEndian.Uint16(ip[4:]))
	}
	sum := uint32(f.proto) + uint32(end-header)
	for i := 0; i < len(addresses); i += 2 {
		sum += uint32(binary.BigEndian.Uint16(addresses[i:]))
	}
	for sum > 0xffff {
		sum = sum>>16 + sum&0xffff
	}
	if at, ok := map[layers.IPProtocol]int{layers.IPProtocolTCP: 16, layers.IPProtocolUDP: 6}[f.proto]; ok {
		binary.BigEndian.PutUint16(ip[header+at:], uint16(sum))
	}
}
