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

type counters struct{ packets, bytes uint64 }

func (c *counters) add(packets, bytes uint64) {
	atomic.AddUint64(&c.packets, packets)
	atomic.AddUint64(&c.bytes, bytes)
}

// addAlone stores whole words, so a reader sees an older or a newer count, which is all that it needs.
//
//go:norace
func (c *counters) addAlone(bytes uint64) {
	c.packets++
	c.bytes += bytes
}

// stats reads c, which is nil in whatever has not been installed.
func (c *counters) stats(created time.Duration) Stats {
	if c == nil {
		return Stats{}
	}
	return Stats{Packets: atomic.LoadUint64(&c.packets), Bytes: atomic.LoadUint64(&c.bytes), Created: created}
}
