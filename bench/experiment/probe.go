package experiment

import (
	"context"
	"fmt"
	"time"

	"golang.org/x/sync/errgroup"

	"pepswitch/bench/internal/machine"
	"pepswitch/controller"
	"pepswitch/internal/lab"
	"pepswitch/internal/netlab"
	"pepswitch/mpls"
	"pepswitch/openflow"
)

// probe reads a running lab. It asks the switches over connections of its own, which the controller does not count.
type probe struct {
	lab     *lab.Lab
	hosts   []*netlab.Namespace
	clients []*openflow.Client // as lab.Switches
	traffic *traffic
	order   orderCounts
}

// totals are counters since the lab began.
type totals struct {
	at, idle                     time.Duration
	sentBytes, receivedBytes     uint64 // frames, at the hosts' interfaces
	sentPackets, receivedPackets uint64
	queueDrops, queued           uint64
	linkBytes                    []uint64          // as lab.Links, both directions
	delivered                    map[[2]int]uint64 // payload, by sending and receiving host
	dataPackets, reordered       uint64
	state                        controller.State
}

// entries is what one switch holds at one moment.
type entries struct{ flows, labels float64 }

func (p *probe) open(ctx context.Context) error {
	for _, host := range p.lab.Hosts {
		ns, err := p.lab.Namespace(host.Name)
		if err != nil {
			return err
		}
		p.hosts = append(p.hosts, ns)
	}
	for _, sw := range p.lab.Switches {
		client, err := p.lab.Dial(ctx, sw, nil)
		if err != nil {
			return err
		}
		p.clients = append(p.clients, client)
		if err := client.Do(ctx, &openflow.SetAsync{}); err != nil {
			return fmt.Errorf("turn off events from %s: %w", sw.Name, err)
		}
	}
	return nil
}

func (p *probe) close() {
	for _, client := range p.clients {
		_ = client.Close()
	}
}

func (p *probe) totals(ctx context.Context) (t totals, err error) {
	t.at = time.Since(p.traffic.began)
	if t.delivered, err = p.traffic.delivered(); err != nil {
		return t, err
	}
	t.dataPackets, t.reordered = p.order.packets.Load(), p.order.reordered.Load()
	if t.idle, err = machine.IdleTime(); err != nil {
		return t, err
	}
	for _, ns := range p.hosts {
		link, err := ns.Link(lab.HostInterface)
		if err != nil {
			return t, err
		}
		counters := link.Attrs().Statistics
		t.sentBytes += counters.TxBytes
		t.sentPackets += counters.TxPackets
		t.receivedBytes += counters.RxBytes
		t.receivedPackets += counters.RxPackets
	}
	shapers, err := p.lab.Shapers()
	if err != nil {
		return t, err
	}
	for _, link := range shapers {
		t.queueDrops += link.Drops
		t.queued += link.Waiting
		t.linkBytes = append(t.linkBytes, link.Bytes)
	}
	t.state, err = p.lab.State(ctx)
	return t, err
}

func (p *probe) entries(ctx context.Context) ([]entries, error) {
	flows, labels := openflow.NewAggregateStatsRequest(openflow.TableDFT), openflow.NewAggregateStatsRequest(0)
	labels.Match = openflow.Match{openflow.EthType.Is(mpls.EthTypeUnicast)}
	all := make([]entries, len(p.clients))
	var asking errgroup.Group
	for i, client := range p.clients {
		asking.Go(func() error {
			for request, count := range map[openflow.Message]*float64{flows: &all[i].flows, labels: &all[i].labels} {
				reply, err := openflow.Ask[*openflow.AggregateStatsReply](ctx, client, request)
				if err != nil {
					return fmt.Errorf("count the entries of %s: %w", p.lab.Switches[i].Name, err)
				}
				*count = float64(reply.Flows)
			}
			return nil
		})
	}
	return all, asking.Wait()
}
