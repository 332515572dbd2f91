package dataplane

import (
	"bytes"
	"fmt"
	"net"
	"slices"
	"testing"
	"time"

	"github.com/google/gopacket"
	"github.com/google/gopacket/layers"

	"pepswitch/flowtable"
	"pepswitch/internal/testenv"
)

const addressGroup = "group_id=0x1e000000,type=indirect,bucket=actions=" +
	"set_field:198.19.9.9->ip_src,set_field:198.18.0.9->ip_src,set_field:2001:db8::9->ipv6_src,set_field:2001:db8:9::9->ipv6_src"

// describe gives each frame's port, last byte of the MAC address, labels, ends and kind of ICMP.
func describe(out outputs) (lines []string) {
	for port := range uint32(testPorts + 1) {
		for _, frame := range out[port] {
			line := fmt.Sprintf("%d: mac %d", port, frame[5])
			for _, layer := range gopacket.NewPacket(frame, layers.LayerTypeEthernet, gopacket.Default).Layers() {
				switch layer := layer.(type) {
				case *layers.MPLS:
					line += fmt.Sprint(" label ", layer.Label)
				case gopacket.NetworkLayer:
					line += fmt.Sprint(" ", layer.NetworkFlow())
				case *layers.ICMPv4:
					line += fmt.Sprintf(" %d/%d", layer.TypeCode.Type(), layer.TypeCode.Code())
				case *layers.ICMPv6:
					line += fmt.Sprintf(" %d/%d", layer.TypeCode.Type(), layer.TypeCode.Code())
				}
			}
			lines = append(lines, line)
		}
	}
	return lines
}

func TestWhereRepliesGo(t *testing.T) {
	const (
		egress  = "mpls,in_port=1,actions=pop_mpls:0x0800,output:2"
		ingress = "ip,in_port=2,actions=push_mpls:0x8847,set_field:200->mpls_label,output:1"
		pop     = "mpls,actions=pop_mpls:0x0800,goto_table:1"
		route   = "table=1,ip,nw_dst=198.18.0.0/24,actions=dec_ttl,push_mpls:0x8847,set_field:200->mpls_label,output:1"
	)
	dying, big := testFrame{ttl: new(uint8(1))}, testFrame{payload: make([]byte, 1500)}
	ping := testFrame{proto: layers.IPProtocolICMPv4, payload: append([]byte{8, 0, 0xf7, 0xff}, make([]byte, 32)...)}
	for name, c := range map[string]struct {
		rules []string
		frame testFrame
		want  []string
	}{
		"a TTL, with no address": {[]string{"ip,actions=dec_ttl,output:2"}, dying, nil},
		"a TTL":                  {[]string{addressGroup, "ip,actions=dec_ttl,output:2"}, dying, []string{"1: mac 1 198.18.0.9->198.18.0.1 11/0"}},
		"a hop limit": {[]string{addressGroup, "ipv6,actions=dec_ttl,output:2"}, testFrame{ipv6: true, ttl: dying.ttl},
			[]string{"1: mac 1 2001:db8::9->2001:db8::1 3/0"}},
		"a label's TTL": {[]string{addressGroup, "mpls,actions=dec_mpls_ttl,set_field:101->mpls_label,output:2"},
			testFrame{labels: []layers.MPLS{{Label: 100, TTL: 1}}}, []string{"2: mac 2 label 101 198.18.0.9->198.18.0.1 11/0"}},
		"too big in the core": {[]string{"in_port=1,actions=output:2"}, big.labelled(100), []string{"2: mac 2 label 100 198.19.0.1->198.18.0.1 3/4"}},
		"too big at an egress that bridges": {[]string{egress, ingress}, big.labelled(100),
			[]string{"1: mac 1 label 200 198.19.0.1->198.18.0.1 3/4", "2: mac 2 198.19.0.1->198.18.0.1 3/4"}},
		"too big at an egress that routes": {[]string{pop, route, "table=1,priority=1,ip,actions=output:2"}, big.labelled(100),
			[]string{"1: mac 2 label 200 198.19.0.1->198.18.0.1 3/4"}},
		"a ping":             {[]string{"ip,actions=answer"}, ping, []string{"1: mac 1 198.19.0.1->198.18.0.1 0/0"}},
		"a ping from afar":   {[]string{pop, route, "table=1,priority=1,ip,actions=answer"}, ping.labelled(100), []string{"1: mac 2 label 200 198.19.0.1->198.18.0.1 0/0"}},
		"UDP for the switch": {[]string{addressGroup, "ip,actions=answer"}, testFrame{}, []string{"1: mac 1 198.19.0.1->198.18.0.1 3/3"}},
		"no route":           {[]string{addressGroup, "actions=answer(net_unreachable)"}, ping, []string{"1: mac 1 198.18.0.9->198.18.0.1 3/0"}},
		"refused, and sent on": {[]string{"actions=write_actions(answer(prohibited),output:2)"}, testFrame{},
			[]string{"1: mac 1 198.19.0.1->198.18.0.1 3/13", "2: mac 2 198.18.0.1->198.19.0.1"}},
		"a reply that is refused in turn": {[]string{"actions=answer(host_unreachable)"}, testFrame{}.labelled(100), nil},
	} {
		s := newManualSwitch(t, Config{}, c.rules...)
		out := describe(s.send(1, c.frame.bytes()))
		expect(t, name, out, c.want)
		balance := 1 - len(out)
		for _, counter := range s.Drops() {
			balance -= int(counter.Value)
		}
		events := nonZero(s.Events())
		expect(t, name+": packets that no counter explains", balance+int(events["answer_sent"]+events["too_big_reply"]), 0)
	}
}

