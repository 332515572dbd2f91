package label

import (
	"maps"
	"slices"
	"testing"

	"pgregory.net/rapid"

	"pepswitch/controller/internal/graph"
)

// The model is a ring of six switches with two chords. A port has the number of the switch behind it.
var (
	modelNodes = []uint64{1, 2, 3, 4, 5, 6}
	modelEdges = []uint64{1, 3, 5}
	modelLinks = [][2]uint64{{1, 2}, {2, 3}, {3, 4}, {4, 5}, {5, 6}, {1, 6}, {2, 5}, {4, 6}}
)

// modelSwitch applies what it is sent late, and is heard later still.
type modelSwitch struct {
	connected      bool
	rules          map[uint32]Op
	routes         map[Destination]Op
	pinned         map[Op]bool
	inbox, replies []func()
	// wiped is set by a restart, and cleared when the controller has had the chance to repair the switch.
	wiped bool
}

type model struct {
	allocator *Allocator
	switches  map[uint64]*modelSwitch
	down      map[[2]uint64]bool
	labels    uint32
}

func newModel(labels uint32) *model {
	m := &model{switches: map[uint64]*modelSwitch{}, down: map[[2]uint64]bool{}, labels: labels}
	for _, node := range modelNodes {
		m.switches[node] = &modelSwitch{rules: map[uint32]Op{}, routes: map[Destination]Op{}, pinned: map[Op]bool{}}
	}
	m.restartController()
	return m
}

func (m *model) Peer(node uint64, port uint32) (peer uint64, known, up bool) {
	peer = uint64(port)
	return peer, true, !m.down[[2]uint64{min(node, peer), max(node, peer)}] && m.switches[node].connected && m.switches[peer].connected
}

// restartController starts from nothing, and waits for every switch as the real one does.
func (m *model) restartController() {
	m.allocator = New(m, modelEdges, First, First+m.labels-1)
	for _, node := range modelNodes {
		m.disconnect(node)
		m.connect(node)
	}
}

func (m *model) disconnect(node uint64) {
	sw := m.switches[node]
	sw.connected, sw.inbox, sw.replies = false, nil, nil
	m.allocator.Detach(node)
}

func (m *model) connect(node uint64) {
	if sw := m.switches[node]; !sw.connected {
		sw.connected = true
		for _, label := range m.allocator.Attach(node, slices.AppendSeq(slices.Collect(maps.Values(sw.rules)), maps.Values(sw.routes))) {
			sw.apply(Op{Verb: Purge, Label: label})
		}
	}
}

func (sw *modelSwitch) apply(op Op) {
	switch op.Verb {
	case Install, Expire:
		sw.rules[op.Label] = op
	case Route:
		sw.routes[op.Destination] = op
	case Purge:
		delete(sw.rules, op.Label)
		maps.DeleteFunc(sw.routes, func(_ Destination, route Op) bool { return route.Label == op.Label })
		fallthrough
	case Unpin:
		maps.DeleteFunc(sw.pinned, func(flow Op, _ bool) bool { return flow.Label == op.Label })
	}
}

func (m *model) send(plan Plan) {
	for node, batch := range plan {
		sw := m.switches[node]
		sw.inbox = append(sw.inbox, func() {
			for _, op := range batch.Ops {
				sw.apply(op)
			}
			sw.replies = append(sw.replies, batch.Confirm)
		})
	}
}

func (m *model) census(node uint64) {
	sw, census := m.switches[node], m.allocator.BeginCensus(node)
	if !sw.connected {
		return
	}
	sw.inbox = append(sw.inbox, func() {
		flows := map[uint32]int{}
		for flow := range sw.pinned {
			flows[flow.Label]++
		}
		sw.replies = append(sw.replies, func() { census.Finish(flows) })
	})
}

// timeOut ends each rule that has a timeout, as if no packet ever reached it: the worst that loss upstream can do.
func (m *model) timeOut(node uint64, report bool) {
	sw := m.switches[node]
	for label, op := range sw.rules {
		if op.Verb == Expire {
			delete(sw.rules, label)
			if sw.connected && report {
				sw.replies = append(sw.replies, func() { m.allocator.Expired(node, label) })
			}
		}
	}
}

