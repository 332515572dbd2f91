package measure

import (
	"fmt"

	"pepswitch/bench/internal/forwarder"
	"pepswitch/bench/internal/result"
	"pepswitch/bench/internal/rig"
	"pepswitch/bench/internal/traffic"
)

// Setup is what lies between the two hosts of a TCP measurement.
type Setup string

// The set-ups. All but Tuned have default veths, and pepswitch with its default flags.
const (
	// Tuned is one switch on one CPU, with pepswitch on XDP. The hosts have checksum offload off, as
	// Open vSwitch on AF_XDP needs, and GRO on, as XDP needs.
	Tuned    Setup = "tuned"
	Learning Setup = "learning" // one switch with a learning switch's rules
	Normal   Setup = "normal"   // one switch with actions=normal
	MPLS     Setup = "mpls"     // PE, P and PE, or three bridges
)

// Setups lists them all.
var Setups = []Setup{Learning, Normal, MPLS, Tuned}

// Kinds returns the forwarders that it makes sense to compare in the set-up.
func (s Setup) Kinds() []forwarder.Kind {
	switch s {
	case Tuned:
		return []forwarder.Kind{forwarder.Pepswitch, forwarder.PepswitchAFXDP, forwarder.OVS}
	case MPLS:
		return []forwarder.Kind{forwarder.Pepswitch, forwarder.Bridge}
	}
	return []forwarder.Kind{forwarder.Pepswitch, forwarder.OVSTSO, forwarder.Bridge}
}

// Case returns the case of that many streams in the set-up.
func (s Setup) Case(streams int) result.Case {
	name := fmt.Sprintf("%d streams", streams)
	if streams == 1 {
		name = "one stream"
	}
	name += map[Setup]string{Learning: ", default veths", Normal: ", default veths, NORMAL", MPLS: ", default veths, three hops"}[s]
	return result.Case{Part: result.TCP, Name: name}
}

// rules returns the rules of each switch, from the client's to the server's.
func (s Setup) rules(kind forwarder.Kind) []string {
	const pin = "insert_flow(idle_timeout=10)"
	switch s {
	case Learning:
		return []string{traffic.AskController + traffic.LearningRules(rig.ClientMAC, rig.ServerMAC)}
	case Normal:
		return []string{"actions=normal\n"}
	case MPLS:
		const (
			edge = "ip,in_port=%d,actions=" + pin + ",push_mpls:0x8847,set_field:%d->mpls_label,output:%d\n" +
				"mpls,mpls_label=%d,actions=pop_mpls:0x0800,output:%[1]d\n"
			swap = "mpls,mpls_label=%d,actions=set_field:%d->mpls_label,dec_mpls_ttl,output:%d\n"
		)
		return []string{
			fmt.Sprintf(edge, 1, 100, 2, 201),
			fmt.Sprintf(swap, 100, 101, 2) + fmt.Sprintf(swap, 200, 201, 1),
			fmt.Sprintf(edge, 2, 200, 1, 101),
		}
	}
	rules := "priority=1,in_port=1,actions=output:2\npriority=1,in_port=2,actions=output:1\n"
	if kind.IsPepswitch() {
		rules += "ip,in_port=1,actions=" + pin + ",output:2\nip,in_port=2,actions=" + pin + ",output:1\n"
	}
	return []string{rules}
}
