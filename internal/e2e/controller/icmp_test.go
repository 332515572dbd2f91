package controller_test

import (
	"fmt"
	"net"
	"net/netip"
	"os/exec"
	"regexp"
	"strings"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"pepswitch/controller"
	"pepswitch/internal/lab"
	"pepswitch/internal/testenv"
	"pepswitch/internal/topology"
)

var chain = []string{"west", "p1", "p2", "east"}

// line has the switches of chain in a row. Port 1 of each leads westwards, but for east's, which leads to its host.
func line() *topology.Topology {
	graph := new(topology.Topology)
	for i, name := range chain {
		if graph.Nodes = append(graph.Nodes, topology.Node{Name: name}); i > 0 {
			graph.Links = append(graph.Links, topology.Link{A: chain[i-1], B: name, Mbps: 100})
		}
	}
	graph.Nodes[0].Hosts, graph.Nodes[len(chain)-1].Hosts = 1, 1
	return graph
}

// awaitOutput runs a tool on west until its output matches, since a busy machine may make a probe late.
func (n *network) awaitOutput(pattern, tool string, arguments ...string) {
	n.t.Helper()
	var output string
	defer func() {
		if n.t.Failed() {
			n.t.Log(output)
		}
	}()
	testenv.Eventually(n.t, fmt.Sprint(tool, arguments, " to print ", pattern), func() bool {
		var err error
		output, err = n.in(n.west.Name).Output(exec.Command(testenv.NeedTool(n.t, tool), arguments...))
		output = strings.Join(strings.Fields(fmt.Sprint(output, err)), " ")
		return regexp.MustCompile(pattern).MatchString(output)
	})
}

// narrowEachLink makes one link after another the narrowest of the path, and sends what has to learn of that.
func (n *network) narrowEachLink(labels [2]int) {
	s := n.sink(n.east)
	for i, name := range chain {
		port, mtu, labels := "eth2", 1480-50*i, labels
		if name == "east" {
			port, labels = "eth1", [2]int{}
		}
		check(n.in(name).SetMTU(port, mtu))
		for version, to := range []netip.Addr{n.east.IPv4, n.east.IPv6} {
			pathMTU := fmt.Sprintf(`mtu %d\b`, mtu-4*labels[version])
			testenv.Eventually(n.t, "TCP to learn "+pathMTU+" beyond "+name, func() bool {
				n.expectUpload(n.west, to, s)
				route, _ := n.in(n.west.Name).Output(exec.Command(testenv.NeedTool(n.t, "ip"), "route", "get", to.String()))
				return regexp.MustCompile(pathMTU).MatchString(route)
			})
		}
		n.expectFragmentsArrive()
	}
}

// expectFragmentsArrive sends a datagram that west's host does not cut to the path's MTU, and that routers may.
func (n *network) expectFragmentsArrive() {
	server := must(n.in(n.east.Name).ListenPacket("udp", netip.AddrPortFrom(n.east.IPv4, 0).String()))
	defer server.Close()
	client := must(n.in(n.west.Name).Dial(n.t.Context(), "udp", server.LocalAddr().String()))
	defer client.Close()
	check(must(client.(*net.UDPConn).SyscallConn()).Control(func(fd uintptr) {
		check(unix.SetsockoptInt(int(fd), unix.IPPROTO_IP, unix.IP_MTU_DISCOVER, unix.IP_PMTUDISC_OMIT))
	}))
	sent, got := strings.Repeat("0123456789", 400), make([]byte, 5000)
	must(client.Write([]byte(sent)))
	check(server.SetReadDeadline(time.Now().Add(30 * time.Second)))
	if size, _, err := server.ReadFrom(got); string(got[:size]) != sent {
		n.t.Fatalf("%d of %d bytes arrived: %v", size, len(sent), err)
	}
}

func TestANarrowLinkAtEachPosition(t *testing.T) {
	for _, mode := range modes {
		t.Run(string(mode), func(t *testing.T) {
			t.Parallel()
			n := up(t, line(), func(c *controller.Config) { c.Mode = mode })
			if mode == controller.Reactive {
				n.narrowEachLink([2]int{})
			} else {
				n.narrowEachLink([2]int{1, 2})
			}
		})
	}
}

