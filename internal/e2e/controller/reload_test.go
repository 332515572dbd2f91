package controller_test

import (
	"encoding/binary"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"syscall"
	"testing"
	"time"

	"pepswitch/controller"
	"pepswitch/internal/controllerconfig"
	"pepswitch/internal/lab"
	"pepswitch/internal/testenv"
	"pepswitch/openflow"
)

// expectUndisturbed stops flows, and checks that each lost no packet and has had one entry at west from its first.
func (n *network) expectUndisturbed(flows ...*stream) {
	n.t.Helper()
	for _, flow := range flows {
		flow.stop()
		n.awaitEveryEcho(flow)
		if entry := n.entryOf(flow); entry.Packets != uint64(flow.sent.Load()) {
			n.t.Errorf("the pinned flow has counted %d of %d packets", entry.Packets, flow.sent.Load())
		}
	}
}

// entryOf reads a flow from the DFT of west.
func (n *network) entryOf(flow *stream) openflow.FlowStats {
	n.t.Helper()
	for _, entry := range must(n.dial("west").Flows(n.t.Context(), openflow.NewFlowStatsRequest(openflow.TableDFT))) {
		if to, _ := entry.Match.Get(openflow.UDPDst); to.Value.Lo == uint64(flow.port) {
			return entry
		}
	}
	n.t.Fatal("the flow is not pinned")
	return openflow.FlowStats{}
}

func TestSIGHUPAppliesAGoodFileAndDisturbsNoFlow(t *testing.T) {
	t.Parallel()
	n := upLab(t, lab.Config{Topology: diamond(), Controller: controller.Config{PollInterval: 200 * time.Millisecond}})
	n.serveFar(n.east)
	onOldLabel := n.stream(n.east.IPv4, 5*time.Millisecond, 8)
	n.supersede()
	onNewLabel := n.stream(n.east.IPv6, 5*time.Millisecond, 8)
	hangUp := func(content []byte, logged string) {
		check(os.WriteFile(n.ConfigFile(), content, 0o600))
		check(must(os.FindProcess(n.ControllerPid())).Signal(syscall.SIGHUP))
		testenv.Eventually(t, "the log to say "+logged, func() bool { return strings.Contains(n.Log(""), logged) })
	}

	config := n.ControllerConfig()
	route(&config, "east", "198.19.0.0/16")
	config.Switches[2].Name, config.Links = "arctic", nil
	config.Classes = []controller.Class{{Name: "voice", DSCP: new(uint8(46))}}
	good := controllerconfig.Format(config)
	hangUp(append(good, "mode: fast\n"...), "is not pinned, reactive or ecmp")
	if state := n.state(); len(state.Routers) > 0 || state.Switches[2].Name != "north" || !state.Ready {
		t.Errorf("after a bad file, the state is %+v", state)
	}
	hangUp(good, "configuration reloaded")
	n.caller(far4)("east")
	n.await("the new class and name", func(s controller.State) bool {
		_, via := eastward(s, "voice")
		return s.Ready && via != "" && s.Switches[2].Name == "arctic"
	})
	if hellos := n.state().Messages.Received["hello"]; hellos != 4 {
		t.Errorf("four switches have connected %d times", hellos)
	}
	n.expectUndisturbed(onOldLabel, onNewLabel)
}

func TestReloadChangesRolesAndModes(t *testing.T) {
	t.Parallel()
	var clients []controller.ClientPort
	n := up(t, fork(), func(c *controller.Config) { clients, c.Switches[1].Clients = c.Switches[1].Clients, nil })
	flow := n.stream(n.east.IPv4, 5*time.Millisecond, 8)
	n.reload(func(c *controller.Config) { c.Switches[1].Clients = clients })
	n.ping(n.Hosts[1], n.east.IPv6)
	n.reload(func(c *controller.Config) { c.Switches[1].Clients = nil })
	n.expectUndisturbed(flow)
	if left := must(n.dial("spare").Flows(t.Context(), openflow.NewFlowStatsRequest(openflow.TableAll))); slices.ContainsFunc(left,
		func(rule openflow.FlowStats) bool { return rule.Table != 0 }) {
		t.Errorf("what is now a P node holds %+v", left)
	}
	for _, mode := range []controller.Mode{controller.ECMP, controller.Reactive, controller.Pinned} {
		n.reload(func(c *controller.Config) { c.Mode, c.Switches[1].Clients = mode, clients })
		n.pingAll()
	}
}

// The files hold what release cf9f058 installed on the diamond.
func TestAdoptsTheNetworkOfTheFirstRelease(t *testing.T) {
	t.Parallel()
	n := upWithoutController(t, diamond())
	for _, sw := range n.Switches {
		n.flows(sw, "replace", filepath.Join("testdata", "cf9f058", sw.Name+".flows"))
	}
	for _, host := range n.Hosts { // as that release's controller had told them
		for _, rule := range must(n.dial(host.Switch).Flows(t.Context(), openflow.NewFlowStatsRequest(0))) {
			if mac, has := rule.Match.Get(openflow.EthDst); has {
				for _, gateway := range host.Gateways() {
					check(n.in(host.Name).AddNeighbor(lab.HostInterface, gateway.Addr(), binary.BigEndian.AppendUint64(nil, mac.Value.Lo)[2:]))
				}
				break
			}
		}
	}
	over4, over6 := n.stream(n.east.IPv4, 2*time.Millisecond, 8), n.stream(n.east.IPv6, 2*time.Millisecond, 8)
	n.restart(nil)
	if trees := n.state().Trees; len(trees) != 2 || trees[0].Label != 16 || trees[1].Label != 17 {
		t.Errorf("the trees are %+v", trees)
	}
	n.pingAll()
	n.expectUndisturbed(over4, over6)
	if left := must(n.dial("west").Flows(t.Context(), openflow.NewFlowStatsRequest(1))); len(left) > 0 {
		t.Errorf("table 1 still holds %+v", left)
	}
}
