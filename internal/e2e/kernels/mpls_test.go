package kernels

import (
	"fmt"
	"net/netip"
	"strings"
	"testing"

	"pepswitch/internal/netlab"
	"pepswitch/internal/netlab/netlabtest"
	"pepswitch/internal/testenv"
)

// An lsp leads to one address of one side. Its P router swaps the label for an ordinary one, for explicit null, or pops it.
type lsp struct {
	to      netip.Addr
	in, out int
}

const popped = -1

func lspsTo(side int) (all []lsp) {
	for kind, last := range []int{1, 2, 3} {
		for family, format := range []string{"198.18.%d.%d", "2001:db8:%d::%d"} {
			in := 100*(side+1) + 10*kind + family
			out := []int{in + 500, 2 * family, popped}[kind] // explicit null is 0 for IPv4 and 2 for IPv6
			all = append(all, lsp{netip.MustParseAddr(fmt.Sprintf(format, side+1, last)), in, out})
		}
	}
	return all
}

func (p lsp) ethType() string { return map[bool]string{true: "0x0800", false: "0x86dd"}[p.to.Is4()] }

func (p lsp) match() string {
	if p.to.Is4() {
		return "ip,nw_dst=" + p.to.String()
	}
	return "ipv6,ipv6_dst=" + p.to.String()
}

// A core is a P router between two edges, on virtio cables with room for a label.
type core struct {
	p     node
	edges [2]node
	// Each side's interface at the P router and at the edge.
	ports, uplinks [2]string
}

func newCore(t *testing.T) *core {
	l := newLine(t, "single")
	c := &core{p: l.middle, edges: [2]node{l.left, l.right}, ports: l.ports, uplinks: l.ends}
	for side, edge := range c.edges {
		testenv.Check(t, edge.SetMTU(c.uplinks[side], 1504), edge.SetUp(c.uplinks[side], true), c.p.SetMTU(c.ports[side], 1504), c.p.SetUp(c.ports[side], true))
	}
	c.p.sh("modprobe -a mpls_router mpls_iptunnel")
	return c
}

// nextHop is the address that a Linux node knows its neighbour's MAC by.
func nextHop(side int) string { return fmt.Sprintf("198.19.%d.1", side) }

func (n node) routeMPLS(interfaces ...string) {
	testenv.Check(n.t, n.Sysctl("net/mpls/platform_labels", "1000"))
	for _, name := range interfaces {
		testenv.Check(n.t, n.Sysctl("net/mpls/conf/"+name+"/input", "1"))
	}
}

func streamOnEveryLSP(t *testing.T, hosts [2]node) {
	t.Helper()
	for side, host := range hosts {
		for _, path := range lspsTo(side) {
			netlabtest.StreamTCP(t, hosts[1-side].Namespace, host.Namespace, path.to, 200<<10)
		}
	}
}

// wantEveryRuleUsed checks that every rule has matched, so that each packet had the label that it was meant to.
func (i *instance) wantEveryRuleUsed() {
	i.t.Helper()
	if dump := i.command("flows"); strings.Contains(dump, "# 0 packets") || !strings.Contains(dump, " packets, ") {
		i.t.Errorf("some rule was not used:\n%s", dump)
	}
	i.wantNoDrops("too_big", "malformed", "bad_edit", "ttl_expired")
}

