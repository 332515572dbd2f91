package controller

import (
	"cmp"
	"net"
	"slices"
	"sync"
	"time"

	"pepswitch/controller/internal/lldp"
	"pepswitch/controller/internal/neighbor"
	"pepswitch/controller/internal/routing"
	"pepswitch/controller/internal/rules"
	"pepswitch/controller/internal/session"
	"pepswitch/controller/internal/topology"
)

const (
	tickEvery = 100 * time.Millisecond
	// Routing starts when the whole network has shown itself and calmTicks have brought nothing new. If part of it is
	// missing, routing starts graceTicks after the last switch that was new.
	calmTicks  = 2
	graceTicks = 50
)

// core is the controller's state. One lock guards it and every session; nothing waits while holding it.
type core struct {
	sync.Mutex
	routing.Network
	config     Config
	started    time.Time
	router     routing.Router
	signer     *lldp.Signer
	nodes      map[uint64]*node
	capacities map[[2]string]float64
	streams    map[net.Conn]bool
	counts     session.Counts
	warnings   throttle
	closed     bool

	// routing is false while the controller only looks, so that after a restart it changes nothing that works.
	routing                 bool
	sinceLink, sinceNewNode int
	// stale says that links or switches have appeared since the last Reroute.
	stale bool
	ready bool
	// round is the poll that is waiting for replies, if any.
	round *round
}

func newCore(config Config) *core {
	c := &core{
		config: config, started: time.Now(), signer: lldp.NewSigner(time.Now()),
		nodes: map[uint64]*node{}, capacities: map[[2]string]float64{}, streams: map[net.Conn]bool{},
	}
	c.Network = routing.Network{
		Switches: map[uint64]*routing.Switch{}, Links: topology.New(c), Level: c.level,
		Classes: []rules.Class{{Name: defaultClass}}, IdleSeconds: uint16(config.IdleTimeout / time.Second), Logger: config.Logger,
	}
	for _, class := range config.Classes {
		c.Classes = append(c.Classes, rules.Class(class))
	}
	for _, link := range config.Links {
		c.capacities[link.ends()] = link.Mbps
	}
	for _, sw := range config.Switches {
		n := c.addNode(sw.DPID, sw.Name)
		for _, client := range sw.Clients {
			n.Gateways = append(n.Gateways, neighbor.NewGateway(sw.DPID, client.Port, slices.Clone(client.Gateways), client.Hosts, n))
			n.expectsStrangers = n.expectsStrangers || len(client.Hosts) == 0
		}
		if len(sw.Clients) > 0 {
			c.Edges = append(c.Edges, &n.Switch)
		}
	}
	c.TreesPerRound = cmp.Or(config.TreesPerRound, max(2, len(c.Edges)*len(c.Classes)/5))
	c.router = map[Mode]func(*routing.Network) routing.Router{
		Pinned: routing.NewPinned, Reactive: routing.NewReactive, ECMP: routing.NewECMP,
	}[config.Mode](&c.Network)
	return c
}

func (c *core) tick(now time.Time) {
	for _, n := range c.nodes {
		if n.Session == nil {
			continue
		}
		n.Session.Tick()
		for _, gateway := range n.Gateways {
			if n.ports[gateway.Port] {
				gateway.Tick(now)
			}
		}
	}
	c.Links.Tick(now)
	if c.round != nil && now.Sub(c.round.began) > c.config.PollInterval/2 {
		c.finishRound()
	}
	if !c.routing {
		c.considerRouting()
		return
	}
	if c.stale {
		c.reroute()
	}
	c.router.Tick()
}

func (c *core) considerRouting() {
	c.sinceLink++
	c.sinceNewNode++
	missing := c.missing()
	switch seen := slices.ContainsFunc(c.Edges, func(edge *routing.Switch) bool { return edge.Session != nil }); {
	case c.sinceLink >= calmTicks && len(missing) == 0 && c.router.Traced():
	case c.sinceNewNode >= graceTicks && seen:
		c.Logger.Warn("routing without the whole network", "missing", missing)
	default:
		return
	}
	c.routing = true
	c.reroute()
}

func (c *core) reroute() {
	if c.routing && !c.closed {
		c.stale = false
		c.router.Reroute(false)
	}
}

// Probe implements topology.Prober.
func (c *core) Probe(p *topology.Port) {
	c.nodes[p.Node].Emit(p.Port, c.signer.Frame(p.Node, p.Port, p.MAC, time.Now()))
}

// Audit implements topology.Prober.
func (c *core) Audit(p *topology.Port, done func()) {
	receiver := c.nodes[p.Peer.Node]
	c.nodes[p.Node].Session.Barrier(func() {
		if receiver.Session != nil {
			c.readPorts(receiver, done)
		}
	})
}

// LinkFound implements topology.Prober.
func (c *core) LinkFound(p *topology.Port) {
	c.stale, c.sinceLink = true, 0
	c.Logger.Info("link up", "between", c.nodes[p.Node].Name, "and", c.nodes[p.Peer.Node].Name)
}

// LinksLost implements topology.Prober. Unlike a new link, a failure does not wait for the next tick.
func (c *core) LinksLost(ports []*topology.Port) {
	c.reroute()
	for _, p := range ports {
		c.Logger.Warn("link down", "between", c.nodes[p.Node].Name, "and", c.nodes[p.Peer.Node].Name)
	}
}

// throttle keeps a fault that repeats from filling the log.
type throttle struct {
	mu   sync.Mutex
	last time.Time
}

// Do calls log unless it has in the last second.
func (t *throttle) Do(log func()) {
	t.mu.Lock()
	defer t.mu.Unlock()
	if time.Since(t.last) >= time.Second {
		t.last = time.Now()
		log()
	}
}
