package experiment

import (
	"encoding/binary"
	"maps"
	"math"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/google/go-cmp/cmp"
	"github.com/google/go-cmp/cmp/cmpopts"

	"pepswitch/controller"
	"pepswitch/internal/lab"
	"pepswitch/internal/testenv"
	"pepswitch/internal/topology"
)

var closeEnough = cmpopts.EquateApprox(0, 0.005)

func stateWith(paper controller.PaperCounts, sent, packetIns uint64) controller.State {
	return controller.State{
		Messages: controller.MessageCounts{Paper: paper, Sent: map[string]uint64{"any": sent}, Received: map[string]uint64{"any": 100}},
		Switches: []controller.SwitchState{{Name: "p1", PacketIns: controller.PacketInCounts{Client: packetIns, LLDP: sent}}},
	}
}

func link(a, b string, payloadMbps float64) lab.Link {
	return lab.Link{Link: topology.Link{A: a, B: b, Mbps: payloadMbps / payloadShare}}
}

// smallObservation covers the two seconds from 1 s to 3 s.
func smallObservation() *observation {
	const s, ms = time.Second, time.Millisecond
	return &observation{
		plan: &lab.Plan{
			Switches: []lab.Switch{{Name: "e1", PE: true}, {Name: "e2", PE: true}, {Name: "p1"}, {Name: "p2"}},
			Hosts:    []lab.Host{{Switch: "e1"}, {Switch: "e2"}},
			Links:    []lab.Link{link("e1", "p1", 4), link("e1", "p2", 1), link("p1", "p2", 2), link("p1", "e2", 1), link("p2", "e2", 9)},
		},
		first: totals{
			at: s, idle: 10 * s, sentBytes: 1e6, receivedBytes: 1e6, sentPackets: 100, receivedPackets: 90, queued: 10,
			delivered: map[[2]int]uint64{{0, 1}: 1e6}, linkBytes: []uint64{9e6, 1e5, 0, 0, 9e6},
			dataPackets: 50, reordered: 1, state: stateWith(controller.PaperCounts{Updates: 5, Polls: 10}, 40, 4),
		},
		last: totals{
			at: 3 * s, idle: 11500 * ms, sentBytes: 5e6, receivedBytes: 4e6, sentPackets: 1100, receivedPackets: 1020, queued: 30, queueDrops: 45,
			delivered: map[[2]int]uint64{{0, 1}: 2.5e6, {1, 0}: 0.5e6}, linkBytes: []uint64{99e6, 6e5, 1e6, 0.55e6, 99e6},
			dataPackets: 650, reordered: 4, state: stateWith(controller.PaperCounts{Updates: 15, Polls: 30, Reactive: 8}, 240, 10),
		},
		warmUpSamples: 1,
		samples: []sample{
			{s, []entries{{9000, 9}, {9000, 9}, {0, 50}, {0, 50}}},
			{2 * s, []entries{{100, 9}, {100, 9}, {10, 2}, {30, 4}}},
			{3 * s, []entries{{300, 9}, {200, 9}, {20, 3}, {60, 7}}},
		},
		flows: []flow{
			{bytes: 9e6, start: 500 * ms, end: 2900 * ms},
			{to: 1, bytes: 1e6, start: 1100 * ms, end: 1200 * ms},
			{to: 1, bytes: 500e3, start: 1200 * ms, end: 1500 * ms},
			{to: 1, bytes: 500e3, start: 1500 * ms},
			{from: 1, bytes: 500e3, start: 2800 * ms, end: 3500 * ms},
		},
		lateness: []time.Duration{ms, 3 * ms, 2 * ms},
	}
}

