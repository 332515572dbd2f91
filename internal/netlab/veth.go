package netlab

import (
	"errors"
	"fmt"
	"net"
	"sync/atomic"

	"github.com/safchain/ethtool"
	"github.com/vishvananda/netlink"
)

// End describes one end of a link.
type End struct {
	Namespace *Namespace
	Name      string
	MAC       net.HardwareAddr // random if nil

	// GRO turns on receive offload at this end, without which the kernel drops what XDP redirects
	// into the other end. All other offloads keep their defaults.
	GRO bool
}

// VethOptions apply to both ends. Zero values are the kernel's defaults.
type VethOptions struct {
	MTU    int
	Queues int
}

// The kernel reports a veth's carrier change at once only if its index differs from its peer's, and
// otherwise up to a second later. So one end gets an index far above those that the kernel hands out.
const firstOwnIndex = 10_000

var ownIndexes atomic.Int32

// AddVeth joins two ends by a veth pair, and brings both up.
func AddVeth(a, b End, options VethOptions) error {
	attrs := netlink.NewLinkAttrs()
	attrs.Index = firstOwnIndex + int(ownIndexes.Add(1))
	attrs.Name, attrs.HardwareAddr, attrs.MTU = a.Name, a.MAC, options.MTU
	attrs.NumTxQueues, attrs.NumRxQueues = options.Queues, options.Queues
	veth := netlink.NewVeth(attrs)
	veth.PeerName, veth.PeerHardwareAddr = b.Name, b.MAC
	veth.PeerNamespace = netlink.NsFd(b.Namespace.handle)
	if err := a.Namespace.Netlink.LinkAdd(veth); err != nil {
		return fmt.Errorf("add the veth pair %s, %s: %w", a.Name, b.Name, err)
	}
	if err := errors.Join(a.activate(), b.activate()); err != nil {
		return errors.Join(err, a.Namespace.DeleteLink(a.Name))
	}
	return nil
}

// activate turns GRO on last: the kernel opens the peer to XDP redirects only if this end is up by then.
func (e End) activate() error {
	if err := e.Namespace.SetUp(e.Name, true); err != nil || !e.GRO {
		return err
	}
	return e.Namespace.SetOffloads(e.Name, map[string]bool{"rx-gro": true})
}

// Link returns an interface's present state and counters.
func (ns *Namespace) Link(ifname string) (netlink.Link, error) {
	link, err := ns.Netlink.LinkByName(ifname)
	if err != nil {
		return nil, fmt.Errorf("interface %s: %w", ifname, err)
	}
	return link, nil
}

// SetUp brings an interface up or down. The peer of a veth that is down loses its carrier.
func (ns *Namespace) SetUp(ifname string, up bool) error {
	if up {
		return ns.configure(ifname, "bring up", ns.Netlink.LinkSetUp)
	}
	return ns.configure(ifname, "bring down", ns.Netlink.LinkSetDown)
}

// SetMTU changes the MTU of one interface, and not of its peer.
func (ns *Namespace) SetMTU(ifname string, mtu int) error {
	return ns.configure(ifname, "set the MTU of", func(link netlink.Link) error {
		return ns.Netlink.LinkSetMTU(link, mtu)
	})
}

// DeleteLink removes an interface, and with a veth its peer.
func (ns *Namespace) DeleteLink(ifname string) error {
	return ns.configure(ifname, "delete", ns.Netlink.LinkDel)
}

// SetOffloads turns features on or off by the kernel's names, such as "rx-gro" and
// "tx-checksum-ip-generic".
func (ns *Namespace) SetOffloads(ifname string, features map[string]bool) error {
	return ns.Do(func() error {
		tool, err := ethtool.NewEthtool()
		if err != nil {
			return err
		}
		defer tool.Close()
		if err := tool.Change(ifname, features); err != nil {
			return fmt.Errorf("set offloads of %s: %w", ifname, err)
		}
		return nil
	})
}

func (ns *Namespace) configure(ifname, verb string, change func(netlink.Link) error) error {
	link, err := ns.Link(ifname)
	if err != nil {
		return err
	}
	if err := change(link); err != nil {
		return fmt.Errorf("%s %s: %w", verb, ifname, err)
	}
	return nil
}
