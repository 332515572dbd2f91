// Package neighbor is a PE's side of ARP and IPv6 neighbour discovery: it answers for the gateway, and keeps track of hosts.
package neighbor

import (
	"encoding/binary"
	"iter"
	"net/netip"
	"slices"
	"time"

	"pepswitch/controller/internal/rules"
)

const (
	// MaxHosts is the most hosts that one port may have beside those that are listed.
	MaxHosts = 1024
	// maxMessagesPerTick is the most ARP and ND messages that one port is heard to send between two calls of Tick.
	maxMessagesPerTick = 200
	// maxHeld is the most packets that wait for one host, and maxHeldBytes what may wait on one port.
	maxHeld      = 8
	maxHeldBytes = 1 << 20

	// A host is asked again after refreshAfter, and forgotten when it has ignored attempts questions.
	// A router is asked every retryAfter, so that its routes fail over soon.
	refreshAfter = 30 * time.Second
	retryAfter   = time.Second
	attempts     = 3
	// A listed host is never given up, but after patientAttempts it is asked only every listedRetryAfter.
	patientAttempts  = 10
	listedRetryAfter = 5 * time.Second
)

// Listener is told what a Gateway wants done.
type Listener interface {
	Emit(port uint32, frame []byte)
	// HostChanged reports a host that has appeared, gone or changed its MAC address.
	HostChanged(g *Gateway, address netip.Addr)
	// Release hands back a packet that was held, once its host has answered or has failed to.
	Release(g *Gateway, address netip.Addr, frame []byte)
	// Mute asks for a moment without further packets for an address.
	Mute(address netip.Addr)
}

type host struct {
	mac              [6]byte
	resolved, listed bool
	router           bool
	due              time.Time
	unanswered       int
	// absent says that it has ignored its questions.
	absent bool
	held   [][]byte
}

// Gateway serves one client port.
type Gateway struct {
	rules.Client
	// Up says that the port is. Quiet says that the switch answers for the gateway by itself.
	Up, Quiet bool

	listener  Listener
	hosts     map[netip.Addr]*host
	listed    int
	routers   int
	heard     int
	heldBytes int
}

// NewGateway returns the gateway of a port of a switch. Its MAC address follows from those two, and so outlasts a restart.
func NewGateway(dpid uint64, port uint32, addresses []netip.Prefix, listed, routers []netip.Addr, listener Listener) *Gateway {
	digest := rules.Digest(binary.BigEndian.AppendUint32(binary.BigEndian.AppendUint64(nil, dpid), port))
	mac := [6]byte(binary.BigEndian.AppendUint64(nil, digest))
	mac[0] = 0x02 // unicast, locally administered
	g := &Gateway{
		Client: rules.Client{Port: port, MAC: mac, Gateways: addresses}, listener: listener,
		hosts: map[netip.Addr]*host{},
	}
	for _, address := range listed {
		g.hosts[address] = &host{listed: true}
	}
	for _, address := range routers {
		g.hosts[address] = &host{listed: true, router: true}
	}
	g.listed, g.routers = len(g.hosts), len(routers)
	return g
}

// facing is the gateway as a host sees it.
func (g *Gateway) facing(address netip.Addr) (station, bool) {
	for _, gateway := range g.Gateways {
		if rules.IsRouter(gateway, address) {
			return station{gateway.Addr(), g.MAC}, true
		}
	}
	return station{}, false
}

// Serves says that an address can belong to a host of this port.
func (g *Gateway) Serves(address netip.Addr) bool {
	return slices.ContainsFunc(g.Gateways, func(gateway netip.Prefix) bool { return rules.IsHost(gateway, address) })
}

// entry finds or makes a host. It returns nil for an address that does not belong here, and when the table is full.
func (g *Gateway) entry(address netip.Addr) *host {
	if g.hosts[address] == nil && g.Serves(address) && len(g.hosts) < g.listed+MaxHosts {
		g.hosts[address] = &host{}
	}
	return g.hosts[address]
}

