package controller_test

import (
	"os/exec"
	"slices"
	"testing"
	"time"

	"github.com/google/go-cmp/cmp"
	"github.com/google/go-cmp/cmp/cmpopts"

	"pepswitch/controller"
	"pepswitch/internal/lab"
	"pepswitch/internal/netlab"
	"pepswitch/internal/testenv"
)

func isReady(s controller.State) bool { return s.Ready }

// busiest finds the P node that carries a flow from west, from what the wires have passed.
func (n *network) busiest(flow *stream) string {
	packets := func() (lead int64) {
		for via, sign := range map[string]int64{"north": 1, "south": -1} {
			far, _ := n.wire("west", via)
			lead += sign * int64(must(far.Namespace.Link(far.Name)).Attrs().Statistics.RxPackets)
		}
		return lead
	}
	before := packets()
	if n.awaitEchoes(flow, 20); packets() > before {
		return "north"
	}
	return "south"
}

// outage breaks a flow's path, and returns for how long the flow stood still.
func (n *network) outage(flow *stream, breakPath func(via string)) (via string, gap time.Duration) {
	via = n.busiest(flow)
	flow.longestGap.Store(0)
	breakPath(via)
	n.awaitEchoes(flow, 50)
	if n.busiest(flow) == via {
		n.t.Fatalf("the flow still goes through %s", via)
	}
	return via, time.Duration(flow.longestGap.Load())
}

func TestLinkCut(t *testing.T) {
	for _, mode := range []controller.Mode{controller.Pinned, controller.Reactive, controller.ECMP} {
		t.Run(string(mode), func(t *testing.T) {
			t.Parallel()
			n := up(t, diamond(), func(c *controller.Config) { c.Mode = mode })
			flow := n.stream(n.east.IPv4, 5*time.Millisecond, 100)
			// The best of a few cuts counts, since a busy machine may stall any one of them.
			var gaps []time.Duration
			for len(gaps) < 2 || len(gaps) < 6 && slices.Min(gaps) > 500*time.Millisecond {
				via, gap := n.outage(flow, func(via string) { check(n.SetLink(via, "east", false)) })
				gaps = append(gaps, gap)
				check(n.SetLink(via, "east", true))
				n.await("the link to return", isReady)
			}
			if t.Logf("the flow stood still for %v", gaps); slices.Min(gaps) > 500*time.Millisecond {
				t.Error("want 500 ms at most")
			}
		})
	}
}

func TestLinkFallsSilent(t *testing.T) {
	t.Parallel()
	n := up(t, diamond(), nil)
	tc := testenv.NeedTool(t, "tc")
	setQueues := func(via, bytes string) { // both ends keep their carrier
		a, b := n.wire(via, "east")
		for _, end := range []netlab.End{a, b} {
			must(end.Namespace.Output(exec.Command(tc, "qdisc", "replace", "dev", end.Name, "parent", "3:1", "bfifo", "limit", bytes)))
		}
	}
	statuses := n.state().Messages.Received["port_status"]
	via, gap := n.outage(n.stream(n.east.IPv6, 5*time.Millisecond, 100), func(via string) { setQueues(via, "0") })
	t.Logf("the flow stood still for %v", gap)
	if n.state().Messages.Received["port_status"] != statuses {
		t.Error("a PORT_STATUS gave the failure away")
	}
	setQueues(via, "100000")
	n.await("the link to return", isReady)
}

func TestSwitchesRestart(t *testing.T) {
	t.Parallel()
	n := up(t, diamond(), nil)
	flow := n.stream(n.east.IPv4, 5*time.Millisecond, 100)
	via, gap := n.outage(flow, func(via string) { check(n.KillSwitch(via)) })
	t.Logf("the flow stood still for %v", gap)
	check(n.StartSwitch(t.Context(), via))
	n.await("the P node to return", isReady)
	n.outage(flow, func(via string) { check(n.SetLink("west", via, false)) }) // back through the restarted one

	for _, pe := range []string{"west", "east"} {
		check(n.KillSwitch(pe))
		check(n.StartSwitch(t.Context(), pe))
		n.awaitEchoes(flow, 20)
	}
	n.pingAll()
	n.awaitOneLabelEach()
}

func TestKilledControllerLosesNoPacket(t *testing.T) {
	t.Parallel()
	n := upLab(t, lab.Config{Topology: diamond(), Controller: controller.Config{IdleTimeout: 4 * time.Second, PollInterval: 200 * time.Millisecond}})
	onOldLabel := n.stream(n.east.IPv4, 5*time.Millisecond, 8)
	n.supersede()
	onNewLabel := n.stream(n.east.IPv6, 5*time.Millisecond, 8)
	n.await("the load to go", func(s controller.State) bool {
		return !slices.ContainsFunc(s.Links, func(link controller.LinkState) bool { return link.Level != "normal" })
	})
	before := n.state()

	check(n.KillController())
	check(n.StartController(t.Context()))
	check(n.WaitReady(t.Context()))
	time.Sleep(5 * time.Second) // any label that it had wrongly retired would have gone by now
	after := n.state()
	for _, flow := range []*stream{onOldLabel, onNewLabel} {
		flow.stop()
		n.awaitEveryEcho(flow)
	}
	if diff := cmp.Diff(before.Trees, after.Trees, cmpopts.IgnoreFields(controller.TreeState{}, "Flows")); diff != "" || len(after.Trees) != 3 {
		t.Errorf("want the same three trees after the restart, got %+v\n%s", after.Trees, diff)
	}
	// Each PE is told its route again, in case the file has changed. Nothing else differs, so nothing else is sent.
	if updates := after.Messages.Paper.Updates; updates != 2 {
		t.Errorf("sent %d updates, want 2", updates)
	}
	n.awaitOneLabelEach()
}
