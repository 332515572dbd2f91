// Package topology reads the graph of a network from our YAML, from SNDlib's native and XML formats,
// and from the Topology Zoo's GraphML and GML.
package topology

import (
	"cmp"
	"embed"
	"fmt"
	"regexp"
	"slices"
	"strings"
	"time"

	"pepswitch/internal/textfile"
)

const (
	// MaxFileBytes is the size of the largest SNDlib, GraphML or GML file.
	MaxFileBytes = 16 << 20
	// MaxNodes bounds the switches, each of which is a process.
	MaxNodes = 250
	// MaxLinks bounds the links between switches.
	MaxLinks = 1000
	// MaxHosts bounds the hosts of all PEs together, each of which has a /24 of its own.
	MaxHosts = 250
	// MaxNameLength keeps the path of a switch's socket within the kernel's limit.
	MaxNameLength = 32
	// MaxDepth is how deep XML's elements and GML's lists may nest.
	MaxDepth = 32

	// MinMbps and MaxMbps bound a link's capacity.
	MinMbps, MaxMbps = 0.01, 1e6
	// DefaultMbps is the capacity of a link whose file gives none.
	DefaultMbps = 100
	// MaxDelay bounds a link's delay.
	MaxDelay = time.Second
)

// Topology is a connected graph, with at most one link between two nodes.
type Topology struct {
	Nodes []Node `json:"nodes"`
	Links []Link `json:"links"`
}

// Node is a switch.
type Node struct {
	Name string `json:"name"`
	// Hosts is the number of hosts behind the switch. A switch with any is a PE.
	Hosts int `json:"hosts"`
	// OVS asks for Open vSwitch in place of pepswitch.
	OVS bool `json:"ovs"`
	// FRR asks for a router, which cannot be a PE.
	FRR bool `json:"frr,omitempty"`
}

// Link joins two nodes, with the same capacity in each direction.
type Link struct {
	A    string  `json:"a"`
	B    string  `json:"b"`
	Mbps float64 `json:"mbps"`
	// Delay is added in each direction.
	Delay time.Duration `json:"delay_ns,omitempty"`
}

//go:embed builtin/*.yaml
var builtin embed.FS

// Diamond returns the PEs west and east, joined through north and through south by links of 100 Mbit/s.
func Diamond() *Topology { return mustBuiltin("diamond") }

func mustBuiltin(name string) *Topology {
	data, err := builtin.ReadFile("builtin/" + name + ".yaml")
	if err != nil {
		panic(err)
	}
	topology, err := Parse(name, data)
	if err != nil {
		panic(err)
	}
	return topology
}

// Clone returns a copy that shares nothing with t.
func (t *Topology) Clone() *Topology {
	return &Topology{slices.Clone(t.Nodes), slices.Clone(t.Links)}
}

// Node finds a node by its name, in any letter case.
func (t *Topology) Node(name string) (*Node, error) {
	if i := t.index(name); i >= 0 {
		return &t.Nodes[i], nil
	}
	return nil, fmt.Errorf("there is no node %q", name)
}

func (t *Topology) index(name string) int {
	return slices.IndexFunc(t.Nodes, func(node Node) bool { return strings.EqualFold(node.Name, name) })
}

// Validate checks a topology that was built or changed in code. Parse returns only valid ones.
func (t *Topology) Validate() error {
	var b builder
	for _, node := range t.Nodes {
		if err := b.addNode(0, node); err != nil {
			return err
		}
	}
	for _, link := range t.Links {
		if err := b.addLink(0, link); err != nil {
			return err
		}
	}
	_, err := b.finish()
	return err
}

// builder checks each node and link as it arrives, while its line is known.
type builder struct {
	file      string // empty for a topology that has none
	topology  Topology
	nodeLines []textfile.Line
	linked    map[[2]int]bool
	hosts     int

	options Options
	report  Report
	unrated []Link // those whose file gives no capacity
	capped  []textfile.Line
}

// Names become parts of file names and command lines.
var validName = regexp.MustCompile(`^[A-Za-z0-9][A-Za-z0-9_.-]*$`)

func (b *builder) errorf(line textfile.Line, format string, args ...any) error {
	if b.file == "" {
		return fmt.Errorf(format, args...)
	}
	return line.Errorf(b.file, format, args...)
}

