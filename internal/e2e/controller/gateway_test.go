package controller_test

import (
	"encoding/binary"
	"net"
	"net/netip"
	"os/exec"
	"slices"
	"sync/atomic"
	"testing"
	"time"

	"github.com/google/gopacket/layers"

	"pepswitch/controller"
	"pepswitch/internal/lab"
	"pepswitch/internal/testenv"
)

// ping returns at the first of several echoes.
func (n *network) ping(from lab.Host, to netip.Addr, options ...string) {
	n.t.Helper()
	arguments := append(options, "-n", "-c1", "-i0.2", "-w30", to.String())
	if output, err := n.in(from.Name).Output(exec.Command(testenv.NeedTool(n.t, "ping"), arguments...)); err != nil {
		n.t.Errorf("%s cannot ping %v: %v\n%s", from.Name, to, err, output)
	}
}

func unlistHosts(c *controller.Config) {
	for _, sw := range c.Switches {
		for i := range sw.Clients {
			sw.Clients[i].Hosts = nil
		}
	}
}

func TestGateway(t *testing.T) {
	for _, mode := range []controller.Mode{controller.Pinned, controller.Reactive} {
		t.Run(string(mode), func(t *testing.T) {
			t.Parallel()
			graph := diamond()
			must(graph.Node("west")).Hosts = 2
			// A second network on the first host's port.
			extra := netip.MustParsePrefix("198.19.0.1/24")
			n := up(t, graph, func(c *controller.Config) {
				unlistHosts(c)
				c.Mode = mode
				west := &c.Switches[slices.IndexFunc(c.Switches, func(sw controller.Switch) bool { return sw.Name == "west" })]
				west.Clients[0].Gateways = append(west.Clients[0].Gateways, extra)
			})
			if hosts := n.state().Hosts; len(hosts) > 0 {
				t.Fatalf("the hosts have not been silent: %v", hosts)
			}
			second4, second6 := n.east.IPv4.Next(), netip.MustParseAddr("2001:db8:3::abcd:1234")
			check(n.in(n.east.Name).AddAddress(lab.HostInterface, netip.PrefixFrom(second4, 24), netip.PrefixFrom(second6, 64)))
			s := n.sink(n.east)
			for _, to := range []netip.Addr{n.east.IPv4, n.east.IPv6, second4, second6} {
				n.expectFirstPacketArrives(to)
				n.expectUpload(n.west, to, s)
			}
			n.pingAll()
			for _, gateway := range n.west.Gateways() {
				n.ping(n.west, gateway.Addr())
			}
			n.expectHairpin(extra)

			flow := n.stream(n.east.IPv4, 10*time.Millisecond, 8)
			host := n.in(n.east.Name)
			check(host.Sysctl("net/ipv4/conf/all/arp_notify", "1"))
			check(host.Netlink.LinkSetHardwareAddr(must(host.Link(lab.HostInterface)), net.HardwareAddr{2, 9, 9, 9, 9, 9}))
			n.awaitEchoes(flow, 20)
		})
	}
}

// expectFirstPacketArrives sends one datagram. Were it a SYN and lost, the connection would take a second.
func (n *network) expectFirstPacketArrives(to netip.Addr) {
	n.t.Helper()
	n.stream(to, time.Hour, 8).stop()
}

func TestAFloodForAbsentHostsSparesTheController(t *testing.T) {
	t.Parallel()
	n := up(t, diamond(), unlistHosts)
	conn := must(n.in(n.west.Name).ListenPacket("udp", "[::]:0"))
	defer conn.Close()
	const packets = 5000
	began, absent := time.Now(), netip.MustParseAddr("2001:db8:2::1:0")
	for i := range packets {
		absent = absent.Next()
		must(conn.WriteTo([]byte("anybody?"), net.UDPAddrFromAddrPort(netip.AddrPortFrom(absent, 9))))
		if i%10 == 0 {
			time.Sleep(time.Millisecond)
		}
	}
	n.ping(n.west, n.east.IPv6)
	if got, most := n.state().Switches[1].PacketIns.Client, 100*(1.1+time.Since(began).Seconds()); got == 0 || float64(got) > most {
		t.Errorf("%d of %d packets went to the controller, want up to %.0f", got, packets, most)
	}
}

// expectHairpin has west send to another network on its own link, and sees the packet come back to that link.
func (n *network) expectHairpin(network netip.Prefix) {
	to := network.Addr().Next()
	var seen atomic.Bool
	other := must(n.in(n.west.Name).OpenRaw(lab.HostInterface))
	defer other.Close()
	// A host of that network announces itself.
	mac := []byte{2, 7, 7, 7, 7, 7}
	check(other.Send(slices.Concat(layers.EthernetBroadcast, mac, []byte{8, 6, 0, 1, 8, 0, 6, 4, 0, 1}, mac, to.AsSlice(), mac, to.AsSlice())))
	defer tap(n.in(n.west.Name), lab.HostInterface, func(frame []byte) {
		if len(frame) >= 34 && binary.BigEndian.Uint16(frame[12:]) == 0x0800 && netip.AddrFrom4([4]byte(frame[30:])) == to {
			seen.Store(true)
		}
	})()
	conn := must(n.in(n.west.Name).Dial(n.t.Context(), "udp", netip.AddrPortFrom(to, 9).String()))
	defer conn.Close()
	n.await("a packet for the other network", func(controller.State) bool {
		_, _ = conn.Write([]byte("hairpin"))
		return seen.Load()
	})
}

// A host repeats frames that were captured in the core: genuine LLDP, and a packet with a live label.
func TestClientPortTakesNoLabelAndNoLLDP(t *testing.T) {
	t.Parallel()
	n := up(t, diamond(), nil)
	_, via := eastward(n.state(), "")
	far, _ := n.wire("west", via)
	var lldp, labelled atomic.Pointer[[]byte]
	stop := tap(far.Namespace, far.Name, func(frame []byte) {
		frame = slices.Clone(frame)
		if typ := binary.BigEndian.Uint16(frame[12:]); typ == 0x88cc {
			lldp.Store(&frame)
		} else if typ == 0x8847 {
			labelled.Store(&frame)
		}
	})
	flow := n.stream(n.east.IPv4, time.Hour, 8)
	n.await("both frames", func(controller.State) bool { return lldp.Load() != nil && labelled.Load() != nil })
	stop()

	links := len(n.state().Links)
	for _, host := range n.Hosts {
		socket := must(n.in(host.Name).OpenRaw(lab.HostInterface))
		check(socket.Send(*lldp.Load()))
		check(socket.Send(*labelled.Load()))
		check(socket.Close())
	}
	n.pingAll() // these follow the two frames
	if state := n.state(); flow.echoed.Load() != 1 || len(state.Links) != links || !state.Ready {
		t.Errorf("the one packet was echoed %d times; the links are %+v", flow.echoed.Load(), state.Links)
	}
}
