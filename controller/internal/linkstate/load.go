package linkstate

import (
	"cmp"
	"slices"
	"time"

	"pepswitch/openflow"
)

// readings are the earlier values of a port's counters.
type readings struct {
	// base is where the present rate interval began.
	base   openflow.PortStats
	baseAt time.Time
	// received is the packet count of the very last reading.
	received   uint64
	receivedAt time.Time
}

// Cover chooses switches so that every link that is up has one at either end. A port counts both directions,
// so these are all that need polling. A router's counters are coarser: they serve only for what it sends another router.
func (d *Database) Cover() []uint64 {
	peers := map[uint64][]uint64{}
	var nodes []uint64
	d.polled = map[uint64]bool{}
	for _, p := range d.Ports() {
		if p.Up() {
			if peers[p.Node] == nil {
				nodes = append(nodes, p.Node)
			}
			peers[p.Node] = append(peers[p.Node], p.Peer.Node)
			d.polled[p.Node] = d.polled[p.Node] || p.Peer.OnRouter
		}
	}
	// Leave out those with the fewest links first: each one that is left out commits its neighbours.
	slices.SortStableFunc(nodes, func(a, b uint64) int { return cmp.Compare(len(peers[a]), len(peers[b])) })
	for _, node := range nodes {
		if !d.polled[node] {
			for _, peer := range peers[node] {
				d.polled[peer] = true
			}
		}
	}
	return slices.DeleteFunc(nodes, func(node uint64) bool { return !d.polled[node] })
}

// Count takes a reading of a port's counters. Rates are taken over no less than span.
func (d *Database) Count(node uint64, stats openflow.PortStats, now time.Time, span time.Duration) {
	p := d.Port(node, stats.Port)
	if p == nil || !p.enabled || p.OnRouter && (p.Peer == nil || !p.Peer.OnRouter) {
		return
	}
	incoming := p.Peer
	if incoming != nil && (incoming.Peer != p || !incoming.alive || p.OnRouter) {
		incoming = nil
	}
	watched := incoming
	if incoming != nil && incoming.OnRouter {
		watched = p
	}
	// Frames that came since an old reading say nothing about the present.
	if watched != nil && stats.RxPackets != p.received && (now.Sub(p.receivedAt) < quietFor || watched.strikes > 0) {
		watched.vouch(now)
	}
	p.received, p.receivedAt = stats.RxPackets, now

	elapsed := now.Sub(p.baseAt)
	if !d.polled[node] || elapsed < span {
		return
	}
	if !p.baseAt.IsZero() && stats.TxBytes >= p.base.TxBytes && stats.RxBytes >= p.base.RxBytes {
		// The switch's own clock is free of the delay of the reply, but some count whole seconds or nothing.
		if own := stats.Duration - p.base.Duration; own > 0 && own%time.Second != 0 {
			elapsed = own
		}
		mbps := func(bytes uint64) float64 { return float64(bytes) * 8 / 1e6 / elapsed.Seconds() }
		p.Mbps = mbps(stats.TxBytes - p.base.TxBytes)
		if incoming != nil && (incoming.OnRouter || !d.polled[incoming.Node]) {
			incoming.Mbps = mbps(stats.RxBytes - p.base.RxBytes)
		}
	}
	p.base, p.baseAt = stats, now
}
