package controller_test

import (
	"os/exec"
	"path/filepath"
	"testing"
	"time"

	"pepswitch/controller"
	"pepswitch/internal/testenv"
)

func clientPacketIns(s controller.State) (total uint64) {
	for _, sw := range s.Switches {
		total += sw.PacketIns.Client
	}
	return total
}

// purgeOVSCaches is needed because Open vSwitch confirms a change of rules before its cached flows follow it.
func (n *network) purgeOVSCaches() {
	for _, sw := range n.Switches {
		if sw.OVS {
			purge := exec.Command(testenv.NeedTool(n.t, "ovs-appctl"), "--timeout=60", "revalidator/purge")
			purge.Env = []string{"OVS_RUNDIR=" + filepath.Dir(n.Socket(sw))}
			must(n.in(sw.Name).Output(purge))
		}
	}
}

// expectAFlowToStopAsking allows any number of PACKET_INs before the flow's rules take effect.
func (n *network) expectAFlowToStopAsking() {
	n.t.Helper()
	flow := n.stream(n.east.IPv4, 5*time.Millisecond, 8)
	n.await("a flow to pass without the controller", func(before controller.State) bool {
		n.awaitEchoes(flow, 20)
		return clientPacketIns(n.state()) == clientPacketIns(before)
	})
	flow.stop()
	n.awaitEveryEcho(flow)
}

// One network goes through all the modes, so each must also clear away what the last one left.
func TestModes(t *testing.T) {
	for name, ovs := range map[string][]string{"pepswitch": nil, "Open vSwitch": {"west", "north", "south", "east"}} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			n := up(t, diamond(ovs...), nil)
			s := n.sink(n.east)
			const flows = 24
			run := func(mode controller.Mode) (pathsUsed int) {
				n.restart(func(c *controller.Config) {
					c.Mode, c.Thresholds = mode, controller.Thresholds{Warning: 0.99, Congestion: 1}
					if c.IdleTimeout = 10 * time.Second; mode == controller.Reactive {
						c.IdleTimeout = time.Hour // the first flow's rules must last until they are counted
					}
				})
				n.purgeOVSCaches()
				stop := n.watchPaths()
				for range flows / 2 {
					n.expectUpload(n.west, n.east.IPv4, s)
					n.expectUpload(n.west, n.east.IPv6, s)
				}
				p := stop()
				if p.moved > 0 {
					t.Errorf("%s moved %d flows", mode, p.moved)
				}
				return len(p.flows)
			}

			// Open vSwitch does not hash what lies below a label.
			if used := run(controller.ECMP); used != 2 && ovs == nil {
				t.Errorf("ecmp used %d paths", used)
			}
			n.pingAll()
			n.expectNoClientPacketIn()

			if used := run(controller.Reactive); used != 1 {
				t.Errorf("reactive used %d paths", used)
			}
			const rules = flows * 2 * 3 // two directions, three switches
			n.await("a rule for each flow at each switch", func(s controller.State) bool {
				total := 0
				for _, sw := range s.Switches {
					total += sw.Flows
				}
				return total == rules
			})
			// Packets ask again until their rule takes effect, so only the switch's speed bounds the PACKET_INs.
			state := n.state()
			if asked, counted := clientPacketIns(state), state.Messages.Paper.Reactive; asked < rules || counted < 2*rules || counted > 2*asked {
				t.Errorf("%d rules took %d PACKET_INs, and count as %d messages", rules, asked, counted)
			}
			n.expectAFlowToStopAsking()
			n.pingAll()

			run(controller.Pinned)
			n.pingAll()
			n.expectNoClientPacketIn()
			n.awaitOneLabelEach()
		})
	}
}
