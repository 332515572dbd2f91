package netlab

import (
	"errors"
	"fmt"
	"time"

	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"
)

// A Wire is a shaped link: a veth pair, with a qdisc at each end.
//
// AF_XDP and XDP bypass the qdiscs of their own ports. For them a wire has a Middle, in which a bridge joins
// two veth pairs and shapes what it passes on.
type Wire struct {
	A, B   End
	Middle *Namespace // many wires may share one
	Name   string     // the bridge's; at most 14 bytes
}

// WireOptions describe both directions of a wire.
type WireOptions struct {
	VethOptions
	Rate  uint64 // bits a second, counting Ethernet headers; 0 is unshaped
	Queue int    // bytes that may wait; 0 is 20 ms at Rate, and at least 16 frames
	Burst int    // bytes that may pass at once; 0 is 2 ms at Rate, and at least 2 frames
	Delay time.Duration
}

// passLinkLocal lets LLDP cross a bridge, like all the reserved addresses that the kernel allows.
const passLinkLocal uint16 = 0xfff8

// AddHub makes a bridge that is up, and lets every multicast frame through.
func (ns *Namespace) AddHub(name string) (*netlink.Bridge, error) {
	bridge, err := ns.addBridge(name)
	if err != nil {
		return nil, err
	}
	return bridge, ns.SetUp(name, true)
}

// addBridge leaves the bridge down.
func (ns *Namespace) addBridge(name string) (*netlink.Bridge, error) {
	off, mask := false, passLinkLocal
	attrs := netlink.NewLinkAttrs()
	attrs.Name = name
	bridge := &netlink.Bridge{LinkAttrs: attrs, MulticastSnooping: &off, GroupFwdMask: &mask}
	if err := ns.Netlink.LinkAdd(bridge); err != nil {
		return nil, fmt.Errorf("add the bridge %s: %w", name, err)
	}
	return bridge, nil
}

// Connect builds the wire.
func (w Wire) Connect(options WireOptions) error {
	if err := w.join(options.VethOptions); err != nil {
		return err
	}
	for _, end := range w.Facing() {
		port, err := end.Namespace.Link(end.Name)
		if err == nil {
			err = end.Namespace.shape(port, options)
		}
		if err != nil {
			return err
		}
	}
	return nil
}

// Facing returns the interfaces that face A and B. Each receives what that end sends, and shapes what it gets.
func (w Wire) Facing() [2]End {
	if w.Middle == nil {
		return [2]End{w.B, w.A}
	}
	return [2]End{{Namespace: w.Middle, Name: w.Name + "a", GRO: true}, {Namespace: w.Middle, Name: w.Name + "b", GRO: true}}
}

// SetUp mends or cuts the wire. Both ends see their link change.
func (w Wire) SetUp(up bool) (err error) {
	for _, end := range w.Facing() {
		err = errors.Join(err, end.Namespace.SetUp(end.Name, up))
	}
	return err
}

// IsUp reports whether the wire is whole.
func (w Wire) IsUp() (bool, error) {
	for _, end := range w.Facing() {
		if link, err := end.Namespace.Link(end.Name); err != nil || link.Attrs().RawFlags&unix.IFF_UP == 0 {
			return false, err
		}
	}
	return true, nil
}

func (w Wire) join(options VethOptions) error {
	if w.Middle == nil {
		return AddVeth(w.A, w.B, options)
	}
	bridge, err := w.Middle.addBridge(w.Name)
	if err != nil {
		return err
	}
	for i, end := range []End{w.A, w.B} {
		if err := w.attach(bridge, w.Facing()[i], end, options); err != nil {
			return fmt.Errorf("wire to %s: %w", end.Name, err)
		}
	}
	return w.Middle.SetUp(w.Name, true)
}

func (w Wire) attach(bridge *netlink.Bridge, inner, end End, options VethOptions) error {
	if err := AddVeth(inner, end, options); err != nil {
		return err
	}
	port, err := w.Middle.Link(inner.Name)
	if err != nil {
		return err
	}
	nl := w.Middle.Netlink
	return errors.Join(
		// GRO is on for XDP's sake only. Merged frames would be queued and dropped as one.
		nl.LinkSetGROMaxSize(port, 0),
		nl.LinkSetGROIPv4MaxSize(port, 0),
		nl.LinkSetMasterByIndex(port, bridge.Index),
		// A wire passes every frame, even when one address is seen on both sides.
		nl.LinkSetLearning(port, false),
	)
}
