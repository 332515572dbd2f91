package doctor

import (
	"cmp"
	"fmt"
	"slices"

	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"

	"pepswitch/dataplane"
	"pepswitch/internal/hostlink"
)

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

// Interface checks an interface that is to become a port. It changes nothing.
func Interface(name string) []Check { return Attached(dataplane.PortInfo{Name: name}) }

// Attached checks a port of a switch that runs in this network namespace.
func Attached(port dataplane.PortInfo) []Check {
	checks := inspect(port)
	for i := range checks {
		checks[i].Interface = port.Name
	}
	return checks
}

func inspect(port dataplane.PortInfo) []Check {
	link, err := netlink.LinkByName(port.Name)
	if err != nil {
		return []Check{fault(Problem, "link", "no such interface in this network namespace", "ip -brief link")}
	}
	attrs := link.Attrs()
	if attrs.EncapType != "ether" {
		return []Check{fault(Problem, "link", "not Ethernet, but "+attrs.EncapType, "")}
	}
	host, err := hostlink.Open()
	if err != nil {
		return []Check{fault(Problem, "driver", err.Error(), "")}
	}
	defer host.Close()
	l, err := host.ByIndex(attrs.Index)
	if err != nil {
		return []Check{fault(Problem, "driver", err.Error(), "")}
	}
	addresses, _ := netlink.AddrList(link, netlink.FAMILY_ALL) // no list, no addresses
	verdict := hostlink.Judge(l)
	checks := []Check{checkLink(attrs), checkUse(attrs, addresses)}
	if port.XDPMode == "" && host.IsClaimed(l) {
		checks[1] = fault(Problem, "other use", "it is a port of a running switch; 'pepswitch doctor' without an interface asks that switch", "")
	}
	for _, hazard := range l.Hazards() {
		checks = append(checks, objection("addresses", hazard))
	}
	checks = append(checks, checkDriver(l, verdict, port)...)
	if isForTC(verdict, port) {
		return append(checks, checkCard(l), checkMTU(l))
	}
	return slices.Concat(checks, []Check{checkQueues(l)}, checkOffloads(host.XDPHazards(l, port.XDPMode != "generic")), []Check{checkMTU(l)})
}

// isForTC tells whether a port is on tc, or an interface would be by default.
func isForTC(verdict hostlink.Verdict, port dataplane.PortInfo) bool {
	return port.Hook == dataplane.HookTC || port.Hook == "" && verdict.XDP.Stands()
}

func checkCard(l hostlink.Link) Check {
	check := ok("offloads", "merged frames, unfinished checksums and tags pass as they are")
	if l.SumsOnlyIP() {
		check.Finding += "; a local host's packets get their labels in userspace while the card is to finish checksums"
		check.Remedy = "ethtool -K " + hostlink.ShellWord(l.Name) + " tx off"
	}
	return check
}

func checkLink(link *netlink.LinkAttrs) Check {
	const name = "link"
	switch {
	case link.RawFlags&unix.IFF_UP == 0:
		return fault(Warning, name, "down", "ip link set dev "+hostlink.ShellWord(link.Name)+" up")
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
			"ip link set dev "+hostlink.ShellWord(link.Name)+" nomaster")
	}
	for _, address := range addresses {
		if address.IP.IsGlobalUnicast() {
			// No command is offered: this may be the address that the operator is logged in through.
			return fault(Warning, name, fmt.Sprintf("the host cannot be reached at %s while this is a port", address.IP), "")
		}
	}
	return ok(name, "none")
}

// checkDriver goes by the table of drivers, or for a port by what its switch has found.
func checkDriver(l hostlink.Link, verdict hostlink.Verdict, port dataplane.PortInfo) []Check {
	const name, fastPath = "driver", "fast path"
	var checks []Check
	if port.Fault != "" {
		checks = append(checks, fault(Problem, "port", port.Fault, ""))
	}
	switch {
	case port.XDPMode == "detached":
		return append(checks, fault(Problem, name, "the switch cannot attach to it: "+port.Advice, ""))
	case port.XDPMode == "" && l.HasProgram:
		return append(checks, fault(Problem, name, fmt.Sprintf("%s, and XDP program %d is attached already: stop its owner", l.Driver, l.Program),
			fmt.Sprintf("bpftool prog show id %d", l.Program)))
	case isForTC(verdict, port):
		check := ok(name, "%s, on tc: %s", l.Driver, cmp.Or(port.HookReason, verdict.XDP.Why))
		if port.Hook == "" {
			check.Remedy = verdict.XDP.Command
		}
		return append(checks, check)
	case port.XDPMode != "native" && verdict.Native.Stands():
		verdict.Native.Why = "generic XDP, which is slower: " + verdict.Native.Why
		return append(checks, objection(name, verdict.Native))
	case port.XDPMode == "generic":
		return append(checks, fault(Warning, name, l.Driver+" runs XDP in generic mode, which is slower; the switch's log says why", ""))
	case verdict.ZeroCopy.Stands() || !l.Features.Known:
		checks = append(checks, ok(name, "%s, native XDP", l.Driver))
	default:
		checks = append(checks, ok(name, "%s, native XDP; it offers zero-copy, which 'doctor --loop' tries", l.Driver))
	}
	if port.Advice != "" {
		return append(checks, fault(Warning, fastPath, port.Advice, ""))
	}
	return append(checks, ok(fastPath, "it takes XDP redirects"))
}

// manyQueues is where the rings and buffers of a port's sockets begin to cost more than they bring.
const manyQueues = 16

func checkQueues(l hostlink.Link) Check {
	const name = "queues"
	if l.RxQueues <= manyQueues {
		return ok(name, "%d", l.RxQueues)
	}
	finding := fmt.Sprintf("%d, each with a socket and buffers; one for each worker is enough", l.RxQueues)
	fewer, kind := l, "combined"
	fewer.RxQueues, fewer.TxQueues = manyQueues, manyQueues
	if hostlink.Judge(fewer).Redirects.Stands() && !hostlink.Judge(l).Redirects.Stands() {
		return ok(name, "%d, of which the fast path needs one for each CPU", l.RxQueues)
	}
	if l.MaxChannels == 0 {
		kind = "rx"
	}
	return fault(Warning, name, finding, fmt.Sprintf("ethtool -L %s %s %d", hostlink.ShellWord(l.Name), kind, manyQueues))
}

func checkOffloads(hazards []hostlink.Objection) (checks []Check) {
	const name = "offloads"
	if len(hazards) == 0 {
		return []Check{ok(name, "none that hides or merges frames")}
	}
	for _, hazard := range hazards {
		checks = append(checks, objection(name, hazard))
	}
	return checks
}

func checkMTU(l hostlink.Link) Check {
	const name, usual, twoLabels = "MTU", 1500, 8
	setTo := func(mtu int) string { return fmt.Sprintf("ip link set dev %s mtu %d", hostlink.ShellWord(l.Name), mtu) }
	switch {
	case l.MTU > dataplane.MaxMTU:
		return fault(Problem, name, fmt.Sprintf("%d is over the limit of %d", l.MTU, dataplane.MaxMTU), setTo(9000))
	case l.MTU < usual+twoLabels:
		check := ok(name, "%d suits an edge port; towards the core, full-size packets with two labels need %d", l.MTU, usual+twoLabels)
		check.Remedy = setTo(usual + twoLabels)
		return check
	}
	return ok(name, "%d", l.MTU)
}
