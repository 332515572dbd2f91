package controller_test

import (
	"net/netip"
	"strings"
	"testing"

	"pepswitch/internal/control"
	"pepswitch/internal/netlab/netlabtest"
	"pepswitch/internal/topology"
)

// ports returns the ports of a node, as its switch counts them.
func (n *network) ports(node string) []control.Port {
	socket := strings.TrimSuffix(n.Socket(must(n.Switch(node))), ".sock") + ".ctl"
	return must(control.DialSocket(node, socket).State(n.t.Context())).Ports
}

func TestTCPStaysInTheKernelAtEveryHop(t *testing.T) {
	graph := topology.Diamond()
	n := up(t, graph, nil)
	for _, address := range []netip.Addr{n.east.IPv4, n.east.IPv6} {
		netlabtest.StreamTCP(t, n.in(n.west.Name), n.in(n.east.Name), address, 16<<20)
	}
	busy := 0
	for _, node := range graph.Nodes {
		for _, port := range n.ports(node.Name) {
			if port.RxPackets < 1000 { // LLDP, and little else
				continue
			}
			if busy++; port.FastRxPackets < port.RxPackets*98/100 {
				t.Errorf("port %d of %s: %d of %d packets stayed in the kernel", port.Number, node.Name, port.FastRxPackets, port.RxPackets)
			}
		}
	}
	if busy < 6 {
		t.Errorf("only %d ports had traffic, where three hops have two each", busy)
	}
}
