package engine

import (
	"errors"
	"fmt"
	"slices"
	"strings"
	"testing"

	"github.com/safchain/ethtool"
	"github.com/vishvananda/netlink"

	"pepswitch/internal/netlab"
	"pepswitch/internal/testenv"
)

func isUp(p PortInfo) bool   { return p.LinkUp }
func isDown(p PortInfo) bool { return !p.LinkUp }

func (r *rig) awaitReport(want string) {
	r.t.Helper()
	testenv.Eventually(r.t, "the report "+want, func() bool { return slices.Contains(r.reported(), want) })
}

func (r *rig) link(name string) netlink.Link {
	r.t.Helper()
	l, err := r.inside.Link(name)
	testenv.Check(r.t, err)
	return l
}

func setQueues(ns *netlab.Namespace, name string, rx, tx uint32) error {
	return ns.Do(func() error {
		tool, err := ethtool.NewEthtool()
		if err != nil {
			return err
		}
		defer tool.Close()
		_, err = tool.SetChannels(name, ethtool.Channels{RxCount: rx, TxCount: tx})
		return err
	})
}

func TestFramesCrossVeths(t *testing.T) {
	r := newVethRig(t, Config{}, 2, netlab.VethOptions{MTU: MaxMTU})
	r.crosses(1, 2, 18, 60, 1514, chunkSize-headroom, chunkSize-headroom+1, chunkSize, chunkSize+1, 2*chunkSize, 9014, MaxMTU+14)
	p := r.port(1)
	if p.XDPMode != "native" || p.ZeroCopy || p.MTU != MaxMTU || p.SpeedMbps != 10000 || !slices.Equal(p.MAC[:], r.link("p1").Attrs().HardwareAddr) {
		t.Errorf("port %+v", p)
	}
	r.Quiesce()
	if rx, tx := r.port(1).Counters, r.port(2).Counters; rx.RxPackets != 10 || tx.TxPackets != 10 || rx.RxBytes != tx.TxBytes {
		t.Errorf("counters %+v and %+v", rx, tx)
	}
	wantDrops(t, r, map[string]uint64{})
}

func TestBuffersGrowWithThePorts(t *testing.T) {
	const ports = 2*arenaShares + 1
	r := newVethRig(t, Config{NewHandler: flood}, ports, netlab.VethOptions{})
	var hosts []*netlab.RawSocket
	for number := 1; number <= ports; number++ {
		hosts = append(hosts, r.host(number))
	}
	for from := range hosts {
		testenv.Check(t, hosts[from].Send(numbered(from, 1000)))
		for to := range hosts {
			if to != from {
				expect(t, hosts[to], numbered(from, 1000))
			}
		}
	}
	before := r.Buffers().Total
	for range 2 * arenaShares {
		testenv.Check(t, r.Remove(1))
		testenv.Check(t, r.add(1, "p1"))
	}
	if after := r.Buffers().Total; after != before || len(r.arenas) != 2+3 {
		t.Errorf("%d buffers in %d arenas, %d before; want three shared arenas that are reused", after, len(r.arenas), before)
	}
}

func TestRemoveLeavesTheInterfaceAsItWas(t *testing.T) {
	r := newVethRig(t, Config{}, 1, netlab.VethOptions{})
	held := func() [2]bool { l := r.link("p1").Attrs(); return [2]bool{l.Xdp.Attached, l.Promisc > 0} }
	if held() != [2]bool{true, true} {
		t.Errorf("attached and promiscuous while a port: %v", held())
	}
	testenv.Check(t, r.Remove(1))
	if held() != [2]bool{} {
		t.Errorf("attached and promiscuous afterwards: %v", held())
	}
}

func TestUnusableInterfacesAreExplained(t *testing.T) {
	r := newVethRig(t, Config{}, 1, netlab.VethOptions{})
	for _, name := range []string{"nosuch", "", strings.Repeat("x", 20), strings.Repeat("x", 200)} {
		wantError(t, r.add(2, name), "no such interface", "ip -brief link")
	}
	wantError(t, r.add(2, "lo"), "not an Ethernet interface")
	wantError(t, r.add(2, "p1"), "already port 1")
	r.addVeth(2, netlab.VethOptions{MTU: MaxMTU + 1})
	wantError(t, r.add(2, "p2"), "16001 is over 16000", "ip link set p2 mtu 16000")
	if len(r.Ports()) != 1 {
		t.Errorf("ports: %+v", r.Ports())
	}
}

func TestPortFollowsItsLink(t *testing.T) {
	r := newVethRig(t, Config{}, 4, netlab.VethOptions{})
	for _, end := range []netlab.End{{Namespace: r.inside, Name: "p1"}, {Namespace: r.outside, Name: "h1"}} {
		testenv.Check(t, end.Namespace.SetUp(end.Name, false))
		r.awaitPort(1, "down", isDown)
		r.crosses(3, 4, 60)
		testenv.Check(t, end.Namespace.SetUp(end.Name, true))
		r.awaitPort(1, "up", isUp)
		r.crosses(1, 2, 60)
	}
	r.awaitReport("modify 1 p1 up=false")
}

