package session

import "pepswitch/openflow"

// Counts tallies the messages of every session that shares it.
type Counts struct {
	// Updates, Polls and Reactive are the paper's count.
	Updates, Polls, Reactive uint64

	sent, received [len(typeNames)]uint64
}

// typeNames has OpenFlow 1.3's message types by number, and then those that have no number.
var typeNames = [...]string{
	"hello", "error", "echo_request", "echo_reply", "experimenter", "features_request", "features_reply",
	"get_config_request", "get_config_reply", "set_config", "packet_in", "flow_removed", "port_status", "packet_out",
	"flow_mod", "group_mod", "port_mod", "table_mod", "multipart_request", "multipart_reply", "barrier_request",
	"barrier_reply", typeBundleControl: "bundle_control", typeBundleAdd: "bundle_add", typeOther: "other",
}

const (
	typeHello         = 0
	typeBundleControl = 22
	typeBundleAdd     = 23
	typeOther         = 24
)

func typeOf(frame openflow.Frame, m openflow.Message) int {
	switch m.(type) {
	case *openflow.BundleControl:
		return typeBundleControl
	case *openflow.BundleAdd:
		return typeBundleAdd
	}
	if frame[1] < typeBundleControl {
		return int(frame[1])
	}
	return typeOther
}

// Sent has the number of messages sent of each type that has been.
func (c *Counts) Sent() map[string]uint64 { return byName(c.sent[:]) }

// Received is like Sent.
func (c *Counts) Received() map[string]uint64 { return byName(c.received[:]) }

func byName(counts []uint64) map[string]uint64 {
	named := map[string]uint64{}
	for typ, n := range counts {
		if n > 0 {
			named[typeNames[typ]] = n
		}
	}
	return named
}
