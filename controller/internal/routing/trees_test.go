package routing

import (
	"slices"
	"testing"
	"time"

	"pepswitch/controller/internal/label"
	"pepswitch/controller/internal/linkstate"
	"pepswitch/controller/internal/rules"
	"pepswitch/openflow"
)

type noProbes struct{}

func (noProbes) Probe(*linkstate.Port)         {}
func (noProbes) Audit(*linkstate.Port, func()) {}
func (noProbes) LinkFound(*linkstate.Port)     {}
func (noProbes) LinksLost([]*linkstate.Port)   {}

const west, east, north, south = 1, 2, 3, 4

// diamond is a router that replaces one tree a round. A port has the number of the switch behind it.
type diamond struct {
	*pinned
	levels map[linkstate.End]Level
}

func newDiamond() diamond {
	d := diamond{levels: map[linkstate.End]Level{}}
	links, now := linkstate.New(noProbes{}), time.Now()
	for _, pe := range []uint32{west, east} {
		for _, p := range []uint32{north, south} {
			a, b := linkstate.End{Node: uint64(pe), Port: p}, linkstate.End{Node: uint64(p), Port: pe}
			links.SetPort(a.Node, openflow.Port{Number: a.Port}, now)
			links.SetPort(b.Node, openflow.Port{Number: b.Port}, now)
			links.Heard(a, b, now)
			links.Heard(b, a, now)
		}
	}
	d.pinned = NewPinned(&Network{
		Edges: []*Switch{{DPID: west}, {DPID: east}}, Links: links, Classes: []rules.Class{{}}, TreesPerRound: 1, FirstLabel: 16, LastLabel: 99,
		Level: func(p *linkstate.Port) Level {
			level := d.levels[p.End]
			level.Metric = max(level.Metric, 1)
			return level
		},
	}).(*pinned)
	d.chooseTrees(false)
	return d
}

func (d diamond) tree(egress uint64) *label.Tree {
	return d.labels.Target(label.Destination{Egress: egress})
}

// firstHop is the link by which new flows leave a PE.
func (d diamond) firstHop(pe uint64) linkstate.End {
	return linkstate.End{Node: pe, Port: d.tree(west + east - pe).Ports[pe]}
}

// replaced lists the egresses that get a new label.
func (d diamond) replaced(round bool) (egresses []uint64) {
	before := map[uint64]*label.Tree{west: d.tree(west), east: d.tree(east)}
	d.chooseTrees(round)
	for _, egress := range []uint64{west, east} {
		if d.tree(egress) != before[egress] {
			egresses = append(egresses, egress)
		}
	}
	return egresses
}

var congested = Level{Metric: 65535, Congested: true}

func TestGreatestSavingGoesFirst(t *testing.T) {
	d := newDiamond()
	d.levels[d.firstHop(west)], d.levels[d.firstHop(east)] = congested, Level{Metric: 1000}
	if got := d.replaced(false); got != nil {
		t.Errorf("between rounds, replaced the trees to %v", got)
	}
	for round, want := range [][]uint64{{east}, {west}, nil} {
		if got := d.replaced(true); !slices.Equal(got, want) {
			t.Errorf("round %d replaced the trees to %v, want %v", round, got, want)
		}
	}
}

func TestFailuresDoNotWaitTheirTurn(t *testing.T) {
	d := newDiamond()
	d.Links.RemovePort(west, south)
	d.chooseTrees(false)
	d.Links.SetPort(west, openflow.Port{Number: south}, time.Now())
	a, b := linkstate.End{Node: west, Port: south}, linkstate.End{Node: south, Port: west}
	d.Links.Heard(a, b, time.Now())
	d.Links.Heard(b, a, time.Now())
	d.Links.RemoveSwitch(north)
	if got := d.replaced(false); len(got) != 2 {
		t.Errorf("replaced the trees to %v, want both", got)
	}
}

func TestFewerFlowsWinWhenAllIsFull(t *testing.T) {
	d := newDiamond()
	d.levels[linkstate.End{Node: west, Port: north}], d.levels[linkstate.End{Node: west, Port: south}] = congested, congested
	if got := d.replaced(true); got != nil {
		t.Errorf("with nothing to choose by, replaced the trees to %v", got)
	}
	d.censuses[d.Edges[0]] = &census{flows: map[uint32]int{d.tree(east).Label: 10}}
	for round, want := range [][]uint64{{east}, nil} {
		if got := d.replaced(true); !slices.Equal(got, want) {
			t.Errorf("round %d replaced the trees to %v, want %v", round, got, want)
		}
	}
}