// Receive learns from a message, and answers it if it asks for the gateway.
func (g *Gateway) Receive(m Message, now time.Time) {
	if h := g.hosts[m.claims]; h != nil && h.resolved && h.mac == m.mac {
		h.vouch(now) // whatever the limit, or a flood would fail a router that answers
	}
	if g.heard++; g.heard > maxMessagesPerTick || m.mac[0]&1 != 0 || m.mac == [6]byte{} || m.mac == g.MAC {
		return
	}
	if h := g.entry(m.claims); h != nil && (!h.resolved || h.mac != m.mac) {
		h.mac, h.resolved, h.absent = m.mac, true, false
		h.vouch(now)
		g.listener.HostChanged(g, m.claims)
		g.release(m.claims, h)
	}
	for _, gateway := range g.Gateways {
		if gateway.Addr() == m.seeks && !g.Quiet {
			g.listener.Emit(g.Port, answer(station{m.seeks, g.MAC}, station{m.from, m.mac}))
		}
	}
	// A host checks that an address is free before it takes it. Ask once it has had the time to.
	if m.from.IsUnspecified() {
		if h := g.entry(m.seeks); h != nil && len(h.held) == 0 {
			h.due = now.Add(retryAfter)
		}
	}
}

func (h *host) vouch(now time.Time) {
	if h.due, h.unanswered = now.Add(refreshAfter), 0; h.router {
		h.due = now.Add(retryAfter)
	}
}

// Adopt takes over a host that a switch has a rule for, unless it is known already. The next Tick checks it.
func (g *Gateway) Adopt(address netip.Addr, mac [6]byte) {
	if h := g.entry(address); h != nil && !h.resolved {
		h.mac, h.resolved = mac, true
	}
}

// Lookup returns a host's MAC address.
func (g *Gateway) Lookup(address netip.Addr) (mac [6]byte, ok bool) {
	if h := g.hosts[address]; h != nil && h.resolved {
		return h.mac, true
	}
	return mac, false
}

// Hosts yields the hosts that are resolved.
func (g *Gateway) Hosts() iter.Seq2[netip.Addr, [6]byte] {
	return func(yield func(netip.Addr, [6]byte) bool) {
		for address, h := range g.hosts {
			if h.resolved && !yield(address, h.mac) {
				return
			}
		}
	}
}

// IsRouter says that an address is the next hop of some route.
func (g *Gateway) IsRouter(address netip.Addr) bool {
	return g.hosts[address] != nil && g.hosts[address].router
}

// HasRouters says that some route leads out of this port.
func (g *Gateway) HasRouters() bool { return g.routers > 0 }

// Awaits says that a listed host or router has not answered, but has yet to run out of time.
func (g *Gateway) Awaits(address netip.Addr) bool {
	h := g.hosts[address]
	return g.Up && h != nil && !h.resolved && !h.absent
}

// Hold keeps a packet until its host has been asked for, so that not even the first of a connection is lost.
func (g *Gateway) Hold(address netip.Addr, frame []byte, now time.Time) {
	switch h := g.entry(address); {
	case h == nil:
	case h.resolved || !g.Up:
		g.listener.Release(g, address, frame)
	case len(h.held) == maxHeld || g.heldBytes+len(frame) > maxHeldBytes:
		g.listener.Mute(address)
	default:
		h.held, g.heldBytes = append(h.held, slices.Clone(frame)), g.heldBytes+len(frame)
		if len(h.held) == 1 {
			h.unanswered = 0
			g.ask(address, h, now)
		}
	}
}

func (g *Gateway) release(address netip.Addr, h *host) {
	for _, frame := range h.held {
		g.heldBytes -= len(frame)
		g.listener.Release(g, address, frame)
	}
	h.held = nil
}

// Refresh makes the next Tick ask every host, as befits a port that has just come up.
func (g *Gateway) Refresh() {
	for _, h := range g.hosts {
		h.due, h.unanswered = time.Time{}, 0
	}
}

// Tick asks the hosts that are due, and forgets those that do not answer.
func (g *Gateway) Tick(now time.Time) {
	g.heard = 0
	budget := maxMessagesPerTick / 2 // so that all the answers are heard
	for address, h := range g.hosts {
		if now.Before(h.due) || budget == 0 {
			continue
		}
		if h.unanswered >= attempts {
			changed := h.resolved || h.router && !h.absent
			if h.resolved, h.absent = false, true; !h.listed {
				delete(g.hosts, address)
			}
			if changed {
				g.listener.HostChanged(g, address)
			}
			g.release(address, h)
			if !h.listed {
				continue
			}
		}
		budget--
		g.ask(address, h, now)
	}
}

func (g *Gateway) ask(address netip.Addr, h *host, now time.Time) {
	h.due = now.Add(retryAfter)
	if h.unanswered++; h.unanswered > patientAttempts && !h.router {
		h.due = now.Add(listedRetryAfter)
	}
	if from, ok := g.facing(address); ok {
		g.listener.Emit(g.Port, question(from, address))
	}
}
