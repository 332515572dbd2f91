package rules

import (
	"cmp"
	"fmt"
	"slices"

	"pepswitch/mpls"
	"pepswitch/openflow"
)

const (
	ipv6ExplicitNull = 2
	// lingerSeconds is the idle timeout of a label that no flow is pinned to. It covers packets still on their way.
	lingerSeconds = 1
)

// Hop is how one switch passes a label on.
type Hop struct {
	// Next is an output or a group. At the egress it is an output to port 0.
	Next openflow.Action
	// Decrement lowers the label's TTL. Open vSwitch 3.1 must not: it then gives a label the bottom bit of the
	// first packet that it saw with it, and IPv4 and IPv6 differ in that.
	Decrement bool
	// VLAN makes the label a VLAN id.
	VLAN bool
	// MAC is that of the router which comes next, if one does. A switch takes any frame.
	MAC [6]byte
}

func (h Hop) send() []openflow.Action {
	if h.MAC == [6]byte{} {
		return []openflow.Action{h.Next}
	}
	return []openflow.Action{openflow.SetField(openflow.EthDst.Is(macValue(h.MAC))), h.Next}
}

// switchLabel forwards a label, or pops it if hop leads to port 0.
func switchLabel(label uint32, hop Hop) *openflow.FlowMod {
	match := openflow.Match{openflow.EthType.Is(mpls.EthTypeUnicast), openflow.MPLSLabel.Is(uint64(label))}
	if hop.VLAN {
		match = openflow.Match{vlanID(label)}
	}
	switch ends := hop.Next == openflow.Output(0); {
	case ends && hop.VLAN:
		return then(add(tableClassify, priorityLabel, match, openflow.Action{Type: openflow.ActionPopVLAN}), tableRoute)
	case ends:
		return then(add(tableClassify, priorityLabel, match), tablePop)
	case hop.Decrement && !hop.VLAN:
		return add(tableClassify, priorityLabel, match, append([]openflow.Action{{Type: openflow.ActionDecMPLSTTL}}, hop.send()...)...)
	}
	return add(tableClassify, priorityLabel, match, hop.send()...)
}

func vlanID(label uint32) openflow.OXM {
	return openflow.VLANVID.Is(uint64(openflow.VLANPresent | label))
}

// bound matches the packets of one IP version that are routed to a PE, and more.
func bound(egress uint64, f family, more ...openflow.OXM) openflow.Match {
	return append(openflow.Match{openflow.Metadata.Is(egress), openflow.EthType.Is(f.ethType)}, more...)
}

func impose(f family, label uint32, hop Hop) []openflow.Action {
	actions := []openflow.Action{decrementTTL}
	if hop.VLAN {
		return append(actions, openflow.Action{Type: openflow.ActionPushVLAN, Arg: ethTypeVLAN}, openflow.SetField(vlanID(label)), hop.Next)
	}
	if f == ipv6 {
		actions = append(actions, openflow.PushMPLS(), openflow.SetField(openflow.MPLSLabel.Is(ipv6ExplicitNull)))
	}
	actions = append(actions, openflow.PushMPLS(), openflow.SetField(openflow.MPLSLabel.Is(uint64(label))))
	return append(actions, hop.send()...)
}

// Permanent returns a label's rule on one switch.
func Permanent(fingerprint, label uint32, hop Hop) *openflow.FlowMod {
	mod := switchLabel(label, hop)
	mod.Cookie = labelCookie(Label, fingerprint, label)
	return mod
}

// Expiring is Permanent with an idle timeout. It is an ADD, since a MODIFY changes no timeout.
func Expiring(fingerprint, label uint32, hop Hop) *openflow.FlowMod {
	mod := Permanent(fingerprint, label, hop)
	mod.IdleTimeout, mod.Flags = lingerSeconds, openflow.FlowSendRemoved
	return mod
}

// Purge deletes a label's rule, the routes to it and the flows pinned to it.
func Purge(label uint32) *openflow.FlowMod {
	return deletion(openflow.TableAll, labelCookie(Label, 0, label), kindMask&^(1<<kindShift)|labelMask)
}

// Unpin deletes the flows that are pinned to a label.
func Unpin(label uint32) *openflow.FlowMod {
	return deletion(openflow.TableDFT, labelCookie(Route, 0, label), kindMask|labelMask)
}

