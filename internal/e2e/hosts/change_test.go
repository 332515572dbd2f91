package hosts

import (
	"slices"
	"testing"
	"time"

	"pepswitch/internal/netlab"
	"pepswitch/internal/testenv"
	"pepswitch/openflow"
)

func TestAPortComesBackAfterEachChange(t *testing.T) {
	onPaths(t, func(t *testing.T, p path) {
		r := newRig(t, p, netlab.VethOptions{Queues: 2})
		setQueues(t, r.left.Namespace, "eth0", 1)
		setQueues(t, r.inside, "p1", 1)
		testenv.Check(t, r.left.Sysctl("net/ipv6/conf/eth0/keep_addr_on_down", "1"))
		r.start(nil)
		statuses := make(chan openflow.Port, 1000)
		r.connect(func(m openflow.Message) {
			if status, ok := m.(*openflow.PortStatus); ok && status.Port.Number == 1 {
				statuses <- status.Port
			}
		})
		expect := func(name string, up bool) {
			t.Helper()
			for {
				select {
				case port := <-statuses:
					if port.Name == name && (port.State&openflow.PortLinkDown == 0) == up {
						return
					}
				case <-time.After(patience):
					t.Fatalf("no PORT_STATUS for %s with its link up: %t", name, up)
				}
			}
		}
		// A host that loses its carrier forgets even its fixed neighbours.
		worksAgain := func() {
			t.Helper()
			testenv.Check(t, r.left.AddNeighbor("eth0", r.right.addresses[ipv4], r.right.mac))
			r.streamTCP(ipv4, 1) // the host's end may wake later than the port, and would lose a datagram
			before := r.port(1).FastTxPackets
			testenv.Eventually(t, "the port to be back on its path", func() bool {
				r.exchangeUDP(ipv4, slices.Repeat([]int{100}, 5)...)
				return p != fastPath || r.port(1).FastTxPackets > before
			})
		}

		testenv.Check(t, r.inside.SetUp("p1", false))
		expect("p1", false)
		link, err := r.inside.Link("p1")
		testenv.Check(t, err)
		testenv.Check(t, r.inside.Netlink.LinkSetName(link, "uplink"), r.inside.SetUp("uplink", true))
		expect("uplink", true)
		worksAgain()

		testenv.Check(t, r.inside.SetMTU("uplink", 1400))
		expect("uplink", true)
		testenv.Eventually(t, "the new MTU", func() bool { return r.port(1).MTU == 1400 })
		worksAgain()

		setQueues(t, r.inside, "uplink", 2)
		testenv.Eventually(t, "the new queue", func() bool { return r.port(1).Queues == 2 })
		setQueues(t, r.left.Namespace, "eth0", 2)
		worksAgain()

		testenv.Check(t, r.inside.DeleteLink("uplink"))
		expect("uplink", false)
		r.plugIn(r.left, r.right)
		expect("p1", true)
		worksAgain()
		r.awaitBalance()
	})
}
