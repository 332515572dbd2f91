package flowtable

import (
	"sync/atomic"
	"time"
)

// Stats are the counters of a rule, flow, group, bucket, meter or band.
type Stats struct {
	Packets, Bytes uint64
	Created        time.Duration
	// Used is when a rule or flow last had a packet, or else Created. It is zero for the others.
	Used time.Duration
}

type counters struct{ packets, bytes atomic.Uint64 }

func (c *counters) add(packets, bytes uint64) {
	c.packets.Add(packets)
	c.bytes.Add(bytes)
}

// stats reads c, which is nil in whatever has not been installed.
func (c *counters) stats(created time.Duration) Stats {
	if c == nil {
		return Stats{}
	}
	return Stats{Packets: c.packets.Load(), Bytes: c.bytes.Load(), Created: created}
}
