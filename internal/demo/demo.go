// Package demo shows the mechanism on a diamond of four switches: a rule changes under running TCP flows,
// and only new flows follow it.
package demo

import (
	"cmp"
	"context"
	"fmt"
	"maps"
	"slices"
	"time"

	"pepswitch/internal/lab"
	"pepswitch/internal/topology"
)

// The labels that lead from west to east.
const (
	NorthLabel = 100
	SouthLabel = 101
)

const (
	flowsPerWave = 20
	// A step lasts a second, or on a slow machine until every flow has moved data. The flows fill the links'
	// queues, and there a round trip can take a second.
	stepTime     = time.Second
	stepPatience = 30 * time.Second
)

// Result is what the demo saw.
type Result struct {
	Steps  []Step  `json:"steps"`
	Checks []Check `json:"checks"`
	OK     bool    `json:"ok"`
}

// Step is one action, and the traffic after it.
type Step struct {
	Action string `json:"action"`
	North  Path   `json:"north"`
	South  Path   `json:"south"`

	// labels has the label of each flow that delivered data, by the order in which they started; 0 for others.
	labels []uint32
}

// Path is the traffic on one label.
type Path struct {
	// Flows is the number of entries in west's DFT that push the label.
	Flows int `json:"flows"`
	// Mbps comes from the counter of the label's rule in the core.
	Mbps float64 `json:"mbps"`
}

// Check is a claim, and whether it held.
type Check struct {
	Claim    string `json:"claim"`
	Evidence string `json:"evidence"`
	OK       bool   `json:"ok"`
}

type demo struct {
	lab      *lab.Lab
	switches *switches
	traffic  *traffic
}

// Run runs the demo with the given pepswitch, or with this program if binary is empty, and reports each step
// as it ends. It leaves nothing behind.
func Run(ctx context.Context, binary string, report func(Step)) (Result, error) {
	d, err := start(ctx, binary)
	if err != nil {
		return Result{}, err
	}
	defer d.close()
	return d.play(ctx, report)
}

func start(ctx context.Context, binary string) (_ *demo, err error) {
	network, err := lab.Up(ctx, lab.Config{Topology: topology.Diamond(), Binary: binary, External: lab.NoController, Flat: true})
	if err != nil {
		return nil, err
	}
	d := &demo{lab: network, switches: &switches{}, traffic: &traffic{}}
	defer func() {
		if err != nil {
			d.close()
		}
	}()
	if err := d.traffic.prepare(network); err != nil {
		return nil, err
	}
	return d, d.switches.program(ctx, network)
}

func (d *demo) close() {
	d.traffic.stop()
	d.switches.close()
	d.lab.Close()
}

func (d *demo) play(ctx context.Context, report func(Step)) (Result, error) {
	var result Result
	for _, action := range []struct {
		text string
		do   func(context.Context) error
	}{
		{fmt.Sprintf("Start %d TCP flows", flowsPerWave), d.traffic.startWave},
		{fmt.Sprintf("Point west's rule at label %d", SouthLabel), d.switches.moveSouth},
		{fmt.Sprintf("Start %d more flows", flowsPerWave), d.traffic.startWave},
	} {
		if err := action.do(ctx); err != nil {
			return result, fmt.Errorf("%s: %w", action.text, cmp.Or(d.lab.Check(), err))
		}
		step, err := d.watch(ctx)
		if err != nil {
			return result, cmp.Or(d.lab.Check(), err)
		}
		step.Action = action.text
		result.Steps = append(result.Steps, step)
		report(step)
	}
	coreEntries, err := d.switches.coreEntries(ctx)
	if err != nil {
		return result, err
	}
	packetIns, err := d.switches.countPacketIns(ctx)
	if err != nil {
		return result, err
	}
	result.Checks = judge(result.Steps, coreEntries, packetIns)
	result.OK = !slices.ContainsFunc(result.Checks, func(check Check) bool { return !check.OK })
	return result, nil
}

// watch lets the traffic run for a step, and reads the counters before and after.
func (d *demo) watch(ctx context.Context) (Step, error) {
	began := time.Now()
	before, err := d.switches.labelBytes(ctx)
	if err != nil {
		return Step{}, err
	}
	delivered := d.traffic.delivered()
	moved := func(flow int) bool { return d.traffic.flows[flow].delivered.Load() > delivered[flow] }
	for flow := 0; flow < len(delivered) && time.Since(began) < stepPatience; {
		if time.Since(began) >= stepTime && moved(flow) {
			flow++
			continue
		}
		select {
		case <-ctx.Done():
			return Step{}, context.Cause(ctx)
		case <-time.After(stepTime / 20):
		}
	}
	after, err := d.switches.labelBytes(ctx)
	if err != nil {
		return Step{}, err
	}
	seconds := time.Since(began).Seconds()
	pinned, err := d.switches.pinnedLabels(ctx)
	if err != nil {
		return Step{}, err
	}
	path := func(label uint32) Path {
		return Path{count(slices.Collect(maps.Values(pinned)), label), float64(after[label]-before[label]) * 8 / 1e6 / seconds}
	}
	step := Step{North: path(NorthLabel), South: path(SouthLabel), labels: make([]uint32, len(delivered))}
	for i, flow := range d.traffic.flows {
		if moved(i) {
			step.labels[i] = pinned[flow.port]
		}
	}
	return step, nil
}

// judge takes the steps of play: the first wave, the move, and the second wave.
func judge(steps []Step, coreEntries int, packetIns int64) []Check {
	moved, last := steps[1], steps[2]
	stayed := min(count(moved.labels, NorthLabel), count(last.labels[:flowsPerWave], NorthLabel))
	followed := count(last.labels[flowsPerWave:], SouthLabel)
	return []Check{{
		"Old flows stayed", fmt.Sprintf("%d of %d still run through north", stayed, flowsPerWave),
		stayed == flowsPerWave && moved.South.Mbps == 0 && last.North.Mbps > 0,
	}, {
		"New flows moved", fmt.Sprintf("%d of %d run through south", followed, flowsPerWave),
		followed == flowsPerWave && last.South.Mbps > 0,
	}, {
		"The core is small", fmt.Sprintf("north and south hold %d entries for %d flows", coreEntries, len(last.labels)),
		coreEntries == len(coreRoutes),
	}, {
		"No flow asked for a path", fmt.Sprintf("the switches sent %d PACKET_IN messages", packetIns),
		packetIns == 0,
	}}
}

func count(labels []uint32, label uint32) int {
	n := 0
	for _, l := range labels {
		if l == label {
			n++
		}
	}
	return n
}
