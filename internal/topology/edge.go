package topology

import (
	"math"
	"math/rand/v2"
	"slices"
)

// maxChosenPEs is the number of PEs in the paper's evaluation.
const maxChosenPEs = 10

const unreachable = math.MaxInt

// PEs returns the names of the nodes that have hosts.
func (t *Topology) PEs() []string {
	var names []string
	for _, node := range t.Nodes {
		if node.Hosts > 0 {
			names = append(names, node.Name)
		}
	}
	return names
}

// SetPEs makes the named nodes the only PEs. After an error nothing has changed.
func (t *Topology) SetPEs(names []string) error {
	hosts := map[*Node]int{}
	for _, name := range names {
		node, err := t.Node(name)
		if err != nil {
			return err
		}
		hosts[node] = max(node.Hosts, 1)
	}
	for i := range t.Nodes {
		t.Nodes[i].Hosts = hosts[&t.Nodes[i]]
	}
	return nil
}

// ChoosePEs gives a topology without PEs up to ten, and leaves half of its nodes for the core. The first
// is any node, and each further one is as many hops as possible from those before. The seed breaks ties.
func (t *Topology) ChoosePEs(seed uint64) {
	if len(t.PEs()) > 0 {
		return
	}
	random := rand.New(rand.NewPCG(seed, 0))
	neighbours := t.neighbours()
	toNearestPE := slices.Repeat([]int{unreachable}, len(t.Nodes))
	for range t.wantedPEs() {
		for i, node := range t.Nodes {
			if node.FRR {
				toNearestPE[i] = 0 // as if it had been chosen already
			}
		}
		var farthest []int
		longest := slices.Max(toNearestPE)
		if longest == 0 {
			return
		}
		for i, hops := range toNearestPE {
			if hops == longest {
				farthest = append(farthest, i)
			}
		}
		chosen := farthest[random.IntN(len(farthest))]
		t.Nodes[chosen].Hosts = 1
		for i, hops := range hopsFrom(neighbours, chosen) {
			toNearestPE[i] = min(toNearestPE[i], hops)
		}
	}
}

// DrawPEs is ChoosePEs with every set of nodes as likely as any other.
func (t *Topology) DrawPEs(seed uint64) {
	if len(t.PEs()) > 0 {
		return
	}
	drawn := slices.DeleteFunc(rand.New(rand.NewPCG(seed, 0)).Perm(len(t.Nodes)), func(i int) bool { return t.Nodes[i].FRR })
	for _, i := range drawn[:min(len(drawn), t.wantedPEs())] {
		t.Nodes[i].Hosts = 1
	}
}

func (t *Topology) wantedPEs() int { return min(max(len(t.Nodes)/2, 2), maxChosenPEs, len(t.Nodes)) }

func (t *Topology) neighbours() [][]int {
	neighbours := make([][]int, len(t.Nodes))
	for _, link := range t.Links {
		a, b := t.index(link.A), t.index(link.B)
		neighbours[a] = append(neighbours[a], b)
		neighbours[b] = append(neighbours[b], a)
	}
	return neighbours
}

func hopsFrom(neighbours [][]int, start int) []int {
	hops := slices.Repeat([]int{unreachable}, len(neighbours))
	hops[start] = 0
	for queue := []int{start}; len(queue) > 0; queue = queue[1:] {
		for _, next := range neighbours[queue[0]] {
			if hops[next] == unreachable {
				hops[next] = hops[queue[0]] + 1
				queue = append(queue, next)
			}
		}
	}
	return hops
}
