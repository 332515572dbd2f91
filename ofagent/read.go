package ofagent

import (
	"fmt"

	"pepswitch/flowtable"
	"pepswitch/openflow"
)

// This file reads the parts of a message into the types of the tables. Both number things as OpenFlow 1.3 does.

func readMatch(fields openflow.Match) (match flowtable.Match, err error) {
	if fields, err = readExtensions(fields); err != nil {
		return match, err
	}
	for _, x := range fields {
		if x.HasMask {
			err = match.SetMasked(flowtable.Field(x.Field), flowtable.Value(x.Value), flowtable.Value(x.Mask))
		} else {
			err = match.Set(flowtable.Field(x.Field), flowtable.Value(x.Value))
		}
		if err != nil {
			return match, err
		}
	}
	if vid, mask, _ := match.Get(flowtable.VLANVID); vid.Lo != 0 && (mask.Lo&^vid.Lo)&flowtable.VLANPresent != 0 {
		return match, fmt.Errorf("%w: VLAN id %d lacks the bit 0x1000, so it could match no frame", openflow.ErrMatchValue, vid.Lo)
	}
	return match, match.Validate()
}

func readFilter(m *openflow.FlowStatsRequest) (flowtable.Filter, error) {
	match, err := readMatch(m.Match)
	filter := flowtable.Filter{
		Table: m.Table, Match: match, Cookie: m.Cookie, CookieMask: m.CookieMask,
		OutPort: m.OutPort, HasOutGroup: m.OutGroup != openflow.GroupAny, OutGroup: m.OutGroup,
	}
	if m.OutPort == 0 { // any port to a Filter, but in OpenFlow one that no rule outputs to
		filter.OutPort = flowtable.MaxPort + 1
	}
	return filter, err
}

// readActions never returns nil, which in Instructions would stand for no instruction.
func readActions(actions []openflow.Action) ([]flowtable.Action, error) {
	read := make([]flowtable.Action, len(actions))
	for i := range actions {
		a := &actions[i]
		switch {
		case a.Type == openflow.ActionExperimenter:
			return nil, openflow.ErrActionExperimenter
		case a.Field.Unknown != "":
			return nil, openflow.ErrSetFieldType
		case a.Field.HasMask:
			return nil, fmt.Errorf("%w: set-field takes no mask", openflow.ErrSetFieldArgument)
		}
		read[i] = flowtable.Action{
			Type: flowtable.ActionType(a.Type), Arg: a.Arg, MaxLen: a.MaxLen,
			Field: flowtable.Field(a.Field.Field), Value: flowtable.Value(a.Field.Value),
		}
	}
	return read, nil
}

func readInstructions(instructions []openflow.Instruction) (read flowtable.Instructions, err error) {
	var seen uint8
	for i := range instructions {
		in := &instructions[i]
		switch in.Type {
		case openflow.InstructionMeter:
			if read.Meter = in.Arg; in.Arg == 0 {
				err = openflow.ErrMeterInvalid
			}
		case openflow.InstructionApplyActions:
			read.Apply, err = readActions(in.Actions)
		case openflow.InstructionClearActions:
			read.Clear = true
		case openflow.InstructionWriteActions:
			read.Write, err = readActions(in.Actions)
		case openflow.InstructionWriteMetadata:
			read.HasMetadata, read.Metadata, read.MetadataMask = true, in.Metadata, in.MetadataMask
		case openflow.InstructionGoto:
			if read.Goto = uint8(in.Arg); in.Arg == 0 {
				err = openflow.ErrInstructionTable
			}
		default:
			err = openflow.ErrInstructionExperimenter
		}
		if err != nil {
			return read, err
		}
		if seen&(1<<in.Type) != 0 {
			return read, fmt.Errorf("%w: a rule has each type of instruction once at most", openflow.ErrInstructionUnsupported)
		}
		seen |= 1 << in.Type
	}
	return read, nil
}
