// Package graph finds the cheapest paths towards a node: the paper's "reverse Dijkstra".
package graph

import (
	"iter"
	"math"
)

// Link is one direction of a link between two nodes, which are datapath ids.
type Link struct {
	From, To uint64
	// Port is where the link leaves From.
	Port uint32
	// Cost is at least 1, or next hops could form a loop.
	Cost uint64
}

// Graph is an immutable directed graph.
type Graph struct {
	links   []Link
	index   map[uint64]int32
	in, out [][]arc
}

// arc is a link as seen from one of its ends.
type arc struct {
	peer, link int32
	cost       uint64
}

// New keeps links.
func New(links []Link) *Graph {
	g := &Graph{links: links, index: map[uint64]int32{}}
	for i, link := range links {
		from, to := g.add(link.From), g.add(link.To)
		g.out[from] = append(g.out[from], arc{to, int32(i), link.Cost})
		g.in[to] = append(g.in[to], arc{from, int32(i), link.Cost})
	}
	return g
}

func (g *Graph) add(node uint64) int32 {
	i, known := g.index[node]
	if !known {
		i = int32(len(g.in))
		g.index[node] = i
		g.in, g.out = append(g.in, nil), append(g.out, nil)
	}
	return i
}

const unreachable = math.MaxUint64

// Paths holds the cheapest paths from every node to one root.
type Paths struct {
	graph    *Graph
	root     uint64
	distance []uint64
}

// Towards runs Dijkstra's algorithm from root along links that point at it, so that one run serves every source.
func (g *Graph) Towards(root uint64) Paths {
	distance := make([]uint64, len(g.in))
	for i := range distance {
		distance[i] = unreachable
	}
	var open queue
	if start, known := g.index[root]; known {
		distance[start] = 0
		open.push(entry{0, start})
	}
	for len(open) > 0 {
		nearest := open.pop()
		if nearest.distance > distance[nearest.node] {
			continue
		}
		for _, a := range g.in[nearest.node] {
			if through := nearest.distance + a.cost; through < distance[a.peer] {
				distance[a.peer] = through
				open.push(entry{through, a.peer})
			}
		}
	}
	return Paths{g, root, distance}
}

// Cost is that of the cheapest path from node, if there is one.
func (p Paths) Cost(node uint64) (cost uint64, ok bool) {
	i, known := p.graph.index[node]
	if !known || p.distance[i] == unreachable {
		return 0, node == p.root
	}
	return p.distance[i], true
}

// NextHops yields each link of node that begins a cheapest path, in the order given to New.
func (p Paths) NextHops(node uint64) iter.Seq[Link] {
	return func(yield func(Link) bool) {
		i, known := p.graph.index[node]
		if !known {
			return
		}
		for _, a := range p.graph.out[i] {
			rest := p.distance[a.peer]
			if rest != unreachable && rest+a.cost == p.distance[i] && !yield(p.graph.links[a.link]) {
				return
			}
		}
	}
}

// Tree gives the outgoing port of each node on the way from sources to the root, and of no other node.
// Among equally cheap links it takes the one that rank puts lowest.
func (p Paths) Tree(sources []uint64, rank func(Link) uint64) map[uint64]uint32 {
	ports := make(map[uint64]uint32, len(sources))
	for _, node := range sources {
		for {
			if _, joined := ports[node]; joined {
				break
			}
			link, ok := p.Best(node, rank)
			if !ok {
				break
			}
			ports[node] = link.Port
			node = link.To
		}
	}
	return ports
}

// Best is the next hop of node that rank puts lowest. The root has none.
func (p Paths) Best(node uint64, rank func(Link) uint64) (best Link, ok bool) {
	var lowest uint64
	for link := range p.NextHops(node) {
		if r := rank(link); !ok || r < lowest {
			best, lowest, ok = link, r, true
		}
	}
	return best, ok
}
