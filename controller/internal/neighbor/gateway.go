// Package neighbor is a PE's side of ARP and IPv6 neighbour discovery: it answers for the gateway, and keeps track of hosts.
package neighbor

import (
	"encoding/binary"
	"iter"
	"net/netip"
	"time"

	"pepswitch/controller/internal/rules"
)

const (
	// MaxHosts is the most hosts that one port may have beside those that are listed.
	MaxHosts = 1024
	// maxMessagesPerTick is the most ARP and ND messages that one port is heard to send between two calls of Tick.
	maxMessagesPerTick = 200
	// maxSweep is the most IPv4 addresses that one search asks for on each network.
	maxSweep = 256

	// A host is asked again after refreshAfter, and forgotten when it has ignored attempts questions.
	refreshAfter = 30 * time.Second
	retryAfter   = time.Second
	attempts     = 3
	// A listed host is never given up, but after patientAttempts it is asked only every listedRetryAfter.
	patientAttempts  = 10
	listedRetryAfter = 5 * time.Second
	// Searches slow down to one in maxSearchGap while they find nobody.
	maxSearchGap = 8 * time.Second
)

// Listener is told what a Gateway wants done.
type Listener interface {
	Emit(port uint32, frame []byte)
	// HostChanged reports a host that has appeared, gone or changed its MAC address.
	HostChanged(g *Gateway, address netip.Addr)
}

type host struct {
	mac              [6]byte
	resolved, listed bool
	due              time.Time
	unanswered       int
}

// Gateway serves one client port.
type Gateway struct {
	rules.Client
	listener Listener
	hosts    map[netip.Addr]*host
	listed   int
	heard    int

	sweepFrom  map[netip.Prefix]netip.Addr
	nextSearch time.Time
	searchGap  time.Duration
}

// NewGateway returns the gateway of a port of a switch. Its MAC address follows from those two, and so outlasts a restart.
func NewGateway(dpid uint64, port uint32, addresses []netip.Prefix, listed []netip.Addr, listener Listener) *Gateway {
	digest := rules.Digest(binary.BigEndian.AppendUint32(binary.BigEndian.AppendUint64(nil, dpid), port))
	mac := [6]byte(binary.BigEndian.AppendUint64(nil, digest))
	mac[0] = 0x02 // unicast, locally administered
	g := &Gateway{
		Client: rules.Client{Port: port, MAC: mac, Gateways: addresses}, listener: listener,
		hosts: map[netip.Addr]*host{}, sweepFrom: map[netip.Prefix]netip.Addr{},
	}
	for _, address := range listed {
		g.hosts[address] = &host{listed: true}
	}
	g.listed = len(g.hosts)
	return g
}

// facing is the gateway as a host sees it.
func (g *Gateway) facing(address netip.Addr) (station, bool) {
	for _, gateway := range g.Gateways {
		if rules.IsHost(gateway, address) {
			return station{gateway.Addr(), g.MAC}, true
		}
	}
	return station{}, false
}

// Serves says that an address can belong to a host of this port.
func (g *Gateway) Serves(address netip.Addr) bool {
	_, ok := g.facing(address)
	return ok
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
	if g.heard++; g.heard > maxMessagesPerTick || m.mac[0]&1 != 0 || m.mac == [6]byte{} || m.mac == g.MAC {
		return
	}
	if h := g.entry(m.claims); h != nil {
		changed := !h.resolved || h.mac != m.mac
		h.mac, h.resolved, h.due, h.unanswered = m.mac, true, now.Add(refreshAfter), 0
		if changed {
			g.searchGap = 0
			g.listener.HostChanged(g, m.claims)
		}
	}
	for _, gateway := range g.Gateways {
		if gateway.Addr() == m.seeks {
			g.listener.Emit(g.Port, answer(station{m.seeks, g.MAC}, station{m.from, m.mac}))
		}
	}
	// A host checks that an address is free before it takes it. Ask once it has had the time to.
	if m.from.IsUnspecified() {
		if h := g.entry(m.seeks); h != nil {
			h.due = now.Add(retryAfter)
		}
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

// Seek starts to resolve an address.
func (g *Gateway) Seek(address netip.Addr, now time.Time) {
	if g.hosts[address] == nil {
		if h := g.entry(address); h != nil {
			g.ask(address, h, now)
		}
	}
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
			wasResolved := h.resolved
			if h.resolved = false; !h.listed {
				delete(g.hosts, address)
			}
			if wasResolved {
				g.listener.HostChanged(g, address)
			}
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
	if h.unanswered++; h.unanswered > patientAttempts {
		h.due = now.Add(listedRetryAfter)
	}
	if from, ok := g.facing(address); ok {
		g.listener.Emit(g.Port, question(from, address))
	}
}

// Search looks for silent hosts without knowing their addresses. It reports false if it is too soon after the last.
func (g *Gateway) Search(now time.Time) bool {
	if now.Before(g.nextSearch) {
		return false
	}
	g.searchGap = min(max(2*g.searchGap, retryAfter/2), maxSearchGap)
	g.nextSearch = now.Add(g.searchGap)
	for _, gateway := range g.Gateways {
		if gateway.Addr().Is6() {
			g.listener.Emit(g.Port, rollCall(station{gateway.Addr(), g.MAC}))
		} else {
			g.sweep(gateway)
		}
	}
	return true
}

// sweep asks for the next few addresses of an IPv4 network.
func (g *Gateway) sweep(gateway netip.Prefix) {
	address := g.sweepFrom[gateway]
	if !gateway.Contains(address) {
		address = gateway.Masked().Addr()
	}
	for n := 0; n < maxSweep && gateway.Contains(address); n, address = n+1, address.Next() {
		if _, known := g.Lookup(address); !known && rules.IsHost(gateway, address) {
			g.listener.Emit(g.Port, question(station{gateway.Addr(), g.MAC}, address))
		}
	}
	g.sweepFrom[gateway] = address
}
