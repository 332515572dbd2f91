package controller_test

import (
	"fmt"
	"net/netip"
	"slices"
	"testing"
	"time"

	"pepswitch/controller"
	"pepswitch/internal/lab"
	"pepswitch/internal/testenv"
	"pepswitch/internal/topology"
	"pepswitch/openflow"
)

var (
	// The hosts stand in for routers: each has these addresses "behind" it.
	far4, far6 = netip.MustParseAddr("198.19.7.7"), netip.MustParseAddr("2001:db8:f000::7")
	modes      = []controller.Mode{controller.Pinned, controller.Reactive, controller.ECMP}
)

// fork has three PEs, each with one link. From west, spare is one hop further than east.
func fork() *topology.Topology {
	graph := &topology.Topology{Nodes: []topology.Node{
		{Name: "west", Hosts: 1}, {Name: "spare", Hosts: 1}, {Name: "east", Hosts: 1}, {Name: "hub"}, {Name: "stub"},
	}}
	for _, ends := range [][2]string{{"west", "hub"}, {"hub", "east"}, {"hub", "stub"}, {"stub", "spare"}} {
		graph.Links = append(graph.Links, topology.Link{A: ends[0], B: ends[1], Mbps: linkMbps})
	}
	return graph
}

func client(c *controller.Config, name string) *controller.ClientPort {
	return &c.Switches[slices.IndexFunc(c.Switches, func(sw controller.Switch) bool { return sw.Name == name })].Clients[0]
}

// route leads prefixes to the host of a PE.
func route(c *controller.Config, name string, prefixes ...string) {
	port := client(c, name)
	for _, text := range prefixes {
		to := netip.MustParsePrefix(text)
		via := port.Gateways[0].Addr().Next()
		if to.Addr().Is6() {
			via = port.Gateways[1].Addr().Next()
		}
		port.Routes = append(port.Routes, controller.Route{To: to, Via: via})
	}
}

// serveFar makes a host answer UDP for the far addresses with the name of its PE.
func (n *network) serveFar(host lab.Host) {
	for _, address := range []netip.Addr{far4, far6} {
		check(n.in(host.Name).AddAddress(lab.HostInterface, netip.PrefixFrom(address, address.BitLen())))
		server := must(n.in(host.Name).ListenPacket("udp", netip.AddrPortFrom(address, 7).String()))
		n.t.Cleanup(func() { _ = server.Close() })
		go func() {
			for _, from, err := server.ReadFrom(nil); err == nil; _, from, err = server.ReadFrom(nil) {
				_, _ = server.WriteTo([]byte(host.Switch), from)
			}
		}()
	}
}

// caller returns a function that waits until one flow from west to a far address is answered behind a PE.
func (n *network) caller(to netip.Addr) (awaitAnswerFrom func(pe string)) {
	conn := must(n.in(n.west.Name).Dial(n.t.Context(), "udp", netip.AddrPortFrom(to, 7).String()))
	n.t.Cleanup(func() { _ = conn.Close() })
	return func(pe string) {
		n.t.Helper()
		n.await(fmt.Sprintf("%v to answer behind %s", to, pe), func(controller.State) bool {
			answer := make([]byte, 16)
			_, _ = conn.Write([]byte("who"))
			check(conn.SetReadDeadline(time.Now().Add(100 * time.Millisecond)))
			size, _ := conn.Read(answer)
			return string(answer[:size]) == pe
		})
	}
}

func (n *network) reload(adjust func(*controller.Config)) {
	adjust(&n.config)
	check(n.controller.Reload(n.config))
	n.await("the new configuration", isReady)
}

func TestTheLongestPrefixWins(t *testing.T) {
	for _, mode := range modes {
		t.Run(string(mode), func(t *testing.T) {
			t.Parallel()
			n := up(t, fork(), func(c *controller.Config) {
				c.Mode = mode
				route(c, "east", "0.0.0.0/0", "::/0")
			})
			n.serveFar(n.east)
			n.serveFar(n.Hosts[1])
			expect := func(pe string) {
				t.Helper()
				n.caller(far4)(pe)
				n.caller(far6)(pe)
			}
			expect("east")
			n.pingAll()
			n.reload(func(c *controller.Config) { route(c, "spare", "198.19.0.0/16", "2001:db8:f000::/36") })
			expect("spare")
			n.reload(func(c *controller.Config) {
				route(c, "east", "198.19.7.7/32")
				linkLocal := netip.MustParseAddr("fe80::7")
				check(n.in(n.east.Name).AddAddress(lab.HostInterface, netip.PrefixFrom(linkLocal, 64)))
				client(c, "east").Routes = append(client(c, "east").Routes, controller.Route{To: netip.PrefixFrom(far6, 128), Via: linkLocal})
			})
			expect("east")
			n.restart(func(c *controller.Config) { client(c, "east").Routes = nil })
			expect("spare")
		})
	}
}

