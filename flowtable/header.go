package flowtable

// Field names one of the 40 match fields of OpenFlow 1.3, by its OXM number, or one of the three that follow them, which are Open vSwitch's.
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
	TCPFlags
	IPFragment
	IPTTL
	// NumFields is one more than the last field.
	NumFields
)

// VLANPresent is set in a VLANVID value when the frame has a tag.
const VLANPresent = 0x1000

// The bits of an IPFragment value.
const (
	FragmentAny   = 1
	FragmentLater = 2 // than the first
)

// The values of Header.SecondTag for a frame that has one.
const (
	SecondTagCustomer = 1 // of type 0x8100
	SecondTagService  = 2 // of type 0x88a8
)

// Value is a field's value or mask as a number: the first byte on the wire is
// the most significant. Only IPv6 addresses use Hi.
type Value struct{ Hi, Lo uint64 }

// Header holds the fields of one packet that rules can match, as numbers.
// Fields that cannot occur in the same packet share a place, and absent ones are zero.
type Header struct {
	InPort  uint32 // also InPhyPort
	EthType uint16 // the type after the VLAN tags
	VLANVID uint16 // of the outer tag, with VLANPresent

	IPv4Src uint32 // also ARPSPA
	IPv4Dst uint32 // also ARPTPA

	SrcPort uint16 // TCP, UDP or SCTP; also ICMP type and ARPOp
	DstPort uint16 // TCP, UDP or SCTP; also ICMP code
	IPProto uint8
	IPDSCP  uint8
	IPECN   uint8
	VLANPCP uint8

	Label   uint32 // MPLSLabel, IPv6FlowLabel or PBBISID
	MPLSTC  uint8
	MPLSBoS uint8
	ExtHdr  uint16

	EthDst, EthSrc     uint64
	Metadata, TunnelID uint64
	IPv6Src, IPv6Dst   Value
	NDTarget           Value
	SrcHW, DstHW       uint64 // ARPSHA and ARPTHA, or IPv6NDSLL and IPv6NDTLL

	TCPFlags   uint16
	IPFragment uint8
	IPTTL      uint8
	SecondTag  uint32 // no Field: see Rule.SeesOneTag
}
