package controller

import (
	"crypto/tls"
	"encoding/binary"
	"errors"
	"fmt"
	"net"
	"slices"
	"time"

	"pepswitch/controller/internal/linkstate"
	"pepswitch/controller/internal/lldp"
	"pepswitch/controller/internal/neighbor"
	"pepswitch/controller/internal/routing"
	"pepswitch/controller/internal/rules"
	"pepswitch/controller/internal/session"
	"pepswitch/openflow"
)

// admit records a connection, or closes it if there is no room.
func (c *core) admit(stream net.Conn) bool {
	c.Lock()
	defer c.Unlock()
	if !c.closed && len(c.streams) < maxConnections {
		c.streams[stream] = true
		return true
	}
	if !c.closed {
		c.warnings.Do(func() { c.Logger.Warn("refusing a connection", "limit", maxConnections) })
	}
	_ = stream.Close()
	return false
}

func (c *core) serve(stream net.Conn, secure *tls.Config) {
	conn := stream
	if secure != nil {
		conn = tls.Server(stream, secure)
	}
	s, err := session.Serve(conn, c, &c.counts, c)
	c.Lock()
	defer c.Unlock()
	delete(c.streams, stream)
	switch {
	case c.closed:
	case s == nil:
		c.warnings.Do(func() { c.Logger.Warn("a connection failed during set-up", "from", stream.RemoteAddr(), "error", err) })
	case c.nodes[s.DPID].Session == s:
		c.detach(c.nodes[s.DPID], err)
	}
}

func (c *core) close() {
	c.Lock()
	defer c.Unlock()
	c.closed = true
	for stream := range c.streams {
		_ = stream.Close()
	}
	for _, f := range c.frrNodes {
		f.stop()
	}
}

// Attached implements session.Handler.
func (c *core) Attached(s *session.Session, found session.Inventory) error {
	n := c.nodes[s.DPID]
	switch {
	case c.config.RefuseUnlisted && (n == nil || !n.listed):
		return errUnlisted(s.DPID)
	case n != nil && n.kind == kindFRR:
		return fmt.Errorf("switch %016x has the id of the router %s", s.DPID, n.Name)
	case n == nil && len(c.nodes) >= maxSwitches:
		return fmt.Errorf("switch %016x is one more than the limit of %d", s.DPID, maxSwitches)
	case n == nil:
		n = c.addNode(s.DPID, c.nameFor(s.DPID))
	case n.Session != nil:
		err := errors.New("another connection has the same datapath id")
		n.Session.Close(err)
		c.detach(n, err)
	}
	n.markSeen()
	n.Session, n.ports = s, map[uint32]openflow.Port{}
	if n.kind = kindOpenFlow; s.Pins {
		n.kind = kindPepswitch
	}
	c.Logger.Info("switch connected", "switch", n.Name, "rules", len(found.Rules)+len(found.Prefixes), "bundles", s.Bundles)

	n.adoptRoutes(found)
	n.takeOver(found)
	for _, port := range found.Ports {
		c.setPort(n, port)
	}
	return nil
}

func errUnlisted(dpid uint64) error {
	return fmt.Errorf("switch %#x is not listed, and refuse_unlisted is set", dpid)
}

// nameFor names a switch that is not listed.
func (c *core) nameFor(dpid uint64) string {
	name := fmt.Sprintf("%#x", dpid)
	for slices.ContainsFunc(c.config.Switches, func(sw Switch) bool { return sw.Name == name }) ||
		slices.ContainsFunc(c.config.Routers, func(r Router) bool { return r.Name == name }) {
		name += "'"
	}
	return name
}

func (c *core) detach(n *node, reason error) {
	c.Logger.Warn("switch disconnected", "switch", n.Name, "reason", reason)
	c.forget(n)
}

// forget ends what the controller knew by a node's connection.
func (c *core) forget(n *node) {
	n.Node, n.Session, n.Flows, n.rereading, n.routes = nil, nil, 0, nil, routesSent{}
	for _, gateway := range n.Gateways {
		gateway.Up = false
	}
	c.strategy.Detach(&n.Switch)
	c.Links.RemoveSwitch(n.DPID)
	c.stale = true
}

func (c *core) setPort(n *node, port openflow.Port) {
	if port.Number == 0 || port.Number > openflow.PortMax {
		return
	}
	n.ports[port.Number] = port
	if len(n.ports) > session.MaxPorts {
		n.Session.Close(fmt.Errorf("the switch has more than %d ports", session.MaxPorts))
	} else if gateway := n.Gateway(port.Number); gateway == nil {
		// Client ports stay out of the database, so they neither send LLDP nor can be heard to receive it.
		c.Links.SetPort(n.DPID, port, time.Now())
	} else {
		c.setGateway(gateway, linkstate.Usable(port))
	}
}

func (c *core) setGateway(gateway *neighbor.Gateway, up bool) {
	if gateway == nil || gateway.Up == up {
		return
	}
	if gateway.Up = up; up {
		gateway.Refresh()
	}
	c.exitsStale = c.exitsStale || gateway.HasRouters()
}

// Received implements session.Handler.
func (c *core) Received(s *session.Session, m openflow.Message) {
	switch n := c.nodes[s.DPID]; m := m.(type) {
	case *openflow.PacketIn:
		c.packetIn(n, m)
	case *openflow.FlowRemoved:
		if _, label := rules.LabelOf(m.Cookie); rules.KindOf(m.Cookie) == rules.Label {
			c.strategy.Expired(&n.Switch, label)
		}
	case *openflow.PortStatus:
		if m.Reason != openflow.PortDeleted {
			c.setPort(n, m.Port)
			return
		}
		delete(n.ports, m.Port.Number)
		c.Links.RemovePort(n.DPID, m.Port.Number)
		c.setGateway(n.Gateway(m.Port.Number), false)
	case *openflow.Error:
		c.warnings.Do(func() { c.Logger.Warn("a switch refused a message", "switch", n.Name, "error", m) })
	}
}

func (c *core) packetIn(n *node, in *openflow.PacketIn) {
	port, now := routing.InPort(in), time.Now()
	if len(in.Data) >= 14 && binary.BigEndian.Uint16(in.Data[12:]) == lldp.EthType {
		n.packetIns.LLDP++
		if dpid, from, ok := c.signer.Origin(in.Data, now); ok {
			c.Links.Heard(linkstate.End{Node: dpid, Port: from}, linkstate.End{Node: n.DPID, Port: port}, now)
		} else if len(c.frrNodes) > 0 {
			n.heardLLDP(port, [6]byte(in.Data[6:]))
		}
		return
	}
	m := neighbor.Parse(in.Data)
	switch m.Protocol {
	case neighbor.ARP:
		n.packetIns.ARP++
	case neighbor.ND:
		n.packetIns.ND++
	default:
		n.packetIns.Client++
		if rules.KindOf(in.Cookie) == rules.Unresolved {
			n.hold(in.Data, now)
		} else {
			c.strategy.PacketIn(&n.Switch, in)
		}
		return
	}
	if gateway := n.Gateway(port); gateway != nil {
		gateway.Receive(m, now)
	} else {
		n.heardARP(port, m, now)
	}
}
