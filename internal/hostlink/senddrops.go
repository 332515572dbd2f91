package hostlink

import (
	"fmt"
	"sync"
	"time"

	"github.com/vishvananda/netlink"
)

// SendDrops is what the kernel has dropped of the frames given to an interface. A merged frame counts once.
type SendDrops struct {
	// Qdisc is the root qdisc's count, which starts again when that is replaced.
	Qdisc  uint32
	Device uint64
}

// qdiscDrops keeps a reading for a moment, since the kernel lists the qdiscs of all interfaces or none.
type qdiscDrops struct {
	sync.Mutex
	byIndex map[int]uint32
	read    time.Time
}

// SendDrops reads an interface's counters. The qdisc's may be as old as maxAge. It may be called from any goroutine.
func (h *Host) SendDrops(index int, maxAge time.Duration) (drops SendDrops, err error) {
	cache := &h.qdiscDrops
	cache.Lock()
	defer cache.Unlock()
	err = h.Do(func() error {
		link, err := netlink.LinkByIndex(index)
		if err != nil {
			return err
		}
		if stats := link.Attrs().Statistics; stats != nil {
			drops.Device = stats.TxDropped
		}
		if time.Since(cache.read) <= maxAge {
			return nil
		}
		qdiscs, err := netlink.QdiscList(nil)
		if err != nil {
			return err
		}
		cache.byIndex, cache.read = map[int]uint32{}, time.Now()
		for _, qdisc := range qdiscs {
			if attrs := qdisc.Attrs(); attrs.Parent == netlink.HANDLE_ROOT && attrs.Statistics != nil && attrs.Statistics.Queue != nil {
				cache.byIndex[attrs.LinkIndex] = attrs.Statistics.Queue.Drops
			}
		}
		return nil
	})
	if err != nil {
		return drops, fmt.Errorf("read what the interface has dropped: %w", err)
	}
	drops.Qdisc = cache.byIndex[index]
	return drops, nil
}
