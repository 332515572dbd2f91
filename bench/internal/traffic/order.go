package traffic

import (
	"math"
	"math/rand/v2"
	"sort"
)

// ZipfSlices is the resolution of the Zipf distribution. The table is small so that drawing from it
// takes no cache from the switch.
const ZipfSlices = 1024

// zipfScatter turns a rank into a flow, so that the popular flows are not those that were created first.
// It is a prime above MaxFlows, so no two ranks share a flow.
const zipfScatter = 2_654_435_761

// Slice is a run of ranks that are drawn equally often. All slices are equally likely.
type Slice struct{ First, Count uint32 }

// ZipfTable approximates the distribution in which the flow of rank k is drawn in proportion to 1/k.
func ZipfTable(flows int) []Slice {
	// rank returns the first rank, from 0, at which the cumulative share passes the given number of slices.
	rank := func(slices int) uint32 {
		share := harmonic(flows) * float64(slices) / ZipfSlices
		return uint32(sort.Search(flows, func(k int) bool { return harmonic(k+1) > share }))
	}
	table := make([]Slice, ZipfSlices)
	for i := range table {
		table[i] = Slice{First: rank(i), Count: max(rank(i+1)-rank(i), 1)}
	}
	return table
}

// harmonic returns 1 + 1/2 + ... + 1/n, to within 1%.
func harmonic(n int) float64 {
	const eulerGamma = 0.5772156649
	x := float64(n)
	return math.Log(x) + eulerGamma + 1/(2*x) - 1/(12*x*x)
}

// Order returns a function that gives the flow of each next frame: in turn if each starts a flow, otherwise at random.
func (s Spec) Order(seed uint64) func() uint32 {
	random, flows := rand.New(rand.NewPCG(seed, 0)), uint32(s.Flows)
	switch {
	case s.Workload.StartsFlows():
		flow := flows - 1
		return func() uint32 {
			flow = (flow + 1) % flows
			return flow
		}
	case s.Zipf:
		table := ZipfTable(s.Flows)
		return func() uint32 {
			slice := table[random.IntN(ZipfSlices)]
			return uint32(uint64(slice.First+random.Uint32N(slice.Count)) * zipfScatter % uint64(flows))
		}
	}
	return func() uint32 { return random.Uint32N(flows) }
}