func TestPortFollowsARename(t *testing.T) {
	r := newVethRig(t, Config{}, 2, netlab.VethOptions{})
	testenv.Check(t, errors.Join(r.inside.SetUp("p1", false), r.inside.Netlink.LinkSetName(r.link("p1"), "uplink"), r.inside.SetUp("uplink", true)))
	r.awaitReport("modify 1 uplink up=true")
	r.crosses(1, 2, 60)
}

func TestPortFollowsItsMTU(t *testing.T) {
	r := newVethRig(t, Config{}, 2, netlab.VethOptions{})
	for _, n := range []string{"1", "2"} {
		testenv.Check(t, errors.Join(r.inside.SetMTU("p"+n, 9000), r.outside.SetMTU("h"+n, 9000)))
	}
	r.awaitPort(2, "MTU", func(p PortInfo) bool { return p.MTU == 9000 })
	r.crosses(1, 2, 9014)

	testenv.Check(t, r.inside.SetMTU("p1", MaxMTU+1))
	r.awaitPort(1, "refused", func(p PortInfo) bool { return !p.LinkUp && strings.Contains(p.Advice, "mtu 16000") })
	testenv.Check(t, r.inside.SetMTU("p1", 9000))
	r.awaitPort(1, "back", isUp)
	r.crosses(1, 2, 9014)
}

func TestPortFollowsItsQueueCount(t *testing.T) {
	r := newVethRig(t, Config{}, 0, netlab.VethOptions{})
	r.addVeth(1, netlab.VethOptions{Queues: 4})
	r.addVeth(2, netlab.VethOptions{})
	testenv.Check(t, errors.Join(setQueues(r.outside, "h1", 4, 1), setQueues(r.inside, "p1", 1, 1), r.add(1, "p1"), r.add(2, "p2")))
	if queues := r.port(1).Queues; queues != 1 {
		t.Fatalf("%d queues at first", queues)
	}
	testenv.Check(t, setQueues(r.inside, "p1", 4, 2))
	r.awaitPort(1, "with four queues", func(p PortInfo) bool { return p.Queues == 4 && p.LinkUp })
	testenv.Check(t, setQueues(r.outside, "h1", 4, 4))
	r.crosses(1, 2, slices.Repeat([]int{60}, 20)...)
}

func TestPortOutlivesItsInterface(t *testing.T) {
	r := newVethRig(t, Config{}, 4, netlab.VethOptions{})
	for round := range uint64(3) {
		r.crosses(1, 2, 60)
		testenv.Check(t, r.inside.DeleteLink("p1"))
		r.awaitPort(1, "detached", func(p PortInfo) bool { return p.XDPMode == "detached" && !p.LinkUp })
		r.crosses(3, 4, 60)
		testenv.Check(t, r.host(2).Send(numbered(0, 60)))
		testenv.Eventually(t, "a counted drop", func() bool { return r.dropped()["port_down"] == round+1 })
		r.addVeth(1, netlab.VethOptions{})
		r.awaitPort(1, "back", isUp)
	}
	r.crosses(1, 2, 60)
	r.Quiesce()
	if c := r.port(1).Counters; c.RxPackets != 4 || c.TxPackets != 4 || c.TxDropped != 3 {
		t.Errorf("counters did not carry on: %+v", c)
	}
}

// The monitor may see only the state before and after: the same name and index.
func TestPortNoticesASwappedInterface(t *testing.T) {
	r := newVethRig(t, Config{}, 2, netlab.VethOptions{})
	attrs := netlink.NewLinkAttrs()
	attrs.Name, attrs.Index = "p1", r.link("p1").Attrs().Index
	veth := netlink.NewVeth(attrs)
	veth.PeerName = "peer"
	r.changing.Lock()
	err := errors.Join(r.inside.DeleteLink("p1"), r.inside.Netlink.LinkAdd(veth), r.inside.SetUp("p1", true), r.inside.SetUp("peer", true))
	r.changing.Unlock()
	testenv.Check(t, err)
	testenv.Eventually(t, "a program on the new interface", func() bool { return r.link("p1").Attrs().Xdp.Attached })
}

func TestGenericModeIsAFallback(t *testing.T) {
	r := newVethRig(t, Config{}, 0, netlab.VethOptions{})
	for number := uint32(1); number <= 2; number++ {
		// Native XDP needs as many receive queues as the peer has transmit queues.
		r.addVeth(number, netlab.VethOptions{Queues: 2, MTU: 9000})
		name := fmt.Sprint("p", number)
		testenv.Check(t, errors.Join(setQueues(r.inside, name, 1, 1), r.add(number, name)))
	}
	r.crosses(1, 2, 60, 1514, 9014)
	const remedy = "`ethtool -K h1 tso off gso off tx-udp-segmentation off` in the peer's namespace"
	if mode := r.port(1).XDPMode; mode != "generic" || !strings.Contains(r.logText(), remedy) {
		t.Errorf("mode %s, want generic and a log with %s", mode, remedy)
	}
}

func TestTheMostInterfaces(t *testing.T) {
	if testing.Short() {
		t.Skip("takes 500 MB")
	}
	r := newVethRig(t, Config{}, MaxPorts, netlab.VethOptions{})
	r.crosses(MaxPorts-1, MaxPorts, 60)
	r.addVeth(MaxPorts+1, netlab.VethOptions{})
	wantError(t, r.add(MaxPorts+1, "p257"), "at most 256 ports")
}
