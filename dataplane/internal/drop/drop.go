// Package drop names every reason for which the switch discards a packet.
package drop

// Reason is why a packet was dropped.
type Reason uint8

// The reasons. Their names are part of the JSON output and the metrics.
const (
	None Reason = iota
	Runt
	Malformed
	TableMiss
	ByRule
	TTLExpired
	Meter
	NoLiveBucket
	Fragment
	BadEdit
	NoHeadroom
	TooManyActions
	SamePort
	NoSuchPort
	PortDown
	PortBlocked
	TooBig
	NoBuffer
	RxOverflow
	TxOverflow
	TxError
	PacketInOverflow
	NoController
	HandoverOverflow
	Redirect
	LinkLocal
	// NumReasons is one more than the last reason.
	NumReasons
)

var reasons = [NumReasons]struct{ name, description string }{
	Runt:             {"runt", "shorter than an Ethernet header"},
	Malformed:        {"malformed", "a header is cut short or contradicts itself"},
	TableMiss:        {"table_miss", "no rule matched"},
	ByRule:           {"by_rule", "the matching rules have no output"},
	TTLExpired:       {"ttl_expired", "a TTL of 0 or 1 was to be decremented"},
	Meter:            {"meter", "over a meter's rate"},
	NoLiveBucket:     {"no_live_bucket", "a group has no live bucket"},
	Fragment:         {"fragment", "the controller asked to drop IP fragments"},
	BadEdit:          {"bad_edit", "an action cannot be applied to this packet"},
	NoHeadroom:       {"no_headroom", "no room to push another header"},
	TooManyActions:   {"too_many_actions", "groups multiplied the work for one packet past the limit"},
	SamePort:         {"same_port", "output to the ingress port without IN_PORT"},
	NoSuchPort:       {"no_such_port", "output to a port that does not exist"},
	PortDown:         {"port_down", "the port or its link is down"},
	PortBlocked:      {"port_blocked", "the port is configured not to receive, forward or send PACKET_IN"},
	TooBig:           {"too_big", "larger than the egress MTU"},
	NoBuffer:         {"no_buffer", "no free buffer for a copy"},
	RxOverflow:       {"rx_overflow", "the receive ring was full, or had no buffer"},
	TxOverflow:       {"tx_overflow", "the port's transmit ring or qdisc was full"},
	TxError:          {"tx_error", "the interface refused the frame"},
	PacketInOverflow: {"packet_in_overflow", "over the PACKET_IN rate, or a controller's queue was full"},
	NoController:     {"no_controller", "no controller takes this PACKET_IN"},
	LinkLocal:        {"link_local", "NORMAL does not forward to 01:80:c2:00:00:0x, as LLDP, LACP and spanning tree use"},
	HandoverOverflow: {"handover_overflow", "always 0: a flow no longer moves from userspace to the kernel"},
	Redirect:         {"redirect_failed", "the kernel could not complete an XDP redirect"},
}

// String returns the counter's name.
func (r Reason) String() string { return reasons[r].name }

// Description says in a few words what the counter counts.
func (r Reason) Description() string { return reasons[r].description }
