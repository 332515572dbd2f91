package openflow

// ActionType says what an [Action] does.
type ActionType uint16

// The action types, each with what Arg means to it.
const (
	ActionOutput       ActionType = 0 // the port
	ActionCopyTTLOut   ActionType = 11
	ActionCopyTTLIn    ActionType = 12
	ActionSetMPLSTTL   ActionType = 15 // the TTL
	ActionDecMPLSTTL   ActionType = 16
	ActionPushVLAN     ActionType = 17 // the Ethernet type
	ActionPopVLAN      ActionType = 18
	ActionPushMPLS     ActionType = 19 // the Ethernet type
	ActionPopMPLS      ActionType = 20 // the Ethernet type
	ActionSetQueue     ActionType = 21 // the queue
	ActionGroup        ActionType = 22 // the group
	ActionSetIPTTL     ActionType = 23 // the TTL
	ActionDecIPTTL     ActionType = 24
	ActionSetField     ActionType = 25
	ActionPushPBB      ActionType = 26 // the Ethernet type
	ActionPopPBB       ActionType = 27
	ActionExperimenter ActionType = 0xffff // the experimenter
)

// An Action is one step on a packet. Those without a constructor are written
// as literals: Action{Type: ActionDecMPLSTTL}.
type Action struct {
	Type   ActionType
	MaxLen uint16 // ActionOutput: how much of the packet a controller gets
	Arg    uint32
	Field  OXM    // ActionSetField
	Data   string // ActionExperimenter: the bytes after the experimenter
}

// WholePacket, as a MaxLen or MissSendLen, asks for all of a packet.
const WholePacket = 0xffff

// Output sends the packet to a port. The controller gets all of it.
func Output(port uint32) Action {
	if port == PortController {
		return Action{Type: ActionOutput, Arg: port, MaxLen: WholePacket}
	}
	return Action{Type: ActionOutput, Arg: port}
}

// PushMPLS adds a label, with Ethernet type 0x8847.
func PushMPLS() Action { return Action{Type: ActionPushMPLS, Arg: 0x8847} }

// PopMPLS removes the top label and sets the Ethernet type of what is left.
func PopMPLS(ethType uint16) Action { return Action{Type: ActionPopMPLS, Arg: uint32(ethType)} }

// SetField writes a header field.
func SetField(x OXM) Action { return Action{Type: ActionSetField, Field: x} }

// SetQueue chooses the queue for later outputs.
func SetQueue(queue uint32) Action { return Action{Type: ActionSetQueue, Arg: queue} }

// ToGroup sends the packet to a group.
func ToGroup(group uint32) Action { return Action{Type: ActionGroup, Arg: group} }

// FlowKey says which fields tell the flows of an [InsertFlow] apart.
type FlowKey uint8

// The flow keys. Each includes the ingress port and the VLAN ids.
const (
	KeyFiveTuple FlowKey = iota
	KeyAddressPair
	KeyDestination
	KeyFiveTupleDSCP
)

// InsertFlow makes a pepswitch pin the packet's flow in table [TableDFT].
type InsertFlow struct {
	Key             FlowKey
	SendFlowRemoved bool
	IdleTimeout     uint16 // seconds; 0 takes the switch's default
}

// Action returns the SET_QUEUE action, with a reserved queue id, that stands for f.
func (f InsertFlow) Action() Action {
	queue := 0x1f<<24 | uint32(f.Key)<<20 | uint32(f.IdleTimeout)
	if f.SendFlowRemoved {
		queue |= 1 << 16
	}
	return SetQueue(queue)
}

func (a *Action) walk(w *wire) {
	s := tlv(w, &a.Type, ErrActionLength)
	switch a.Type {
	case ActionOutput:
		u32(w, &a.Arg)
		u16(w, &a.MaxLen)
		w.pad(6)
	case ActionCopyTTLOut, ActionCopyTTLIn, ActionDecMPLSTTL, ActionPopVLAN, ActionDecIPTTL, ActionPopPBB:
		w.pad(4)
	case ActionSetMPLSTTL, ActionSetIPTTL:
		narrow(w, &a.Arg, 1)
		w.pad(3)
	case ActionPushVLAN, ActionPushMPLS, ActionPopMPLS, ActionPushPBB:
		narrow(w, &a.Arg, 2)
		w.pad(2)
	case ActionSetQueue, ActionGroup:
		u32(w, &a.Arg)
	case ActionSetField:
		w.badLen = ErrSetFieldLength
		a.Field.walk(w, ErrSetFieldLength)
		w.align(s.start)
	case ActionExperimenter:
		u32(w, &a.Arg)
		w.restString(&a.Data)
	default:
		w.fail(ErrActionType)
	}
	w.closeAligned(s)
}

// restString is rest for the types that must stay comparable.
func (w *wire) restString(p *string) {
	b := []byte(*p)
	if w.rest(&b); w.decoding {
		*p = string(b)
	}
}

// InstructionType says what an [Instruction] does.
type InstructionType uint16

// The instruction types, each with what Arg means to it.
const (
	InstructionGoto          InstructionType = 1 // the table
	InstructionWriteMetadata InstructionType = 2
	InstructionWriteActions  InstructionType = 3
	InstructionApplyActions  InstructionType = 4
	InstructionClearActions  InstructionType = 5
	InstructionMeter         InstructionType = 6      // the meter
	InstructionExperimenter  InstructionType = 0xffff // the experimenter
)

// An Instruction is one thing that a rule does to the packets that it matches.
type Instruction struct {
	Type                   InstructionType
	Arg                    uint32
	Actions                []Action
	Metadata, MetadataMask uint64
	Data                   string // InstructionExperimenter: the bytes after the experimenter
}

// Apply returns the instructions of a rule that only applies actions. Others may be appended.
func Apply(actions ...Action) []Instruction {
	return []Instruction{{Type: InstructionApplyActions, Actions: actions}}
}

// Goto continues in a later table.
func Goto(table uint8) Instruction { return Instruction{Type: InstructionGoto, Arg: uint32(table)} }

func (in *Instruction) walk(w *wire) {
	s := tlv(w, &in.Type, ErrInstructionLength)
	switch in.Type {
	case InstructionGoto:
		narrow(w, &in.Arg, 1)
		w.pad(3)
	case InstructionWriteMetadata:
		w.pad(4)
		u64(w, &in.Metadata, &in.MetadataMask)
	case InstructionWriteActions, InstructionApplyActions:
		w.pad(4)
		list(w, &in.Actions, (*Action).walk)
	case InstructionClearActions:
		w.pad(4)
	case InstructionMeter:
		u32(w, &in.Arg)
	case InstructionExperimenter:
		u32(w, &in.Arg)
		w.restString(&in.Data)
	default:
		w.fail(ErrInstructionUnknown)
	}
	w.closeAligned(s)
}
