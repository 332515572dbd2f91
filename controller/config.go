package controller

import (
	"cmp"
	"log/slog"
	"net/netip"
	"time"

	"pepswitch/controller/internal/label"
)

// Mode is the way in which the controller routes.
type Mode string

const (
	// Pinned is the paper's mechanism: a label for each tree, flows pinned at the edge, and new trees around busy links.
	Pinned Mode = "pinned"
	// Reactive is the paper's "Legacy SDN": one shortest path, and a PACKET_IN and a rule for each flow at each switch.
	Reactive Mode = "reactive"
	// ECMP spreads flows over the shortest paths with select groups, whatever the load.
	ECMP Mode = "ecmp"
)

// Tag is the header that carries a tree's label.
type Tag string

// The tags. VLAN is for a core of switches without MPLS.
const (
	MPLS Tag = "mpls"
	VLAN Tag = "vlan"
)

// Labels is a range of labels, with both its ends.
type Labels struct {
	First, Last uint32
}

// labels is all that a tag can carry.
func (t Tag) labels() Labels {
	if t == VLAN {
		return Labels{2, 4094} // many switches give VLAN 1 to untagged frames
	}
	return Labels{label.First, label.Last}
}

// ViewOff as Config.View serves no view.
const ViewOff = "off"

// Config describes a network and how to control it. A zero field takes its default.
type Config struct {
	// Mode defaults to Pinned.
	Mode Mode
	// Tag defaults to MPLS, and Labels to all that the tag can carry. Only Pinned mode takes others.
	Tag    Tag
	Labels Labels
	// Listen is where switches connect: "tcp:HOST:PORT", "ssl:HOST:PORT" or "unix:PATH".
	// The default is "tcp:127.0.0.1:6653".
	Listen string
	// PrivateKey, Certificate and CACert name the PEM files that "ssl:" needs. A switch must show a certificate
	// that the CA has signed.
	PrivateKey, Certificate, CACert string
	// RefuseUnlisted hangs up on a switch that is not among Switches.
	RefuseUnlisted bool
	// View is where the page, the state and the metrics are served: "HOST:PORT", "unix:PATH" or ViewOff.
	// The default is "127.0.0.1:8653".
	View string
	// IdleTimeout ends a silent flow. It is a whole number of seconds, 10 by default.
	IdleTimeout time.Duration
	// PollInterval is the time between two readings of the counters, one second by default.
	PollInterval time.Duration
	// TreesPerRound is the most trees that one reading may replace. The default is a fifth of them, and at least two.
	// Failures are not bound by it.
	TreesPerRound int

	Thresholds Thresholds
	Metrics    Metrics

	// Switches names the PEs, and any other switch that should have a name. A switch that is not listed is a P node.
	Switches []Switch
	// Routers are the P nodes that do not speak OpenFlow. They need a range of Labels.
	Routers []Router
	// Links gives capacities, and the links to wait for. The links themselves are found by LLDP and OSPF.
	Links []Link
	// Classes are tried in order. Traffic that is in none belongs to the class "default".
	Classes []Class

	// Logger defaults to slog.Default().
	Logger *slog.Logger
}

// Thresholds are the shares of a link's capacity above which its metric rises: 0.4 and 0.9 by default.
type Thresholds struct {
	Warning, Congestion float64
}

// Metrics are the costs of a link at each level of load: 1, 1000 and 65535 by default.
type Metrics struct {
	Normal, Warning, Congestion uint32
}

// Switch names a datapath. One with client ports is a PE.
type Switch struct {
	Name    string
	DPID    uint64
	Clients []ClientPort
	// Addresses are what traceroute shows for the switch, beside its gateways' addresses. For an IP version that has
	// none, it shows 192.0.0.8 (RFC 7600) or a unique local address that ends in the datapath id.
	Addresses []netip.Addr
}

// ClientPort is a port of a PE that leads to hosts.
type ClientPort struct {
	Port uint32
	// Gateways holds the PE's own address on each network of the port, with that network's length: 198.18.1.1/24.
	Gateways []netip.Prefix
	// Hosts are resolved before any traffic needs them. Others are learnt as they appear.
	Hosts []netip.Addr
	// Routes are the prefixes behind the port's routers. A prefix that has several routes fails over between them.
	Routes []Route
}

// Route says that a prefix lies behind a client's router.
type Route struct {
	To netip.Prefix
	// Via is the router's address on a network of the port, or its IPv6 link-local address.
	Via netip.Addr
}

// Link gives the capacity, in each direction, of the links between two named switches or routers.
type Link struct {
	A, B string
	// Mbps defaults to the speed of the port.
	Mbps float64
}

// Class is traffic that gets labels of its own. A packet must meet every condition that is given.
type Class struct {
	Name string
	// DSCP is nil for any.
	DSCP *uint8
	// Protocol is an IP protocol number, or 0 for any.
	Protocol uint8
	// Port is a source or destination port, or 0 for any. Without a Protocol it stands for TCP and UDP.
	Port uint16
}

const defaultClass = "default"

func (c Config) withDefaults() Config {
	c.Mode = cmp.Or(c.Mode, Pinned)
	c.Tag = cmp.Or(c.Tag, MPLS)
	c.Labels = cmp.Or(c.Labels, c.Tag.labels())
	c.Listen = cmp.Or(c.Listen, "tcp:127.0.0.1:6653")
	c.View = cmp.Or(c.View, "127.0.0.1:8653")
	c.IdleTimeout = cmp.Or(c.IdleTimeout, 10*time.Second)
	c.PollInterval = cmp.Or(c.PollInterval, time.Second)
	c.Thresholds = Thresholds{cmp.Or(c.Thresholds.Warning, 0.4), cmp.Or(c.Thresholds.Congestion, 0.9)}
	c.Metrics = Metrics{cmp.Or(c.Metrics.Normal, 1), cmp.Or(c.Metrics.Warning, 1000), cmp.Or(c.Metrics.Congestion, 65535)}
	c.Logger = cmp.Or(c.Logger, slog.Default())
	return c
}
