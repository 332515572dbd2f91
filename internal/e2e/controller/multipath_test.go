package controller_test

import (
	"sync"
	"testing"
	"time"

	"github.com/google/gopacket"
	"github.com/google/gopacket/layers"

	"pepswitch/controller"
	"pepswitch/mpls"
	"pepswitch/openflow"
)

// paths watches the TCP flows that leave west, before any is dropped.
type paths struct {
	sync.Mutex
	last map[[2]gopacket.Flow]sighting
	// flows counts those on each path, and moved those that changed path with no pause near the idle timeout.
	flows map[string]int
	moved int
	// A stall of the machine unpins flows, and the frames from before it are read after it. They must not count.
	lastFrame, lastStall time.Time
}

type sighting struct {
	via string
	at  time.Time
}

func (n *network) watchPaths() (stop func() *paths) {
	p := &paths{last: map[[2]gopacket.Flow]sighting{}, flows: map[string]int{}}
	var stops []func()
	for _, via := range []string{"north", "south"} {
		far, _ := n.wire("west", via)
		stops = append(stops, tap(far.Namespace, far.Name, func(frame []byte) {
			packet := gopacket.NewPacket(frame, layers.LayerTypeEthernet, gopacket.Lazy)
			tcp, ok := packet.TransportLayer().(*layers.TCP)
			if !ok || n.config.Tag == controller.VLAN && packet.Layer(layers.LayerTypeMPLS) != nil {
				return
			}
			p.Lock()
			defer p.Unlock()
			if time.Since(p.lastFrame) > time.Second && !p.lastFrame.IsZero() {
				p.lastStall = time.Now()
			}
			p.lastFrame = time.Now()
			flow := [2]gopacket.Flow{packet.NetworkLayer().NetworkFlow(), tcp.TransportFlow()}
			last, seen := p.last[flow]
			if !seen {
				p.flows[via]++
			} else if last.via != via && time.Since(last.at) < n.config.IdleTimeout-time.Second && last.at.Sub(p.lastStall) > time.Second {
				p.moved++
			}
			p.last[flow] = sighting{via, time.Now()}
		}))
	}
	return func() *paths {
		for _, stop := range stops {
			stop()
		}
		return p
	}
}

func TestDiamondCarriesMoreThanOnePath(t *testing.T) {
	for name, core := range map[string]struct {
		ovs []string
		tag controller.Tag
	}{
		"pepswitch": {}, "Open vSwitch core": {ovs: []string{"north", "south"}},
		"Open vSwitch core with VLANs": {[]string{"north", "south"}, controller.VLAN},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			n := up(t, diamond(core.ovs...), func(c *controller.Config) { c.IdleTimeout, c.Tag = 4*time.Second, core.tag })
			n.pingAll()
			s, stopWatching := n.sink(n.east), n.watchPaths()
			stop := n.arrivals(s, 2.2*linkMbps)
			time.Sleep(3 * time.Second)

			// Payload is held against the rate of a link with its headers. Each try is a new chance for a machine that stalled.
			const span, tries = 6 * time.Second, 4
			var share float64
			for try := 0; try < tries && share < 1.6; try++ {
				began, before := time.Now(), s.received.Load()
				time.Sleep(span)
				share = float64(s.received.Load()-before) * 8 / 1e6 / time.Since(began).Seconds() / linkMbps
				t.Logf("carried %.2f times the capacity of one path", share)
			}
			stop()
			if share < 1.6 {
				t.Errorf("want 1.6 times")
			}
			if p := stopWatching(); p.moved > 0 || p.flows["north"] == 0 || p.flows["south"] == 0 {
				t.Errorf("%d flows changed path; the paths had %v", p.moved, p.flows)
			}
			n.expectNoClientPacketIn()
			n.awaitOneLabelEach()
			for _, sw := range n.state().Switches {
				if !sw.Bundles {
					t.Errorf("%s was not sent bundles", sw.Name)
				}
			}
		})
	}
}