func (b *builder) addNode(line textfile.Line, node Node) error {
	switch {
	case len(b.topology.Nodes) == MaxNodes:
		return b.errorf(line, "more than the limit of %d nodes", MaxNodes)
	case node.Name == "":
		return b.errorf(line, "a node needs a name")
	case !validName.MatchString(node.Name):
		return b.errorf(line, "the name %.40q must start with an ASCII letter or digit, and hold only those, '.', '_' and '-'", node.Name)
	case len(node.Name) > MaxNameLength:
		return b.errorf(line, "the name %.40q is longer than the limit of %d characters", node.Name, MaxNameLength)
	case b.topology.index(node.Name) >= 0:
		return b.errorf(line, "there is already a node %q", node.Name)
	case node.FRR && node.OVS:
		return b.errorf(line, "%s cannot run both FRR and Open vSwitch", node.Name)
	case node.FRR && node.Hosts > 0:
		return b.errorf(line, "%s runs FRR, so it cannot be a PE", node.Name)
	case node.Hosts < 0:
		return b.errorf(line, "%s cannot have %d hosts", node.Name, node.Hosts)
	case node.Hosts > MaxHosts-b.hosts:
		return b.errorf(line, "more than the limit of %d hosts", MaxHosts)
	}
	b.hosts += node.Hosts
	b.topology.Nodes = append(b.topology.Nodes, node)
	b.nodeLines = append(b.nodeLines, line)
	return nil
}

func (b *builder) addLink(line textfile.Line, link Link) error {
	var ends [2]int
	for i, name := range []*string{&link.A, &link.B} {
		if ends[i] = b.topology.index(*name); ends[i] < 0 {
			return b.errorf(line, "there is no node %.40q", *name)
		}
		*name = b.topology.Nodes[ends[i]].Name
	}
	slices.Sort(ends[:])
	switch {
	case len(b.topology.Links) == MaxLinks:
		return b.errorf(line, "more than the limit of %d links", MaxLinks)
	case ends[0] == ends[1]:
		return b.errorf(line, "a link cannot join %s to itself", link.A)
	case b.linked[ends]:
		return b.errorf(line, "%s and %s are already linked", link.A, link.B)
	case link.Delay < 0 || link.Delay > MaxDelay:
		return b.errorf(line, "a delay of %v is not between 0 and %v", link.Delay, MaxDelay)
	}
	if err := b.checkMbps(line, link.Mbps); err != nil {
		return err
	}
	if b.linked == nil {
		b.linked = map[[2]int]bool{}
	}
	b.linked[ends] = true
	b.topology.Links = append(b.topology.Links, link)
	return nil
}

// addFileLink is addLink for a link as a file has it: with a capacity that may be past the limit, or with none.
func (b *builder) addFileLink(line textfile.Line, link Link, mbps *float64) error {
	link.Mbps = cmp.Or(b.options.DefaultMbps, DefaultMbps)
	if mbps == nil {
		b.unrated = append(b.unrated, link)
	} else if link.Mbps = *mbps; link.Mbps > 0 && (link.Mbps < MinMbps || link.Mbps > MaxMbps) {
		link.Mbps, b.capped = min(max(link.Mbps, MinMbps), MaxMbps), append(b.capped, line)
	}
	return b.addLink(line, link)
}

func (b *builder) checkMbps(line textfile.Line, mbps float64) error {
	if !(MinMbps <= mbps && mbps <= MaxMbps) {
		return b.errorf(line, "a capacity of %g Mbit/s is not between %g and %.0f", mbps, MinMbps, MaxMbps)
	}
	return nil
}

func (b *builder) finish() (*Topology, error) {
	nodes := b.topology.Nodes
	if len(nodes) == 0 {
		return nil, b.errorf(1, "there are no nodes")
	}
	if i := slices.Index(hopsFrom(b.topology.neighbours(), 0), unreachable); i >= 0 {
		part := b.topology.largestPart()
		if !b.options.LargestPart {
			return nil, DisconnectedError{b.errorf(b.nodeLines[i], "no path joins %s to %s", nodes[i].Name, nodes[0].Name), len(part), len(nodes)}
		}
		b.report.LeftOut = b.topology.keep(part)
	}
	for _, link := range b.unrated {
		if b.topology.index(link.A) >= 0 {
			b.report.WithoutCapacity++
		}
	}
	if len(b.capped) > 0 {
		b.capped[0].Warnf(b.file, "a capacity outside %g to %.0f Mbit/s is set to the nearer limit (links: %d, from here on)",
			MinMbps, MaxMbps, len(b.capped))
	}
	return &b.topology, nil
}
