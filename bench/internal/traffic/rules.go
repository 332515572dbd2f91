package traffic

import (
	"fmt"
	"strings"
	"time"
)

// The switch ports of every workload.
const (
	InPort  = 1
	OutPort = 2
)

// State says how a PE keeps each flow.
type State int

// The kinds of per-flow state.
const (
	Stateless  State = iota
	InsertFlow       // pepswitch's DFT
	Learn            // Open vSwitch's learn action
)

// LearnTable is where the Learn rules keep their flows.
const LearnTable = 1

// TurnoverIdle is the idle timeout of Turnover's flows, and the shortest that OpenFlow has.
const TurnoverIdle = time.Second

// idleSeconds otherwise outlasts any run, so that no flow ends while another switch has its turn.
func (s Spec) idleSeconds() int {
	if s.Workload == Turnover {
		return int(TurnoverIdle.Seconds())
	}
	return 3600
}

// Rules returns the workload's rules in the syntax of ovs-ofctl, one on each line. Package gateway has those of Gateway.
func (s Spec) Rules(state State) string {
	var rules strings.Builder
	add := func(format string, args ...any) { fmt.Fprintf(&rules, format+"\n", args...) }
	switch {
	case s.Workload == P:
		for flow := range s.Flows {
			add("mpls,mpls_label=%d,actions=set_field:%d->mpls_label,dec_mpls_ttl,output:%d", firstLabel+flow, firstSwapped+flow, OutPort)
		}
	case s.Workload == Egress:
		for flow := range s.Flows {
			add("mpls,mpls_label=%d,actions=pop_mpls:%#04x,output:%d", firstLabel+flow, s.family().ethType, OutPort)
		}
	case s.Workload == Learning:
		rules.WriteString(AskController)
		for flow := range uint32(s.Flows) {
			rules.WriteString(LearningRules(hostMAC(InPort, flow), hostMAC(OutPort, flow)))
		}
	case s.Workload == Trunk:
		return trunkRules
	case state == Learn:
		// learn cannot push a label. The learned rule puts it in a register, and table 3 pushes it.
		add("table=0,actions=resubmit(,%d),resubmit(,3)", LearnTable)
		add("table=%d,priority=0,actions=resubmit(,2)", LearnTable)
		for prefix := range prefixes {
			add("table=2,%s,nw_proto=17,actions=load:%d->NXM_NX_REG0[0..19],%s", s.match(prefix), firstPushed+prefix, s.learn())
			add("table=3,reg0=%d,actions=%s", firstPushed+prefix, push(prefix, OutPort))
		}
	default:
		for prefix := range prefixes {
			add("%s,actions=%s%s", s.match(prefix), s.pin(state), push(prefix, OutPort))
		}
	}
	return rules.String()
}

// RulesBetween returns the Insert-Flow rules of a PE for one pair of ports among several.
func (s Spec) RulesBetween(in, out int) string {
	var rules strings.Builder
	for prefix := range prefixes {
		fmt.Fprintf(&rules, "in_port=%d,%s,actions=%s%s\n", in, s.match(prefix), s.pin(InsertFlow), push(prefix, out))
	}
	return rules.String()
}

func (s Spec) pin(state State) string {
	if state != InsertFlow {
		return ""
	}
	return fmt.Sprintf("insert_flow(idle_timeout=%d),", s.idleSeconds())
}

type family struct {
	ethType             uint16
	prefix              string // a format for the prefix's number times 16
	source, destination string
}

func (s Spec) family() family {
	if s.IPv6 {
		return family{0x86dd, "ipv6,ipv6_dst=2001:db8:2:%02x00::/52", "NXM_NX_IPV6_SRC[]", "NXM_NX_IPV6_DST[]"}
	}
	return family{0x0800, "ip,nw_dst=198.19.%d.0/20", "NXM_OF_IP_SRC[]", "NXM_OF_IP_DST[]"}
}

func (s Spec) match(prefix int) string { return fmt.Sprintf(s.family().prefix, prefix<<4) }

func (s Spec) learn() string {
	f := s.family()
	return fmt.Sprintf("learn(table=%d,priority=1,idle_timeout=%d,eth_type=%#04x,nw_proto=17,%s,%s,"+
		"NXM_OF_UDP_SRC[],NXM_OF_UDP_DST[],load:NXM_NX_REG0[0..19]->NXM_NX_REG0[0..19])",
		LearnTable, s.idleSeconds(), f.ethType, f.source, f.destination)
}

func push(prefix, port int) string {
	return fmt.Sprintf("push_mpls:0x8847,set_field:%d->mpls_label,output:%d", firstPushed+prefix, port)
}
