package pinned

import "sync/atomic"

// Key identifies a flow. An IPv4 address is the second word of its pair.
type Key struct {
	Src, Dst [2]uint64
	Meta     uint64
	Ports    uint64 // source<<16 | destination
}

// Bits of Key.Meta. The ingress port has the lowest 16.
const (
	MetaOuterVLAN = 16 // 13 bits, the highest of which says that there is a tag
	MetaInnerVLAN = 29
	MetaIPv6      = 1 << 42
	MetaFragment  = 1 << 43
	metaKind      = 44 // 2 bits
	MetaDSCP      = 48 // 6 bits
	MetaProto     = 56 // 8 bits

	// Only an entry has these: see Stage.
	metaStaged = 1 << 46
	metaUnborn = 1 << 47
	metaMarks  = metaStaged | metaUnborn
)

// SetLink starts a key with what lies below IP. The VLAN ids carry their highest bit, or are zero.
func (k *Key) SetLink(inPort, outerVLAN, innerVLAN uint16, ipv6 bool) {
	k.Meta = uint64(inPort) | uint64(outerVLAN)<<MetaOuterVLAN | uint64(innerVLAN)<<MetaInnerVLAN
	if ipv6 {
		k.Meta |= MetaIPv6
	}
}

// SetTransport completes a key begun by SetLink. Ports are zero unless the
// protocol is TCP, UDP or SCTP and the packet is no fragment.
func (k *Key) SetTransport(proto, dscp uint8, fragment bool, srcPort, dstPort uint16) {
	k.Meta |= uint64(proto)<<MetaProto | uint64(dscp)<<MetaDSCP
	if fragment {
		k.Meta |= MetaFragment
	}
	k.Ports = uint64(srcPort)<<16 | uint64(dstPort)
}

// Kind says which parts of a packet's key tell flows apart.
type Kind uint8

// The kinds, as Insert-Flow numbers them.
const (
	FiveTuple Kind = iota
	AddressPair
	Destination
	FiveTupleDSCP
	NumKinds
)

type keyMask struct{ src, meta, ports uint64 }

const (
	allBits  = ^uint64(0)
	linkBits = MetaFragment - 1
)

var keyMasks = [NumKinds]keyMask{
	FiveTuple:     {allBits, allBits &^ (0x3f << MetaDSCP), allBits},
	AddressPair:   {allBits, linkBits, 0},
	Destination:   {0, linkBits, 0},
	FiveTupleDSCP: {allBits, allBits, allBits},
}

// lookupOrder puts the most specific kind first.
var lookupOrder = [NumKinds]Kind{FiveTupleDSCP, FiveTuple, AddressPair, Destination}

// Narrow makes k the part of a packet's full key that one kind has. It writes word by word,
// since a copy of a key that has just been built stalls the CPU.
func (k *Key) Narrow(full *Key, kind Kind) {
	m := &keyMasks[kind%NumKinds]
	k.Src[0], k.Src[1], k.Dst[0], k.Dst[1] = full.Src[0]&m.src, full.Src[1]&m.src, full.Dst[0], full.Dst[1]
	k.Meta, k.Ports = full.Meta&m.meta|uint64(kind)<<metaKind, full.Ports&m.ports
}

// InPort returns the ingress port.
func (k *Key) InPort() uint16 { return uint16(k.Meta) }

// Kind returns the kind of a narrowed key.
func (k *Key) Kind() Kind { return Kind(k.Meta>>metaKind) % NumKinds }

func (e *Entry) key() Key {
	return Key{e.src, e.dst, atomic.LoadUint64(&e.meta) &^ metaMarks, uint64(e.ports)}
}

// holds is e.key() == *k, without the copy.
func (e *Entry) holds(k *Key) bool {
	return (e.src[0]^k.Src[0])|(e.src[1]^k.Src[1])|(e.dst[0]^k.Dst[0])|(e.dst[1]^k.Dst[1])|
		(atomic.LoadUint64(&e.meta)&^metaMarks^k.Meta)|(uint64(e.ports)^k.Ports) == 0
}
