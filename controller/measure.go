package controller

import (
	"cmp"
	"time"

	"pepswitch/controller/internal/linkstate"
	"pepswitch/controller/internal/routing"
	"pepswitch/openflow"
)

// assumedMbps is the capacity of a link that has none in the file, and whose port reports no speed.
const assumedMbps = 1000

// round is one poll of the network. The routing that follows it waits for every reply, or half an interval.
type round struct {
	began   time.Time
	waiting int
}

// poll is the paper's Measurement Component.
func (c *core) poll(now time.Time) {
	if !c.steering {
		return
	}
	if c.round != nil {
		c.finishRound()
	}
	r := &round{began: now}
	c.round = r
	begin := func() (done func()) {
		r.waiting++
		return func() {
			if r.waiting--; r.waiting == 0 && c.round == r {
				c.finishRound()
			}
		}
	}
	defer begin()()

	for _, dpid := range c.Links.Cover() {
		c.readPorts(c.nodes[dpid], begin())
	}
	for _, n := range c.nodes {
		if n.Session != nil {
			c.strategy.Poll(&n.Switch, begin)
		}
	}
}

func (c *core) finishRound() {
	c.round = nil
	c.strategy.Reroute(true)
}

func (c *core) readPorts(n *node, done func()) {
	n.Node.ReadPorts(func(stats openflow.PortStats, at time.Time) {
		c.Links.Count(n.DPID, stats, at, c.config.PollInterval/2)
	}, done)
}

func (c *core) capacity(p *linkstate.Port) float64 {
	link := Link{A: c.nodes[p.Node].Name, B: c.nodes[p.Peer.Node].Name}
	return cmp.Or(c.capacities[link.ends()], p.SpeedMbps, assumedMbps)
}

func (c *core) level(p *linkstate.Port) routing.Level {
	switch load, metrics := p.Mbps/c.capacity(p), c.config.Metrics; {
	case load > c.config.Thresholds.Congestion:
		return routing.Level{Name: "congestion", Load: load, Metric: metrics.Congestion, Congested: true}
	case load > c.config.Thresholds.Warning:
		return routing.Level{Name: "warning", Load: load, Metric: metrics.Warning}
	default:
		return routing.Level{Name: "normal", Load: load, Metric: metrics.Normal}
	}
}
