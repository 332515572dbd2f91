package rules

import (
	"encoding/binary"
	"net/netip"

	"pepswitch/openflow"
)

const arpReply = 2

// Adjacency is a switch's port that leads to a router of the core. The router knows the port as its next hop Own.
type Adjacency struct {
	Port              uint32
	Own, Router       netip.Addr
	OwnMAC, RouterMAC [6]byte
}

// Rules pass the router's ARP replies to the controller, and answer its requests. Those are always the same, so
// any switch can do that by itself, while the controller is away too.
func (a Adjacency) Rules() []*openflow.FlowMod {
	arp := func(operation uint64) openflow.Match {
		return openflow.Match{
			openflow.InPort.Is(uint64(a.Port)), openflow.EthType.Is(ethTypeARP), openflow.ARPOp.Is(operation), openflow.ARPTPA.In(only(a.Own)),
		}
	}
	var answer []openflow.Action
	for _, field := range []openflow.OXM{
		openflow.EthSrc.Is(macValue(a.OwnMAC)), openflow.EthDst.Is(macValue(a.RouterMAC)), openflow.ARPOp.Is(arpReply),
		openflow.ARPSHA.Is(macValue(a.OwnMAC)), openflow.ARPSPA.In(only(a.Own)),
		openflow.ARPTHA.Is(macValue(a.RouterMAC)), openflow.ARPTPA.In(only(a.Router)),
	} {
		answer = append(answer, openflow.SetField(field))
	}
	return sealed(Base,
		add(tableClassify, priorityAdjacency, arp(arpRequest), append(answer, openflow.Output(openflow.PortIn))...),
		add(tableClassify, priorityCore, arp(arpReply), toController))
}

// AdjacencyOf reads back the first of Rules.
func AdjacencyOf(rule openflow.FlowStats) (a Adjacency, ok bool) {
	if KindOf(rule.Cookie) != Base || rule.Table != tableClassify || rule.Priority != priorityAdjacency {
		return a, false
	}
	set := func(field openflow.Field) []byte {
		value, _ := valueSet(rule, field)
		return binary.BigEndian.AppendUint64(nil, value)
	}
	return Adjacency{
		Port: OutputOf(rule), OwnMAC: [6]byte(set(openflow.ARPSHA)[2:]), RouterMAC: [6]byte(set(openflow.ARPTHA)[2:]),
		Own: netip.AddrFrom4([4]byte(set(openflow.ARPSPA)[4:])), Router: netip.AddrFrom4([4]byte(set(openflow.ARPTPA)[4:])),
	}, true
}

// valueSet is what a rule sets a field of up to 64 bits to.
func valueSet(rule openflow.FlowStats, field openflow.Field) (value uint64, sets bool) {
	for _, instruction := range rule.Instructions {
		for _, action := range instruction.Actions {
			if action.Type == openflow.ActionSetField && action.Field.Field == field {
				value, sets = action.Field.Value.Lo, true
			}
		}
	}
	return value, sets
}
