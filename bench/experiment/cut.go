package experiment

import (
	"math"
	"slices"

	"pepswitch/internal/lab"
)

const (
	// maxCutPEs bounds the search, which doubles with each PE.
	maxCutPEs = 12
	// payloadShare is what a full frame holds of TCP's payload.
	payloadShare = 1448.0 / 1514
	// negligibleMbps is what rounding may leave of a full link.
	negligibleMbps = 1e-9
)

// pairRates are Mbit/s of payload, by sending and receiving host.
type pairRates map[[2]int]float64

func (r pairRates) sum() (mbps float64) {
	for _, rate := range r {
		mbps += rate
	}
	return mbps
}

// A cut divides the switches in two, with the least capacity between them that divides the PEs that way.
type cut struct {
	plan *lab.Plan
	near map[string]bool
	mbps float64 // of its links, each way
}

// tightestCut tries every way to split the PEs in two. It returns the cut that stops most of the demand or,
// if none stops any, the fullest. With too many PEs it returns nil.
func tightestCut(plan *lab.Plan, demand pairRates) (tightest *cut) {
	var pes []int
	for i, sw := range plan.Switches {
		if sw.PE {
			pes = append(pes, i)
		}
	}
	if len(pes) > maxCutPEs {
		return nil
	}
	var worst []float64
	// The last PE always stays on the far side, since a split and its mirror are the same.
	for split := 1; split < 1<<(len(pes)-1); split++ {
		c := cutBetween(plan, pes, split)
		if tightness := []float64{c.excess(demand), c.fill(demand)}; slices.Compare(tightness, worst) > 0 {
			tightest, worst = c, tightness
		}
	}
	return tightest
}

// cutBetween separates the PEs that have a bit in split from the others.
func cutBetween(plan *lab.Plan, pes []int, split int) *cut {
	index := map[string]int{}
	for i, sw := range plan.Switches {
		index[sw.Name] = i
	}
	source, sink := len(index), len(index)+1
	spare := make([][]float64, sink+1)
	for i := range spare {
		spare[i] = make([]float64, sink+1)
	}
	for _, link := range plan.Links {
		a, b := index[link.A], index[link.B]
		spare[a][b] += link.Mbps
		spare[b][a] += link.Mbps
	}
	for bit, pe := range pes {
		if split>>bit&1 == 1 {
			spare[source][pe] = math.Inf(1)
		} else {
			spare[pe][sink] = math.Inf(1)
		}
	}
	c := &cut{plan: plan, near: map[string]bool{}, mbps: maxFlow(spare, source, sink)}
	previous := reach(spare, source)
	for name, i := range index {
		c.near[name] = previous[i] >= 0
	}
	return c
}

// across returns what crosses the cut from the near side, and towards it.
func (c *cut) across(rates pairRates) (out, back float64) {
	for pair, mbps := range rates {
		switch from, to := c.near[c.plan.Hosts[pair[0]].Switch], c.near[c.plan.Hosts[pair[1]].Switch]; {
		case from && !to:
			out += mbps
		case to && !from:
			back += mbps
		}
	}
	return out, back
}

// excess is the demand that does not fit, even in full frames and with no acknowledgements.
func (c *cut) excess(demand pairRates) float64 {
	out, back := c.across(demand)
	return max(out-c.mbps*payloadShare, 0) + max(back-c.mbps*payloadShare, 0)
}

// fill is the percentage of the cut's capacity, in both directions, that rates take.
func (c *cut) fill(rates pairRates) float64 {
	out, back := c.across(rates)
	return percent(out+back, 2*c.mbps)
}

// busy is like fill, for what each of the plan's links has passed in both directions.
func (c *cut) busy(linkMbps []float64) float64 {
	var passed float64
	for i, link := range c.plan.Links {
		if c.near[link.A] != c.near[link.B] {
			passed += linkMbps[i]
		}
	}
	return percent(passed, 2*c.mbps)
}

// maxFlow is Edmonds and Karp's algorithm. It uses up spare, the capacities between nodes.
func maxFlow(spare [][]float64, source, sink int) (total float64) {
	for {
		previous := reach(spare, source)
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

// reach returns each node's predecessor on a shortest path with spare capacity from source, or -1.
func reach(spare [][]float64, source int) []int {
	previous := slices.Repeat([]int{-1}, len(spare))
	previous[source] = source
	for queue := []int{source}; len(queue) > 0; queue = queue[1:] {
		for next, capacity := range spare[queue[0]] {
			if capacity > negligibleMbps && previous[next] < 0 {
				previous[next] = queue[0]
				queue = append(queue, next)
			}
		}
	}
	return previous
}