func TestEdgesAcrossALinuxRouter(t *testing.T) {
	onPaths(t, func(t *testing.T, flags ...string) {
		c := newCore(t)
		c.p.routeMPLS(c.ports[:]...)
		hosts := [2]node{newNode(t), newNode(t)}
		var switches []*instance
		for side, pe := range c.edges {
			host := hosts[side]
			testenv.Check(t, netlab.AddVeth(netlab.End{Namespace: host.Namespace, Name: "eth0"}, netlab.End{Namespace: pe.Namespace, Name: "client"}, netlab.VethOptions{}))
			var rules, routes strings.Builder
			fmt.Fprintf(&routes, "neighbour add %s lladdr %s dev %s\n", nextHop(side), pe.mac(c.uplinks[side]), c.ports[side])
			deliver := fmt.Sprintf("set_field:%s->eth_dst,output:1", host.mac("eth0"))
			for _, path := range lspsTo(side) {
				testenv.Check(t, host.AddAddress("eth0", netip.PrefixFrom(path.to, path.to.BitLen())))
				if path.out == popped {
					fmt.Fprintf(&routes, "route add %d via inet %s dev %s\n", path.in, nextHop(side), c.ports[side])
					fmt.Fprintf(&rules, "in_port=2,%s,actions=%s\n", path.match(), deliver)
				} else {
					fmt.Fprintf(&routes, "route add %d as %d via inet %s dev %s\n", path.in, path.out, nextHop(side), c.ports[side])
					fmt.Fprintf(&rules, "in_port=2,mpls,mpls_label=%d,actions=pop_mpls:%s,%s\n", path.out, path.ethType(), deliver)
				}
			}
			for _, path := range lspsTo(1 - side) {
				testenv.Check(t, host.AddRoute("eth0", netip.PrefixFrom(path.to, path.to.BitLen()), netip.Addr{}),
					host.AddNeighbor("eth0", path.to, []byte{2, 0, 0, 0, 0, 1}))
				fmt.Fprintf(&rules, "in_port=1,%s,actions=insert_flow,push_mpls:0x8847,set_field:%d->mpls_label,set_field:%s->eth_dst,output:2\n",
					path.match(), path.in, c.p.mac(c.ports[side]))
			}
			neighbour, labels, _ := strings.Cut(routes.String(), "\n")
			c.p.ip("%s", neighbour)
			c.p.sh("ip -family mpls -batch - <<END\n%sEND", labels)
			switches = append(switches, pe.run(rules.String(), append([]string{"--port", "client", "--port", c.uplinks[side]}, flags...)...))
		}
		streamOnEveryLSP(t, hosts)
		for _, sw := range switches {
			sw.wantEveryRuleUsed()
		}
	}, "tc")
}

func TestACoreBetweenLinuxEdges(t *testing.T) {
	onPaths(t, func(t *testing.T, flags ...string) {
		c := newCore(t)
		var rules strings.Builder
		for side, edge := range c.edges {
			uplink := c.uplinks[side]
			edge.routeMPLS(uplink)
			var labels, routes strings.Builder
			for _, path := range lspsTo(side) {
				testenv.Check(t, edge.AddAddress(uplink, netip.PrefixFrom(path.to, path.to.BitLen())))
				action := fmt.Sprintf("set_field:%d->mpls_label", path.out)
				if path.out == popped {
					action = "pop_mpls:" + path.ethType()
				} else if path.out > 2 { // Linux knows the explicit nulls by itself
					fmt.Fprintf(&labels, "route add %d dev lo\n", path.out)
				}
				fmt.Fprintf(&rules, "mpls,mpls_label=%d,actions=dec_mpls_ttl,%s,set_field:%s->eth_dst,output:%d\n", path.in, action, edge.mac(uplink), side+1)
			}
			fmt.Fprintf(&routes, "neighbour add fe80::1 lladdr %s dev %s\n", c.p.mac(c.ports[side]), uplink)
			for _, path := range lspsTo(1 - side) {
				fmt.Fprintf(&routes, "route add %s encap mpls %d via inet6 fe80::1 dev %s\n", path.to, path.in, uplink)
			}
			edge.ip("%s", &routes)
			edge.sh("ip -family mpls -batch - <<END\n%sEND", &labels)
		}
		sw := c.p.run(rules.String(), append([]string{"--port", c.ports[0], "--port", c.ports[1]}, flags...)...)
		streamOnEveryLSP(t, c.edges)
		sw.wantEveryRuleUsed()
	}, "tc")
}
