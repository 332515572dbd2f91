package flowtable

// Answer asks the switch to reply to a packet by itself; the packet goes on to the next action.
// Like Insert-Flow, it travels as a SetQueue action with a reserved queue id.
type Answer uint8

// The answers. All but the first are an ICMP Destination Unreachable.
const (
	// AnswerAsHost replies as the packet's destination would: to an ARP request, a neighbour solicitation or a
	// ping, and with "port unreachable" to any other IP protocol.
	AnswerAsHost Answer = iota
	AnswerNetUnreachable
	AnswerHostUnreachable
	AnswerProhibited
)

const answerMark = 0x1e

// AddressGroup is the id of the group that gives the switch its IP addresses: those to which the group's actions set
// IPv4Src and IPv6Src. With an address, the switch sends ICMP Time Exceeded when a TTL runs out.
const AddressGroup uint32 = answerMark << 24

// Action returns the SetQueue action that stands for a.
func (a Answer) Action() Action { return Action{Type: SetQueue, Arg: answerMark<<24 | uint32(a)} }

// Answer reports whether a is a well-formed Answer, and decodes it.
func (a Action) Answer() (Answer, bool) {
	return Answer(a.Arg), a.Type == SetQueue && a.Arg-answerMark<<24 <= uint32(AnswerProhibited)
}
