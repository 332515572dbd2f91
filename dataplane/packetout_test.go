package dataplane

import (
	"fmt"
	"testing"

	"pepswitch/flowtable"
)

func TestAPacketOutKeepsItsTunnelIDThroughTheTables(t *testing.T) {
	s := newManualSwitch(t, Config{MaxFlows: 10},
		"priority=2,tun_id=7,actions=output:2,set_field:8->tun_id,write_metadata:5", "priority=1,actions=output:3")
	var got []string
	s.Observe(Observer{PacketIn: func(p *PacketIn) PacketInResult {
		got = append(got, fmt.Sprintf("tunnel %d, metadata %d", p.TunnelID, p.Metadata))
		return Delivered
	}})
	actions := []flowtable.Action{
		{Type: flowtable.SetField, Field: flowtable.TunnelID, Value: flowtable.Value{Lo: 7}},
		{Type: flowtable.Output, Arg: flowtable.PortTable},
		{Type: flowtable.Output, Arg: flowtable.PortController},
	}
	if err := s.PacketOut(flowtable.PortController, actions, testFrame{}.bytes()); err != nil {
		t.Fatal(err)
	}
	s.Barrier()
	expect(t, "by the tables", s.collectOutputs(), one(2, testFrame{}))
	expect(t, "the packet-out's own PACKET_IN", got, []string{"tunnel 7, metadata 0"})
	expect(t, "a later packet", s.send(1, testFrame{}.bytes()), one(3, testFrame{}))
}
