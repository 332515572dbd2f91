package traffic

import (
	_ "embed"
	"fmt"
	"net"
	"net/netip"
)

//go:embed trunk.flows
var trunkRules string

// GatewayMAC is the address from which the frames of Gateway must leave.
const GatewayMAC = "02:00:00:00:00:fe"

// LearningRules returns what a learning switch installs once a host behind InPort and one behind OutPort have talked.
func LearningRules(in, out net.HardwareAddr) string {
	const rule = "priority=1,in_port=%d,dl_src=%s,dl_dst=%s,actions=output:%d\n"
	return fmt.Sprintf(rule, InPort, in, out, OutPort) + fmt.Sprintf(rule, OutPort, out, in, InPort)
}

// AskController is a learning switch's rule for all other frames.
const AskController = "priority=0,actions=CONTROLLER:65535\n"

// Host returns the addresses of the host that an IPv4 flow goes to.
func (s Spec) Host(flow uint32) (netip.Addr, net.HardwareAddr) {
	word := ^uint16(number(flow))
	return netip.AddrFrom4([4]byte{198, 19, byte(word), byte(word >> 8)}), hostMAC(OutPort, flow)
}
