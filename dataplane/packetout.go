package dataplane

import (
	"errors"
	"fmt"
	"slices"

	"pepswitch/dataplane/internal/engine"
	"pepswitch/flowtable"
)

// Errors of PacketOut and Trace, which come wrapped.
var (
	ErrBadPacket = errors.New("bad packet")
	ErrBadInPort = errors.New("bad ingress port")
)

const ethernetHeaderSize = 14

// PacketOut runs actions on a frame as if it had arrived on inPort, which may be
// flowtable.PortController. An output to flowtable.PortTable sends it through the
// tables. PacketOut returns before the frame has left; Barrier waits for that.
func (s *Switch) PacketOut(inPort uint32, actions []flowtable.Action, frame []byte) error {
	if err := s.cft.Snapshot().CheckActions(actions); err != nil {
		return err
	}
	actions = slices.Clone(actions)
	return s.submit(inPort, frame, func(p *pipeline, f engine.Frame) {
		p.tally.events[packetOut].Add(1)
		var t transit
		t.load(&f)
		t.Parse() // a controller may send a malformed frame, and the edits pass over its bad headers
		p.beginPacket(&t)
		p.table, p.rule, p.entry = flowtable.AllTables, nil, nil
		p.journal.reset()
		p.finish(&t, actions)
		p.endBatch()
	})
}

// CheckPacketOut returns the error that PacketOut would give after the changes so far.
func (t *Txn) CheckPacketOut(inPort uint32, actions []flowtable.Action, frame []byte) error {
	if err := t.cft.CheckPacketOut(actions); err != nil {
		return err
	}
	return checkFrame(inPort, frame)
}

func checkFrame(inPort uint32, frame []byte) error {
	if len(frame) < ethernetHeaderSize || len(frame) > engine.MaxFrame {
		return fmt.Errorf("%w: a frame has %d to %d bytes, not %d", ErrBadPacket, ethernetHeaderSize, engine.MaxFrame, len(frame))
	}
	if (inPort == 0 || inPort > flowtable.MaxPort) && inPort < flowtable.PortController {
		return fmt.Errorf("%w: %d is not a port number, LOCAL or CONTROLLER", ErrBadInPort, inPort)
	}
	return nil
}

// submit begins a batch of one frame on a worker.
func (s *Switch) submit(inPort uint32, frame []byte, run func(*pipeline, engine.Frame)) error {
	if err := checkFrame(inPort, frame); err != nil {
		return err
	}
	return s.engine.Submit(frame, func(h engine.Handler, f engine.Frame) {
		p := h.(*pipeline)
		p.beginBatch(p.worker.Port(inPort), inPort)
		run(p, f)
	})
}

// throughTables is an output to TABLE, which only a packet-out can have.
func (p *pipeline) throughTables(t *transit) {
	t.Pad()
	p.firstTunnelID = p.header.TunnelID
	origin := p.origin
	p.processBurst([]engine.Frame{t.frame()})
	p.origin = origin
	p.header.Metadata, p.header.TunnelID, p.firstTunnelID = 0, p.firstTunnelID, 0
	p.table, p.rule, p.entry, p.accounted = flowtable.AllTables, nil, nil, true
}
