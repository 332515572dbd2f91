package netlab

import (
	"context"
	"fmt"
	"net"
	"net/netip"

	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"
)

// AddAddress gives an interface addresses, each with the length of its network. They are usable at once.
func (ns *Namespace) AddAddress(ifname string, addresses ...netip.Prefix) error {
	for _, address := range addresses {
		if address.Addr().Is6() {
			if err := ns.enableIPv6(ifname); err != nil {
				return err
			}
		}
		err := ns.configure(ifname, "add "+address.String()+" to", func(link netlink.Link) error {
			return ns.Netlink.AddrAdd(link, &netlink.Addr{IPNet: ipNet(address), Flags: unix.IFA_F_NODAD})
		})
		if err != nil {
			return err
		}
	}
	return nil
}

// AddRoute sends a network out of an interface, by way of gateway unless that is the zero Addr.
func (ns *Namespace) AddRoute(ifname string, to netip.Prefix, gateway netip.Addr) error {
	return ns.configure(ifname, "route "+to.String()+" by", func(link netlink.Link) error {
		route := &netlink.Route{LinkIndex: link.Attrs().Index, Dst: ipNet(to.Masked()), Gw: gateway.AsSlice()}
		if !gateway.IsValid() {
			route.Scope = netlink.SCOPE_LINK
		}
		return ns.Netlink.RouteAdd(route)
	})
}

// AddNeighbor fixes a neighbour's MAC address, for networks in which nothing answers ARP.
func (ns *Namespace) AddNeighbor(ifname string, address netip.Addr, mac net.HardwareAddr) error {
	return ns.configure(ifname, "add the neighbour "+address.String()+" to", func(link netlink.Link) error {
		return ns.Netlink.NeighSet(&netlink.Neigh{
			LinkIndex: link.Attrs().Index, State: netlink.NUD_PERMANENT, IP: address.AsSlice(), HardwareAddr: mac,
		})
	})
}

// Dial connects from inside the namespace. The address must be numeric.
func (ns *Namespace) Dial(ctx context.Context, network, address string) (conn net.Conn, err error) {
	err = ns.Do(func() error {
		conn, err = new(net.Dialer).DialContext(ctx, network, address)
		return err
	})
	return conn, err
}

// Listen listens for streams inside the namespace.
func (ns *Namespace) Listen(network, address string) (listener net.Listener, err error) {
	err = ns.Do(func() error {
		var config net.ListenConfig
		config.SetMultipathTCP(false)
		listener, err = config.Listen(context.Background(), network, address)
		return err
	})
	return listener, err
}

// ListenPacket listens for datagrams inside the namespace.
func (ns *Namespace) ListenPacket(network, address string) (conn net.PacketConn, err error) {
	err = ns.Do(func() error {
		conn, err = new(net.ListenConfig).ListenPacket(context.Background(), network, address)
		return err
	})
	return conn, err
}

func (ns *Namespace) enableIPv6(ifname string) error {
	conf := "net/ipv6/conf/" + ifname + "/"
	return ns.Do(func() error {
		// Duplicate address detection would hold back the link-local address, and with it neighbour
		// discovery, for a second or two.
		for _, name := range []string{"accept_dad", "router_solicitations", "disable_ipv6"} {
			if err := writeSysctl(conf+name, "0"); err != nil {
				return fmt.Errorf("enable IPv6 on %s: %w", ifname, err)
			}
		}
		return nil
	})
}

func ipNet(prefix netip.Prefix) *net.IPNet {
	return &net.IPNet{IP: prefix.Addr().AsSlice(), Mask: net.CIDRMask(prefix.Bits(), prefix.Addr().BitLen())}
}
