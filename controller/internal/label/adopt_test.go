package label

import (
	"slices"
	"testing"
)

// Node 2 is a router, which stores no destinations, between the PEs 1 and 3.
func TestARoutersLabelsJoinTheirTreesInAnyOrder(t *testing.T) {
	to := Destination{Egress: 3}
	found := map[uint64][]Op{
		1: {{Install, 16, to, 2}, {Route, 16, to, 2}},
		2: {{Verb: Install, Label: 16, Port: 3}, {Verb: Install, Label: 17, Port: 1}},
		3: {{Install, 16, to, 0}},
	}
	for _, order := range [][]uint64{{2, 1, 3}, {1, 2, 3}, {3, 1, 2}} {
		m := newModel(4)
		for _, sw := range m.switches {
			sw.connected = true
		}
		a := New(m, []uint64{1, 3}, 16, 19)
		for i, node := range order {
			if plan := a.Labels(true); i > 0 && plan[2] != nil {
				t.Errorf("order %v: the router is told %v while a PE is away", order, plan[2].Ops)
			}
			if conflicts := a.Attach(node, found[node]); conflicts != nil {
				t.Errorf("order %v: conflicts %v", order, conflicts)
			}
		}
		if !a.Traced() {
			t.Errorf("order %v: the route does not lead through the router", order)
		}
		back := Destination{Egress: 1}
		if a.Want(back, map[uint64]uint32{3: 4}); a.Target(back).Label != 18 {
			t.Errorf("order %v: a new tree gets label %d, and the router still has 17", order, a.Target(back).Label)
		}
		if batch := a.Labels(true)[2]; batch == nil || !slices.Equal(batch.Ops, []Op{{Verb: Purge, Label: 17}}) {
			t.Errorf("order %v: the router is told %v", order, batch)
		}
	}
}
