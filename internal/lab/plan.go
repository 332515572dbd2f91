package lab

import (
	"cmp"
	"fmt"
	"net"
	"net/netip"
	"path/filepath"
	"strings"

	"pepswitch/controller"
	"pepswitch/internal/topology"
)

// Plan gives every name, number and address of a lab. The same topology always gets the same ones.
type Plan struct {
	Name string `json:"name"`
	// Dir holds the logs and the controller's configuration.
	Dir string `json:"dir"`
	// SocketDir is the switches' PEPSWITCH_RUNDIR.
	SocketDir string `json:"socket_dir"`
	// View is where our controller serves its page, and External is the address of another controller.
	View     string `json:"view,omitempty"`
	External string `json:"external,omitempty"`

	Switches []Switch `json:"switches"`
	Hosts    []Host   `json:"hosts"`
	Links    []Link   `json:"links"`
}

// Switch is a node of the topology. Its ports are numbered from 1, those to hosts first, and port N is ethN.
type Switch struct {
	Name string `json:"name"`
	// Instance is its --name.
	Instance string `json:"instance"`
	DPID     uint64 `json:"dpid"`
	PE       bool   `json:"pe"`
	OVS      bool   `json:"ovs"`
	FRR      bool   `json:"frr"`
	Ports    uint32 `json:"ports"`
}

// Host is a namespace behind a port of a PE, with the one interface HostInterface.
type Host struct {
	Name   string     `json:"name"`
	Switch string     `json:"switch"`
	Port   uint32     `json:"port"`
	IPv4   netip.Addr `json:"ipv4"`
	IPv6   netip.Addr `json:"ipv6"`
}

// Link joins a port of A to a port of B.
type Link struct {
	topology.Link
	PortA uint32 `json:"port_a"`
	PortB uint32 `json:"port_b"`
}

// HostInterface is the name of every host's interface.
const HostInterface = "eth0"

func newPlan(config Config) Plan {
	plan := Plan{Name: config.Name, External: config.External}
	graph := config.Topology
	prefix := hostPrefix(graph)
	for i, node := range graph.Nodes {
		sw := Switch{Name: node.Name, Instance: node.Name, DPID: uint64(i + 1), PE: node.Hosts > 0, OVS: node.OVS, FRR: node.FRR}
		if plan.Name != "" {
			sw.Instance = plan.Name + "." + node.Name
		}
		for range node.Hosts {
			n := len(plan.Hosts) + 1
			sw.Ports++
			plan.Hosts = append(plan.Hosts, Host{
				Name: fmt.Sprint(prefix, n), Switch: node.Name, Port: sw.Ports,
				IPv4: netip.AddrFrom4([4]byte{198, 18, byte(n), 2}),
				IPv6: netip.MustParseAddr(fmt.Sprintf("2001:db8:%d::2", n)),
			})
		}
		plan.Switches = append(plan.Switches, sw)
	}
	for _, link := range graph.Links {
		a, b := plan.find(link.A), plan.find(link.B)
		a.Ports++
		b.Ports++
		link.A, link.B = a.Name, b.Name
		plan.Links = append(plan.Links, Link{link, a.Ports, b.Ports})
	}
	return plan
}

// hostPrefix is "h", unless a switch already has a name such as h1.
func hostPrefix(graph *topology.Topology) string {
	taken := map[string]bool{}
	for _, node := range graph.Nodes {
		if stem := strings.TrimRight(node.Name, "0123456789"); stem != node.Name {
			taken[fold(stem)] = true
		}
	}
	prefix := "h"
	for taken[prefix] {
		prefix += "h"
	}
	return prefix
}

// Switch finds a switch by its name.
func (p *Plan) Switch(name string) (Switch, error) {
	if sw := p.find(name); sw != nil {
		return *sw, nil
	}
	return Switch{}, fmt.Errorf("the lab has no switch %q", name)
}

func (p *Plan) find(name string) *Switch {
	for i := range p.Switches {
		if fold(p.Switches[i].Name) == fold(name) {
			return &p.Switches[i]
		}
	}
	return nil
}

// Port returns the port of a switch that leads to a neighbouring switch, or 0 if there is none.
func (p *Plan) Port(node, neighbour string) uint32 {
	for _, link := range p.Links {
		switch [2]string{fold(node), fold(neighbour)} {
		case [2]string{fold(link.A), fold(link.B)}:
			return link.PortA
		case [2]string{fold(link.B), fold(link.A)}:
			return link.PortB
		}
	}
	return 0
}

// Page returns the address of the controller's page, if a browser can reach one.
func (p *Plan) Page() string {
	if p.View == "" || strings.HasPrefix(p.View, "unix:") {
		return ""
	}
	return "http://" + p.View + "/"
}

// MAC returns the host's MAC address.
func (h Host) MAC() net.HardwareAddr { return net.HardwareAddr{2, 0, 0, 0, h.IPv4.As4()[2], 2} }

// Gateways returns the PE's IPv4 and IPv6 addresses on the host's networks.
func (h Host) Gateways() []netip.Prefix {
	return []netip.Prefix{netip.PrefixFrom(h.IPv4.Prev(), 24), netip.PrefixFrom(h.IPv6.Prev(), 64)}
}

// Addresses returns the IPv4 and IPv6 addresses that traceroute shows for a P node.
func (s Switch) Addresses() []netip.Addr {
	return []netip.Addr{netip.AddrFrom4([4]byte{198, 18, 0, byte(s.DPID)}), netip.MustParseAddr(fmt.Sprintf("2001:db8::%d", s.DPID))}
}

func (s Switch) portMAC(port uint32) net.HardwareAddr {
	return net.HardwareAddr{2, 0, 1, byte(s.DPID), byte(port >> 8), byte(port)}
}

func portName(port uint32) string { return fmt.Sprint("eth", port) }

func fold(name string) string { return strings.ToLower(name) }

// ControllerConfig describes the lab to our controller.
func (l *Lab) ControllerConfig() controller.Config {
	config := l.config.Controller
	config.Listen, config.Switches, config.Routers, config.Links = "unix:"+l.controllerSocket(), nil, nil, nil
	if l.View != "" {
		config.View = l.View
	}
	for _, sw := range l.Switches {
		if sw.FRR {
			config.Routers, config.Labels = append(config.Routers, l.describeRouter(sw)), cmp.Or(config.Labels, routerLabels)
			continue
		}
		listed := controller.Switch{Name: sw.Name, DPID: sw.DPID}
		if !sw.PE {
			listed.Addresses = sw.Addresses()
		}
		for _, host := range l.Hosts {
			if host.Switch == sw.Name {
				listed.Clients = append(listed.Clients, controller.ClientPort{
					Port: host.Port, Gateways: host.Gateways(), Hosts: []netip.Addr{host.IPv4, host.IPv6},
				})
			}
		}
		config.Switches = append(config.Switches, listed)
	}
	for _, link := range l.Links {
		config.Links = append(config.Links, controller.Link{A: link.A, B: link.B, Mbps: link.Mbps})
	}
	return config
}

// controllerSocket is how switches reach the controller: a path crosses namespaces without any route.
func (p *Plan) controllerSocket() string { return filepath.Join(p.Dir, "openflow") }
