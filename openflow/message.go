package openflow

import (
	"encoding/binary"
	"errors"
	"fmt"
	"reflect"
)

// Version is a protocol version, as in the first byte of a message.
type Version uint8

// The supported versions.
const (
	V10 Version = 1
	V13 Version = 4
)

// String returns the version as people write it, such as "1.3".
func (v Version) String() string { return fmt.Sprintf("1.%d", int(v)-1) }

// MaxMessageLen is the size of the largest message, with its header.
const MaxMessageLen = 0xffff

const headerLen = 8

// A Message is a pointer to one of this package's message types.
type Message interface {
	walk(*wire)
}

// A message10 has a different layout in OpenFlow 1.0.
type message10 interface {
	walk10(*wire)
}

var errNotIn10 = errors.New("OpenFlow 1.0 cannot express it")

// Append appends the encoding of m to buf. On error it returns buf as it was.
func Append(buf []byte, version Version, xid uint32, m Message) ([]byte, error) {
	w := wire{buf: buf, xid: xid, v10: version == V10}
	w.encode(version, m)
	if w.err != nil {
		return buf, fmt.Errorf("encoding %T: %w", m, w.err)
	}
	return w.buf, nil
}

func (w *wire) encode(version Version, m Message) {
	k, ok := kindByGoType[reflect.TypeOf(m)]
	typ := k.type13
	if w.v10 {
		typ = k.type10
	}
	switch {
	case !ok:
		w.fail(ErrBadType)
	case typ == notIn10:
		w.fail(errNotIn10)
	case version != V10 && version != V13 && typ != typeHello && typ != typeError:
		w.fail(ErrBadVersion)
	default:
		w.message(wireType{version, typ, k.subtype}, m)
	}
}

// message walks a whole message, header included.
func (w *wire) message(t wireType, m Message) {
	start := w.offset()
	u8(w, &t.version)
	u8(w, &t.typ)
	s := w.open(w.length(), start, ErrBadLength)
	u32(w, &w.xid)
	if isMultipart(t.version, t.typ) {
		u16(w, &t.subtype)
	} else if t.subtype != 0 {
		experimenter := uint32(ExperimenterONF)
		u32(w, &experimenter)
		narrow(w, &t.subtype, 4)
	}
	if old, ok := m.(message10); ok && w.v10 {
		old.walk10(w)
	} else {
		m.walk(w)
	}
	w.close(s)
}

// A Frame is the bytes of one message. Version and XID need its whole header,
// which every frame from a [Conn] has.
type Frame []byte

// Version returns the version in the header.
func (f Frame) Version() Version { return Version(f[0]) }

// XID returns the transaction id.
func (f Frame) XID() uint32 { return binary.BigEndian.Uint32(f[4:]) }

// IsError reports whether the frame is an ERROR, which must never be answered with another.
func (f Frame) IsError() bool { return f[1] == typeError }

// Decode returns the message, which shares no memory with f.
// Its error is the [ErrorCode] that the sender should get.
func (f Frame) Decode() (Message, error) {
	if len(f) < headerLen || int(binary.BigEndian.Uint16(f[2:])) != len(f) {
		return nil, ErrBadLength
	}
	t, err := f.wireType()
	if err != nil {
		return nil, err
	}
	goType, ok := goTypeByWire[t]
	if !ok && isMultipart(t.version, t.typ) {
		return nil, ErrBadMultipart
	} else if !ok {
		return nil, ErrBadType
	}
	m, _ := reflect.TypeAssert[Message](reflect.New(goType))
	w := wire{buf: f, badLen: ErrBadLength, decoding: true, v10: t.version == V10}
	if w.message(t, m); w.err != nil {
		return nil, w.err
	}
	return m, nil
}

func (f Frame) wireType() (wireType, error) {
	t := wireType{version: f.Version(), typ: f[1]}
	switch {
	case t.version != V10 && t.version != V13:
		// These two are the same in every version, so that versions can be negotiated.
		if t.typ != typeHello && t.typ != typeError {
			return t, ErrBadVersion
		}
		t.version = V13
	case isMultipart(t.version, t.typ):
		if len(f) < headerLen+2 {
			return t, ErrBadLength
		}
		t.subtype = binary.BigEndian.Uint16(f[headerLen:])
	case t.version == V13 && t.typ == typeExperimenter && len(f) >= headerLen+8:
		switch id := binary.BigEndian.Uint64(f[headerLen:]); id {
		case ExperimenterONF<<32 | onfBundleControl, ExperimenterONF<<32 | onfBundleAdd:
			t.subtype = uint16(id)
		}
	}
	return t, nil
}
