package dataplane

import (
	"pepswitch/dataplane/internal/drop"
	"pepswitch/dataplane/internal/engine"
	"pepswitch/flowtable"
	"pepswitch/mpls"
)

// output carries out an output action, and disposes of the packet.
func (p *pipeline) output(t *transit, a *flowtable.Action) {
	if a.Arg > flowtable.MaxPort {
		p.outputReserved(t, a)
	} else if a.Arg == p.header.InPort && !p.isReply() {
		p.discard(t, drop.SamePort)
	} else {
		p.send(t, p.worker.Port(a.Arg))
	}
}

// isReply reports whether the packet has to go back by the port that it came from.
func (p *pipeline) isReply() bool { return p.replies.walking || p.origin.Outbound() }

func (p *pipeline) outputReserved(t *transit, a *flowtable.Action) {
	switch {
	case a.Arg == flowtable.PortController, a.Arg == flowtable.PortIn && p.header.InPort == flowtable.PortController:
		p.giveToController(t, p.reasonForController(), a.MaxLen)
	case a.Arg == flowtable.PortIn:
		p.send(t, p.in)
	case a.Arg == flowtable.PortNormal:
		p.normal(t)
	case a.Arg == flowtable.PortLocal && p.header.InPort == flowtable.PortLocal && !p.isReply():
		p.discard(t, drop.SamePort)
	case a.Arg == flowtable.PortLocal:
		p.send(t, p.worker.Port(a.Arg))
	case a.Arg == flowtable.PortTable:
		p.throughTables(t)
	default:
		p.flood(t, a.Arg == flowtable.PortFlood)
	}
}

// flood sends to every port that can take the packet, but the one that it came from.
func (p *pipeline) flood(t *transit, honourNoFlood bool) {
	var previous *engine.Port
	for _, port := range p.worker.Ports() {
		if config := port.Config(); port == p.in || !port.Live() || config.NoForward || honourNoFlood && config.NoFlood {
			continue
		}
		if previous != nil {
			if twin, ok := p.clone(t); ok {
				p.send(&twin, previous)
			}
		}
		previous = port
	}
	if previous == nil {
		p.release(t, drop.NoSuchPort)
	} else {
		p.send(t, previous)
	}
}

func (p *pipeline) send(t *transit, port *engine.Port) {
	t.Pad()
	switch {
	case port == nil:
		p.discard(t, drop.NoSuchPort)
	case !t.Fits(port.MTU()):
		p.oversize(t, port)
	default:
		if p.trace == nil && !mpls.IsEthType(t.EthType()) && p.origin.Outbound() {
			p.turnRound(t, port)
		}
		p.transmit(t, port)
	}
}

func (p *pipeline) transmit(t *transit, port *engine.Port) {
	if p.trace != nil {
		p.traceSend(t, port)
		return
	}
	p.accounted = true
	p.worker.SendPart(port, &t.buffer, t.Start, t.End)
}
