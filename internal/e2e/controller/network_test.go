// Package controller_test runs the controller on real switches, veths and hosts.
package controller_test

import (
	"cmp"
	"context"
	"errors"
	"log/slog"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"sync/atomic"
	"testing"
	"time"

	"pepswitch/controller"
	"pepswitch/internal/lab"
	"pepswitch/internal/netlab"
	"pepswitch/internal/testenv"
	"pepswitch/internal/topology"
	"pepswitch/openflow"
)

// linkMbps is low, so that the shapers limit the traffic and a busy machine does not.
const linkMbps = 10

func diamond(ovs ...string) *topology.Topology {
	graph := topology.Diamond()
	for i := range graph.Links {
		graph.Links[i].Mbps = linkMbps
	}
	for i, node := range graph.Nodes {
		graph.Nodes[i].OVS = slices.Contains(ovs, node.Name)
	}
	return graph
}

// network is a lab whose controller runs in the test, where the race detector sees it.
type network struct {
	*lab.Lab
	t          *testing.T
	config     controller.Config
	controller *controller.Controller
	// west and east are the first and the last host.
	west, east lab.Host
}

func must[T any](value T, err error) T {
	check(err)
	return value
}

func check(err error) {
	if err != nil {
		panic(err)
	}
}

func upLab(t *testing.T, config lab.Config) *network {
	testenv.NeedRoot(t)
	if slices.ContainsFunc(config.Topology.Nodes, func(node topology.Node) bool { return node.OVS }) {
		testenv.NeedTool(t, "ovs-vswitchd")
	}
	config.Binary = testenv.Binary(t)
	l, err := lab.Up(t.Context(), config)
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(l.Close)
	return &network{Lab: l, t: t, west: l.Hosts[0], east: l.Hosts[len(l.Hosts)-1]}
}

// up returns when traffic can flow. adjust may change what the lab tells the controller.
func up(t *testing.T, graph *topology.Topology, adjust func(*controller.Config)) *network {
	n := upWithoutController(t, graph)
	n.restart(adjust)
	return n
}

func upWithoutController(t *testing.T, graph *topology.Topology) *network {
	dir := must(os.MkdirTemp("", "controller")) // shorter than t.TempDir, for the socket's sake
	t.Cleanup(func() { _ = os.RemoveAll(dir) })
	socket := "unix:" + filepath.Join(dir, "socket")
	n := upLab(t, lab.Config{Topology: graph, External: socket})
	n.config = n.ControllerConfig()
	n.config.Listen, n.config.View = socket, controller.ViewOff
	n.config.Logger = slog.New(slog.NewTextHandler(t.Output(), &slog.HandlerOptions{Level: slog.LevelWarn}))
	t.Cleanup(func() {
		if n.controller != nil {
			check(n.controller.Close())
		}
	})
	return n
}

func (n *network) restart(adjust func(*controller.Config)) {
	if n.controller != nil {
		check(n.controller.Close())
	}
	if adjust != nil {
		adjust(&n.config)
	}
	n.controller = must(controller.Start(n.config))
	n.await("the controller to be ready", func(s controller.State) bool { return s.Ready })
}

func (n *network) state() controller.State {
	if n.controller != nil {
		return n.controller.State()
	}
	if n.View == "" {
		return controller.State{}
	}
	return must(n.State(n.t.Context()))
}

func (n *network) await(what string, done func(controller.State) bool) {
	n.t.Helper()
	finished := false
	defer func() {
		if !finished {
			n.t.Logf("the state is %+v", n.state())
		}
	}()
	testenv.Eventually(n.t, what, func() bool { return done(n.state()) })
	finished = true
}

func (n *network) in(name string) *netlab.Namespace { return must(n.Namespace(name)) }

// pingAll outwaits the three seconds that PingAll gives an answer.
func (n *network) pingAll() {
	n.t.Helper()
	n.await("every ping", func(controller.State) bool {
		unanswered := slices.DeleteFunc(must(n.PingAll(n.t.Context())), func(ping lab.Ping) bool { return ping.OK })
		if len(unanswered) > 0 {
			n.t.Log("unanswered:", unanswered)
		}
		return len(unanswered) == 0
	})
}

