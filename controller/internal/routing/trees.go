package routing

import (
	"pepswitch/controller/internal/graph"
	"pepswitch/controller/internal/topology"
)

// chooseTrees runs reverse Dijkstra from each egress. A PE that no change of metric affects gets the tree that it
// has, and so keeps its label and costs no message.
func (r *pinned) chooseTrees() {
	g := r.Graph(func(p *topology.Port) uint32 { return r.Metric(r.Load(p)) })
	paths := map[uint64]graph.Paths{}
	exhausted := false
	for _, to := range r.destinations {
		if to.Class == 0 {
			paths[to.Egress] = g.Towards(to.Egress)
		}
		var present map[uint64]uint32
		if tree := r.labels.Target(to); tree != nil {
			present = tree.Ports
		}
		// Of equally cheap links, keep the present one; failing that, take the emptiest.
		ports := paths[to.Egress].Tree(r.edges, func(link graph.Link) uint64 {
			if present[link.From] == link.Port {
				return 0
			}
			percent := uint64(100 * r.Load(r.Links.Port(link.From, link.Port)))
			return (percent+1)<<32 | uint64(scatter(r.targets[to].Tag, link))
		})
		if len(ports) > 0 && !r.labels.Want(to, ports) {
			exhausted = true
		}
	}
	if exhausted && !r.exhausted {
		r.Logger.Warn("every label is in use: trees stay as they are until one is free")
	}
	r.exhausted = exhausted
}