// UnpinAll deletes the flows that are pinned to any label of a target.
func (t Target) UnpinAll() *openflow.FlowMod {
	return deletion(openflow.TableDFT, labelCookie(Route, t.Fingerprint, 0), wholeMask&^labelMask)
}

// ReadPinned asks for every pinned flow.
func ReadPinned() *openflow.FlowStatsRequest {
	return selection(openflow.TableDFT, cookie(Route, 0), kindMask)
}

// CountPinned asks how many flows are pinned to a label.
func CountPinned(label uint32) *openflow.AggregateStatsRequest {
	return (*openflow.AggregateStatsRequest)(selection(openflow.TableDFT, labelCookie(Route, 0, label), kindMask|labelMask))
}

// Class selects traffic. Its zero value selects all.
type Class struct {
	Name     string
	DSCP     *uint8
	Protocol uint8
	Port     uint16
}

var portFields = map[uint8][2]openflow.Field{
	protocolTCP:  {openflow.TCPSrc, openflow.TCPDst},
	protocolUDP:  {openflow.UDPSrc, openflow.UDPDst},
	protocolSCTP: {openflow.SCTPSrc, openflow.SCTPDst},
}

// alternatives lists the sets of fields of which a packet of the class matches one.
func (c Class) alternatives() (all []openflow.Match) {
	var common openflow.Match
	if c.DSCP != nil {
		common = append(common, openflow.IPDSCP.Is(uint64(*c.DSCP)))
	}
	protocols := []uint8{c.Protocol}
	switch {
	case c.Port == 0 && c.Protocol == 0:
		return []openflow.Match{common}
	case c.Port == 0:
		return []openflow.Match{append(common, openflow.IPProto.Is(uint64(c.Protocol)))}
	case c.Protocol == 0:
		protocols = []uint8{protocolTCP, protocolUDP}
	}
	for _, protocol := range protocols {
		for _, field := range portFields[protocol] {
			all = append(all, append(slices.Clip(common), openflow.IPProto.Is(uint64(protocol)), field.Is(uint64(c.Port))))
		}
	}
	return all
}

// Target is one class of the traffic that leaves by one PE.
type Target struct {
	// Fingerprint stands for the PE and the class in cookies.
	Fingerprint uint32
	Egress      uint64
	Class       Class
	// Rank is 0 for the default class, and counts the others from 1. The lowest that matches wins.
	Rank int
}

// Routes returns the CFT rules that send a target's traffic along a label. pin is the Insert-Flow action, or nothing.
// With back, they also take packets that came from the core by the same port.
func (t Target) Routes(label uint32, hop Hop, back bool, pin ...openflow.Action) (mods []*openflow.FlowMod) {
	priority := uint16(priorityUsual)
	if t.Rank > 0 {
		priority = uint16(priorityFirstClass - 2*t.Rank)
	}
	for _, f := range []family{ipv4, ipv6} {
		for _, fields := range t.Class.alternatives() {
			match := bound(t.Egress, f, fields...)
			mods = append(mods, add(tableImpose, priority, match, slices.Concat(pin, impose(f, label, hop))...))
			if back {
				mods = append(mods, imposeBack(priority, match, f, label, hop))
			}
		}
	}
	for _, mod := range mods {
		mod.Cookie = labelCookie(Route, t.Fingerprint, label)
	}
	return mods
}

// imposeBack is a route's twin for its own port, since an output sends nothing to where it came from.
func imposeBack(priority uint16, match openflow.Match, f family, label uint32, hop Hop) *openflow.FlowMod {
	match = append(slices.Clip(match), openflow.InPort.Is(uint64(hop.Next.Arg)))
	hop.Next = openflow.Output(openflow.PortIn)
	return add(tableImpose, priority+1, match, impose(f, label, hop)...)
}

// DeleteBack deletes the target's twins, which those for another port would not replace.
func (t Target) DeleteBack() *openflow.FlowMod {
	mod := deletion(tableImpose, labelCookie(Route, t.Fingerprint, 0), wholeMask&^labelMask)
	mod.OutPort = openflow.PortIn
	return mod
}

// Place identifies where a rule stands, in whatever order a switch lists the fields.
func Place(table uint8, priority uint16, match openflow.Match) string {
	sorted := slices.SortedFunc(slices.Values(match), func(a, b openflow.OXM) int { return cmp.Compare(a.Field, b.Field) })
	return fmt.Sprint(table, priority, sorted)
}
