package openflow

import (
	"encoding/binary"
	"net/netip"
)

// Field is a match field of the basic OXM class.
type Field uint8

// The match fields.
const (
	InPort Field = iota
	InPhyPort
	Metadata
	EthDst
	EthSrc
	EthType
	VLANVID
	VLANPCP
	IPDSCP
	IPECN
	IPProto
	IPv4Src
	IPv4Dst
	TCPSrc
	TCPDst
	UDPSrc
	UDPDst
	SCTPSrc
	SCTPDst
	ICMPv4Type
	ICMPv4Code
	ARPOp
	ARPSPA
	ARPTPA
	ARPSHA
	ARPTHA
	IPv6Src
	IPv6Dst
	IPv6FlowLabel
	ICMPv6Type
	ICMPv6Code
	IPv6NDTarget
	IPv6NDSLL
	IPv6NDTLL
	MPLSLabel
	MPLSTC
	MPLSBoS
	PBBISID
	TunnelID
	IPv6ExtHdr
	numFields
)

// VLANPresent is set in a VLANVID value when the frame has a tag.
const VLANPresent = 0x1000

var fieldSizes = [numFields]uint8{
	InPort: 4, InPhyPort: 4, Metadata: 8, EthDst: 6, EthSrc: 6, EthType: 2, VLANVID: 2, VLANPCP: 1,
	IPDSCP: 1, IPECN: 1, IPProto: 1, IPv4Src: 4, IPv4Dst: 4,
	TCPSrc: 2, TCPDst: 2, UDPSrc: 2, UDPDst: 2, SCTPSrc: 2, SCTPDst: 2, ICMPv4Type: 1, ICMPv4Code: 1,
	ARPOp: 2, ARPSPA: 4, ARPTPA: 4, ARPSHA: 6, ARPTHA: 6,
	IPv6Src: 16, IPv6Dst: 16, IPv6FlowLabel: 4, ICMPv6Type: 1, ICMPv6Code: 1,
	IPv6NDTarget: 16, IPv6NDSLL: 6, IPv6NDTLL: 6,
	MPLSLabel: 4, MPLSTC: 1, MPLSBoS: 1, PBBISID: 3, TunnelID: 8, IPv6ExtHdr: 2,
}

const (
	oxmClassBasic = 0x8000
	matchTypeOXM  = 1
)

// ID returns the OXM header that stands for f in table features.
func (f Field) ID(masked bool) uint32 {
	id := oxmClassBasic<<16 | uint32(f)<<9
	if f >= numFields {
		return id
	}
	if masked {
		return id | 1<<8 | 2*uint32(fieldSizes[f])
	}
	return id | uint32(fieldSizes[f])
}

// Value is a field's value or mask as a number. Only IPv6 addresses use Hi.
type Value struct{ Hi, Lo uint64 }

// OXM is one field with its value, in a match or a set-field action.
type OXM struct {
	Field       Field
	HasMask     bool
	Value, Mask Value
	// Unknown holds the bytes, header included, of a field that OpenFlow 1.3
	// does not define. The other members are then unused.
	Unknown string
}

// Is returns the field with exactly this value.
func (f Field) Is(value uint64) OXM { return OXM{Field: f, Value: Value{Lo: value}} }

// Masked returns the field with this value under a mask.
func (f Field) Masked(value, mask uint64) OXM {
	return OXM{Field: f, HasMask: true, Value: Value{Lo: value & mask}, Mask: Value{Lo: mask}}
}

// In returns the address field with any value in prefix.
func (f Field) In(prefix netip.Prefix) OXM {
	address := prefix.Masked().Addr()
	b := address.As16()
	x := OXM{Field: f, Value: Value{binary.BigEndian.Uint64(b[:]), binary.BigEndian.Uint64(b[8:])}}
	host := address.BitLen() - prefix.Bits()
	if x.HasMask = host > 0; x.HasMask {
		x.Mask = Value{^uint64(0) << max(host-64, 0), ^uint64(0) << host}
	}
	if address.Is4() {
		x.Value, x.Mask = Value{Lo: uint64(uint32(x.Value.Lo))}, Value{Lo: uint64(uint32(x.Mask.Lo))}
	}
	return x
}

// walk takes badLen because a wrong size is one error in a match and another in an action.
func (x *OXM) walk(w *wire, badLen ErrorCode) {
	if !w.decoding && x.Unknown != "" {
		w.buf = append(w.buf, x.Unknown...)
		return
	}
	id, start := x.Field.ID(x.HasMask), w.offset()
	u32(w, &id)
	if w.decoding {
		field, masked := Field(id>>9&0x7f), id>>8&1 != 0
		if id>>16 != oxmClassBasic || field >= numFields {
			w.take(int(id & 0xff))
			x.Unknown = string(w.buf[start:w.pos])
			return
		}
		if x.Field, x.HasMask = field, masked; id != field.ID(masked) {
			w.fail(badLen)
		}
	} else if x.Field >= numFields {
		w.fail(ErrMatchField)
		return
	}
	x.Value.walk(w, int(fieldSizes[x.Field]))
	if x.HasMask {
		x.Mask.walk(w, int(fieldSizes[x.Field]))
	}
}

func (v *Value) walk(w *wire, size int) {
	if size > 8 {
		u64(w, &v.Hi, &v.Lo)
		return
	}
	if v.Hi != 0 {
		w.fail(errTooWide)
	}
	narrow(w, &v.Lo, size)
}

// A Match is a list of fields, each after its prerequisites. An empty one matches every packet.
type Match []OXM

// Get returns the entry for a field.
func (m Match) Get(f Field) (OXM, bool) {
	for _, x := range m {
		if x.Field == f && x.Unknown == "" {
			return x, true
		}
	}
	return OXM{}, false
}

// countOXMs spares a match from growing as it is read.
func countOXMs(b []byte) (n int) {
	for at := 0; at+4 <= len(b); at += 4 + int(b[at+3]) {
		n++
	}
	return n
}

func (m *Match) walk(w *wire) {
	typ := uint16(matchTypeOXM)
	s := tlv(w, &typ, ErrMatchLength)
	if typ != matchTypeOXM {
		w.fail(ErrMatchType)
	}
	if w.decoding && w.more() {
		*m = make(Match, 0, countOXMs(w.buf[w.pos:]))
	}
	list(w, m, func(x *OXM, w *wire) { x.walk(w, ErrMatchLength) })
	w.close(s)
	w.align(s.start)
}
