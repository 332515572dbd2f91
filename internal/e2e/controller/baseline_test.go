package controller_test

import (
	"testing"

	"pepswitch/controller"
)

func clientPacketIns(s controller.State) (total uint64) {
	for _, sw := range s.Switches {
		total += sw.PacketIns.Client
	}
	return total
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
				})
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
			// A packet that follows the first too closely asks again, but most must not.
			state := n.state()
			if asked, counted := clientPacketIns(state), state.Messages.Paper.Reactive; asked < rules || asked > 3*rules || counted < 2*rules || counted > 2*asked {
				t.Errorf("%d rules took %d PACKET_INs, and count as %d messages", rules, asked, counted)
			}
			n.pingAll()

			run(controller.Pinned)
			n.pingAll()
			n.expectNoClientPacketIn()
			n.awaitOneLabelEach()
		})
	}
}