func (m *model) want(egress uint64, cost func() uint64) {
	var links []graph.Link
	for _, l := range modelLinks {
		if _, _, up := m.Peer(l[0], uint32(l[1])); up {
			links = append(links, graph.Link{From: l[0], To: l[1], Port: uint32(l[1]), Cost: cost()},
				graph.Link{From: l[1], To: l[0], Port: uint32(l[0]), Cost: cost()})
		}
	}
	if ports := graph.New(links).Towards(egress).Tree(modelEdges, func(graph.Link) uint64 { return 0 }); len(ports) > 0 {
		m.allocator.Want(Destination{Egress: egress}, ports)
	}
}

func runOne(queue *[]func()) {
	if len(*queue) > 0 {
		step := (*queue)[0]
		*queue = (*queue)[1:]
		step()
	}
}

func (m *model) flush() {
	for _, sw := range m.switches {
		for len(sw.inbox)+len(sw.replies) > 0 {
			runOne(&sw.inbox)
			runOne(&sw.replies)
		}
	}
}

// round is one whole round of the controller, with switches that answer at once.
func (m *model) round() {
	m.send(m.allocator.Labels(true))
	m.flush()
	m.send(m.allocator.Routes())
	for _, node := range modelEdges {
		m.census(node)
	}
	m.flush()
}

// check follows every route and every pinned flow through what the switches really hold.
func (m *model) check(t rapid.TB) {
	for ingress, sw := range m.switches {
		for _, flow := range slices.AppendSeq(slices.Collect(maps.Keys(sw.pinned)), maps.Values(sw.routes)) {
			for at, hops := uint64(flow.Port), 0; at != 0 && !m.switches[at].wiped; hops++ {
				rule, ok := m.switches[at].rules[flow.Label]
				if !ok || rule.Verb != Install || rule.Destination != flow.Destination || hops > len(modelNodes) {
					t.Fatalf("%+v from switch %d meets %+v (present: %v) on switch %d", flow, ingress, rule, ok, at)
				}
				if rule.Port == 0 && at != flow.Destination.Egress {
					t.Fatalf("%+v from switch %d leaves the network at switch %d", flow, ingress, at)
				}
				at = uint64(rule.Port)
			}
		}
	}
}

// checkSettles repairs the network, ends all flows, and expects one label for each PE and no more messages.
func (m *model) checkSettles(t rapid.TB) {
	clear(m.down)
	for node, sw := range m.switches {
		m.connect(node)
		clear(sw.pinned)
	}
	for range 2 * patience {
		for _, node := range modelEdges {
			m.want(node, func() uint64 { return 1 })
		}
		m.round()
		for _, node := range modelNodes {
			m.timeOut(node, true)
		}
	}
	for _, sw := range m.switches {
		sw.wiped = false
	}
	m.check(t)
	labels := map[uint32]bool{}
	for node, sw := range m.switches {
		for label := range sw.rules {
			labels[label] = true
		}
		if slices.Contains(modelEdges, node) && len(sw.routes) != len(modelEdges)-1 {
			t.Fatalf("PE %d has the routes %v", node, sw.routes)
		}
	}
	if trees := m.allocator.Trees(); len(labels) != len(modelEdges) || len(trees) != len(modelEdges) {
		t.Fatalf("the switches hold the labels %v and the allocator %d; want %d", labels, len(trees), len(modelEdges))
	}
	if labels, routes := m.allocator.Labels(true), m.allocator.Routes(); len(labels)+len(routes) > 0 {
		t.Fatalf("a settled network is still sent %v and %v", labels, routes)
	}
}

func TestNoFlowLosesItsLabel(t *testing.T) {
	node, edge := rapid.SampledFrom(modelNodes), rapid.SampledFrom(modelEdges)
	rapid.Check(t, func(t *rapid.T) {
		m := newModel(24) // few enough to be reused
		pick := func(from *rapid.Generator[uint64]) *modelSwitch { return m.switches[from.Draw(t, "switch")] }
		steps := []func(){
			func() {
				m.want(edge.Draw(t, "egress"), func() uint64 { return rapid.Uint64Range(1, 9).Draw(t, "cost") })
			},
			m.round,
			m.flush,
			func() { m.send(m.allocator.Labels(rapid.Bool().Draw(t, "collect"))) },
			func() { m.send(m.allocator.Routes()) },
			func() { m.census(edge.Draw(t, "PE")) },
			func() { runOne(&pick(node).inbox) },
			func() { runOne(&pick(node).replies) },
			func() { m.timeOut(node.Draw(t, "switch"), rapid.Bool().Draw(t, "reported")) },
			func() { m.connect(node.Draw(t, "switch")) },
			func() {
				sw := pick(edge)
				for _, route := range sw.routes {
					sw.pinned[route] = true
				}
			},
			func() { clear(pick(edge).pinned) },
		}
		faults := []func(){
			m.restartController,
			func() { m.disconnect(node.Draw(t, "switch")) },
			func() { link := rapid.SampledFrom(modelLinks).Draw(t, "link"); m.down[link] = !m.down[link] },
			func() {
				n := node.Draw(t, "switch")
				m.disconnect(n)
				sw := m.switches[n]
				sw.wiped = true
				clear(sw.rules)
				clear(sw.routes)
				clear(sw.pinned)
			},
		}
		for range 600 {
			if i := rapid.IntRange(0, 5*len(steps)).Draw(t, "step"); i == 31 {
				faults[rapid.IntRange(0, len(faults)-1).Draw(t, "fault")]()
			} else {
				steps[i%len(steps)]()
			}
			m.check(t)
		}
		m.checkSettles(t)
	})
}

