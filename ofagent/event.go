package ofagent

import (
	"fmt"
	"slices"
	"sync"

	"pepswitch/dataplane"
	"pepswitch/flowtable"
	"pepswitch/openflow"
)

const allPortReasons = 1<<openflow.PortAdded | 1<<openflow.PortDeleted | 1<<openflow.PortModified

var defaultAsync = openflow.SetAsync{
	Master: openflow.AsyncMask{
		PacketIn:    1<<openflow.ReasonNoMatch | 1<<openflow.ReasonAction,
		PortStatus:  allPortReasons,
		FlowRemoved: 1<<openflow.RemovedIdle | 1<<openflow.RemovedHard | 1<<openflow.RemovedDelete | 1<<openflow.RemovedGroupDelete,
	},
	Slave: openflow.AsyncMask{PortStatus: allPortReasons},
}

func (c *connection) observe() (cancel func()) {
	return c.agent.sw.Observe(dataplane.Observer{
		PacketIn: c.packetIn, Removed: c.flowRemoved, PortChanged: c.portChanged,
		Misses: c.version == openflow.V10, // 1.0 has no table-miss rule
	})
}

func (c *connection) wanted() *openflow.AsyncMask {
	if c.currentRole() == openflow.RoleSlave {
		return &c.async.Load().Slave
	}
	return &c.async.Load().Master
}

func (c *connection) packetIn(p *dataplane.PacketIn) dataplane.PacketInResult {
	reason := openflow.PacketInReason(p.Reason)
	if c.wanted().PacketIn>>reason&1 == 0 || p.Unmatched && c.version != openflow.V10 {
		return dataplane.Unwanted
	}
	if c.version == openflow.V10 && !p.Unmatched {
		reason = openflow.ReasonAction
	}
	match := openflow.Match{openflow.InPort.Is(uint64(p.InPort))}
	if p.Metadata != 0 {
		match = append(match, openflow.Metadata.Is(p.Metadata))
	}
	if p.TunnelID != 0 {
		match = append(match, openflow.TunnelID.Is(p.TunnelID))
	}
	if c.out.backlog() >= maxPacketInBacklog || !c.notify(&openflow.PacketIn{
		BufferID: openflow.NoBuffer, TotalLen: uint16(len(p.Frame)), Reason: reason,
		Table: p.Table, Cookie: p.Cookie, Match: match, Data: p.Frame,
	}) {
		c.packetInsDropped.Add(1)
		return dataplane.Overflowed
	}
	c.packetIns.Add(1)
	return dataplane.Delivered
}

func (c *connection) flowRemoved(r *dataplane.Removed) {
	reason := openflow.RemovedReason(r.Reason)
	if r.Reason == flowtable.RemovedMeter || r.Reason == flowtable.RemovedGroup && c.version == openflow.V10 {
		reason = openflow.RemovedDelete // the version has no reason of its own for it
	}
	if c.wanted().FlowRemoved>>reason&1 == 0 {
		return
	}
	rule := r.Rule
	c.notify(&openflow.FlowRemoved{
		Cookie: rule.Cookie, Priority: rule.Priority, Reason: reason, Table: rule.Table,
		IdleTimeout: rule.IdleTimeout, HardTimeout: rule.HardTimeout, Match: appendMatch(make(openflow.Match, 0, 8), &rule.Match),
		Duration: c.agent.age(r.Stats), Packets: r.Stats.Packets, Bytes: r.Stats.Bytes, Match10: rule.AsSent,
	})
}

func (c *connection) portChanged(info dataplane.PortInfo, change dataplane.PortChange) {
	if reason := openflow.PortReason(change); c.wanted().PortStatus>>reason&1 != 0 {
		c.notify(&openflow.PortStatus{Reason: reason, Port: c.describePort(info)})
	}
}

var eventBuffers = sync.Pool{New: func() any { return new([]byte) }}

// notify queues an unsolicited message without waiting. It reports false if the
// connection has ended, or its version cannot express the message.
func (c *connection) notify(m openflow.Message) bool {
	buf, _ := eventBuffers.Get().(*[]byte)
	defer eventBuffers.Put(buf)
	var err error
	if *buf, err = openflow.Append((*buf)[:0], c.version, 0, m); err != nil || c.out.add(*buf) != nil {
		return false
	}
	if c.agent.backlog.Load() > maxBacklog {
		c.agent.dropSlowest()
	}
	return true
}

// dropSlowest disconnects the peer that is furthest behind, which so learns that it has missed events.
func (a *Agent) dropSlowest() {
	a.mu.Lock()
	defer a.mu.Unlock()
	if len(a.connections) == 0 || a.backlog.Load() <= maxBacklog {
		return
	}
	slowest := slices.MaxFunc(a.connections, func(x, y *connection) int { return x.out.backlog() - y.out.backlog() })
	slowest.end(fmt.Errorf("peers are more than %d MiB behind with their reading, and this one most", maxBacklog>>20))
	slowest.out.discard()
}