func TestTagAndRangeChangeOnARunningNetwork(t *testing.T) {
	t.Parallel()
	n := up(t, diamond(), nil)
	for _, step := range []controller.Config{
		{Tag: controller.VLAN, Labels: controller.Labels{First: 16, Last: 19}}, // the numbers that MPLS has now
		{Tag: controller.MPLS, Labels: controller.Labels{First: 16, Last: 19}},
		{Tag: controller.MPLS, Labels: controller.Labels{First: 5000, Last: 5003}},
	} {
		n.restart(func(c *controller.Config) { c.Tag, c.Labels = step.Tag, step.Labels })
		n.pingAll()
		n.awaitOneLabelEach()
		for label, rule := range labelRules(n.dial("east")) {
			_, vlan := rule.Match.Get(openflow.VLANVID)
			if vlan != (step.Tag == controller.VLAN) || label < step.Labels.First || label > step.Labels.Last {
				t.Errorf("with %s %v, east matches %v", step.Tag, step.Labels, rule.Match)
			}
		}
	}
}

// A flow is silent for several polls at a time but stays pinned, and for a while its packets die before they reach the egress.
func TestSlowFlowKeepsItsLabel(t *testing.T) {
	t.Parallel()
	n := up(t, diamond(), func(c *controller.Config) { c.IdleTimeout, c.PollInterval = 4*time.Second, 200*time.Millisecond })
	old, via := eastward(n.state(), "")
	slow := n.stream(n.east.IPv6, time.Second, 8)
	n.supersede()

	core, egress := n.dial(via), n.dial("east")
	blackHole := openflow.NewFlowMod(openflow.FlowAdd, 0, 60000, openflow.Match{
		openflow.EthType.Is(mpls.EthTypeUnicast), openflow.MPLSLabel.Is(uint64(old.Label)),
	})
	check(core.Do(t.Context(), blackHole))
	for end := time.Now().Add(2 * n.config.IdleTimeout); time.Now().Before(end); time.Sleep(100 * time.Millisecond) {
		for _, client := range []*openflow.Client{core, egress} {
			if rule, present := labelRules(client)[old.Label]; !present || rule.IdleTimeout != 0 {
				t.Fatalf("a flow is pinned to label %d, whose rule is %+v", old.Label, rule)
			}
		}
	}
	blackHole.Command = openflow.FlowDeleteStrict
	check(core.Do(t.Context(), blackHole))
	before := labelRules(egress)[old.Label].Packets
	n.awaitEchoes(slow, 1)
	n.await("the flow to arrive by its old label", func(controller.State) bool { return labelRules(egress)[old.Label].Packets > before })

	slow.stop()
	n.await("the old label to get a timeout", func(controller.State) bool { return labelRules(egress)[old.Label].IdleTimeout != 0 })
	n.awaitOneLabelEach()
}

func TestClassesHaveTheirOwnLabels(t *testing.T) {
	t.Parallel()
	n := up(t, diamond(), func(c *controller.Config) { c.IdleTimeout = time.Hour }) // the first flow must last until it is counted
	plain, byPort := n.sink(n.east), n.sink(n.east)
	n.restart(func(c *controller.Config) {
		c.Classes = []controller.Class{
			{Name: "marked", DSCP: new(uint8(46))}, {Name: "web", Port: byPort.port}, {Name: "datagrams", Protocol: 17},
		}
	})
	for _, to := range n.east.Gateways() {
		n.expectUpload(n.west, to.Addr().Next(), plain)
		n.expectUpload(n.west, to.Addr().Next(), byPort)
		n.expectUpload(n.west, to.Addr().Next(), byPort)
	}
	n.stream(n.east.IPv4, time.Second, 8)
	n.sendMarked(46, 3)

	// Answers from a class's port belong to it too.
	want := map[string]int{"east default": 2, "east web": 4, "east datagrams": 1, "east marked": 3, "west default": 2, "west web": 4, "west datagrams": 1}
	n.await("each class to have its flows", func(s controller.State) bool {
		for _, tree := range s.Trees {
			if tree.Flows != want[tree.Egress+" "+tree.Class] {
				return false
			}
		}
		return len(s.Trees) == 8
	})
}
