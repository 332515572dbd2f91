package experiment

import (
	"cmp"
	"context"
	"fmt"
	"time"

	"golang.org/x/sync/errgroup"

	"pepswitch/bench/internal/machine"
	"pepswitch/controller"
	"pepswitch/internal/lab"
	"pepswitch/internal/topology"
)

const (
	// queueFrames is the queue of a link at scale 1. It shrinks with the scale, so that it holds the same time,
	// until it would no longer take the first windows of a few flows.
	queueFrames, minQueueFrames = 100, 16
	frameBytes                  = 1518

	// dftEntries is several times what the busiest switch holds at load 1. A larger table takes longer to sweep.
	dftEntries = 8192

	sampleInterval = time.Second
	// firstOverhead is a guess at the time that a lab takes to come and go, until one has.
	firstOverhead = 3 * time.Second
)

// Run runs every case in a lab of its own. When ctx ends or a run fails, it returns the finished runs with the error.
func Run(ctx context.Context, config Config) (*Result, error) {
	result := &Result{Version: config.Version, Machine: machine.Describe(), Parameters: config}
	defer result.summarize()
	if err := config.Validate(); err != nil {
		return result, err
	}
	graph, err := config.loadTopology()
	if err != nil {
		return result, err
	}
	cases, began := config.cases(), time.Now()
	for done, next := range cases {
		each := config.duration() + firstOverhead
		if done > 0 {
			each = time.Since(began) / time.Duration(done)
		}
		end := time.Now().Add(each * time.Duration(len(cases)-done))
		measured, err := measure(ctx, config, graph, next, func() {
			if config.Progress != nil {
				config.Progress(fmt.Sprintf("run %d of %d: %s", done+1, len(cases), next), max(time.Until(end), 0))
			}
		})
		if err != nil {
			return result, fmt.Errorf("%s: %w", next, cmp.Or(context.Cause(ctx), err))
		}
		result.Runs = append(result.Runs, measured)
	}
	return result, nil
}

func measure(ctx context.Context, config Config, graph *topology.Topology, c Case, tick func()) (Measurement, error) {
	tick()
	network, err := lab.Up(ctx, lab.Config{
		Topology: config.withPEs(graph, c.Seed),
		Binary:   config.Binary,
		// On tc a host's merged frames would count as one packet when sent and as several when they arrive or are
		// dropped, and a queued frame would still be charged to its socket. XDP passes single frames, as a wire does.
		Hook: lab.XDP,
		Controller: controller.Config{
			Mode: c.Mode, IdleTimeout: idleTimeout,
			Thresholds: controller.Thresholds{Warning: c.Warning, Congestion: c.Congestion},
		},
		MaxFlows: int(dftEntries * max(c.Load, 1)),
		Queue:    max(int(queueFrames*config.Scale), minQueueFrames) * frameBytes,
		// Forty small heaps are collected too often, and memory is not what is short.
		Environment: []string{"GOGC=200"},
	})
	if err != nil {
		return Measurement{}, err
	}
	defer network.Close()
	// The senders are one process among forty, and would start flows late with CPU to spare.
	network.GiveWay()
	p := &probe{lab: network}
	defer p.close()
	if err := p.open(ctx); err != nil {
		return Measurement{}, err
	}
	flows := drawFlows(network.Hosts, c.Seed, c.Load, config.Scale, config.duration())
	if p.traffic, err = newTraffic(flows, network.Hosts, p.hosts); err != nil {
		return Measurement{}, err
	}
	defer p.traffic.close()
	seen, err := p.observe(ctx, config, tick)
	if err = cmp.Or(network.Check(), err); err != nil {
		return Measurement{}, err
	}
	return seen.measurement(c), nil
}

// observe sends the traffic, and returns when it has stopped.
func (p *probe) observe(ctx context.Context, config Config, tick func()) (*observation, error) {
	ctx, stop := context.WithCancel(ctx)
	tasks, ctx := errgroup.WithContext(ctx)
	seen, err := p.record(ctx, tasks, config, tick)
	stop()
	if err = cmp.Or(tasks.Wait(), err); err != nil {
		return nil, err
	}
	seen.flows, seen.lateness, seen.skipped = p.traffic.flows, p.traffic.lateness, p.traffic.skipped
	return seen, nil
}

func (p *probe) record(ctx context.Context, tasks *errgroup.Group, config Config, tick func()) (*observation, error) {
	for _, ns := range p.hosts {
		tap, err := openTap(ns)
		if err != nil {
			return nil, err
		}
		tasks.Go(func() error { return watchOrder(ctx, tap, &p.order) })
	}
	p.traffic.began = time.Now()
	tasks.Go(func() error { return p.traffic.run(ctx) })
	seen := &observation{plan: &p.lab.Plan}
	sampleUntil := func(end time.Duration) (totals, error) {
		for {
			due := time.Duration(len(seen.samples)+1) * sampleInterval
			select {
			case <-ctx.Done():
				return totals{}, context.Cause(ctx)
			case <-time.After(min(due, end) - time.Since(p.traffic.began)):
			}
			if due > end {
				return p.totals(ctx)
			}
			held, err := p.entries(ctx)
			if err != nil {
				return totals{}, err
			}
			seen.samples = append(seen.samples, sample{due, held})
			tick()
		}
	}
	var err error
	if seen.first, err = sampleUntil(config.warmUp()); err != nil {
		return nil, err
	}
	seen.warmUpSamples = len(seen.samples)
	seen.last, err = sampleUntil(config.duration())
	return seen, err
}