func TestAPrefixFailsOverWithItsRunningFlows(t *testing.T) {
	for _, mode := range modes {
		t.Run(string(mode), func(t *testing.T) {
			t.Parallel()
			n := up(t, fork(), func(c *controller.Config) {
				c.Mode = mode
				route(c, "spare", "198.19.0.0/16", "2001:db8:f000::/36")
				route(c, "east", "198.19.0.0/16", "2001:db8:f000::/36")
			})
			n.serveFar(n.east)
			n.serveFar(n.Hosts[1])
			over4, over6 := n.caller(far4), n.caller(far6)
			over4("east")
			over6("east")

			router := n.in(n.east.Name)
			check(router.Sysctl("net/ipv4/conf/all/arp_ignore", "8")) // it falls silent, and keeps its carrier
			over4("spare")
			over6("east")
			check(router.Sysctl("net/ipv4/conf/all/arp_ignore", "0"))
			n.await("the router to return", func(s controller.State) bool {
				return s.Ready && !slices.ContainsFunc(s.Routers, func(router controller.ClientRouterState) bool { return !router.Up })
			})
			n.caller(far4)("east")

			check(n.KillSwitch("east"))
			over4("spare")
			over6("spare")
		})
	}
}

func manyRoutes(c *controller.Config, count int) {
	port := client(c, "east")
	for i := range count {
		address := far6.As16()
		address[5], address[6], address[7] = byte(i>>16), byte(i>>8), byte(i)
		port.Routes = append(port.Routes, controller.Route{To: netip.PrefixFrom(netip.AddrFrom16(address), 64).Masked(), Via: port.Hosts[1]})
	}
}

// expectInKernel checks that a flow's packets pass both PEs without a worker.
func (n *network) expectInKernel(flow *stream) {
	n.t.Helper()
	fast := func() (packets int64) {
		for _, pe := range []string{"west", "east"} {
			for _, port := range n.ports(pe) {
				packets += int64(port.FastRxPackets)
			}
		}
		return packets
	}
	const echoes = 100
	before := fast()
	n.awaitEchoes(flow, echoes)
	if got := fast() - before; got < 4*echoes {
		n.t.Errorf("the kernel took %d packets of %d that crossed two PEs there and back", got, echoes)
	}
}

func TestManyRoutesCostNothingWhenATreeMoves(t *testing.T) {
	routes := 100_000
	if testenv.Race {
		routes /= 10
	}
	n := up(t, diamond(), func(c *controller.Config) { c.PollInterval = 200 * time.Millisecond })
	n.serveFar(n.east)
	began := time.Now()
	n.reload(func(c *controller.Config) { manyRoutes(c, routes) })
	t.Logf("%d routes took %v", routes, time.Since(began))
	flow := n.stream(far6, 5*time.Millisecond, 8)
	n.expectInKernel(flow)
	changes := func() uint64 {
		sent := n.state().Messages.Sent
		return sent["flow_mod"] + sent["bundle_add"]
	}

	tree, _ := eastward(n.state(), "")
	pinned, before := n.entryOf(flow), changes()
	n.supersede()
	n.await("a new flow to take a new label", func(controller.State) bool {
		fresh := n.stream(far6, time.Hour, 8)
		defer fresh.stop()
		return n.entryOf(fresh).Cookie != pinned.Cookie
	})
	t.Logf("moving the tree of label %d took %d changes", tree.Label, changes()-before)
	if changes()-before > 50 || n.entryOf(flow).Cookie != pinned.Cookie {
		t.Errorf("after %d changes the running flow is %+v", changes()-before, n.entryOf(flow))
	}

	n.restart(nil)
	if n.awaitEchoes(flow, 10); changes() > 50 {
		t.Errorf("a restart sent %d changes", changes())
	}
	n.reload(func(c *controller.Config) { client(c, "east").Routes = nil })
	west := n.dial("west")
	n.await("the routes to go", func(controller.State) bool {
		return len(must(west.Flows(t.Context(), openflow.NewFlowStatsRequest(openflow.TableAll)))) < 100
	})
}
