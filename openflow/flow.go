package openflow

import "time"

// Table numbers with a meaning of their own.
const (
	TableDFT uint8 = 200 // a pepswitch's pinned flows
	TableAll uint8 = 0xff
)

// NoBuffer is the buffer id of a packet that the switch has not kept.
const NoBuffer uint32 = 0xffffffff

// FlowCommand says what a [FlowMod] does.
type FlowCommand uint8

// The flow commands.
const (
	FlowAdd FlowCommand = iota
	FlowModify
	FlowModifyStrict
	FlowDelete
	FlowDeleteStrict
)

// FlowFlags are the flags of a rule.
type FlowFlags uint16

// The flow flags. 1.0 has the first two, and in place of the third its emergency flag.
const (
	FlowSendRemoved FlowFlags = 1 << iota
	FlowCheckOverlap
	FlowResetCounts
	FlowNoPacketCounts
	FlowNoByteCounts
)

// FlowMod adds, changes or deletes rules. Start from [NewFlowMod]: a zero
// BufferID, OutPort or OutGroup names buffer, port or group 0.
type FlowMod struct {
	Cookie, CookieMask       uint64
	Table                    uint8
	Command                  FlowCommand
	IdleTimeout, HardTimeout uint16
	Priority                 uint16
	BufferID                 uint32
	OutPort, OutGroup        uint32
	Flags                    FlowFlags
	Match                    Match
	Instructions             []Instruction
	// Exact, in 1.0 only, says that the match has no wildcard. The rule then outranks all that have one.
	Exact bool
	// Match10, in 1.0 only, holds the match's 40 bytes if Match alone would be written otherwise, as when they give fields
	// that 1.0 ignores. It is written in place of Match while the two mean the same.
	Match10 string
}

// NewFlowMod returns a FlowMod without a buffer or an output filter. It applies actions, if there are any.
func NewFlowMod(command FlowCommand, table uint8, priority uint16, match Match, actions ...Action) *FlowMod {
	m := &FlowMod{
		Command: command, Table: table, Priority: priority, Match: match,
		BufferID: NoBuffer, OutPort: PortAny, OutGroup: GroupAny,
	}
	if len(actions) > 0 {
		m.Instructions = Apply(actions...)
	}
	return m
}

func (m *FlowMod) walk(w *wire) {
	u64(w, &m.Cookie, &m.CookieMask)
	u8(w, &m.Table)
	u8(w, &m.Command)
	u16(w, &m.IdleTimeout)
	u16(w, &m.HardTimeout)
	u16(w, &m.Priority)
	u32(w, &m.BufferID)
	u32(w, &m.OutPort)
	u32(w, &m.OutGroup)
	u16(w, &m.Flags)
	w.pad(2)
	m.Match.walk(w)
	if w.decoding && w.more() { // most rules have one, and room for more is a tenth of the cost of adding a rule
		m.Instructions = make([]Instruction, 0, 1)
	}
	list(w, &m.Instructions, (*Instruction).walk)
}

// RemovedReason says why a rule ended.
type RemovedReason uint8

// The reasons of [FlowRemoved].
const (
	RemovedIdle RemovedReason = iota
	RemovedHard
	RemovedDelete
	RemovedGroupDelete
)

// FlowRemoved reports the end of a rule that has [FlowSendRemoved].
type FlowRemoved struct {
	Cookie                   uint64
	Priority                 uint16
	Reason                   RemovedReason
	Table                    uint8
	Duration                 time.Duration
	IdleTimeout, HardTimeout uint16
	Packets, Bytes           uint64
	Match                    Match
	Match10                  string // as in FlowMod
}

func (m *FlowRemoved) walk(w *wire) {
	u64(w, &m.Cookie)
	u16(w, &m.Priority)
	u8(w, &m.Reason)
	u8(w, &m.Table)
	w.duration(&m.Duration)
	u16(w, &m.IdleTimeout)
	u16(w, &m.HardTimeout)
	u64(w, &m.Packets, &m.Bytes)
	m.Match.walk(w)
}

// FlowStatsRequest reads the rules that it selects. Start from [NewFlowStatsRequest].
type FlowStatsRequest struct {
	Table              uint8
	OutPort, OutGroup  uint32
	Cookie, CookieMask uint64
	Match              Match
}

// NewFlowStatsRequest selects every rule of a table.
func NewFlowStatsRequest(table uint8) *FlowStatsRequest {
	return &FlowStatsRequest{Table: table, OutPort: PortAny, OutGroup: GroupAny}
}

func (m *FlowStatsRequest) walk(w *wire) {
	w.onlyPart()
	u8(w, &m.Table)
	w.pad(3)
	u32(w, &m.OutPort)
	u32(w, &m.OutGroup)
	w.pad(4)
	u64(w, &m.Cookie, &m.CookieMask)
	m.Match.walk(w)
}

// FlowStats is one rule with its counters.
type FlowStats struct {
	Table                    uint8
	Duration                 time.Duration
	Priority                 uint16
	IdleTimeout, HardTimeout uint16
	Flags                    FlowFlags
	Cookie, Packets, Bytes   uint64
	Match                    Match
	Instructions             []Instruction
	Match10                  string // as in FlowMod
}

func (f *FlowStats) walk(w *wire) {
	s := w.record(ErrBadLength)
	u8(w, &f.Table)
	w.pad(1)
	w.duration(&f.Duration)
	u16(w, &f.Priority)
	u16(w, &f.IdleTimeout)
	u16(w, &f.HardTimeout)
	u16(w, &f.Flags)
	w.pad(4)
	u64(w, &f.Cookie, &f.Packets, &f.Bytes)
	f.Match.walk(w)
	list(w, &f.Instructions, (*Instruction).walk)
	w.close(s)
}

// FlowStatsReply answers a [FlowStatsRequest].
type FlowStatsReply struct {
	Part
	Flows []FlowStats
}

func (m *FlowStatsReply) walk(w *wire) {
	w.part(&m.Part)
	list(w, &m.Flows, (*FlowStats).walk)
}

// AggregateStatsRequest sums the rules that it selects. Start from [NewAggregateStatsRequest].
type AggregateStatsRequest FlowStatsRequest

// NewAggregateStatsRequest selects every rule of a table.
func NewAggregateStatsRequest(table uint8) *AggregateStatsRequest {
	return (*AggregateStatsRequest)(NewFlowStatsRequest(table))
}

func (m *AggregateStatsRequest) walk(w *wire) { (*FlowStatsRequest)(m).walk(w) }

// AggregateStatsReply answers an [AggregateStatsRequest].
type AggregateStatsReply struct {
	Packets, Bytes uint64
	Flows          uint32
}

func (m *AggregateStatsReply) walk(w *wire) {
	w.onlyPart()
	u64(w, &m.Packets, &m.Bytes)
	u32(w, &m.Flows)
	w.pad(4)
}
