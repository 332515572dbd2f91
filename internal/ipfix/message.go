package ipfix

import (
	"encoding/binary"
	"slices"
	"time"

	"pepswitch/flowtable"
)

// The layout of a message (RFC 7011).
const (
	version       = 10
	headerSize    = 16
	setHeaderSize = 4
	templateSetID = 2
	// messageSize leaves room for IPv6, UDP and a tunnel within an MTU of 1500.
	messageSize = 1400
)

// An element is one field of a template, by its number in IANA's registry.
type element struct {
	id, size uint16
	value    func(r *record, epoch time.Time) flowtable.Value
}

func number[T uint8 | uint16 | uint32 | uint64](id, size uint16, get func(*record) T) element {
	return element{id, size, func(r *record, _ time.Time) flowtable.Value { return flowtable.Value{Lo: uint64(get(r))} }}
}

func milliseconds(id uint16, get func(*record) time.Duration) element {
	return element{id, 8, func(r *record, epoch time.Time) flowtable.Value {
		return flowtable.Value{Lo: uint64(epoch.Add(get(r)).UnixMilli())}
	}}
}

func source(r *record, _ time.Time) flowtable.Value      { return r.key.src }
func destination(r *record, _ time.Time) flowtable.Value { return r.key.dst }

var commonElements = []element{
	number(4, 1, func(r *record) uint8 { return r.key.proto }),                                 // protocolIdentifier
	number(7, 2, func(r *record) uint16 { return r.key.srcPort }),                              // sourceTransportPort
	number(11, 2, func(r *record) uint16 { return r.key.dstPort }),                             // destinationTransportPort
	number(5, 1, func(r *record) uint8 { return r.key.dscp << 2 }),                             // ipClassOfService
	number(58, 2, func(r *record) uint16 { return r.key.outerVLAN &^ flowtable.VLANPresent }),  // vlanId
	number(245, 2, func(r *record) uint16 { return r.key.innerVLAN &^ flowtable.VLANPresent }), // dot1qCustomerVlanId
	number(10, 4, func(r *record) uint16 { return r.key.inPort }),                              // ingressInterface
	number(14, 4, func(r *record) uint16 { return r.outPort }),                                 // egressInterface
	number(70, 3, func(r *record) uint32 { return uint32(r.labels[0] >> 8) }),                  // mplsTopLabelStackSection
	number(71, 3, func(r *record) uint32 { return uint32(r.labels[1] >> 8) }),                  // mplsLabelStackSection2
	number(2, 8, func(r *record) uint64 { return r.packets }),                                  // packetDeltaCount
	number(1, 8, (*record).ipBytes),                                                            // octetDeltaCount
	number(352, 8, func(r *record) uint64 { return r.bytes }),                                  // layer2OctetDeltaCount
	milliseconds(152, func(r *record) time.Duration { return r.start }),                        // flowStartMilliseconds
	milliseconds(153, func(r *record) time.Duration { return r.end }),                          // flowEndMilliseconds
	number(136, 1, func(r *record) uint8 { return uint8(r.reason) }),                           // flowEndReason
}

type template struct {
	id       uint16
	elements []element
	size     int // of a record
}

func newTemplate(id uint16, addresses ...element) *template {
	t := &template{id: id, elements: slices.Concat(addresses, commonElements)}
	for _, e := range t.elements {
		t.size += int(e.size)
	}
	return t
}

var (
	ipv4Template = newTemplate(256, element{8, 4, source}, element{12, 4, destination})
	ipv6Template = newTemplate(257, element{27, 16, source}, element{28, 16, destination})
)

// message is a message in the making.
type message struct {
	buf     []byte
	setID   uint16 // of the set that is open, or 0
	setAt   int
	records uint32
}

func (m *message) begin(withTemplates bool) {
	*m = message{buf: append(m.buf[:0], make([]byte, headerSize)...)}
	if !withTemplates {
		return
	}
	m.openSet(templateSetID)
	for _, t := range []*template{ipv4Template, ipv6Template} {
		m.appendPair(t.id, uint16(len(t.elements)))
		for _, e := range t.elements {
			m.appendPair(e.id, e.size)
		}
	}
}

func (m *message) appendPair(a, b uint16) {
	m.buf = binary.BigEndian.AppendUint16(binary.BigEndian.AppendUint16(m.buf, a), b)
}

func (m *message) openSet(id uint16) {
	m.closeSet()
	m.setID, m.setAt = id, len(m.buf)
	m.appendPair(id, 0)
}

func (m *message) closeSet() {
	if m.setID != 0 {
		binary.BigEndian.PutUint16(m.buf[m.setAt+2:], uint16(len(m.buf)-m.setAt))
	}
}

// add appends a record, if there is room. The switch's clock began at epoch.
func (m *message) add(r *record, epoch time.Time) bool {
	t := ipv4Template
	if r.key.ipv6 {
		t = ipv6Template
	}
	if len(m.buf)+setHeaderSize+t.size > messageSize {
		return false
	}
	if m.setID != t.id {
		m.openSet(t.id)
	}
	for _, e := range t.elements {
		var wide [16]byte
		v := e.value(r, epoch)
		binary.BigEndian.PutUint64(wide[:], v.Hi)
		binary.BigEndian.PutUint64(wide[8:], v.Lo)
		m.buf = append(m.buf, wide[16-e.size:]...)
	}
	m.records++
	return true
}

// finish returns the message. The sequence number counts the records of all earlier messages.
func (m *message) finish(now time.Time, sequence, domain uint32) []byte {
	m.closeSet()
	binary.BigEndian.PutUint16(m.buf, version)
	binary.BigEndian.PutUint16(m.buf[2:], uint16(len(m.buf)))
	binary.BigEndian.PutUint32(m.buf[4:], uint32(now.Unix()))
	binary.BigEndian.PutUint32(m.buf[8:], sequence)
	binary.BigEndian.PutUint32(m.buf[12:], domain)
	return m.buf
}
