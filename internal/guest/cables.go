package main

import (
	"errors"
	"fmt"
	"net"

	"github.com/vishvananda/netlink"

	"pepswitch/internal/netlab"
)

// A cable joins two of the guest's NICs, which are called by its name and "a" or "b".
type cable struct {
	name, model string
	queues      int
}

var cables = []cable{
	{"single1", "virtio-net-pci", 1}, {"single2", "virtio-net-pci", 1},
	{"multi1", "virtio-net-pci", 4}, {"multi2", "virtio-net-pci", 4},
	{"intel1", "e1000e", 1}, {"intel2", "e1000e", 1},
}

// A nic is one end of a cable. Its tap on the host has the same name.
type nic struct {
	cable
	name string
	mac  net.HardwareAddr
}

func nics() (all []nic) {
	for i, c := range cables {
		for end, suffix := range []string{"a", "b"} {
			all = append(all, nic{c, c.name + suffix, net.HardwareAddr{2, 0, 0, 0xee, byte(i), byte(end)}})
		}
	}
	return all
}

func (n nic) qemuArguments() []string {
	tap := fmt.Sprintf("tap,id=%s,ifname=%[1]s,script=no,downscript=no", n.name)
	device := fmt.Sprintf("%s,netdev=%s,mac=%s,romfile=", n.model, n.name, n.mac)
	if n.queues > 1 {
		tap += fmt.Sprint(",queues=", n.queues)
		device += fmt.Sprint(",mq=on,vectors=", 2*n.queues+2)
	}
	return []string{"-netdev", tap, "-device", device}
}

// layCables makes a bridge with two taps for each cable.
func layCables(ns *netlab.Namespace) error {
	const jumbo = 9216
	for _, c := range cables {
		if _, err := ns.AddHub(c.name); err != nil {
			return err
		}
	}
	for _, n := range nics() {
		tap := &netlink.Tuntap{LinkAttrs: netlink.LinkAttrs{Name: n.name}, Mode: netlink.TUNTAP_MODE_TAP, Flags: netlink.TUNTAP_NO_PI | netlink.TUNTAP_VNET_HDR}
		if n.queues > 1 {
			tap.Flags |= netlink.TUNTAP_MULTI_QUEUE
		}
		if err := ns.Do(func() error { return netlink.LinkAdd(tap) }); err != nil {
			return fmt.Errorf("add the tap %s: %w", n.name, err)
		}
		for _, queue := range tap.Fds {
			_ = queue.Close() // the tap stays, for QEMU
		}
		hub, err := ns.Link(n.cable.name)
		if err != nil {
			return err
		}
		err = errors.Join(ns.SetMTU(n.name, jumbo), ns.Netlink.LinkSetMaster(tap, hub), ns.Netlink.LinkSetLearning(tap, false), ns.SetUp(n.name, true))
		if err != nil {
			return fmt.Errorf("plug in %s: %w", n.name, err)
		}
	}
	return nil
}

// nameNICs runs in the guest.
func nameNICs() error {
	links, err := netlink.LinkList()
	for _, link := range links {
		for _, n := range nics() {
			if link.Attrs().HardwareAddr.String() == n.mac.String() {
				err = errors.Join(err, netlink.LinkSetName(link, n.name))
			}
		}
	}
	return err
}
