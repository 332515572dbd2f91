package doctor

import (
	"fmt"
	"strings"

	"github.com/safchain/ethtool"
	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"

	"pepswitch/dataplane"
)

// A Port is what a running switch knows of one of its interfaces.
type Port struct {
	Name    string
	XDPMode string
	Advice  string // why the fast path cannot send to it
}

// Candidates returns the names of the interfaces that could be ports.
func Candidates() ([]string, error) {
	links, err := netlink.LinkList()
	var names []string
	for _, link := range links {
		if link.Attrs().EncapType == "ether" {
			names = append(names, link.Attrs().Name)
		}
	}
	return names, err
}

// Interface checks an interface that is to become a port.
func Interface(name string) []Check { return Attached(Port{Name: name}) }

// Attached checks a port of a switch that runs in this network namespace.
func Attached(port Port) []Check {
	checks := inspect(port)
	for i := range checks {
		checks[i].Interface = port.Name
	}
	return checks
}

func inspect(port Port) []Check {
	link, err := netlink.LinkByName(port.Name)
	if err != nil {
		return []Check{fault(Problem, "link", "no such interface in this network namespace", "ip -brief link")}
	}
	attrs := link.Attrs()
	if attrs.EncapType != "ether" {
		return []Check{fault(Problem, "link", "not Ethernet, but "+attrs.EncapType, "")}
	}
	tool, err := ethtool.NewEthtool()
	if err != nil {
		return []Check{fault(Problem, "driver", err.Error(), "")}
	}
	defer tool.Close()
	// Drivers may leave any of these unanswered; the checks then go by the zero value.
	driver, _ := tool.DriverName(port.Name)
	channels, _ := tool.GetChannels(port.Name)
	features, _ := tool.Features(port.Name)
	addresses, _ := netlink.AddrList(link, netlink.FAMILY_ALL)

	checks := []Check{
		checkLink(attrs),
		checkUse(attrs, addresses),
		checkDriver(attrs, driver, port.XDPMode),
		checkQueues(attrs, channels),
		checkOffloads(attrs.Name, driver, features, port.XDPMode),
		checkMTU(attrs),
	}
	if port.Advice != "" {
		checks = append(checks, fault(Warning, "fast path", port.Advice, ""))
	}
	return checks
}

func checkLink(link *netlink.LinkAttrs) Check {
	const name = "link"
	switch {
	case link.RawFlags&unix.IFF_UP == 0:
		return fault(Warning, name, "down", "ip link set dev "+shellWord(link.Name)+" up")
	case link.RawFlags&unix.IFF_LOWER_UP == 0:
		return fault(Warning, name, "no carrier: look at the cable, or bring the other end up", "")
	}
	return ok(name, "up")
}

// checkUse warns of what stops working once the switch takes every frame of the interface.
func checkUse(link *netlink.LinkAttrs, addresses []netlink.Addr) Check {
	const name = "other use"
	if link.MasterIndex != 0 {
		return fault(Warning, name, "part of a bridge or bond, which would get no more frames from it",
			"ip link set dev "+shellWord(link.Name)+" nomaster")
	}
	for _, address := range addresses {
		if address.IP.IsGlobalUnicast() {
			// No command is offered: this may be the address that the operator is logged in through.
			return fault(Warning, name, fmt.Sprintf("the host cannot be reached at %s while this is a port", address.IP), "")
		}
	}
	return ok(name, "none")
}

func checkDriver(link *netlink.LinkAttrs, driver, mode string) Check {
	const name = "driver"
	switch {
	case mode == "generic":
		return fault(Warning, name, driver+" runs XDP in generic mode, which is slower; the switch's log says why", "")
	case mode == "detached":
		return fault(Problem, name, "the switch cannot attach to it; its log says why", "")
	case mode != "":
		return ok(name, "%s, %s XDP", driver, mode)
	case link.Xdp != nil && link.Xdp.Attached:
		return fault(Problem, name, fmt.Sprintf("%s, and XDP program %d is attached already: stop its owner", driver, link.Xdp.ProgId),
			fmt.Sprintf("bpftool prog show id %d", link.Xdp.ProgId))
	}
	return ok(name, "%s, no XDP program attached", driver)
}

// manyQueues is where the rings and buffers of a port's sockets begin to cost more than they bring.
const manyQueues = 16

func checkQueues(link *netlink.LinkAttrs, channels ethtool.Channels) Check {
	const name = "queues"
	queues := max(channels.RxCount+channels.CombinedCount, 1)
	if queues <= manyQueues {
		return ok(name, "%d", queues)
	}
	kind := "combined"
	if channels.CombinedCount == 0 {
		kind = "rx"
	}
	return fault(Warning, name, fmt.Sprintf("%d, each with a socket and buffers; one for each worker is enough", queues),
		fmt.Sprintf("ethtool -L %s %s %d", shellWord(link.Name), kind, manyQueues))
}

func checkOffloads(ifname, driver string, features map[string]bool, mode string) Check {
	const name = "offloads"
	var effects, settings []string
	harms := func(feature, setting, effect string) {
		if features[feature] {
			effects, settings = append(effects, effect), append(settings, setting+" off")
		}
	}
	harms("rx-lro", "lro", "LRO merges frames")
	harms("rx-gro-hw", "rx-gro-hw", "hardware GRO merges frames")
	if mode == "generic" {
		harms("rx-gro", "gro", "GRO merges frames before generic XDP")
	}
	if driver != "veth" { // A veth has these features, but strips nothing.
		harms("rx-vlan-hw-parse", "rxvlan", "VLAN tags are stripped before XDP")
		harms("rx-vlan-filter", "rx-vlan-filter", "unknown VLANs may be filtered")
	}
	if len(effects) == 0 {
		return ok(name, "none that hides or merges frames")
	}
	return fault(Warning, name, strings.Join(effects, "; "), "ethtool -K "+shellWord(ifname)+" "+strings.Join(settings, " "))
}

func checkMTU(link *netlink.LinkAttrs) Check {
	const name, usual, twoLabels = "MTU", 1500, 8
	switch {
	case link.MTU > dataplane.MaxMTU:
		return fault(Problem, name, fmt.Sprintf("%d is over the limit of %d", link.MTU, dataplane.MaxMTU),
			fmt.Sprintf("ip link set dev %s mtu 9000", shellWord(link.Name)))
	case link.MTU < usual+twoLabels:
		check := ok(name, "%d suits an edge port; towards the core, full-size packets with two labels need %d", link.MTU, usual+twoLabels)
		check.Remedy = fmt.Sprintf("ip link set dev %s mtu %d", shellWord(link.Name), usual+twoLabels)
		return check
	}
	return ok(name, "%d", link.MTU)
}
