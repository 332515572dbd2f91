package controller

import (
	"maps"
	"net"
	"slices"
	"sync"
	"time"

	"golang.org/x/time/rate"

	"pepswitch/controller/internal/fib"
	"pepswitch/controller/internal/linkstate"
	"pepswitch/controller/internal/lldp"
	"pepswitch/controller/internal/routing"
	"pepswitch/controller/internal/session"
)

const (
	tickEvery = 100 * time.Millisecond
	// Routing starts when the whole network has shown itself and calmTicks have brought nothing new. If part of it is
	// missing, routing starts graceTicks after the last switch that was new.
	calmTicks  = 2
	graceTicks = 50
	// A router takes longer to log in to. It gets loginTicks, but only while adopted routes cannot be followed.
	loginTicks = 300
)

// core is the controller's state. One lock guards it and every session; nothing waits while holding it.
type core struct {
	sync.Mutex
	routing.Network
	config     Config
	started    time.Time
	strategy   routing.Strategy
	signer     *lldp.Signer
	nodes      map[uint64]*node
	frrNodes   []*frrNode
	managing   sync.WaitGroup
	capacities map[[2]string]float64
	streams    map[net.Conn]bool
	counts     session.Counts
	closed     bool
	// warnings keeps a fault that repeats from filling the log.
	warnings rate.Sometimes

	// steering is false while the controller only looks, so that after a restart it changes nothing that works.
	steering                bool
	sinceLink, sinceNewNode int
	// stale says that links or switches have appeared since the last Reroute.
	stale bool
	ready bool
	// exitsStale says that links, routers or routes have changed since the PEs were given their exits.
	exitsStale bool
	// resuming says that routing has stopped only until the switches have reported their rules for a new configuration.
	resuming bool
	// round is the poll that is waiting for replies, if any.
	round *round
}

func newCore(config Config, routes *fib.Table) *core {
	c := &core{started: time.Now(), signer: lldp.NewSigner(time.Now()), nodes: map[uint64]*node{}, streams: map[net.Conn]bool{}}
	c.warnings.Interval = time.Second
	c.Network = routing.Network{Switches: map[uint64]*routing.Switch{}, Links: linkstate.New(c), Level: c.level, Logger: config.Logger}
	c.configure(config, routes)
	return c
}

func (c *core) tick(now time.Time) {
	for _, n := range c.nodes {
		if n.Session == nil {
			continue
		}
		n.Session.Tick()
		for _, gateway := range n.Gateways {
			if gateway.Up {
				gateway.Tick(now)
			}
		}
	}
	c.Links.Tick(now)
	if c.round != nil && now.Sub(c.round.began) > c.config.PollInterval/2 {
		c.finishRound()
	}
	if !c.steering {
		c.considerRouting()
		return
	}
	if c.stale {
		c.reroute()
	}
	if c.exitsStale {
		c.chooseExits()
	}
	c.strategy.Tick()
}

func (c *core) considerRouting() {
	c.sinceLink++
	c.sinceNewNode++
	missing := c.missing()
	switch seen := slices.ContainsFunc(c.Edges, func(edge *routing.Switch) bool { return edge.Session != nil }); {
	case slices.ContainsFunc(slices.Collect(maps.Values(c.nodes)), func(n *node) bool { return n.rereading != nil }):
		return
	case c.resuming:
	case c.sinceLink >= calmTicks && len(missing) == 0 && c.strategy.Traced():
	case c.sinceNewNode < loginTicks && slices.ContainsFunc(c.frrNodes, (*frrNode).loggingIn) && !c.strategy.Traced():
		return
	case c.sinceNewNode >= graceTicks && seen:
		c.Logger.Warn("routing without the whole network", "missing", missing)
	default:
		return
	}
	c.steering, c.resuming = true, false
	c.reroute()
}

func (c *core) reroute() {
	if c.steering && !c.closed {
		c.stale = false
		c.Survey()
		c.strategy.Reroute(false)
		c.chooseExits()
	}
}

// Probe implements linkstate.Prober.
func (c *core) Probe(p *linkstate.Port) { c.nodes[p.Node].Node.Probe(p) }

// Audit implements linkstate.Prober.
func (c *core) Audit(p *linkstate.Port, done func()) {
	receiver := c.nodes[p.Peer.Node]
	if p.Peer.OnRouter {
		receiver = c.nodes[p.Node] // the probe is a question, whose answer comes back
	}
	c.nodes[p.Node].Session.Barrier(func() {
		if receiver.Session != nil {
			c.readPorts(receiver, done)
		}
	})
}

// LinkFound implements linkstate.Prober.
func (c *core) LinkFound(p *linkstate.Port) {
	c.stale, c.sinceLink = true, 0
	c.Logger.Info("link up", "between", c.nodes[p.Node].Name, "and", c.nodes[p.Peer.Node].Name)
}

// LinksLost implements linkstate.Prober. Unlike a new link, a failure does not wait for the next tick.
func (c *core) LinksLost(ports []*linkstate.Port) {
	c.reroute()
	for _, p := range ports {
		c.Logger.Warn("link down", "between", c.nodes[p.Node].Name, "and", c.nodes[p.Peer.Node].Name)
	}
}
