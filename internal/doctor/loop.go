package doctor

import (
	"context"
	"errors"
	"fmt"
	"os"
	"time"

	"github.com/vishvananda/netlink"

	"pepswitch/dataplane"
	"pepswitch/flowtable"
	"pepswitch/internal/hostlink"
	"pepswitch/internal/netlab"
	"pepswitch/internal/rulefile"
)

// A loopMode is one way to run a switch on the two interfaces.
type loopMode struct {
	name   string
	config dataplane.Config
}

var loopModes = []loopMode{
	{"AF_XDP", dataplane.Config{DisableFastPath: true}},
	{"fast path", dataplane.Config{Hook: dataplane.HookXDP}},
	{"fast path on tc", dataplane.Config{Hook: dataplane.HookTC}},
	{"zero-copy", dataplane.Config{DisableFastPath: true, ZeroCopy: true}},
	{"zero-copy, fast path", dataplane.Config{Hook: dataplane.HookXDP, ZeroCopy: true}},
}

// A real switch carries the frames, so that they meet all that traffic would. A veth runs XDP on its sender's CPU,
// which is how a redirect can come from each.
//
//	socket - veth - port 1   port 3 - cable - port 4   port 2 - veth - socket
const loopRules = `
in_port=1,actions=output:3
in_port=3,actions=output:1
in_port=2,actions=output:4
in_port=4,actions=output:2
`

type loop struct {
	links   [2]hostlink.Link
	ports   map[uint32]dataplane.Interface
	sockets [2]*netlab.RawSocket
}

// Loop sends frames through a cable between two interfaces, in each mode that they offer, and reports what
// arrived. It takes the interfaces over for that time.
func Loop(ctx context.Context, names [2]string) (checks []Check, err error) {
	l := &loop{ports: map[uint32]dataplane.Interface{}}
	if checks, err = l.findLinks(names); err != nil {
		return nil, err
	}
	private, err := netlab.NewNamespace()
	if err != nil {
		return nil, err
	}
	defer private.Close()
	for side := range names {
		end := netlab.End{Namespace: private, Name: fmt.Sprint("side", side), GRO: true}
		if err := l.plugIn(side, end); err != nil {
			return nil, err
		}
		defer func() { err = errors.Join(err, l.sockets[side].Close(), private.DeleteLink(end.Name)) }()
	}
	for _, mode := range loopModes {
		found, err := l.try(ctx, mode)
		if err != nil {
			return nil, err
		}
		for _, check := range found {
			check.Name = mode.name
			checks = append(checks, check)
		}
		if found[0].Finding == noCable {
			break
		}
	}
	return checks, nil
}

// findLinks refuses interfaces that the host needs, and returns the offloads that will spoil frames.
func (l *loop) findLinks(names [2]string) (checks []Check, err error) {
	host, err := hostlink.Open()
	if err != nil {
		return nil, err
	}
	defer host.Close()
	for side, name := range names {
		link, err := netlink.LinkByName(name)
		if err != nil {
			return nil, fmt.Errorf("interface %q: %w", name, err)
		}
		addresses, err := netlink.AddrList(link, netlink.FAMILY_ALL)
		if err != nil {
			return nil, err
		}
		if use := checkUse(link.Attrs(), addresses); use.Status != OK {
			return nil, fmt.Errorf("interface %q is in use, and the loop would take it over: %s", name, use.Finding)
		}
		if l.links[side], err = host.ByIndex(link.Attrs().Index); err != nil {
			return nil, fmt.Errorf("interface %q: %w", name, err)
		}
		if state := checkLink(link.Attrs()); state.Remedy != "" {
			return nil, fmt.Errorf("interface %q is %s: run `%s`", name, state.Finding, state.Remedy)
		}
		for _, hazard := range host.XDPHazards(l.links[side], !hostlink.Judge(l.links[side]).Native.Stands()) {
			check := objection("offloads", hazard)
			check.Interface = name
			checks = append(checks, check)
		}
	}
	if l.links[0].Index == l.links[1].Index {
		return nil, errors.New("a loop needs two different interfaces")
	}
	return checks, nil
}