// These rules look at no IP address, so nothing in them would bring an error back.
func TestANarrowLinkUnderRulesThatOnlyBridge(t *testing.T) {
	for _, hook := range []lab.Hook{lab.TC, lab.XDP, lab.AFXDP} {
		t.Run(string(hook), func(t *testing.T) {
			t.Parallel()
			n := upLab(t, lab.Config{Topology: line(), External: lab.NoController, Flat: true, Hook: hook})
			for _, sw := range n.Switches {
				if !sw.PE {
					n.flows(sw, "add", "in_port=1,actions=output:2", "in_port=2,actions=output:1")
					continue
				}
				n.flows(sw, "add", "arp,actions=flood", "priority=40000,icmp6,icmpv6_type=135,actions=flood", "priority=40000,icmp6,icmpv6_type=136,actions=flood",
					"ip,in_port=1,actions=insert_flow,push_mpls:0x8847,set_field:104->mpls_label,output:2",
					"ipv6,in_port=1,actions=insert_flow,push_mpls:0x8847,set_field:106->mpls_label,output:2",
					"mpls,in_port=2,mpls_label=104,actions=pop_mpls:0x0800,output:1", "mpls,in_port=2,mpls_label=106,actions=pop_mpls:0x86dd,output:1")
			}
			n.narrowEachLink([2]int{1, 1})
		})
	}
}

func TestTracerouteShowsEachSwitchAndItsLabels(t *testing.T) {
	t.Parallel()
	n := up(t, line(), func(c *controller.Config) { c.Switches[2].Addresses = nil })
	tree, _ := eastward(n.state(), "")
	for stack, hops := range map[string][]string{
		" <MPLS:L=%d,E=0,S=1,T=1>":                   {"198.18.1.1", "198.18.0.2", "192.0.0.8", "198.18.2.1", "198.18.2.2"},
		` <MPLS:L=%d,E=0,S=0,T=1/L=2,E=0,S=1,T=\d+>`: {"2001:db8:1::1", "2001:db8::2", "fd70:6570:7377::3", "2001:db8:2::1", "2001:db8:2::2"},
	} {
		var pattern string
		for i, hop := range hops {
			if pattern += fmt.Sprintf(" %d %s", i+1, hop); i > 0 && i < len(hops)-1 {
				pattern += fmt.Sprintf(stack, tree.Label)
			}
			pattern += ` \S+ ms`
		}
		host, gateway := hops[len(hops)-1], hops[len(hops)-2]
		n.awaitOutput(pattern, "traceroute", "-ne", "-q1", "-N1", host)
		n.awaitOutput(pattern, "traceroute", "-ne", "-q1", "-N1", "-I", host)
		n.awaitOutput(` 4 `+gateway+` \S+ ms <nil>$`, "traceroute", "-n", "-q1", "-N1", gateway)
	}
	check(n.in("p1").SetMTU("eth2", 1400))
	n.awaitOutput(`198.18.0.2 \S+ pmtu 1396 .* Resume: pmtu 1396 hops 5`, "tracepath", "-n", n.east.IPv4.String())
	n.awaitOutput(`2001:db8::2 \S+ pmtu 1392 .* Resume: pmtu 1392 hops 5`, "tracepath", "-n", n.east.IPv6.String())
}

func TestGatewaysAnswerPingsAndRefuseWhatLeadsNowhere(t *testing.T) {
	for _, mode := range modes {
		t.Run(string(mode), func(t *testing.T) {
			t.Parallel()
			n := up(t, line(), func(c *controller.Config) { c.Mode = mode })
			for _, gateway := range append(n.west.Gateways(), n.east.Gateways()...) {
				n.ping(n.west, gateway.Addr())
			}
			for to, want := range map[string]string{
				"198.18.99.1":    "From 198.18.1.1 .* Net Unreachable",
				"2001:db8:99::1": "From 2001:db8:1::1 .* No route",
				"198.18.2.99":    "From 198.18.2.1 .* Host Unreachable",
			} {
				n.awaitOutput(want, "ping", "-nc1", "-W20", to)
			}
		})
	}
}

func TestKnownHostsDoNotNeedTheController(t *testing.T) {
	t.Parallel()
	n := up(t, line(), nil)
	check(n.controller.Close())
	s := n.sink(n.east)
	for _, host := range n.Hosts { // they have to ask for their gateways again, and then to confirm them
		must(n.in(host.Name).Output(exec.Command(testenv.NeedTool(t, "ip"), "neigh", "flush", "all")))
		for _, version := range []string{"ipv4", "ipv6"} {
			check(n.in(host.Name).Sysctl("net/"+version+"/neigh/"+lab.HostInterface+"/base_reachable_time_ms", "200"))
			check(n.in(host.Name).Sysctl("net/"+version+"/neigh/"+lab.HostInterface+"/delay_first_probe_time", "0"))
			check(n.in(host.Name).Sysctl("net/"+version+"/neigh/"+lab.HostInterface+"/ucast_solicit", "1000"))
		}
	}
	for _, to := range []netip.Addr{n.east.IPv4, n.east.IPv6} {
		n.expectUpload(n.west, to, s)
		time.Sleep(500 * time.Millisecond)
		n.expectUpload(n.west, to, s)
	}
	n.awaitOutput(`^(\S+ dev eth0 lladdr \S+ (router )?(REACHABLE|STALE) ){2}<nil>$`, "ip", "neigh")
}
