package controller_test

import (
	"bufio"
	"bytes"
	"encoding/json"
	"fmt"
	"io"
	"maps"
	"net"
	"os/exec"
	"path/filepath"
	"slices"
	"sync/atomic"
	"syscall"
	"testing"
	"time"

	"github.com/google/gopacket"
	"github.com/google/gopacket/layers"

	"pepswitch/controller"
	"pepswitch/internal/lab"
	"pepswitch/internal/testenv"
	"pepswitch/internal/topology"
)

// routerMbps is a rate that an emulated machine can fill.
const routerMbps = 1

// zebra runs commands at the daemon's own socket, as vtysh would after its slow start, and returns the last answer.
func (n *network) zebra(router string, commands ...string) (answer []byte) {
	conn := must(net.Dial("unix", filepath.Join(n.RouterDir(must(n.Switch(router))), "run", "zebra.vty")))
	defer conn.Close()
	replies := bufio.NewReader(conn)
	for _, command := range append([]string{"enable"}, commands...) {
		must(conn.Write([]byte(command + "\x00")))
		answer = bytes.TrimSuffix(must(replies.ReadBytes(0)), []byte{0})
		var status [3]byte
		if must(io.ReadFull(replies, status[:])); status[2] != 0 {
			n.t.Fatalf("%s answers %q with %s", router, command, answer)
		}
	}
	return answer
}

// awaitTables waits until each router's own table has the labels of the trees that cross it, and others.
func (n *network) awaitTables(others map[string][]uint32) {
	n.t.Helper()
	for _, router := range []string{"north", "south"} {
		n.await(router+" to hold only the trees' labels", func(s controller.State) bool {
			want := slices.Clone(others[router])
			for _, tree := range s.Trees {
				if slices.ContainsFunc(tree.Hops, func(hop controller.HopState) bool { return hop.From == router }) {
					want = append(want, tree.Label)
				}
			}
			time.Sleep(200 * time.Millisecond)
			var table map[uint32]struct{}
			check(json.Unmarshal(n.zebra(router, "show mpls table json"), &table))
			return slices.Equal(slices.Sorted(maps.Keys(table)), slices.Sorted(slices.Values(want)))
		})
	}
}

// routerOf says which router a flow's next packets reach from west.
func (n *network) routerOf(flow *stream) string {
	n.t.Helper()
	var north, south atomic.Int64
	for via, seen := range map[string]*atomic.Int64{"north": &north, "south": &south} {
		far, _ := n.wire("west", via)
		defer tap(far.Namespace, far.Name, func(frame []byte) {
			if udp, ok := gopacket.NewPacket(frame, layers.LayerTypeEthernet, gopacket.Lazy).TransportLayer().(*layers.UDP); ok && uint16(udp.DstPort) == flow.port {
				seen.Add(1)
			}
		})()
	}
	n.awaitEchoes(flow, 5)
	if (north.Load() > 0) == (south.Load() > 0) {
		n.t.Fatalf("the flow sent %d packets north and %d south", north.Load(), south.Load())
	}
	if north.Load() > 0 {
		return "north"
	}
	return "south"
}

func (n *network) expectTraffic() {
	n.t.Helper()
	n.pingAll()
	s := n.sink(n.east)
	n.expectUpload(n.west, n.east.IPv4, s)
	n.expectUpload(n.west, n.east.IPv6, s)
}

