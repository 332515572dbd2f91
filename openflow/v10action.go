package openflow

import "slices"

// The action types of OpenFlow 1.0 that do not set a field.
const (
	actionOutput10    = 0
	actionStripVLAN10 = 3
	actionEnqueue10   = 11
)

// A setter10 is a 1.0 action that sets a field. It decodes to the first of its fields.
type setter10 struct {
	fields []Field
	size   int
}

var setters10 = [actionEnqueue10]setter10{
	1:  {[]Field{VLANVID}, 2},
	2:  {[]Field{VLANPCP}, 1},
	4:  {[]Field{EthSrc}, 6},
	5:  {[]Field{EthDst}, 6},
	6:  {[]Field{IPv4Src}, 4},
	7:  {[]Field{IPv4Dst}, 4},
	8:  {[]Field{IPDSCP}, 1},
	9:  {[]Field{TCPSrc, UDPSrc}, 2},
	10: {[]Field{TCPDst, UDPDst}, 2},
}

// action10 is a 1.0 action as it is on the wire.
type action10 struct {
	typ    uint16
	port   uint32
	maxLen uint16
	value  uint64 // of the field, the queue or the vendor
	data   string
}

func (a *action10) walk(w *wire) {
	s := tlv(w, &a.typ, ErrActionLength)
	switch {
	case a.typ == actionOutput10:
		w.port(&a.port)
		u16(w, &a.maxLen)
	case a.typ == actionStripVLAN10:
	case a.typ == actionEnqueue10:
		w.port(&a.port)
		w.pad(6)
		narrow(w, &a.value, 4)
	case a.typ == uint16(ActionExperimenter):
		narrow(w, &a.value, 4)
		w.restString(&a.data)
	case int(a.typ) < len(setters10):
		narrow(w, &a.value, setters10[a.typ].size)
	default:
		w.fail(ErrActionType)
	}
	w.align(s.start)
	w.close(s)
}

// actions10 walks the actions that fill the rest of the section.
func (w *wire) actions10(actions *[]Action) {
	if w.decoding {
		for w.more() {
			var old action10
			if old.walk(w); w.err == nil {
				*actions = old.appendTo(*actions, w)
			}
		}
		return
	}
	for rest := *actions; len(rest) > 0 && w.err == nil; {
		old, used := firstAction10(rest)
		if used == 0 {
			w.fail(errNotIn10)
		}
		old.walk(w)
		rest = rest[used:]
	}
}

func (a *action10) appendTo(actions []Action, w *wire) []Action {
	switch a.typ {
	case actionOutput10:
		return append(actions, Action{Type: ActionOutput, Arg: a.port, MaxLen: a.maxLen})
	case actionStripVLAN10:
		return append(actions, Action{Type: ActionPopVLAN})
	case actionEnqueue10:
		return append(actions, SetQueue(uint32(a.value)), Output(a.port))
	case uint16(ActionExperimenter):
		return append(actions, Action{Type: ActionExperimenter, Arg: uint32(a.value), Data: a.data})
	}
	field, value := setters10[a.typ].fields[0], a.value
	switch field {
	case VLANVID:
		if value >= VLANPresent {
			w.fail(ErrActionArgument)
		}
		value |= VLANPresent
	case IPDSCP:
		if value&3 != 0 {
			w.fail(ErrActionArgument)
		}
		value >>= 2
	}
	return append(actions, SetField(field.Is(value)))
}

// firstAction10 returns the 1.0 action that stands for the first used actions, or 0 if there is none.
func firstAction10(actions []Action) (old action10, used int) {
	switch a := actions[0]; {
	case a.Type == ActionOutput:
		return action10{typ: actionOutput10, port: a.Arg, maxLen: a.MaxLen}, 1
	case a.Type == ActionPopVLAN:
		return action10{typ: actionStripVLAN10}, 1
	case a.Type == ActionSetQueue && len(actions) > 1 && actions[1].Type == ActionOutput:
		return action10{typ: actionEnqueue10, port: actions[1].Arg, value: uint64(a.Arg)}, 2
	case a.Type == ActionExperimenter:
		return action10{typ: uint16(ActionExperimenter), value: uint64(a.Arg), data: a.Data}, 1
	case a.Type == ActionSetField && a.Field.Unknown == "" && !a.Field.HasMask:
		typ := slices.IndexFunc(setters10[:], func(s setter10) bool { return slices.Contains(s.fields, a.Field.Field) })
		if typ < 0 {
			break
		}
		old = action10{typ: uint16(typ), value: a.Field.Value.Lo}
		switch a.Field.Field {
		case VLANVID:
			old.value &^= VLANPresent
		case IPDSCP:
			old.value <<= 2
		}
		return old, 1
	}
	return action10{}, 0
}

// instructions10 walks a rule's actions, which are all that a 1.0 rule has.
func (w *wire) instructions10(instructions *[]Instruction) {
	var actions []Action
	switch in := *instructions; {
	case w.decoding:
		if w.actions10(&actions); len(actions) > 0 {
			*instructions = Apply(actions...)
		}
	case len(in) == 1 && in[0].Type == InstructionApplyActions:
		w.actions10(&in[0].Actions)
	case len(in) > 0:
		w.fail(errNotIn10)
	}
}