func TestAnErrorQuotesThePacketAsItWasSent(t *testing.T) {
	s := newManualSwitch(t, Config{}, "udp,actions=insert_flow,dec_ttl,mod_nw_dst:198.19.9.9,mod_tp_dst:99,push_vlan:0x8100,push_mpls:0x8847,output:2")
	frame := testFrame{vlans: []uint16{7}, payload: bytes.Repeat([]byte("pepswitch"), 163)}.bytes()
	for _, how := range []string{"by the rules", "pinned"} {
		out := s.send(1, frame)
		expect(t, how, describe(out), []string{"1: mac 1 198.19.0.1->198.18.0.1 3/4"})
		const mtu = 1500 - 4 - 4
		expect(t, how, outputs{1: {out[1][0][18+20+6:]}}, outputs{1: {append([]byte{mtu >> 8, mtu & 0xff}, frame[18:][:548]...)}})
	}
}

func TestAPinnedFlowIsAnsweredToo(t *testing.T) {
	s := newManualSwitch(t, Config{}, "udp,actions=insert_flow,answer")
	for range 2 {
		expect(t, "frames", describe(s.send(1, testFrame{}.bytes())), []string{"1: mac 1 198.19.0.1->198.18.0.1 3/3"})
	}
	expect(t, "flows", pinnedFlows(s.Switch), 1)
}

func TestOversizeIPv4IsFragmentedBelowItsLabels(t *testing.T) {
	s := newManualSwitch(t, Config{}, ingressRule(100, 2, 10))
	out := s.send(1, testFrame{more: true, payload: make([]byte, 1472)}.bytes())
	expect(t, "frames", describe(out), slices.Repeat([]string{"2: mac 2 label 100 198.18.0.1->198.19.0.1"}, 2))
	expect(t, "sizes", [2]uint64{uint64(len(out[2][0])), uint64(len(out[2][1]))}, [2]uint64{18 + 20 + 1472, 18 + 20 + 8})
	expect(t, "events", nonZero(s.Events()), map[string]uint64{"flow_pinned": 1, "extra_fragment": 1})
	expect(t, "drops", nonZero(s.Drops()), map[string]uint64{})
}

func arpRequest() []byte {
	return slices.Concat[[]byte](layers.EthernetBroadcast, senderMAC, []byte{8, 6, 0, 1, 8, 0, 6, 4, 0, 1}, senderMAC, net.IP{198, 18, 0, 1}, make([]byte, 6), net.IP{198, 18, 0, 9})
}

func TestEachKindOfReplyHasItsOwnRate(t *testing.T) {
	s := newManualSwitch(t, Config{}, addressGroup, "arp,actions=set_field:02:00:00:00:00:09->eth_dst,answer",
		"udp,actions=dec_ttl,answer(net_unreachable)", "icmp,actions=answer")
	replies := func(port uint32, frame []byte) (n int) {
		for range answerRate/10 + 1 {
			n += len(s.send(port, frame)[port])
		}
		return n
	}
	expect(t, "time exceeded", replies(1, testFrame{ttl: new(uint8(1))}.bytes()), errorRate/10)
	expect(t, "answer_limited", int(nonZero(s.Events())["answer_limited"]), answerRate/10+1-errorRate/10)
	expect(t, "echoes", replies(1, testFrame{proto: layers.IPProtocolICMPv4, payload: append([]byte{8, 0, 0xf7, 0xff}, make([]byte, 32)...)}.bytes()), answerRate/10)
	for port := uint32(1); port <= 2; port++ {
		expect(t, "ARP", replies(port, arpRequest()), answerRate/10)
		expect(t, "unreachable", replies(1, testFrame{sender: byte(port)}.bytes()), unreachableBurst)
	}
	s.wait(time.Second)
	expect(t, "unreachable, a second later", replies(1, testFrame{sender: 1}.bytes()), unreachableRate)
}

func TestAnAnswerToAPacketOutGoesThroughTheTables(t *testing.T) {
	s := newManualSwitch(t, Config{}, "in_port=controller,actions=output:3")
	testenv.Check(t, s.PacketOut(flowtable.PortController, []flowtable.Action{flowtable.AnswerHostUnreachable.Action()}, testFrame{}.bytes()))
	expect(t, "frames", describe(s.send(1)), []string{"3: mac 1 198.19.0.1->198.18.0.1 3/1"})
}

func TestRepliesAllocateNothing(t *testing.T) {
	if testenv.Race {
		t.Skip("the race detector allocates")
	}
	s := newManualSwitch(t, Config{}, addressGroup, "arp,actions=set_field:02:00:00:00:00:09->eth_dst,answer",
		"mpls,actions=pop_mpls:0x0800,output:2", "ip,actions=answer(net_unreachable),dec_ttl,push_mpls:0x8847,output:2")
	frames := [][]byte{arpRequest(), testFrame{ttl: new(uint8(1))}.bytes(), testFrame{more: true, payload: make([]byte, 1472)}.bytes(),
		testFrame{payload: make([]byte, 1500)}.labelled(100).bytes()}
	var buffer [4096]byte
	expect(t, "allocations", int(testing.AllocsPerRun(20, func() {
		for _, frame := range frames {
			s.ports[1].Send(frame)
		}
		s.Step(s.Now())
		for _, port := range s.ports[1:] {
			for ok := true; ok; _, ok = port.Receive(buffer[:]) {
			}
		}
	})), 0)
}
