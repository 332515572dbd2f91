package dataplane

import (
	"fmt"
	"maps"
	"slices"
	"testing"

	"github.com/google/gopacket/layers"
)

func portsOf(out outputs) string { return fmt.Sprint(slices.Sorted(maps.Keys(out))) }

func withByte(frame []byte, at int, value byte) []byte {
	frame[at] = value
	return frame
}

// In each case a higher rule sends to port 3 what differs from a pinned flow only outside its key.
func TestAnEntryHidesNoHigherRule(t *testing.T) {
	icmp := func(ipv6 bool, proto layers.IPProtocol, kind byte) []byte {
		return testFrame{ipv6: ipv6, proto: proto, payload: append([]byte{kind}, make([]byte, 31)...)}.bytes()
	}
	for match, frames := range map[string][2][]byte{
		"udp,tp_dst=10":               {testFrame{more: true}.bytes(), testFrame{more: true, dstPort: 1}.bytes()},
		"udp,tp_dst=9":                {testFrame{fragmentAt: 5}.bytes(), testFrame{more: true}.bytes()},
		"icmp,icmp_type=3":            {icmp(false, layers.IPProtocolICMPv4, 8), icmp(false, layers.IPProtocolICMPv4, 3)},
		"icmp6,icmpv6_type=135":       {icmp(true, layers.IPProtocolICMPv6, 128), icmp(true, layers.IPProtocolICMPv6, 135)},
		"ip,dl_dst=02:00:00:00:00:07": {testFrame{}.bytes(), withByte(testFrame{}.bytes(), 5, 7)},
		"ip,ip_ecn=3":                 {testFrame{}.bytes(), testFrame{ecn: 3}.bytes()},
		"ipv6,ip_dscp=46":             {testFrame{ipv6: true}.bytes(), testFrame{ipv6: true, dscp: 46}.bytes()},
	} {
		for _, key := range []string{"five_tuple", "five_tuple_dscp", "src_dst", "dst"} {
			if key != "five_tuple" && testing.Short() {
				continue
			}
			t.Run(match+" "+key, func(t *testing.T) {
				onBothExecutors(t, Config{MaxFlows: 10}, func(t *testing.T, s executor) {
					mustInstall(t, s.Switch, "priority=9,"+match+",actions=output:3", "priority=1,actions=insert_flow(key="+key+"),output:2")
					var got []string
					for _, frame := range [][]byte{frames[0], frames[1], frames[0], frames[1]} {
						got = append(got, portsOf(s.sendOne(4, frame)))
					}
					expect(t, "ports", got, []string{"[2]", "[3]", "[2]", "[3]"})
					expect(t, "entries", pinnedFlows(s.Switch), 1)

					mustDelete(t, s.Switch, "table=0")
					mustInstall(t, s.Switch, "actions=output:1")
					got = []string{portsOf(s.sendOne(4, frames[0])), portsOf(s.sendOne(4, frames[1]))}
					expect(t, "ports once the rules have changed", got, []string{"[2]", "[1]"})
				})
			})
		}
	}
}

func TestReservedLabelsDoNotChooseABucket(t *testing.T) {
	onBothExecutors(t, Config{MaxFlows: 1}, func(t *testing.T, s executor) {
		mustInstall(t, s.Switch, "group_id=1,type=select,bucket=output:2,bucket=output:3,bucket=output:4", "mpls,actions=group:1")
		const routerAlert, associatedChannel = 1, 13
		used := map[string]bool{}
		for wire := uint32(100); wire < 130; wire++ {
			portOf := func(labels ...uint32) string { return portsOf(s.sendOne(1, testFrame{}.labelled(labels...).bytes())) }
			data := portOf(16, wire)
			expect(t, "the ports of OAM", []string{portOf(16, wire, associatedChannel), portOf(16, routerAlert, wire)}, []string{data, data})
			used[data] = true
		}
		expect(t, "buckets used", len(used), 3)
	})
}
