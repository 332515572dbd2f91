package lab

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"net/netip"

	"pepswitch/internal/netlab"
)

// labelRoom is what a core link's MTU has over the hosts': four labels.
const labelRoom = 16

// hostRanges hold every host, IPv4 then IPv6. They are all that a host has a route to.
var hostRanges = []netip.Prefix{netip.MustParsePrefix("198.18.0.0/15"), netip.MustParsePrefix("2001:db8::/32")}

func (l *Lab) buildNetwork(ctx context.Context) error {
	if l.config.Hook != TC {
		if err := l.buildMiddle(); err != nil {
			return err
		}
	}
	for _, name := range l.nodeNames() {
		ns, err := l.newNamespace(name)
		if err != nil {
			return err
		}
		l.namespaces[fold(name)] = ns
	}
	for _, host := range l.Hosts {
		if err := l.buildHost(host); err != nil {
			return fmt.Errorf("host %s: %w", host.Name, err)
		}
	}
	for i, link := range l.Links {
		if ctx.Err() != nil {
			return context.Cause(ctx)
		}
		if err := l.buildLink(i); err != nil {
			return fmt.Errorf("link from %s to %s: %w", link.A, link.B, err)
		}
	}
	for _, sw := range l.Switches {
		if sw.FRR {
			if err := l.buildRouter(sw); err != nil {
				return fmt.Errorf("router %s: %w", sw.Name, err)
			}
		}
	}
	return nil
}

func (l *Lab) buildMiddle() (err error) {
	if l.wires, err = l.newNamespace(wiresNode); err != nil {
		return err
	}
	for _, protocol := range []string{"iptables", "ip6tables", "arptables"} {
		// A wire should not inspect what it carries. The setting exists only with br_netfilter.
		if err := l.wires.Sysctl("net/bridge/bridge-nf-call-"+protocol, "0"); err != nil && !errors.Is(err, fs.ErrNotExist) {
			return err
		}
	}
	return nil
}

func (l *Lab) buildLink(i int) error {
	link, wire := l.Links[i], l.Wire(i)
	err := wire.Connect(netlab.WireOptions{
		VethOptions: netlab.VethOptions{MTU: l.config.MTU + labelRoom},
		Rate:        uint64(link.Mbps * 1e6),
		Delay:       link.Delay,
		Queue:       l.config.Queue,
		Burst:       l.config.Burst,
	})
	for side, name := range []string{link.A, link.B} {
		if err == nil && l.find(name).OVS {
			err = finishChecksums(wire.Facing()[side])
		}
	}
	return err
}

// finishChecksums is for an interface that sends to Open vSwitch, which in userspace would pass unfinished
// checksums on, and drop merged frames.
func finishChecksums(end netlab.End) error {
	return end.Namespace.SetOffloads(end.Name, map[string]bool{"tx-checksum-ip-generic": false})
}

func (p *Plan) nodeNames() []string {
	var names []string
	for _, sw := range p.Switches {
		names = append(names, sw.Name)
	}
	for _, host := range p.Hosts {
		names = append(names, host.Name)
	}
	return names
}

func (l *Lab) newNamespace(node string) (*netlab.Namespace, error) {
	if l.Name == "" {
		return netlab.NewNamespace()
	}
	return netlab.NewNamedNamespace(namespaceName(l.Name, node))
}

func (l *Lab) portEnd(node string, port uint32) netlab.End {
	return netlab.End{Namespace: l.namespaces[fold(node)], Name: portName(port), MAC: l.find(node).portMAC(port)}
}

func (l *Lab) buildHost(host Host) error {
	ns := l.namespaces[fold(host.Name)]
	end := netlab.End{Namespace: ns, Name: HostInterface, MAC: host.MAC(), GRO: l.config.Hook == XDP}
	if err := netlab.AddVeth(end, l.portEnd(host.Switch, host.Port), netlab.VethOptions{MTU: l.config.MTU}); err != nil {
		return err
	}
	if l.find(host.Switch).OVS {
		if err := finishChecksums(end); err != nil {
			return err
		}
	}
	for i, address := range []netip.Addr{host.IPv4, host.IPv6} {
		gateway := host.Gateways()[i]
		if err := ns.AddAddress(HostInterface, netip.PrefixFrom(address, gateway.Bits())); err != nil {
			return err
		}
		if l.config.Flat {
			gateway = netip.Prefix{}
		}
		if err := ns.AddRoute(HostInterface, hostRanges[i], gateway.Addr()); err != nil {
			return err
		}
	}
	return nil
}
