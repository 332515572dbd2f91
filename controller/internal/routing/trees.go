package routing

import (
	"cmp"
	"slices"

	"pepswitch/controller/internal/graph"
	"pepswitch/controller/internal/label"
	"pepswitch/controller/internal/linkstate"
)

// A link's cost is its metric, above a tie-breaker of up to maxCrowding. That leaves room to add up 256 of them.
const (
	metricShift = 16
	maxCrowding = 255
)

// candidate is a tree that would be cheaper than the present one.
type candidate struct {
	to     label.Destination
	paths  graph.Paths
	saving uint64
}

// chooseTrees runs reverse Dijkstra from each egress. A tree that fails some PE is replaced at once. In a round,
// so are the few that would save the most. Were all to move together they would crowd the same empty links,
// and each would leave one more label behind.
func (r *pinned) chooseTrees(round bool) {
	costs := r.costs()
	g := r.Graph(func(p *linkstate.Port) uint64 { return costs[p.End] })
	var paths graph.Paths
	var candidates []candidate
	for _, to := range r.destinations {
		if to.Class == 0 {
			paths = g.Towards(to.Egress)
		}
		if saving, works := r.saving(to, paths, costs); !works {
			r.replace(to, paths)
		} else if round && saving > 0 {
			candidates = append(candidates, candidate{to, paths, saving})
		}
	}
	slices.SortStableFunc(candidates, func(a, b candidate) int { return cmp.Compare(b.saving, a.saving) })
	for _, c := range candidates[:min(len(candidates), r.TreesPerRound)] {
		r.replace(c.to, c.paths)
	}
}

// costs has those of the links that are up. Counters show every full link alike, so the number of pinned flows
// decides between paths that are equally congested.
func (r *pinned) costs() map[linkstate.End]uint64 {
	flows, most := map[linkstate.End]int{}, 1
	for sw, census := range r.censuses {
		for number, n := range census.flows {
			if tree := r.labels.Tree(number); tree != nil {
				nodes, _ := r.labels.Path(tree, sw.DPID)
				for _, node := range nodes {
					end := linkstate.End{Node: node, Port: tree.Ports[node]}
					flows[end] += n
					most = max(most, flows[end])
				}
			}
		}
	}
	costs := map[linkstate.End]uint64{}
	for _, p := range r.Links.Ports() {
		if !p.Up() {
			continue
		}
		level := r.Level(p)
		if costs[p.End] = uint64(level.Metric) << metricShift; level.Congested {
			costs[p.End] += uint64(flows[p.End] * maxCrowding / most)
		}
	}
	return costs
}

// saving is how much dearer the present tree is than paths, over all PEs. It works if it serves each that paths do.
func (r *pinned) saving(to label.Destination, paths graph.Paths, costs map[linkstate.End]uint64) (saving uint64, works bool) {
	tree := r.labels.Target(to)
	for _, ingress := range r.edges {
		best, reachable := paths.Cost(ingress)
		if !reachable || ingress == to.Egress {
			continue
		}
		if tree == nil {
			return 0, false
		}
		nodes, up := r.labels.Path(tree, ingress)
		if !up {
			return 0, false
		}
		for _, node := range nodes {
			saving += costs[linkstate.End{Node: node, Port: tree.Ports[node]}]
		}
		saving -= best
	}
	return saving, true
}

func (r *pinned) replace(to label.Destination, paths graph.Paths) {
	var present map[uint64]uint32
	if tree := r.labels.Target(to); tree != nil {
		present = tree.Ports
	}
	// Of equally cheap links, keep the present one; failing that, take the emptiest.
	ports := paths.Tree(r.edges, func(link graph.Link) uint64 {
		if present[link.From] == link.Port {
			return 0
		}
		percent := uint64(100 * r.Level(r.Links.Port(link.From, link.Port)).Load)
		return (percent+1)<<32 | uint64(scatter(r.targets[to].Fingerprint, link))
	})
	wasExhausted := r.exhausted
	if r.exhausted = !r.labels.Want(to, ports); r.exhausted && !wasExhausted {
		r.Logger.Warn("every label is in use: trees stay as they are until one is free")
	}
}