func TestFiguresOfARun(t *testing.T) {
	got := smallObservation().measurement(Case{Mode: controller.Pinned})
	want := map[string]float64{
		offeredMbps: 10, throughputMbps: 8, carriedPercent: 80, // 2.5 MB and 2 MB in 2 s
		boundPercent: 60, // the cut behind e1 and p1 passes 4 of the 8 Mbit/s to e2, and the 2 back
		// Its three links pass 4.182 Mbit/s of frames each way. 10, 8.2 and 8 are shares of twice that.
		cutOfferedPercent: 119.55, cutBusyPercent: 98.03, cutCarriedPercent: 95.64,
		sentGB: 0.004, receivedGB: 0.003,
		dropPercent: 5, strayLossPercent: 0.5, // of 1000 sent, 930 arrived, 20 more wait, and queues dropped 45
		edgeFlows: 350, coreFlows: 30, meanLabels: 4, peakLabels: 7,
		maxFRIPercent: 99, // 1 - 5/500 beats 1 - 3/200
		paperMessages: 19, allMessages: 100, packetIns: 3,
		medianCompletion: 200, tailCompletion: 1500, unfinishedPercent: 50, // 100, 200 (cut off), 300, 1500 (cut off)
		dataPackets: 600, reorderedPackets: 3,
		cpuPercent: 25, lateMilliseconds: 3,
	}
	if diff := cmp.Diff(want, got.Figures, cmpopts.EquateApprox(1e-4, 0)); diff != "" || len(got.Limits) > 0 {
		t.Errorf("limits %q\n%s", got.Limits, diff)
	}
	if want := (Node{"p1", false, 15, 2.5, 3}); got.Nodes[2] != want {
		t.Errorf("got %+v, want %+v", got.Nodes[2], want)
	}
	if got := smallObservation().measurement(Case{Mode: controller.Reactive}).Figures[paperMessages]; got != 4 {
		t.Errorf("the baseline's polls were counted: %g messages a second", got)
	}
}

func TestTightestCutOfALightLoadIsTheFullest(t *testing.T) {
	plan := &lab.Plan{
		Switches: []lab.Switch{{Name: "a", PE: true}, {Name: "b", PE: true}, {Name: "c", PE: true}, {Name: "hub"}},
		Hosts:    []lab.Host{{Switch: "a"}, {Switch: "b"}, {Switch: "c"}},
		Links:    []lab.Link{link("a", "hub", 10), link("b", "hub", 3), link("c", "hub", 10)},
	}
	demand := pairRates{{0, 1}: 2, {0, 2}: 4}
	got := tightestCut(plan, demand)
	if want := map[string]bool{"a": false, "b": true, "c": false, "hub": false}; !maps.Equal(got.near, want) || got.excess(demand) != 0 {
		t.Errorf("got %v with an excess of %g, want %v with none", got.near, got.excess(demand), want)
	}
}

func TestARunThatTheCPUsLimitIsNotValid(t *testing.T) {
	for want, spoil := range map[string]func(*observation){
		"the CPUs were 96% busy":                                  func(o *observation) { o.last.idle = o.first.idle + 80*time.Millisecond },
		"1.1% of the packets were lost outside the links' queues": func(o *observation) { o.last.queueDrops = 39 },
		"one flow in a hundred started 51 ms late":                func(o *observation) { o.lateness[0] = 51 * time.Millisecond },
	} {
		seen := smallObservation()
		spoil(seen)
		result := Result{Parameters: Defaults()}
		result.Runs = append(result.Runs, seen.measurement(result.Parameters.cases()[0]))
		result.summarize()
		if got := result.Runs[0].Limits; !slices.Equal(got, []string{want}) || result.Valid || result.SuggestedScale == 0 || result.SuggestedScale > result.Parameters.Scale/2 {
			t.Errorf("got %q, valid %v and scale %g; want %q", got, result.Valid, result.SuggestedScale, want)
		}
		var text strings.Builder
		testenv.Check(t, result.WriteText(&text))
		testenv.WantText(t, text.String(), "Warning: the machine")
		testenv.WantText(t, text.String(), want)
	}
}

// The paper's own tables are the values worked out separately.
func TestComparisonsGiveThePapersFigures(t *testing.T) {
	result := Result{Parameters: Defaults()}
	cases := result.Parameters.cases()
	otherSeed := cases[1]
	otherSeed.Seed++
	result.Runs = []Measurement{
		{Case: cases[0], Figures: map[string]float64{throughputMbps: 1319.8, meanLabels: 81.5, paperMessages: 117, allMessages: 1}},
		{Case: cases[1], Figures: map[string]float64{throughputMbps: 995.3, coreFlows: 1931.3, paperMessages: 8476.74, allMessages: 4}},
		{Case: otherSeed, Figures: map[string]float64{throughputMbps: 1, coreFlows: 1, paperMessages: 1, allMessages: 1}},
	}
	result.summarize()
	want := map[string]float64{rxGainPercent: 32.60, cfriPercent: 95.78, messageReduction: 98.62, allMessageReduction: 75}
	if diff := cmp.Diff(want, result.Summary, closeEnough); diff != "" {
		t.Error(diff)
	}
}