func TestFRRDiamond(t *testing.T) {
	testenv.NeedGuest(t)
	graph := topology.Diamond()
	for i := range graph.Links {
		graph.Links[i].Mbps = routerMbps
	}
	must(graph.Node("north")).FRR, must(graph.Node("south")).FRR = true, true
	n := upWithoutController(t, graph)
	const gap = 100 * time.Millisecond

	t.Log("north's links come from LLDP, and south's from the file")
	lldpd := exec.Command("sh", "-c", `mount -t tmpfs run /run && echo 'configure lldp tx-interval 2' >/run/conf && exec lldpd -d -I 'eth*' -O /run/conf`)
	lldpd.SysProcAttr = &syscall.SysProcAttr{Cloneflags: syscall.CLONE_NEWPID}
	announcer := must(n.in("north").Start(lldpd))
	defer announcer.Kill()
	n.restart(func(c *controller.Config) { c.Routers[0].Links, c.IdleTimeout = nil, 5*time.Second })
	announcer.Kill()
	n.expectTraffic()
	n.awaitTables(nil)

	t.Log("new flows avoid a loaded path, and running flows stay")
	old, before := eastward(n.state(), "")
	running := n.stream(n.east.IPv6, gap, 8)
	load := n.stream(n.east.IPv4, 15*time.Millisecond, 1400)
	n.awaitOtherPath(before)
	fresh := n.stream(n.east.IPv4, gap, 8)
	if stayed, moved := n.routerOf(running), n.routerOf(fresh); stayed != before || moved == before {
		t.Errorf("with %s loaded, the running flow takes %s and the new one %s", before, stayed, moved)
	}
	for _, flow := range []*stream{load, running, fresh} {
		flow.stop()
	}
	n.await("the old label to be free", func(s controller.State) bool {
		return len(s.Trees) == 2 && !slices.ContainsFunc(s.Trees, func(tree controller.TreeState) bool { return tree.Label == old.Label })
	})
	n.awaitTables(nil)

	t.Log("a link is cut")
	flow := n.stream(n.east.IPv4, gap, 8)
	for _, via := range []string{"south", "north"} {
		check(n.SetLink(via, "east", false))
		n.awaitEchoes(flow, 10)
		if n.routerOf(flow) == via {
			t.Errorf("the flow still goes through %s", via)
		}
		if via == "south" {
			check(n.SetLink(via, "east", true))
			n.await("the link to return", isReady)
		}
	}

	t.Log("the router of the only path restarts, with no labels and another MAC address")
	check(n.KillSwitch("south"))
	south := n.in("south")
	check(south.Netlink.LinkSetHardwareAddr(must(south.Link("eth1")), net.HardwareAddr{2, 9, 9, 9, 9, 9}))
	check(n.StartSwitch(t.Context(), "south"))
	flow.stop()
	n.await("the router to return", func(s controller.State) bool { return len(s.Waiting) == 1 }) // for the link that is cut
	flow = n.stream(n.east.IPv4, gap, 8)
	check(n.SetLink("north", "east", true))
	n.await("the network to settle", func(s controller.State) bool { return s.Ready && len(s.Trees) == 2 })

	t.Log("the controller restarts; meanwhile the router asks for its next hops, and gets labels in and out of the range")
	flow.stop()
	flow = n.stream(n.east.IPv6, gap, 8)
	trees := fmt.Sprint(labelsOf(n.state()))
	check(n.controller.Close())
	must(south.Output(exec.Command("ip", "neighbour", "flush", "all")))
	n.awaitEchoes(flow, 10)
	const toWest = "198.19.0.5"
	n.zebra("south", "configure terminal", "mpls lsp 100 "+toWest+" 100", "mpls lsp 39000 "+toWest+" 39000", "mpls lsp 39001 "+toWest+" 77")
	n.restart(nil)
	n.awaitTables(map[string][]uint32{"south": {100}})
	flow.stop()
	n.awaitEveryEcho(flow)
	if after := fmt.Sprint(labelsOf(n.state())); after != trees {
		t.Errorf("the trees were %s, and are now %s", trees, after)
	}
	n.expectTraffic()
}

func labelsOf(s controller.State) map[uint32][]controller.HopState {
	labels := map[uint32][]controller.HopState{}
	for _, tree := range s.Trees {
		labels[tree.Label] = tree.Hops
	}
	return labels
}

func TestFRRInAMixedCore(t *testing.T) {
	testenv.NeedGuest(t)
	graph := &topology.Topology{Nodes: []topology.Node{
		{Name: "west", Hosts: 1}, {Name: "r1", FRR: true}, {Name: "r2", FRR: true}, {Name: "ovs", OVS: true}, {Name: "core"}, {Name: "east", Hosts: 1},
	}}
	for i, node := range graph.Nodes[1:] {
		graph.Links = append(graph.Links, topology.Link{A: graph.Nodes[i].Name, B: node.Name, Mbps: routerMbps})
	}
	n := upLab(t, lab.Config{Topology: graph})
	n.expectTraffic()
	want := map[string]string{"r1": "frr", "r2": "frr", "ovs": "openflow", "west": "pepswitch", "core": "pepswitch", "east": "pepswitch"}
	for _, sw := range n.state().Switches {
		if sw.Kind != want[sw.Name] {
			t.Errorf("%s is of the kind %q", sw.Name, sw.Kind)
		}
	}
	n.stream(n.east.IPv4, 20*time.Millisecond, 1400) // 0.58 Mbit/s, with short echoes
	n.await("SNMP to show the load between the routers", func(s controller.State) bool {
		mbps := map[[2]string]float64{}
		for _, link := range s.Links {
			mbps[[2]string{link.From, link.To}] = link.Mbps
		}
		there, back := mbps[[2]string{"r1", "r2"}], mbps[[2]string{"r2", "r1"}]
		return 0.3 < there && there < 0.8 && 0 < back && back < 0.1
	})
}
