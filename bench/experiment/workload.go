package experiment

import (
	"math"
	"math/rand/v2"
	"time"

	"pepswitch/internal/lab"
)

// flow is one TCP transfer between two hosts, which are indexes into the lab's.
type flow struct {
	from, to int
	bytes    int64
	start    time.Duration // since the run began
	end      time.Duration // when the receiver had it all; 0 until then
}

// drawFlows returns the flows of a run in the order of their arrival. One seed gives the same sizes and pairs
// in every mode and at every load.
func drawFlows(hosts []lab.Host, seed uint64, load, scale float64, duration time.Duration) []flow {
	const stream = 1 // the seed's stream 0 picks the PEs
	random := rand.New(rand.NewPCG(seed, stream))
	smallest := scale * meanFlowBytes * (paretoShape - 1) / paretoShape
	var flows []flow
	for start := time.Duration(0); ; {
		start += time.Duration(random.ExpFloat64() * float64(meanGap) / load)
		if start >= duration {
			return flows
		}
		next := flow{start: start, bytes: int64(smallest / math.Pow(1-random.Float64(), 1/paretoShape))}
		for hosts[next.from].Switch == hosts[next.to].Switch {
			next.from, next.to = random.IntN(len(hosts)), random.IntN(len(hosts))
		}
		flows = append(flows, next)
	}
}
