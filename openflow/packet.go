package openflow

// PacketInReason says why a packet went to the controller.
type PacketInReason uint8

// The reasons of [PacketIn].
const (
	ReasonNoMatch PacketInReason = iota
	ReasonAction
	ReasonInvalidTTL
)

// PacketIn carries a packet to the controller. Match holds InPort.
type PacketIn struct {
	BufferID uint32
	TotalLen uint16
	Reason   PacketInReason
	Table    uint8
	Cookie   uint64
	Match    Match
	Data     []byte
}

func (m *PacketIn) walk(w *wire) {
	u32(w, &m.BufferID)
	u16(w, &m.TotalLen)
	u8(w, &m.Reason)
	u8(w, &m.Table)
	u64(w, &m.Cookie)
	m.Match.walk(w)
	w.pad(2)
	w.rest(&m.Data)
}

// PacketOut makes the switch apply actions to a packet. BufferID is [NoBuffer] when Data holds it.
type PacketOut struct {
	BufferID uint32
	InPort   uint32 // a port, or PortController
	Actions  []Action
	Data     []byte
}

func (m *PacketOut) walk(w *wire) {
	u32(w, &m.BufferID)
	u32(w, &m.InPort)
	l := w.length()
	w.pad(6)
	s := w.open(l, w.offset(), ErrBadLength)
	list(w, &m.Actions, (*Action).walk)
	w.close(s)
	w.rest(&m.Data)
}