var (
	toFive    = Destination{Egress: 5}
	throughP2 = map[uint64]uint32{1: 2, 3: 2, 2: 5}
	apart     = map[uint64]uint32{1: 6, 6: 5, 3: 4, 4: 5}
)

// superseded returns a model in which PE 1 has a flow on the label First, whose tree has just been replaced.
func superseded(labels uint32) *model {
	m := newModel(labels)
	m.allocator.Want(toFive, maps.Clone(apart))
	m.round()
	m.switches[1].pinned[m.switches[1].routes[toFive]] = true
	m.allocator.Want(toFive, maps.Clone(throughP2))
	m.round()
	return m
}

func (m *model) idle(rounds int) {
	for range rounds {
		m.round()
		for _, node := range modelNodes {
			m.timeOut(node, true)
		}
	}
}

func (m *model) switchesWith(label uint32) []uint64 {
	return slices.DeleteFunc(slices.Clone(modelNodes), func(node uint64) bool {
		_, has := m.switches[node].rules[label]
		return !has
	})
}

func TestUnusedBranchGoesAndUsedBranchStays(t *testing.T) {
	m := superseded(10)
	m.idle(3 * patience)
	if got, want := m.switchesWith(First), []uint64{1, 5, 6}; !slices.Equal(got, want) {
		t.Errorf("with a flow from PE 1 the old label is on %v, want %v", got, want)
	}
	clear(m.switches[1].pinned)
	m.idle(4)
	if got := m.switchesWith(First); len(got) > 0 || m.allocator.Tree(First) != nil {
		t.Errorf("after the last flow the old label is on %v, as %+v", got, m.allocator.Tree(First))
	}
}

func TestLabelIsNotFreeWhileASwitchIsAway(t *testing.T) {
	m := superseded(2)
	third := map[uint64]uint32{1: 2, 2: 5, 3: 4, 4: 5}
	m.disconnect(6)
	m.idle(3 * patience)
	if m.allocator.Want(toFive, third) {
		t.Fatal("reused a label that a disconnected switch holds")
	}
	m.connect(6)
	m.idle(4)
	if !m.allocator.Want(toFive, third) || m.allocator.Target(toFive).Label != First {
		t.Fatal("the label did not return to the pool")
	}
}

func TestTreeKeepsItsLabel(t *testing.T) {
	m := superseded(10)
	for i, ports := range []map[uint64]uint32{throughP2, apart} {
		m.allocator.Want(toFive, maps.Clone(ports))
		if got, want := m.allocator.Target(toFive).Label, uint32(First+1-i); got != want {
			t.Errorf("%v has label %d, want %d", ports, got, want)
		}
	}
}

func TestFailureUnpinsOnlyFlowsThatCrossIt(t *testing.T) {
	m := superseded(10)
	m.down[[2]uint64{3, 4}] = true
	if m.round(); len(m.switches[1].pinned) != 1 {
		t.Error("a failure on another branch unpinned the flow")
	}
	m.down[[2]uint64{5, 6}] = true
	if m.round(); len(m.switches[1].pinned) != 0 {
		t.Error("the flow is still pinned to a dead path")
	}
}

func TestLateSwitchWithAnotherMeaningIsAConflict(t *testing.T) {
	m := superseded(10)
	found := []Op{{Install, First, Destination{Egress: 3}, 4}, {Install, First + 1, toFive, 1}, {Install, First + 5, toFive, 5}}
	if got, want := m.allocator.Attach(2, found), []uint32{First, First + 1}; !slices.Equal(got, want) {
		t.Errorf("conflicts are %v, want %v", got, want)
	}
}
