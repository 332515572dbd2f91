package experiment

import (
	"fmt"
	"maps"
	"math"
	"slices"
	"time"

	"pepswitch/bench/internal/result"
	"pepswitch/controller"
	"pepswitch/internal/lab"
)

// A run is valid if the links limited its traffic, and the CPUs did not.
const (
	// maxCPUPercent is where the CPUs have no rest left. The next two show a shortage before that.
	maxCPUPercent = 95
	// maxStrayLossPercent bounds the packets that were lost anywhere but in the queue of a link.
	maxStrayLossPercent = 1
	// maxLateMilliseconds bounds the 99th percentile of how late the flows started.
	maxLateMilliseconds = 50
)

// Measurement is one run. Its figures cover the time after the warm-up, at the scale that was run.
type Measurement struct {
	Case
	// Figures has each figure that the mode has, by the names of the documentation.
	Figures map[string]float64 `json:"figures"`
	// Limits says why the machine limited the run. It is empty for a valid one.
	Limits   []string `json:"limits"`
	Nodes    []Node   `json:"nodes"`
	Timeline []Moment `json:"timeline"`
}

// Node gives the means of one switch.
type Node struct {
	Name               string  `json:"name"`
	PE                 bool    `json:"pe"`
	Flows              float64 `json:"flows"`
	Labels             float64 `json:"labels"`
	PacketInsPerSecond float64 `json:"packet_ins_per_second"`
}

// Moment gives the entries at one time, the warm-up included.
type Moment struct {
	Seconds float64 `json:"seconds"`
	// EdgeFlows is the sum of all PEs. CoreFlows and CoreLabels are the means of the P nodes.
	EdgeFlows  float64 `json:"edge_flows"`
	CoreFlows  float64 `json:"core_flows"`
	CoreLabels float64 `json:"core_labels"`
}

// observation is the raw record of a run.
type observation struct {
	plan          *lab.Plan
	first, last   totals // at the ends of the warm-up and of the run
	samples       []sample
	warmUpSamples int
	flows         []flow
	lateness      []time.Duration
	skipped       int
}

type sample struct {
	at   time.Duration
	held []entries // as plan.Switches
}

func (o *observation) measurement(c Case) Measurement {
	m := Measurement{Case: c, Figures: map[string]float64{}, Limits: []string{}}
	o.addPackets(m.Figures)
	o.addFlows(m.Figures)
	o.addRates(m.Figures)
	o.addEntries(&m)
	o.addMessages(&m)
	m.Figures[cpuPercent] = max(reduction((o.last.idle-o.first.idle).Seconds(), o.seconds()), 0)
	m.Figures[lateMilliseconds] = quantile(o.lateness, 0.99)
	for _, check := range []struct {
		figure string
		limit  float64
		text   string
	}{
		{cpuPercent, maxCPUPercent, "the CPUs were %.0f%% busy"},
		{strayLossPercent, maxStrayLossPercent, "%.1f%% of the packets were lost outside the links' queues"},
		{lateMilliseconds, maxLateMilliseconds, "one flow in a hundred started %.0f ms late"},
	} {
		if value := m.Figures[check.figure]; value > check.limit {
			m.Limits = append(m.Limits, fmt.Sprintf(check.text, value))
		}
	}
	if o.skipped > 0 {
		m.Limits = append(m.Limits, fmt.Sprintf("%d flows found no file descriptor: raise `ulimit -n`", o.skipped))
	}
	// A share of nothing, as in a run without a single flow, is no figure.
	maps.DeleteFunc(m.Figures, func(_ string, value float64) bool { return !finite(value) })
	return m
}

func (o *observation) seconds() float64 { return (o.last.at - o.first.at).Seconds() }

func change(first, last uint64) float64 { return float64(last) - float64(first) }

func (o *observation) addPackets(figures map[string]float64) {
	a, b := &o.first, &o.last
	sent := change(a.sentPackets, b.sentPackets)
	lost := sent - change(a.receivedPackets, b.receivedPackets) - change(a.queued, b.queued)
	figures[sentGB] = change(a.sentBytes, b.sentBytes) / 1e9
	figures[receivedGB] = change(a.receivedBytes, b.receivedBytes) / 1e9
	figures[dropPercent] = percent(max(lost, 0), sent)
	figures[strayLossPercent] = percent(max(lost-change(a.queueDrops, b.queueDrops), 0), sent)
	figures[reorderedPackets] = change(a.reordered, b.reordered)
	figures[dataPackets] = change(a.dataPackets, b.dataPackets)
}

func (o *observation) addFlows(figures map[string]float64) {
	var unfinished float64
	var times []time.Duration
	for _, flow := range o.flows {
		if flow.start < o.first.at {
			continue
		}
		// Leaving an unfinished flow out would flatter a congested network, so it counts with its age.
		if flow.end == 0 || flow.end > o.last.at {
			flow.end = o.last.at
			unfinished++
		}
		times = append(times, flow.end-flow.start)
	}
	figures[unfinishedPercent] = percent(unfinished, float64(len(times)))
	figures[medianCompletion] = quantile(times, 0.5)
	figures[tailCompletion] = quantile(times, 0.99)
}

