package dataplane

import (
	"errors"
	"fmt"
	"net"
	"net/netip"
	"strings"
	"testing"

	"github.com/vishvananda/netlink"

	"pepswitch/dataplane/afxdp"
	"pepswitch/flowtable"
	"pepswitch/internal/netlab"
	"pepswitch/internal/netlab/netlabtest"
	"pepswitch/internal/testenv"
)

// hostPair is two hosts with default veths on ports 1 and 2. Ports 3 and 4 are cabled to each other, as a core link.
type hostPair struct {
	*vethSwitch
	a, b *netlab.Namespace
}

func hostAddress(ipv6 bool, network, host int) netip.Prefix {
	if ipv6 {
		return netip.MustParsePrefix(fmt.Sprintf("2001:db8:%d::%d/64", network, host))
	}
	return netip.MustParsePrefix(fmt.Sprintf("198.18.%d.%d/24", network, host))
}

func newHostPair(t *testing.T, config Config, mtu int, rules ...string) *hostPair {
	h := &hostPair{vethSwitch: newPortlessSwitch(t, config), a: netlabtest.Namespace(t), b: netlabtest.Namespace(t)}
	end := func(port int) netlab.End { return netlab.End{Namespace: h.inside, Name: fmt.Sprint("p", port)} }
	for i, host := range []*netlab.Namespace{h.a, h.b} {
		testenv.Check(t, netlab.AddVeth(end(i+1), netlab.End{Namespace: host, Name: "eth0", GRO: config.Hook == HookXDP}, netlab.VethOptions{MTU: mtu}),
			host.AddAddress("eth0", hostAddress(false, 0, i+1), hostAddress(true, 0, i+1)))
	}
	testenv.Check(t, netlab.AddVeth(end(3), end(4), netlab.VethOptions{MTU: mtu + 16}))
	mustInstall(t, h.Switch, rules...)
	h.addPorts()
	return h
}

// acrossCore sends IP from each host over the core link, with some actions before it and after it. ARP goes straight.
func acrossCore(before, match, after string) (rules []string) {
	for host := 1; host <= 2; host++ {
		rules = append(rules, fmt.Sprintf("arp,in_port=%d,actions=output:%d", host, 3-host))
		for i, family := range []string{"ip", "ipv6"} {
			fill := strings.NewReplacer("LABEL", fmt.Sprint(100+i), "TYPE", []string{"0x0800", "0x86dd"}[i], "FAMILY", family)
			rules = append(rules,
				fill.Replace(fmt.Sprintf("%s,in_port=%d,actions=%s,output:%d", family, host, before, host+2)),
				fill.Replace(fmt.Sprintf("%s,in_port=%d,actions=%s,output:%d", match, host+2, after, host)))
		}
	}
	return rules
}

const (
	pushLabel = "push_mpls:0x8847,set_field:LABEL->mpls_label"
	pushTag   = "push_vlan:0x8100,set_field:4106->vlan_vid"
	streamed  = 4 << 20
)

func TestTCPCrossesInTheKernel(t *testing.T) {
	paths := map[string][]string{
		"plain":      acrossCore("set_field:10->ip_dscp", "FAMILY", "set_field:0->ip_dscp"),
		"tag":        acrossCore(pushTag, "FAMILY,dl_vlan=10", "pop_vlan"),
		"two tags":   acrossCore(pushTag+","+pushTag, "dl_vlan=10,vlan_pcp=0", "pop_vlan,pop_vlan"),
		"label":      acrossCore("insert_flow,"+pushLabel, "mpls,mpls_label=LABEL", "pop_mpls:TYPE"),
		"two labels": acrossCore(pushLabel+","+pushLabel, "mpls,mpls_label=LABEL", "pop_mpls:0x8847,pop_mpls:TYPE,set_field:10->ip_dscp"),
	}
	for _, hook := range []Hook{HookTC, HookXDP} {
		for _, mtu := range []int{1500, 9000} {
			for name, rules := range paths {
				if (hook == HookXDP || mtu > 1500 || testing.Short()) && name != "label" {
					continue
				}
				t.Run(fmt.Sprint(hook, " ", mtu, " ", name), func(t *testing.T) {
					if hook == HookXDP && mtu > 1500 && !afxdp.HasMultiBuffer() {
						t.Skip("jumbo frames on XDP need Linux 6.6")
					}
					h := newHostPair(t, Config{Hook: hook}, mtu, rules...)
					for _, ipv6 := range []bool{false, true} {
						netlabtest.StreamTCP(t, h.a, h.b, hostAddress(ipv6, 0, 2).Addr(), streamed)
					}
					h.wantInKernel()
				})
			}
		}
	}
}

func (h *hostPair) wantInKernel() {
	h.t.Helper()
	if kernel, all := h.inKernel(); kernel < all*98/100 {
		h.t.Errorf("the kernel took %d of %d frames, and left %v", kernel, all, nonZero(h.Exceptions()))
	}
}

