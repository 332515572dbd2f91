package dataplane

import (
	"pepswitch/dataplane/internal/engine"
	"pepswitch/dataplane/internal/packet"
	"pepswitch/flowtable"
)

// followPlain is follow for a plain frame. It reports whether it has dealt with it.
func (p *pipeline) followPlain(f *engine.Frame, entry *flowtable.Entry) bool {
	port, start := p.editPlain(f, p.s.dft.Actions(entry))
	if port == nil {
		return false
	}
	p.tally.flowHits++
	p.s.dft.Hit(entry, f.End-f.Start)
	p.worker.SendPart(port, f, start, f.End)
	return true
}

// switchPlain is classify for a plain frame whose label has picked its rule in table 0.
// It reports whether it has dealt with it.
func (p *pipeline) switchPlain(f *engine.Frame, rule *flowtable.Rule) bool {
	in := &rule.Instructions
	if in.Meter != 0 || in.Goto != 0 || len(in.Write) != 0 {
		return false
	}
	port, start := p.editPlain(f, in.Apply)
	if port == nil {
		return false
	}
	p.tally.lookedUp(0, true)
	p.countOn(rule, f.End-f.Start)
	p.worker.SendPart(port, f, start, f.End)
	return true
}

// editPlain carries out simple edits that end in an output to another port, and returns that
// port and the frame's new start. For any other actions it changes nothing and returns nil.
func (p *pipeline) editPlain(f *engine.Frame, actions []flowtable.Action) (*engine.Port, int) {
	if len(actions) == 0 {
		return nil, 0
	}
	edits, last := actions[:len(actions)-1], &actions[len(actions)-1]
	port := p.worker.Port(last.Arg)
	if last.Type != flowtable.Output || port == nil || last.Arg == p.header.InPort {
		return nil, 0
	}
	if start, ok := packet.EditPlain(f.Buf, f.Start, f.End, edits, port.MTU()); ok {
		return port, start
	}
	return nil, 0
}