func (o *observation) mbps(bytes float64) float64 { return bytes * 8 / 1e6 / o.seconds() }

func (o *observation) addRates(figures map[string]float64) {
	demand, carried := pairRates{}, pairRates{}
	for _, flow := range o.flows {
		if flow.start >= o.first.at {
			demand[[2]int{flow.from, flow.to}] += o.mbps(float64(flow.bytes))
		}
	}
	for pair, bytes := range o.last.delivered {
		carried[pair] = o.mbps(change(o.first.delivered[pair], bytes))
	}
	figures[offeredMbps], figures[throughputMbps] = demand.sum(), carried.sum()
	figures[carriedPercent] = percent(carried.sum(), demand.sum())

	tightest := tightestCut(o.plan, demand)
	if tightest == nil {
		return
	}
	var linkMbps []float64
	for i, bytes := range o.last.linkBytes {
		linkMbps = append(linkMbps, o.mbps(change(o.first.linkBytes[i], bytes)))
	}
	figures[boundPercent] = reduction(tightest.excess(demand), demand.sum())
	figures[cutOfferedPercent], figures[cutCarriedPercent] = tightest.fill(demand), tightest.fill(carried)
	figures[cutBusyPercent] = tightest.busy(linkMbps)
}

func (o *observation) addEntries(m *Measurement) {
	var coreNodes float64
	for _, sw := range o.plan.Switches {
		m.Nodes = append(m.Nodes, Node{Name: sw.Name, PE: sw.PE})
		if !sw.PE {
			coreNodes++
		}
	}
	figures, counted := m.Figures, float64(len(o.samples)-o.warmUpSamples)
	for i, sample := range o.samples {
		moment, mostLabels := Moment{Seconds: sample.at.Seconds()}, 0.0
		for node, held := range sample.held {
			if o.plan.Switches[node].PE {
				moment.EdgeFlows += held.flows
			} else {
				moment.CoreFlows += held.flows / coreNodes
				moment.CoreLabels += held.labels / coreNodes
				mostLabels = max(mostLabels, held.labels)
			}
		}
		m.Timeline = append(m.Timeline, moment)
		if i < o.warmUpSamples {
			continue
		}
		for node, held := range sample.held {
			m.Nodes[node].Flows += held.flows / counted
			m.Nodes[node].Labels += held.labels / counted
		}
		figures[edgeFlows] += moment.EdgeFlows / counted
		figures[coreFlows] += moment.CoreFlows / counted
		figures[meanLabels] += moment.CoreLabels / counted
		figures[peakLabels] = max(figures[peakLabels], mostLabels)
		if best, known := figures[maxFRIPercent]; m.Mode == controller.Pinned && moment.EdgeFlows > 0 {
			if reduced := reduction(moment.CoreLabels, moment.EdgeFlows); !known || reduced > best {
				figures[maxFRIPercent] = reduced
			}
		}
	}
}

func (o *observation) addMessages(m *Measurement) {
	a, b := &o.first.state, &o.last.state
	counted := change(a.Messages.Paper.Total(), b.Messages.Paper.Total())
	if m.Mode == controller.Reactive {
		// The paper counts only the rules of its baseline, which needs no polls.
		counted = change(a.Messages.Paper.Reactive, b.Messages.Paper.Reactive)
	}
	m.Figures[paperMessages] = counted / o.seconds()
	m.Figures[allMessages] = change(a.Messages.Total(), b.Messages.Total()) / o.seconds()
	for i := range m.Nodes {
		node := &m.Nodes[i]
		node.PacketInsPerSecond = change(clientPacketIns(a, node.Name), clientPacketIns(b, node.Name)) / o.seconds()
		m.Figures[packetIns] += node.PacketInsPerSecond
	}
}

func clientPacketIns(state *controller.State, node string) uint64 {
	for _, sw := range state.Switches {
		if sw.Name == node {
			return sw.PacketIns.Client
		}
	}
	return 0
}

func percent(part, whole float64) float64 { return 100 * part / whole }

// reduction is the form of maxFRI, of CFRI and of the saving in messages.
func reduction(ours, theirs float64) float64 { return 100 - percent(ours, theirs) }

func gain(ours, theirs float64) float64 { return percent(ours, theirs) - 100 }

func finite(value float64) bool { return !math.IsNaN(value) && !math.IsInf(value, 0) }

// quantile returns, in milliseconds, the least of the times that the given share of them does not exceed.
func quantile(times []time.Duration, share float64) float64 {
	if len(times) == 0 {
		return math.NaN()
	}
	return result.Percentile(slices.Sorted(slices.Values(times)), share).Seconds() * 1e3
}
