package netlab

import (
	"cmp"
	"errors"
	"fmt"
	"math"
	"time"

	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"
)

// Wire is a link with a bridge in its middle. AF_XDP and XDP bypass the qdiscs of their own ports, so
// that is the only place where a link can be shaped.
type Wire struct {
	Middle *Namespace // holds the bridge; many wires may share one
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

// WireCounters count one direction of a shaped wire.
type WireCounters struct {
	Bytes   uint64 // passed
	Packets uint64 // passed
	Drops   uint64 // packets that found the queue full
	Waiting uint64 // packets in the queue now
}

// frameOverhead is an Ethernet header with two VLAN tags.
const frameOverhead = 22

// passLinkLocal lets LLDP cross a bridge, like all the reserved addresses that the kernel allows.
const passLinkLocal uint16 = 0xfff8

// AddHub makes a bridge that is up, and lets every multicast frame through.
func (ns *Namespace) AddHub(name string) (*netlink.Bridge, error) {
	off, mask := false, passLinkLocal
	attrs := netlink.NewLinkAttrs()
	attrs.Name = name
	bridge := &netlink.Bridge{LinkAttrs: attrs, MulticastSnooping: &off, GroupFwdMask: &mask}
	if err := ns.Netlink.LinkAdd(bridge); err != nil {
		return nil, fmt.Errorf("add the bridge %s: %w", name, err)
	}
	return bridge, ns.SetUp(name, true)
}

// Connect builds the wire between two ends. XDP may redirect into both of them.
func (w Wire) Connect(a, b End, options WireOptions) error {
	bridge, err := w.Middle.AddHub(w.Name)
	if err != nil {
		return err
	}
	for i, end := range []End{a, b} {
		if err := w.attach(bridge, w.ports()[i], end, options); err != nil {
			return fmt.Errorf("wire to %s: %w", end.Name, err)
		}
	}
	return nil
}

// SetUp mends or cuts the wire. Both ends see their carrier change.
func (w Wire) SetUp(up bool) error {
	ports := w.ports()
	return errors.Join(w.Middle.SetUp(ports[0], up), w.Middle.SetUp(ports[1], up))
}

// IsUp reports whether the wire is whole.
func (w Wire) IsUp() (bool, error) {
	link, err := w.Middle.Link(w.ports()[0])
	if err != nil {
		return false, err
	}
	return link.Attrs().RawFlags&unix.IFF_UP != 0, nil
}

// Counters returns what the shapers have done to traffic towards the ends a and b.
func (w Wire) Counters() (toA, toB WireCounters, err error) {
	if toA, err = w.shaperCounters(w.ports()[0]); err != nil {
		return toA, toB, err
	}
	toB, err = w.shaperCounters(w.ports()[1])
	return toA, toB, err
}

func (w Wire) ports() [2]string { return [2]string{w.Name + "a", w.Name + "b"} }

func (w Wire) attach(bridge *netlink.Bridge, ifname string, end End, options WireOptions) error {
	if err := AddVeth(End{Namespace: w.Middle, Name: ifname, GRO: true}, end, options.VethOptions); err != nil {
		return err
	}
	port, err := w.Middle.Link(ifname)
	if err != nil {
		return err
	}
	nl := w.Middle.Netlink
	err = errors.Join(
		// GRO is on for XDP's sake only. Merged frames would be queued and dropped as one.
		nl.LinkSetGROMaxSize(port, 0),
		nl.LinkSetGROIPv4MaxSize(port, 0),
		nl.LinkSetMasterByIndex(port, bridge.Index),
		// A wire passes every frame, even when one address is seen on both sides.
		nl.LinkSetLearning(port, false),
	)
	if err != nil {
		return err
	}
	return w.Middle.shape(port, options)
}

// ErrNoNetem is the error for a delay on a kernel that cannot add one.
var ErrNoNetem = errors.New("a delay needs the qdisc netem, which this kernel lacks (its module is sch_netem)")

// shape delays what an interface sends, and then holds it to its rate.
func (ns *Namespace) shape(port netlink.Link, o WireOptions) error {
	parent := uint32(netlink.HANDLE_ROOT)
	if o.Delay > 0 {
		attrs := netlink.QdiscAttrs{LinkIndex: port.Attrs().Index, Handle: netlink.MakeHandle(2, 0), Parent: parent}
		// Only the shaper's queue should drop, however many packets are on their way.
		err := ns.Netlink.QdiscAdd(netlink.NewNetem(attrs, netlink.NetemQdiscAttrs{Latency: uint32(o.Delay.Microseconds()), Limit: 1 << 20}))
		if errors.Is(err, unix.ENOENT) {
			return ErrNoNetem
		}
		if err != nil {
			return fmt.Errorf("add a delay: %w", err)
		}
		parent = netlink.MakeHandle(2, 1)
	}
	if o.Rate == 0 {
		return nil
	}
	return ns.Netlink.QdiscAdd(o.shaper(port, parent))
}

func (o WireOptions) shaper(port netlink.Link, parent uint32) *netlink.Tbf {
	bytesPerSecond := max(o.Rate/8, 1)
	frame := port.Attrs().MTU + frameOverhead
	queue := cmp.Or(o.Queue, max(int(bytesPerSecond/50), 16*frame))
	burst := cmp.Or(o.Burst, max(int(bytesPerSecond/500), 2*frame))
	return &netlink.Tbf{
		QdiscAttrs: netlink.QdiscAttrs{
			LinkIndex: port.Attrs().Index,
			Handle:    netlink.MakeHandle(3, 0), // not 1:, whose classes are OpenFlow's queues
			Parent:    parent,
		},
		Rate:   bytesPerSecond,
		Limit:  uint32(min(queue, math.MaxInt32)),
		Buffer: netlink.Xmittime(bytesPerSecond, uint32(burst)),
	}
}

func (w Wire) shaperCounters(ifname string) (WireCounters, error) {
	port, err := w.Middle.Link(ifname)
	if err != nil {
		return WireCounters{}, err
	}
	shapers, err := w.Middle.shapers()
	return shapers[port.Attrs().Index], err
}

// Shapers returns the counters of all wires whose middle is the namespace, by name, with both directions added up.
func (ns *Namespace) Shapers() (map[string]WireCounters, error) {
	shapers, err := ns.shapers()
	if err != nil {
		return nil, err
	}
	links, err := ns.Netlink.LinkList()
	if err != nil {
		return nil, fmt.Errorf("list the wires: %w", err)
	}
	wires := map[string]WireCounters{}
	for _, link := range links {
		if port := link.Attrs(); port.MasterIndex != 0 {
			name := port.Name[:len(port.Name)-1]
			wires[name] = wires[name].plus(shapers[port.Index])
		}
	}
	return wires, nil
}

func (c WireCounters) plus(d WireCounters) WireCounters {
	return WireCounters{c.Bytes + d.Bytes, c.Packets + d.Packets, c.Drops + d.Drops, c.Waiting + d.Waiting}
}

// shapers returns counters by interface index.
func (ns *Namespace) shapers() (map[int]WireCounters, error) {
	qdiscs, err := ns.Netlink.QdiscList(nil)
	if err != nil {
		return nil, fmt.Errorf("read the shapers: %w", err)
	}
	shapers := map[int]WireCounters{}
	for _, qdisc := range qdiscs {
		if stats := qdisc.Attrs().Statistics; qdisc.Type() == "tbf" && stats != nil {
			shapers[qdisc.Attrs().LinkIndex] = WireCounters{
				Bytes: stats.Basic.Bytes, Packets: uint64(stats.Basic.Packets), Drops: uint64(stats.Queue.Drops), Waiting: uint64(stats.Queue.Qlen),
			}
		}
	}
	return shapers, nil
}
