package openflow

// Answer makes a pepswitch reply to a packet by itself. The packet goes on to the next action.
type Answer uint8

// The answers. All but the first are an ICMP Destination Unreachable.
const (
	// AnswerAsHost replies as the packet's destination would: to an ARP request, a neighbour solicitation or a
	// ping, and with "port unreachable" to any other IP protocol. The reply comes from the frame's destination MAC address.
	AnswerAsHost Answer = iota
	AnswerNetUnreachable
	AnswerHostUnreachable
	AnswerProhibited
)

// Action returns the SET_QUEUE action, with a reserved queue id, that stands for a.
func (a Answer) Action() Action { return SetQueue(0x1e<<24 | uint32(a)) }

// AnswerFeature is a word of [DescReply.Software] on a pepswitch that has [Answer] and [AddressGroup].
const AnswerFeature = "+answer"

// AddressGroup is the id of the group that gives a pepswitch its IP addresses: those to which the group's actions set
// IPv4Src and IPv6Src. With an address, the switch sends ICMP Time Exceeded when a TTL runs out.
const AddressGroup uint32 = 0x1e000000
