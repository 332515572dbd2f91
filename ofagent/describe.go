package ofagent

import (
	"pepswitch/flowtable"
	"pepswitch/openflow"
)

// This file is the reverse of read.go. Each function appends, so that a million entries can share one buffer.

func appendMatch(fields openflow.Match, match *flowtable.Match) openflow.Match {
	for f := range match.Fields() {
		value, mask, _ := match.Get(f)
		x := openflow.OXM{Field: openflow.Field(f), Value: openflow.Value(value)}
		if match.HasMask(f) {
			x.HasMask, x.Mask = true, openflow.Value(mask)
		}
		if isExtension(f) {
			x = describeExtension(x)
		}
		fields = append(fields, x)
	}
	return fields
}

func appendActions(described []openflow.Action, actions []flowtable.Action) []openflow.Action {
	for _, a := range actions {
		if a.Type == flowtable.EnsureVLAN { // from a 1.0 rule; this is the nearest that 1.3 has
			a = flowtable.Action{Type: flowtable.PushVLAN, Arg: 0x8100}
		}
		described = append(described, openflow.Action{
			Type: openflow.ActionType(a.Type), Arg: a.Arg, MaxLen: a.MaxLen,
			Field: openflow.OXM{Field: openflow.Field(a.Field), Value: openflow.Value(a.Value)},
		})
	}
	return described
}

// A ruleDescriber describes one rule after another, reusing its memory.
type ruleDescriber struct {
	version      openflow.Version
	match        openflow.Match
	apply, write []openflow.Action
	instructions []openflow.Instruction
}

func (d *ruleDescriber) describeMatch(match *flowtable.Match) openflow.Match {
	d.match = appendMatch(d.match[:0], match)
	return d.match
}

func (d *ruleDescriber) describeInstructions(in *flowtable.Instructions) []openflow.Instruction {
	list := d.instructions[:0]
	if in.Meter != 0 {
		list = append(list, openflow.Instruction{Type: openflow.InstructionMeter, Arg: in.Meter})
	}
	if actions := in.Apply; actions != nil {
		if d.version == openflow.V10 {
			actions = narrowActions10(actions)
		}
		d.apply = appendActions(d.apply[:0], actions)
		list = append(list, openflow.Instruction{Type: openflow.InstructionApplyActions, Actions: d.apply})
	}
	if in.Clear {
		list = append(list, openflow.Instruction{Type: openflow.InstructionClearActions})
	}
	if in.Write != nil {
		d.write = appendActions(d.write[:0], in.Write)
		list = append(list, openflow.Instruction{Type: openflow.InstructionWriteActions, Actions: d.write})
	}
	if in.HasMetadata {
		list = append(list, openflow.Instruction{Type: openflow.InstructionWriteMetadata, Metadata: in.Metadata, MetadataMask: in.MetadataMask})
	}
	if in.Goto != 0 {
		list = append(list, openflow.Goto(in.Goto))
	}
	d.instructions = list
	return list
}