func TestConfidenceInterval(t *testing.T) {
	// The standard deviation is the root of 2.5, and tables give Student's t for 4 degrees as 2.776.
	if diff := cmp.Diff(Estimate{3, new(1.963), 5}, estimate([]float64{1, 2, 3, 4, 5}), closeEnough); diff != "" {
		t.Error(diff)
	}
	if got := estimate([]float64{7}); got != (Estimate{7, nil, 1}) {
		t.Errorf("one run gave %+v", got)
	}
}

func TestThresholdsShareTheBaselines(t *testing.T) {
	config := Defaults()
	config.Runs, config.Loads, config.Warning = 2, []float64{1, 2}, []float64{0.4, 0.5, 0.6}
	if got := len(config.cases()); got != 2*2*(3+2) {
		t.Errorf("got %d runs", got)
	}
}

func TestWorkloadIsThePapers(t *testing.T) {
	hosts := []lab.Host{{Switch: "a"}, {Switch: "a"}, {Switch: "b"}, {Switch: "c"}}
	flows := drawFlows(hosts, 1, 2, 0.1, 150*time.Second)
	if n := len(flows); math.Abs(float64(n)-100_000) > 1500 {
		t.Errorf("twice the load gave %d flows in 150 s", n)
	}
	pairs, longGaps := map[[2]int]bool{}, 0.0
	var sizes []int64
	for i, flow := range flows {
		pairs[[2]int{flow.from, flow.to}] = true
		sizes = append(sizes, flow.bytes)
		if i > 0 && flow.start-flows[i-1].start > 1500*time.Microsecond {
			longGaps++
		}
	}
	if share := longGaps / float64(len(flows)); len(pairs) != 10 || math.Abs(share-1/math.E) > 0.01 {
		t.Errorf("%d pairs of hosts, and %.3f of the gaps above the mean", len(pairs), share)
	}
	// A mean of 50 kB starts at 16,667 bytes, and the size that a share q exceeds is that times q^(-2/3).
	slices.Sort(sizes)
	for rank, want := range map[float64]float64{0: 16_667, 0.5: 26_457, 0.9: 77_360} {
		if got := float64(sizes[int(rank*float64(len(sizes)))]); math.Abs(got/want-1) > 0.02 {
			t.Errorf("quantile %g is %g bytes, want %g", rank, got, want)
		}
	}
	if !slices.Equal(flows, drawFlows(hosts, 1, 2, 0.1, 150*time.Second)) || flows[0] == drawFlows(hosts, 2, 2, 0.1, time.Second)[0] {
		t.Error("the seed alone should decide the flows")
	}
}

func TestOnlyOvertakenPacketsAreReordered(t *testing.T) {
	const data, ack, syn = 1500, 52, 60
	tracker := orderTracker{new(orderCounts), map[flowSource]uint16{}}
	for _, p := range []struct{ port, id, length uint16 }{
		{1, 65534, data}, {1, 0, data}, {1, 65535, data}, // the one that was overtaken
		{1, 5, data}, // after a loss
		{2, 2, data}, // another flow
		{1, 0, ack},
		{1, 1, syn}, {1, 2, data}, // the port is used again
	} {
		packet := make([]byte, headerBytes)
		for at, value := range map[int]uint16{ipLength: p.length, ipID: p.id, tcpSource: p.port, tcpDestination: serverPort} {
			binary.BigEndian.PutUint16(packet[at:], value)
		}
		packet[ipProtocol], packet[tcpOffset] = 6, 8<<4
		if p.length == syn {
			packet[tcpFlags] = flagSYN
		}
		tracker.see(packet)
	}
	if packets, reordered := tracker.counts.packets.Load(), tracker.counts.reordered.Load(); packets != 6 || reordered != 1 {
		t.Errorf("counted %d of %d as reordered, want 1 of 6", reordered, packets)
	}
}
