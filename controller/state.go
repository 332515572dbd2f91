package controller

import "net/netip"

// State is the controller's view of the network at one moment. The view serves it as JSON at /state.json.
// Counts are cumulative since the controller started.
type State struct {
	Mode          Mode    `json:"mode"`
	UptimeSeconds float64 `json:"uptime_seconds"`
	// Ready says that traffic can flow: every listed switch is connected and has confirmed its rules, every listed
	// link is up in both directions, every PE reaches every other, every listed host has answered, and the PEs have
	// all routes.
	Ready bool `json:"ready"`
	// Waiting gives the first few reasons why Ready is false.
	Waiting  []string            `json:"waiting"`
	Switches []SwitchState       `json:"switches"`
	Links    []LinkState         `json:"links"`
	Trees    []TreeState         `json:"trees"`
	Hosts    []HostState         `json:"hosts"`
	Routers  []ClientRouterState `json:"routers"`
	Messages MessageCounts       `json:"messages"`
}

const (
	kindPepswitch = "pepswitch"
	kindOpenFlow  = "openflow"
	kindFRR       = "frr"
)

// SwitchState describes a switch or a router of the core that is listed or has connected.
type SwitchState struct {
	Name string `json:"name"`
	// Kind is "pepswitch", "openflow" for any other switch, or "frr". It is empty for a switch that has never connected.
	Kind string `json:"kind"`
	// Fault says why a router is not connected, or its counters cannot be read.
	Fault string `json:"fault,omitempty"`
	// DPID has 16 hexadecimal digits. A router's follows from its name.
	DPID      string `json:"dpid"`
	PE        bool   `json:"pe"`
	Connected bool   `json:"connected"`
	// Bundles says that the switch takes each round of changes as one bundle.
	Bundles bool `json:"bundles"`
	// Labels is the number of labels that the switch has a rule for.
	Labels int `json:"labels"`
	// Flows is the number of per-flow entries: those of the DFT at the last poll, or the rules of Reactive mode.
	Flows     int            `json:"flows"`
	PacketIns PacketInCounts `json:"packet_ins"`
}

// PacketInCounts sorts a switch's PACKET_IN messages by what they carried.
type PacketInCounts struct {
	// Client counts whatever is not LLDP, ARP or neighbour discovery.
	Client uint64 `json:"client"`
	LLDP   uint64 `json:"lldp"`
	ARP    uint64 `json:"arp"`
	ND     uint64 `json:"nd"`
}

// LinkState describes one direction of a link that has been seen.
type LinkState struct {
	From         string  `json:"from"`
	FromPort     uint32  `json:"from_port"`
	To           string  `json:"to"`
	ToPort       uint32  `json:"to_port"`
	Up           bool    `json:"up"`
	CapacityMbps float64 `json:"capacity_mbps"`
	// Mbps is the rate during the last poll interval, and Load is that as a share of the capacity. It is read at
	// either end; at From it includes what the link then dropped, so Load can pass 1.
	Mbps float64 `json:"mbps"`
	Load float64 `json:"load"`
	// Level is "normal", "warning" or "congestion".
	Level  string `json:"level"`
	Metric uint32 `json:"metric"`
}

// TreeState describes a label and its tree of paths towards one egress PE.
type TreeState struct {
	Label  uint32 `json:"label"`
	Egress string `json:"egress"`
	Class  string `json:"class"`
	// Phase is "installing", "current" (new flows take it), "draining" (only pinned flows use it) or "expiring".
	Phase string     `json:"phase"`
	Hops  []HopState `json:"hops"`
	// Flows is the number of flows that were pinned to the label at the last poll.
	Flows int `json:"flows"`
}

// HopState is one edge of a tree.
type HopState struct {
	From string `json:"from"`
	Port uint32 `json:"port"`
	To   string `json:"to"`
}

// HostState describes a host whose MAC address is known.
type HostState struct {
	Address netip.Addr `json:"address"`
	MAC     string     `json:"mac"`
	Switch  string     `json:"switch"`
	Port    uint32     `json:"port"`
}

// ClientRouterState describes a client's router.
type ClientRouterState struct {
	Address netip.Addr `json:"address"`
	Switch  string     `json:"switch"`
	Port    uint32     `json:"port"`
	// Up says that it answers ARP or neighbour discovery.
	Up bool `json:"up"`
	// Routes is the number of prefixes behind it.
	Routes int `json:"routes"`
}

// MessageCounts counts the OpenFlow messages of all switches.
type MessageCounts struct {
	// Sent and Received count every message on the wire, by type: "flow_mod", "packet_in" and so on.
	Sent     map[string]uint64 `json:"sent"`
	Received map[string]uint64 `json:"received"`
	// Paper counts as the paper does.
	Paper PaperCounts `json:"paper"`
}

// Total is the number of messages on the wire, in both directions.
func (m MessageCounts) Total() uint64 {
	var total uint64
	for _, n := range m.Sent {
		total += n
	}
	for _, n := range m.Received {
		total += n
	}
	return total
}

// PaperCounts counts messages by the paper's rules, which leave out discovery, keep-alives and acknowledgements.
type PaperCounts struct {
	// Updates counts one for each bundle, and one for each change sent outside a bundle.
	Updates uint64 `json:"updates"`
	// Polls counts two for each statistics request, of whatever kind.
	Polls uint64 `json:"polls"`
	// Reactive counts two for each rule that answers a PACKET_IN.
	Reactive uint64 `json:"reactive"`
}

// Total is the figure to compare with the paper's.
func (p PaperCounts) Total() uint64 { return p.Updates + p.Polls + p.Reactive }
