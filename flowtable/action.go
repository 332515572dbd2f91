package flowtable

// Port numbers. Real ports run from 1 to MaxPort; the rest are OpenFlow's reserved ports.
const (
	MaxPort        uint32 = 0xfeff
	PortIn         uint32 = 0xfffffff8
	PortTable      uint32 = 0xfffffff9
	PortNormal     uint32 = 0xfffffffa
	PortFlood      uint32 = 0xfffffffb
	PortAll        uint32 = 0xfffffffc
	PortController uint32 = 0xfffffffd
	PortLocal      uint32 = 0xfffffffe
	PortAny        uint32 = 0xffffffff
)

// ActionType says what an Action does. Standard types have their OpenFlow 1.3 numbers.
type ActionType uint8

// The action types, each with the members of Action that it reads.
const (
	Output     ActionType = 0  // Arg is the port; MaxLen
	CopyTTLOut ActionType = 11 //
	CopyTTLIn  ActionType = 12 //
	SetMPLSTTL ActionType = 15 // Arg is the TTL
	DecMPLSTTL ActionType = 16 //
	PushVLAN   ActionType = 17 // Arg is the Ethernet type
	PopVLAN    ActionType = 18 //
	PushMPLS   ActionType = 19 // Arg is the Ethernet type
	PopMPLS    ActionType = 20 // Arg is the Ethernet type
	SetQueue   ActionType = 21 // Arg is the queue; see InsertFlow
	ToGroup    ActionType = 22 // Arg is the group
	SetIPTTL   ActionType = 23 // Arg is the TTL
	DecIPTTL   ActionType = 24 //
	SetField   ActionType = 25 // Field and Value; does nothing to a packet without that field
	PushPBB    ActionType = 26 // Arg is the Ethernet type
	PopPBB     ActionType = 27 //
	// EnsureVLAN pushes an 802.1Q tag unless there is one, as OpenFlow 1.0 does before it sets a VLAN field.
	EnsureVLAN ActionType = 32
)

// Action is one step on a packet. It holds no pointer, so lists of actions can
// live outside the Go heap, and it can be compared with ==.
type Action struct {
	Type   ActionType
	Field  Field
	MaxLen uint16
	Arg    uint32
	Value  Value
}

// KeyKind says which fields tell pinned flows apart.
type KeyKind uint8

// The flow keys of Insert-Flow. Each includes the ingress port and the VLAN ids.
const (
	FiveTuple KeyKind = iota
	AddressPair
	Destination
	FiveTupleDSCP
)

// InsertFlow asks the switch to pin a packet's flow in the DFT.
// It travels as a SetQueue action with a reserved queue id.
type InsertFlow struct {
	Key             KeyKind
	SendFlowRemoved bool
	IdleTimeout     uint16 // seconds; 0 takes the switch's default
}

const (
	insertFlowMark        = 0x1f
	insertFlowSendRemoved = 1
)

// Action returns the SetQueue action that stands for f.
func (f InsertFlow) Action() Action {
	queue := insertFlowMark<<24 | uint32(f.Key)<<20 | uint32(f.IdleTimeout)
	if f.SendFlowRemoved {
		queue |= insertFlowSendRemoved << 16
	}
	return Action{Type: SetQueue, Arg: queue}
}

// InsertFlow reports whether a is a well-formed Insert-Flow, and decodes it.
func (a Action) InsertFlow() (InsertFlow, bool) {
	key, flags := KeyKind(a.Arg>>20&0xf), a.Arg>>16&0xf
	if a.Type != SetQueue || a.Arg>>24 != insertFlowMark || key > FiveTupleDSCP || flags&^insertFlowSendRemoved != 0 {
		return InsertFlow{}, false
	}
	return InsertFlow{Key: key, SendFlowRemoved: flags != 0, IdleTimeout: uint16(a.Arg)}, true
}

// selectsQueue reports whether a is a SetQueue that stands for no other action.
func (a Action) selectsQueue() bool {
	return a.Type == SetQueue && a.Arg>>24 != insertFlowMark && a.Arg>>24 != answerMark
}
