package openflow

// Hello opens a connection.
type Hello struct {
	// Versions has bit n set if the sender speaks wire version n. Zero sends no bitmap.
	Versions uint32
}

const helloVersionBitmap = 1

func (m *Hello) walk(w *wire) {
	typ := uint16(helloVersionBitmap)
	if !w.decoding {
		if m.Versions != 0 {
			s := tlv(w, &typ, ErrBadLength)
			u32(w, &m.Versions)
			w.close(s)
		}
		return
	}
	// Whatever else the body holds must be ignored, so nothing in it is an error.
	body := *w
	for body.more() {
		s := tlv(&body, &typ, ErrBadLength)
		if typ == helloVersionBitmap {
			u32(&body, &m.Versions)
		}
		body.pos = len(body.buf)
		body.close(s)
		body.align(s.start)
	}
	w.pos = len(w.buf)
}

// EchoRequest asks the peer to send Data back.
type EchoRequest struct{ Data []byte }

// EchoReply answers an [EchoRequest].
type EchoReply struct{ Data []byte }

func (m *EchoRequest) walk(w *wire) { w.rest(&m.Data) }
func (m *EchoReply) walk(w *wire)   { w.rest(&m.Data) }

// Experimenter is a vendor's own message. In 1.0 it has no Type.
type Experimenter struct {
	Experimenter, Type uint32
	Data               []byte
}

func (m *Experimenter) walk(w *wire) {
	u32(w, &m.Experimenter)
	if !w.v10 {
		u32(w, &m.Type)
	}
	w.rest(&m.Data)
}

// empty is the layout of a message without a body.
type empty struct{}

func (*empty) walk(*wire) {}

// BarrierRequest is answered once every earlier message has taken effect.
type BarrierRequest struct{ empty }

// BarrierReply answers a [BarrierRequest].
type BarrierReply struct{ empty }

// Role is what a controller may do on a switch.
type Role uint32

// The roles. RoleNoChange only asks for the present one.
const (
	RoleNoChange Role = iota
	RoleEqual
	RoleMaster
	RoleSlave
)

// RoleRequest changes or reads the role of its connection.
type RoleRequest struct {
	Role       Role
	Generation uint64
}

// RoleReply answers a [RoleRequest].
type RoleReply RoleRequest

func (m *RoleRequest) walk(w *wire) {
	u32(w, &m.Role)
	w.pad(4)
	u64(w, &m.Generation)
}

func (m *RoleReply) walk(w *wire) { (*RoleRequest)(m).walk(w) }

// AsyncMask selects unsolicited messages: bit n stands for reason n.
type AsyncMask struct{ PacketIn, PortStatus, FlowRemoved uint32 }

// SetAsync chooses the unsolicited messages of its connection. Master also covers the equal role.
type SetAsync struct{ Master, Slave AsyncMask }

// GetAsyncRequest reads what [SetAsync] set.
type GetAsyncRequest struct{ empty }

// GetAsyncReply answers a [GetAsyncRequest].
type GetAsyncReply SetAsync

func (m *SetAsync) walk(w *wire) {
	u32(w, &m.Master.PacketIn)
	u32(w, &m.Slave.PacketIn)
	u32(w, &m.Master.PortStatus)
	u32(w, &m.Slave.PortStatus)
	u32(w, &m.Master.FlowRemoved)
	u32(w, &m.Slave.FlowRemoved)
}

func (m *GetAsyncReply) walk(w *wire) { (*SetAsync)(m).walk(w) }
