package dataplane

import (
	"slices"
	"testing"

	"github.com/google/gopacket/layers"

	"pepswitch/flowtable"
	"pepswitch/internal/testenv"
)

func TestFieldsOfOpenVSwitch(t *testing.T) {
	onBothExecutors(t, Config{MaxFlows: 100}, func(t *testing.T, s executor) {
		mustInstall(t, s.Switch,
			"priority=3,tcp,tcp_flags=+syn-ack,actions=insert_flow,2", "priority=2,ip,ip_frag=later,actions=insert_flow,2",
			"priority=1,ip,actions=insert_flow,dec_ttl,goto_table:1", "table=1,ip,nw_ttl=7,actions=3", "table=1,priority=0,actions=4")
		for range 2 { // the second time, the flows are pinned
			s.expectPorts("SYN", 1, testFrame{proto: layers.IPProtocolTCP, syn: true}.bytes(), 2)
			s.expectPorts("ACK", 1, testFrame{proto: layers.IPProtocolTCP}.bytes(), 4)
			s.expectPorts("a first fragment", 1, testFrame{more: true}.bytes(), 4)
			s.expectPorts("a later one", 1, testFrame{fragmentAt: 5}.bytes(), 2)
			for _, ttl := range []uint8{10, 9, 7, 64} {
				s.expectPorts("another TTL", 1, testFrame{ttl: &ttl}.bytes(), 4)
			}
			s.expectPorts("the TTL that the rule wants, once it is lowered", 1, testFrame{ttl: new(uint8(8))}.bytes(), 3)
		}
	})
}

func TestARuleThatSeesOneTag(t *testing.T) {
	onBothExecutors(t, Config{MaxFlows: 100}, func(t *testing.T, s executor) {
		for _, text := range []string{"ip,actions=insert_flow,2", "dl_type=0x8100,actions=insert_flow,3", "dl_vlan=30,dl_dst=00:00:00:00:00:00/f0:00:00:00:00:00,actions=4"} {
			rule, err := flowtable.ParseRule(text)
			testenv.Check(t, err)
			rule.SeesOneTag = true
			testenv.Check(t, s.Update(func(tx *Txn) error { return tx.Add(rule) }))
		}
		two := testFrame{vlans: []uint16{10, 20}}.bytes()
		for range 2 {
			s.expectPorts("no tag", 1, testFrame{}.bytes(), 2)
			s.expectPorts("one tag", 1, testFrame{vlans: []uint16{10}}.bytes(), 2)
			s.expectPorts("two tags", 1, two, 3)
			s.expectPorts("a second tag of another type", 1, slices.Concat(two[:16], []byte{0x88, 0xa8}, two[18:]))
			s.expectPorts("a rule of one bit more", 1, testFrame{vlans: []uint16{30}}.bytes(), 4)
		}
		mustDelete(t, s.Switch, "table=200")
		mustInstall(t, s.Switch, "ip,actions=4")
		mustDelete(t, s.Switch, "dl_type=0x8100")
		s.expectPorts("the same rule, seeing past all tags", 1, two, 4)
	})
}
