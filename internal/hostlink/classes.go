package hostlink

import (
	"cmp"
	"fmt"
	"slices"

	"github.com/vishvananda/netlink"
)

// maxQueues is as in Open vSwitch, which keeps the classes above for itself.
const maxQueues = 0xf000

// A Queue is class 1:ID+1 of an interface's qdisc.
type Queue struct {
	ID                    uint32
	Bytes, Packets, Drops uint64
	// MinRate and MaxRate are in bits a second, or 0 where the qdisc has none.
	MinRate, MaxRate uint64
}

// byPriority lists the qdiscs that put a packet in the class that its priority names.
var byPriority = []string{"htb", "hfsc", "prio", "drr", "qfq", "ets"}

// Queues returns the classes that a packet can be given to, by rising id.
func (h *Host) Queues(index int) ([]Queue, error) {
	var classes []netlink.Class
	err := h.Do(func() (err error) {
		classes, err = netlink.ClassList(&netlink.Device{LinkAttrs: netlink.LinkAttrs{Index: index}}, 0)
		return err
	})
	if err != nil {
		return nil, fmt.Errorf("read the qdisc's classes: %w", err)
	}
	parents := map[uint32]bool{}
	for _, class := range classes {
		parents[class.Attrs().Parent] = true
	}
	var queues []Queue
	for _, class := range classes {
		attrs := class.Attrs()
		major, minor := netlink.MajorMinor(attrs.Handle)
		if major != 1 || minor == 0 || minor > maxQueues || parents[attrs.Handle] || !slices.Contains(byPriority, class.Type()) {
			continue
		}
		queue := Queue{ID: uint32(minor) - 1}
		if stats := attrs.Statistics; stats != nil {
			queue.Bytes, queue.Packets, queue.Drops = stats.Basic.Bytes, uint64(stats.Basic.Packets), uint64(stats.Queue.Drops)
		}
		switch class := class.(type) {
		case *netlink.HtbClass:
			queue.MinRate, queue.MaxRate = 8*class.Rate, 8*class.Ceil
		case *netlink.HfscClass:
			queue.MinRate, queue.MaxRate = uint64(class.Fsc.Rate()), uint64(class.Usc.Rate())
		}
		queues = append(queues, queue)
	}
	slices.SortFunc(queues, func(a, b Queue) int { return cmp.Compare(a.ID, b.ID) })
	return queues, nil
}