func (l *loop) mtu() int { return min(l.links[0].MTU, l.links[1].MTU) }

// plugIn gives a side its veth, which goes with the private namespace however this process ends.
func (l *loop) plugIn(side int, end netlab.End) error {
	here, err := netlab.Current()
	if err != nil {
		return err
	}
	defer here.Close()
	port := netlab.End{Namespace: here, Name: fmt.Sprintf("pep%d-%d", os.Getpid(), side)}
	if err := netlab.AddVeth(end, port, netlab.VethOptions{MTU: l.mtu()}); err != nil {
		return err
	}
	l.ports[uint32(1+side)], l.ports[uint32(3+side)] = dataplane.Interface{Name: port.Name}, dataplane.Interface{Name: l.links[side].Name}
	l.sockets[side], err = end.Namespace.OpenRaw(end.Name)
	return err
}

const noCable = "nothing crosses: is there a cable between the two?"

// try returns at least one check.
func (l *loop) try(ctx context.Context, mode loopMode) (checks []Check, err error) {
	both := l.links[0].Name + ", " + l.links[1].Name
	about := func(check Check) []Check { check.Interface = both; return []Check{check} }
	if why := l.notOffered(mode); why != "" {
		return about(ok("", "not offered: %s", why)), nil
	}
	mode.config.MaxFlows = 1
	sw, err := dataplane.New(mode.config)
	if err != nil {
		return nil, err
	}
	defer func() { err = errors.Join(err, sw.Close()) }()
	rules, err := flowtable.ParseRules("loop", loopRules)
	if err != nil {
		return nil, err
	}
	if err := errors.Join(rulefile.Add(sw, rules), sw.AddPorts(l.ports)); err != nil {
		return nil, err
	}
	if nics := sw.Ports()[2:]; mode.config.ZeroCopy && !nics[0].ZeroCopy && !nics[1].ZeroCopy {
		return about(ok("", "not offered: the driver refused it, and the log of 'run --zero-copy' says why")), nil
	}
	for side := range l.links {
		t := trial{from: l.sockets[side], to: l.sockets[1-side], mtu: l.mtu()}
		began := time.Now()
		tallies, err := t.run(ctx)
		if errors.Is(err, errSilent) {
			finding := fmt.Sprintf("nothing from %s crossed in %v", l.links[side].Name, time.Since(began).Round(time.Second))
			if mode.name == loopModes[0].name && side == 0 {
				finding = noCable
			}
			return append(checks, about(fault(Problem, "", finding, ""))...), nil
		}
		if err != nil {
			return nil, err
		}
		for _, check := range judgeTrial(tallies, sw.Ports()[2+side], mode) {
			check.Interface = l.links[side].Name + " to " + l.links[1-side].Name
			checks = append(checks, check)
		}
	}
	return checks, nil
}

// notOffered says why neither interface has a mode, or "" if one may have.
func (l *loop) notOffered(mode loopMode) (why string) {
	for _, link := range l.links {
		switch verdict := hostlink.Judge(link); {
		case mode.config.ZeroCopy && verdict.ZeroCopy.Stands():
			why = verdict.ZeroCopy.String()
		case mode.config.Hook == dataplane.HookXDP && verdict.Native.Stands():
			why = verdict.Native.String()
		default:
			return ""
		}
	}
	return why
}

func judgeTrial(tallies []tally, sender dataplane.PortInfo, mode loopMode) (checks []Check) {
	total := 0
	for _, t := range tallies {
		total += len(t.fates)
		if !t.whole() {
			checks = append(checks, fault(Problem, "", t.String(), ""))
		}
	}
	if len(checks) > 0 {
		return checks
	}
	check := ok("", "all %d frames arrived whole", total)
	switch {
	case mode.config.DisableFastPath:
	case sender.Fast:
		check.Finding += fmt.Sprintf("; the fast path sent %.0f%%", 100*float64(sender.Counters.FastTxPackets)/float64(sender.Counters.TxPackets))
	default:
		check.Finding += "; the fast path sent none: " + sender.Advice
	}
	return []Check{check}
}
