package flowtable

import (
	"unsafe"

	"pepswitch/internal/pinned"
)

// FlowKey identifies a flow in the DFT. IPv4 addresses sit in the Lo halves.
type FlowKey struct {
	Src, Dst Value
	meta     uint64
	ports    uint64
}

var _ [unsafe.Sizeof(pinned.Key{})]byte = [unsafe.Sizeof(FlowKey{})]byte{}

func (k *FlowKey) words() *pinned.Key { return (*pinned.Key)(unsafe.Pointer(k)) }

const (
	metaOuterVLAN = pinned.MetaOuterVLAN
	metaInnerVLAN = pinned.MetaInnerVLAN
	metaIPv6      = pinned.MetaIPv6
	metaFragment  = pinned.MetaFragment
	metaDSCP      = pinned.MetaDSCP
	metaProto     = pinned.MetaProto
)

// SetLink starts a key with what lies below IP. The VLAN ids carry VLANPresent, or are zero.
func (k *FlowKey) SetLink(inPort, outerVLAN, innerVLAN uint16, ipv6 bool) {
	k.words().SetLink(inPort, outerVLAN, innerVLAN, ipv6)
}

// SetTransport completes a key begun by SetLink. Ports are zero unless the
// protocol is TCP, UDP or SCTP and the packet is no fragment.
func (k *FlowKey) SetTransport(proto, dscp uint8, fragment bool, srcPort, dstPort uint16) {
	k.words().SetTransport(proto, dscp, fragment, srcPort, dstPort)
}

func (k *FlowKey) inPort() uint16 { return k.words().InPort() }
func (k *FlowKey) kind() KeyKind  { return KeyKind(k.words().Kind()) }

func keyOf(f pinned.Flow) (k FlowKey) {
	*k.words() = f.Key()
	return k
}
