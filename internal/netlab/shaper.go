package netlab

import (
	"cmp"
	"errors"
	"fmt"
	"math"

	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"
)

// WireCounters count one direction of a shaped wire.
type WireCounters struct {
	Bytes   uint64 // passed
	Packets uint64 // passed
	Drops   uint64 // packets that found the queue full
	Waiting uint64 // packets in the queue now
}

// frameOverhead is an Ethernet header with two VLAN tags.
const frameOverhead = 22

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

// Counters returns, for each wire, what its shapers have done to the traffic towards A and towards B.
func Counters(wires ...Wire) ([][2]WireCounters, error) {
	byNamespace, counters := map[*Namespace]map[string]WireCounters{}, make([][2]WireCounters, len(wires))
	for i, wire := range wires {
		for side, end := range wire.Facing() {
			shapers, read := byNamespace[end.Namespace]
			if !read {
				var err error
				if shapers, err = end.Namespace.shapers(); err != nil {
					return nil, err
				}
				byNamespace[end.Namespace] = shapers
			}
			counters[i][side] = shapers[end.Name]
		}
	}
	return counters, nil
}

// Plus adds two directions up.
func (c WireCounters) Plus(d WireCounters) WireCounters {
	return WireCounters{c.Bytes + d.Bytes, c.Packets + d.Packets, c.Drops + d.Drops, c.Waiting + d.Waiting}
}

// shapers returns counters by the name of their interface.
func (ns *Namespace) shapers() (map[string]WireCounters, error) {
	qdiscs, qdiscsErr := ns.Netlink.QdiscList(nil)
	links, linksErr := ns.Netlink.LinkList()
	if err := errors.Join(qdiscsErr, linksErr); err != nil {
		return nil, fmt.Errorf("read the shapers: %w", err)
	}
	names, shapers := map[int]string{}, map[string]WireCounters{}
	for _, link := range links {
		names[link.Attrs().Index] = link.Attrs().Name
	}
	for _, qdisc := range qdiscs {
		if stats := qdisc.Attrs().Statistics; qdisc.Type() == "tbf" && stats != nil {
			shapers[names[qdisc.Attrs().LinkIndex]] = WireCounters{
				Bytes: stats.Basic.Bytes, Packets: uint64(stats.Basic.Packets), Drops: uint64(stats.Queue.Drops), Waiting: uint64(stats.Queue.Qlen),
			}
		}
	}
	return shapers, nil
}
