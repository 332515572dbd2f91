package experiment

import (
	"math"
	"slices"

	"pepswitch/internal/lab"
)

const (
	// maxBoundPEs bounds the search, which doubles with each PE.
	maxBoundPEs = 12
	// payloadShare is what a full frame holds of TCP's payload.
	payloadShare = 1448.0 / 1514
)

// cutBound returns the percentage of the demand that the tightest cut lets through, which no routing can better.
// It tries every way to split the PEs in two. demand is in Mbit/s of payload, by pair of hosts.
func cutBound(plan *lab.Plan, demand map[[2]int]float64) float64 {
	index := map[string]int{}
	var pes []string
	for i, sw := range plan.Switches {
		if index[sw.Name] = i; sw.PE {
			pes = append(pes, sw.Name)
		}
	}
	if len(pes) > maxBoundPEs {
		return math.NaN()
	}
	var offered, worstExcess float64
	for _, mbps := range demand {
		offered += mbps
	}
	source, sink := len(index), len(index)+1
	// The last PE always stays on the far side, since a split and its mirror are the same.
	for split := 1; split < 1<<(len(pes)-1); split++ {
		isNear := func(pe string) bool { return split>>slices.Index(pes, pe)&1 == 1 }
		spare := make([][]float64, sink+1)
		for i := range spare {
			spare[i] = make([]float64, sink+1)
		}
		for _, link := range plan.Links {
			a, b := index[link.A], index[link.B]
			spare[a][b], spare[b][a] = link.Mbps*payloadShare, link.Mbps*payloadShare
		}
		for _, pe := range pes {
			if isNear(pe) {
				spare[source][index[pe]] = math.Inf(1)
			} else {
				spare[index[pe]][sink] = math.Inf(1)
			}
		}
		crossing := map[bool]float64{} // by whether it starts on the near side
		for pair, mbps := range demand {
			if from := isNear(plan.Hosts[pair[0]].Switch); from != isNear(plan.Hosts[pair[1]].Switch) {
				crossing[from] += mbps
			}
		}
		cut := maxFlow(spare, source, sink)
		worstExcess = max(worstExcess, max(crossing[true]-cut, 0)+max(crossing[false]-cut, 0))
	}
	return reduction(worstExcess, offered)
}

// maxFlow is Edmonds and Karp's algorithm. It uses up spare, the capacities between nodes.
func maxFlow(spare [][]float64, source, sink int) (total float64) {
	for {
		previous := slices.Repeat([]int{-1}, len(spare))
		previous[source] = source
		for queue := []int{source}; len(queue) > 0; queue = queue[1:] {
			for next, capacity := range spare[queue[0]] {
				if capacity > 0 && previous[next] < 0 {
					previous[next] = queue[0]
					queue = append(queue, next)
				}
			}
		}
		if previous[sink] < 0 {
			return total
		}
		flow := math.Inf(1)
		for node := sink; node != source; node = previous[node] {
			flow = min(flow, spare[previous[node]][node])
		}
		for node := sink; node != source; node = previous[node] {
			spare[previous[node]][node] -= flow
			spare[node][previous[node]] += flow
		}
		total += flow
	}
}