func TestWhatTheKernelCannotKeepMergedStillArrives(t *testing.T) {
	h := newHostPair(t, Config{}, 1500, acrossCore(pushLabel+","+pushTag, "mpls,mpls_label=LABEL", "pop_vlan,pop_mpls:TYPE")...)
	netlabtest.StreamTCP(t, h.a, h.b, hostAddress(false, 0, 2).Addr(), streamed)
	if nonZero(h.Exceptions())["merged"] == 0 {
		t.Errorf("exceptions: %v", nonZero(h.Exceptions()))
	}
}

// verifyChecksums makes the kernel cut and finish what leaves for the second host, which then checks it.
func (h *hostPair) verifyChecksums() {
	testenv.Check(h.t, h.inside.SetOffloads("p2", map[string]bool{"tx-checksum-ip-generic": false}))
}

func (h *hostPair) addVXLAN() {
	for i, host := range []*netlab.Namespace{h.a, h.b} {
		err := host.Netlink.LinkAdd(&netlink.Vxlan{
			LinkAttrs: netlink.LinkAttrs{Name: "vx", MTU: 1450, TxQLen: -1}, VxlanId: 5, Port: 4789, UDPCSum: true,
			Group: net.IP(hostAddress(false, 0, 2-i).Addr().AsSlice()),
		})
		testenv.Check(h.t, errors.Join(err, host.SetUp("vx", true), host.AddAddress("vx", hostAddress(false, 1, i+1))))
	}
}

// The second host counts real frames, to which the switch's counters must come exactly.
func TestAMergedFrameCountsAsItsSegments(t *testing.T) {
	for name, to := range map[string]netip.Prefix{"IPv4": hostAddress(false, 0, 2), "IPv6": hostAddress(true, 0, 2), "VXLAN": hostAddress(false, 1, 2)} {
		t.Run(name, func(t *testing.T) {
			h := newHostPair(t, Config{}, 1500, "in_port=1,actions=output:2", "in_port=2,actions=output:1")
			h.verifyChecksums()
			h.addVXLAN()
			arrived := func(ns *netlab.Namespace) *netlink.LinkStatistics {
				link, err := ns.Link("eth0")
				testenv.Check(t, err)
				return link.Attrs().Statistics
			}
			const fitsTheBacklog = 1 << 20 // a veth drops what finds 1,000 frames waiting
			netlabtest.StreamTCP(t, h.a, h.b, to.Addr(), fitsTheBacklog)
			defer func() { t.Logf("in %+v\nout %+v\nhost %+v", h.counters(1), h.counters(2), arrived(h.b)) }()
			filter, _ := flowtable.ParseFilter("in_port=1")
			testenv.Eventually(t, "the counters agree", func() (same bool) {
				for rule := range h.Rules().Rules(filter) {
					in, out, want := h.counters(1), h.counters(2), arrived(h.b)
					same = in.RxPackets == want.RxPackets && out.TxPackets == want.RxPackets && rule.Stats().Packets == want.RxPackets &&
						in.RxBytes == want.RxBytes && out.TxBytes == want.RxBytes && rule.Stats().Bytes == want.RxBytes
				}
				return same
			})
			if merged := arrived(h.a).TxPackets; merged*2 > h.counters(1).RxPackets {
				t.Errorf("%d frames left the host for %d segments: too few were merged to show anything", merged, h.counters(1).RxPackets)
			}
			h.wantInKernel()
		})
	}
}

func TestRewritingKeepsUnfinishedChecksumsRight(t *testing.T) {
	const there, back = "actions=set_field:198.18.0.9->ip_src", "actions=set_field:198.18.0.1->ip_dst"
	h := newHostPair(t, Config{}, 1500, "priority=9,tcp,in_port=1,"+there+",output:2", "priority=9,tcp,in_port=2,"+back+",output:1",
		"priority=9,udp,in_port=1,actions=set_field:4000->udp_src,output:2", "priority=1,in_port=1,actions=output:2", "priority=1,in_port=2,actions=output:1")
	h.verifyChecksums()
	h.addVXLAN()
	netlabtest.StreamTCP(t, h.a, h.b, hostAddress(false, 1, 2).Addr(), streamed)

	link, err := h.a.Link("eth0")
	testenv.Check(t, err, h.b.AddNeighbor("eth0", hostAddress(false, 0, 9).Addr(), link.Attrs().HardwareAddr))
	before := h.counters(1).FastRxPackets
	netlabtest.StreamTCP(t, h.a, h.b, hostAddress(false, 0, 2).Addr(), streamed)
	if fast := h.counters(1).FastRxPackets - before; fast < streamed/1500 {
		t.Errorf("only %d frames were rewritten in the kernel", fast)
	}
}

func TestAMergedFrameIsTooBigOnlyIfItsSegmentsAre(t *testing.T) {
	h := newHostPair(t, Config{}, 1500, acrossCore(pushLabel, "mpls,mpls_label=LABEL", "pop_mpls:TYPE")...)
	testenv.Check(t, h.inside.SetMTU("p3", 1503))
	testenv.Eventually(t, "the switch notices", func() bool { return h.Ports()[2].MTU == 1503 })
	netlabtest.StreamTCP(t, h.a, h.b, hostAddress(false, 0, 2).Addr(), streamed) // by way of an ICMP error
	if left := nonZero(h.Exceptions())["mtu"]; left == 0 || left > 200 {
		t.Errorf("%d frames were too big", left)
	}
}
