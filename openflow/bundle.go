package openflow

import "encoding/binary"

// ExperimenterONF marks the extensions of the Open Networking Foundation.
const ExperimenterONF = 0x4f4e4600

// Bundles come to OpenFlow 1.3 as extension 230 of the ONF.
const (
	onfBundleControl = 2300
	onfBundleAdd     = 2301
)

// BundleType says what a [BundleControl] does.
type BundleType uint16

// The bundle requests, each followed by its reply.
const (
	BundleOpen BundleType = iota
	BundleOpenReply
	BundleClose
	BundleCloseReply
	BundleCommit
	BundleCommitReply
	BundleDiscard
	BundleDiscardReply
)

// BundleFlags must be the same in all the messages of a bundle.
type BundleFlags uint16

// The bundle flags.
const (
	BundleAtomic BundleFlags = 1 << iota
	BundleOrdered
)

// BundleControl opens, closes, commits or discards a bundle, or answers such a request.
type BundleControl struct {
	ID         uint32
	Type       BundleType
	Flags      BundleFlags
	Properties []byte
}

func (m *BundleControl) walk(w *wire) {
	u32(w, &m.ID)
	u16(w, &m.Type)
	u16(w, &m.Flags)
	w.rest(&m.Properties)
}

// BundleAdd puts a message in a bundle. On the wire both have the same xid.
type BundleAdd struct {
	ID         uint32
	Flags      BundleFlags
	Message    Message
	Properties []byte
}

func (m *BundleAdd) walk(w *wire) {
	u32(w, &m.ID)
	w.pad(2)
	u16(w, &m.Flags)
	start := w.offset()
	if w.decoding {
		m.Message = w.bundled()
	} else {
		w.encode(V13, m.Message)
	}
	if len(m.Properties) > 0 || w.decoding && w.more() {
		w.align(start)
		w.rest(&m.Properties)
	}
}

// bundled decodes the message inside a BundleAdd.
func (w *wire) bundled() Message {
	w.badLen = ErrBundleMessageLength
	header := w.take(headerLen)
	if header == nil {
		return nil
	}
	size := int(binary.BigEndian.Uint16(header[2:]))
	if size < headerLen {
		w.fail(ErrBundleMessageLength)
	}
	w.pos -= headerLen
	inner := Frame(w.take(size))
	switch {
	case w.err != nil:
	case inner.Version() != V13:
		w.fail(ErrBadVersion)
	case inner.XID() != w.xid:
		w.fail(ErrBundleMessageXID)
	case inner[1] == typeExperimenter: // bundles do not nest
		w.fail(ErrBundleMessageUnsupported)
	default:
		m, err := inner.Decode()
		w.fail(err)
		return m
	}
	return nil
}