// eastward is the tree that new flows of a class take from west to east, and the P node that it crosses.
func eastward(s controller.State, class string) (tree controller.TreeState, via string) {
	for _, tree := range s.Trees {
		if tree.Egress == "east" && tree.Phase == "current" && tree.Class == cmp.Or(class, "default") {
			for _, hop := range tree.Hops {
				if hop.From == "west" {
					return tree, hop.To
				}
			}
		}
	}
	return tree, ""
}

// wire returns the interfaces that face a and b on the link between them.
func (n *network) wire(a, b string) (facingA, facingB netlab.End) {
	for i, link := range n.Links {
		if facing := n.Wire(i).Facing(); link.A == a && link.B == b {
			return facing[0], facing[1]
		} else if link.A == b && link.B == a {
			return facing[1], facing[0]
		}
	}
	panic("no link between " + a + " and " + b)
}

// dial gives the test an OpenFlow connection of its own to a switch.
func (n *network) dial(name string) *openflow.Client {
	client := must(n.Dial(n.t.Context(), must(n.Switch(name)), nil))
	n.t.Cleanup(func() { _ = client.Close() })
	return client
}

// flows runs `pepswitch flows` on a switch.
func (n *network) flows(sw lab.Switch, arguments ...string) {
	n.t.Helper()
	command := exec.Command(testenv.Binary(n.t), append([]string{"flows", "--name", sw.Instance}, arguments...)...)
	command.Env = []string{"PEPSWITCH_RUNDIR=" + n.SocketDir}
	if output, err := command.CombinedOutput(); err != nil {
		n.t.Fatalf("%v\n%s", err, output)
	}
}

// labelRules reads a switch's own rules, by label.
func labelRules(client *openflow.Client) map[uint32]openflow.FlowStats {
	rules := map[uint32]openflow.FlowStats{}
	for _, rule := range must(client.Flows(context.Background(), openflow.NewFlowStatsRequest(0))) {
		if label, ok := rule.Match.Get(openflow.MPLSLabel); ok && rule.Cookie != 0 {
			rules[uint32(label.Value.Lo)] = rule
		} else if id, _ := rule.Match.Get(openflow.VLANVID); id.Value.Lo != 0 {
			rules[uint32(id.Value.Lo&^openflow.VLANPresent)] = rule
		}
	}
	return rules
}

// awaitOneLabelEach waits until the switches themselves hold no more labels than there are PEs.
func (n *network) awaitOneLabelEach() {
	n.t.Helper()
	n.await("one label for each PE", func(s controller.State) bool { return len(s.Trees) == 2 })
	labels := map[uint32]bool{}
	for _, sw := range n.Switches {
		for label := range labelRules(n.dial(sw.Name)) {
			labels[label] = true
		}
	}
	if len(labels) != 2 {
		n.t.Errorf("the switches hold the labels %v", labels)
	}
}

func (n *network) expectNoClientPacketIn() {
	n.t.Helper()
	for _, sw := range n.state().Switches {
		if sw.PacketIns.Client > 0 {
			n.t.Errorf("%s sent %d client packets to the controller", sw.Name, sw.PacketIns.Client)
		}
	}
}

// tap passes each frame that arrives at an interface to see, until stop.
func tap(ns *netlab.Namespace, ifname string, see func(frame []byte)) (stop func()) {
	socket, done := must(ns.OpenRaw(ifname)), make(chan struct{})
	var stopped atomic.Bool
	go func() {
		defer close(done)
		for {
			if frame, err := socket.Receive(time.Minute); err == nil {
				see(frame)
			} else if stopped.Load() {
				return
			} else if !errors.Is(err, os.ErrDeadlineExceeded) {
				panic(err)
			}
		}
	}()
	return func() {
		stopped.Store(true)
		_ = socket.Close()
		<-done
	}
}
