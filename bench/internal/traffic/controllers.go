package traffic

import (
	_ "embed"
	"fmt"
	"io"
	"net"
	"net/netip"
)

var (
	//go:embed gateway.flows
	gatewayRules string
	//go:embed trunk.flows
	trunkRules string
)

// gatewayMAC is the PE's address on its client port, as in gateway.flows.
const gatewayMAC = "02:00:00:00:00:fe"

// LearningRules returns what a learning switch installs once a host behind InPort and one behind OutPort have talked.
func LearningRules(in, out net.HardwareAddr) string {
	const rule = "priority=1,in_port=%d,dl_src=%s,dl_dst=%s,actions=output:%d\n"
	return fmt.Sprintf(rule, InPort, in, out, OutPort) + fmt.Sprintf(rule, OutPort, out, in, InPort)
}

// AskController is a learning switch's rule for all other frames.
const AskController = "priority=0,actions=CONTROLLER:65535\n"

// writeGatewayRules writes what the bundled controller installs for a flow's label, and for the host that it goes to.
func (s Spec) writeGatewayRules(w io.Writer, flow uint32) {
	host, mac := s.Host(flow)
	deliver := fmt.Sprintf("dec_ttl,set_field:%s->eth_src,set_field:%s->eth_dst", gatewayMAC, mac)
	fmt.Fprintf(w, "priority=100,mpls,mpls_label=%d,actions=goto_table:2\n", label(flow))
	fmt.Fprintf(w, "table=3,priority=200,ip,nw_dst=%s,actions=%s,output:%d\n", host, deliver, OutPort)
	fmt.Fprintf(w, "table=3,priority=400,icmp,in_port=%d,nw_src=%[2]s,nw_dst=198.19.0.1,icmp_type=8,actions=set_field:198.19.0.1->ip_src,"+
		"set_field:%[2]s->ip_dst,set_field:0->icmp_type,mod_nw_ttl:65,%[3]s,IN_PORT\n", OutPort, host, deliver)
}

// Host returns the addresses of the host that an IPv4 flow goes to.
func (s Spec) Host(flow uint32) (netip.Addr, net.HardwareAddr) {
	word := ^uint16(number(flow))
	return netip.AddrFrom4([4]byte{198, 19, byte(word), byte(word >> 8)}), hostMAC(OutPort, flow)
}
