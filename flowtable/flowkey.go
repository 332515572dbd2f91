package flowtable

// FlowKey identifies a flow in the DFT. IPv4 addresses sit in the Lo halves.
type FlowKey struct {
	Src, Dst Value
	meta     uint64
	ports    uint64 // source<<16 | destination
}

// Bits of FlowKey.meta. The XDP program builds the same word.
const (
	metaOuterVLAN = 16 // 13 bits, with VLANPresent; the ingress port is below
	metaInnerVLAN = 29
	metaIPv6      = 1 << 42
	metaFragment  = 1 << 43
	metaKind      = 44 // 2 bits
	metaDSCP      = 48 // 6 bits
	metaProto     = 56 // 8 bits
)

// SetLink starts a key with what lies below IP. The VLAN ids carry VLANPresent, or are zero.
func (k *FlowKey) SetLink(inPort, outerVLAN, innerVLAN uint16, ipv6 bool) {
	k.meta = uint64(inPort) | uint64(outerVLAN)<<metaOuterVLAN | uint64(innerVLAN)<<metaInnerVLAN
	if ipv6 {
		k.meta |= metaIPv6
	}
}

// SetTransport completes a key begun by SetLink. Ports are zero unless the
// protocol is TCP, UDP or SCTP and the packet is no fragment.
func (k *FlowKey) SetTransport(proto, dscp uint8, fragment bool, srcPort, dstPort uint16) {
	k.meta |= uint64(proto)<<metaProto | uint64(dscp)<<metaDSCP
	if fragment {
		k.meta |= metaFragment
	}
	k.ports = uint64(srcPort)<<16 | uint64(dstPort)
}

const (
	numKinds     = 4
	metaLinkMask = metaFragment - 1
	metaDSCPMask = 0x3f << metaDSCP
)

// keyMask narrows a packet's full key to one kind of key.
type keyMask struct{ src, meta, ports, kind uint64 }

const allBits = ^uint64(0)

var keyMasks = [numKinds]keyMask{
	FiveTuple:     {allBits, allBits &^ metaDSCPMask, allBits, uint64(FiveTuple) << metaKind},
	AddressPair:   {allBits, metaLinkMask, 0, uint64(AddressPair) << metaKind},
	Destination:   {0, metaLinkMask, 0, uint64(Destination) << metaKind},
	FiveTupleDSCP: {allBits, allBits, allBits, uint64(FiveTupleDSCP) << metaKind},
}

// lookupOrder puts the most specific key first.
var lookupOrder = [numKinds]KeyKind{FiveTupleDSCP, FiveTuple, AddressPair, Destination}

// setMasked narrows the full key of a packet to one kind. It writes field by field, since a copy
// of a key that has just been built stalls the CPU.
func (k *FlowKey) setMasked(full *FlowKey, m *keyMask) {
	k.Src.Hi, k.Src.Lo, k.Dst.Hi, k.Dst.Lo = full.Src.Hi&m.src, full.Src.Lo&m.src, full.Dst.Hi, full.Dst.Lo
	k.meta, k.ports = full.meta&m.meta|m.kind, full.ports&m.ports
}

func (k *FlowKey) inPort() uint16 { return uint16(k.meta) }
func (k *FlowKey) kind() KeyKind  { return KeyKind(k.meta >> metaKind & (numKinds - 1)) }
