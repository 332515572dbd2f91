package fastpath

import (
	"sync/atomic"

	"pepswitch/dataplane/internal/drop"
	"pepswitch/flowtable"
	"pepswitch/internal/pinned"
)

// Cause is why the program leaves a packet to a worker. The zero value is none.
type Cause bpfCause

// Causes names and describes each Cause. The names are part of the JSON output and the metrics.
var Causes = [...]struct{ Name, Description string }{
	bpfCauseBY_PORT:       {"ingress", "the ingress port is down, blocked, or has generic XDP"},
	bpfCauseBY_HEADER:     {"header", "a header is rare or malformed, or is neighbour discovery"},
	bpfCauseBY_CHECKSUM:   {"checksum", "the sender left unfinished a checksum that only userspace can finish"},
	bpfCauseBY_CONTROLLER: {"controller", "the packet goes to a controller"},
	bpfCauseBY_COPIES:     {"copies", "the packet is flooded, or has actions after an output"},
	bpfCauseBY_METER:      {"meter", "the packet is metered"},
	bpfCauseBY_ACTION:     {"action", "only userspace has one of the actions"},
	bpfCauseBY_TTL:        {"ttl", "the TTL runs out"},
	bpfCauseBY_MTU:        {"mtu", "the packet is larger than the egress MTU"},
	bpfCauseBY_EGRESS:     {"egress", "the kernel cannot send to the egress port"},
	bpfCauseBY_SIZE:       {"size", "a table, rule or group is larger than the fast path takes"},
	bpfCauseBY_LEARNING:   {"learning", "NORMAL does not know the sender on this port"},
	bpfCauseBY_MERGING:    {"merged", "a merged frame must be cut before its tags or labels can change"},
}

var dropReasons = [...]drop.Reason{
	bpfDropTABLE_MISS: drop.TableMiss, bpfDropNO_OUTPUT: drop.ByRule, bpfDropSAME_PORT: drop.SamePort,
	bpfDropNO_LIVE_BUCKET: drop.NoLiveBucket, bpfDropNO_HEADROOM: drop.NoHeadroom, bpfDropUNKNOWN_PORT: drop.NoSuchPort,
	bpfDropNOT_CUT: drop.TooBig,
}

// Counts is what the program has counted, beside ports, rules, groups and flows.
type Counts struct {
	FlowHits, FlowMisses uint64
	Misses               [flowtable.NumTables]uint64
	Pins                 [pinned.NumResults]uint64
	Drops                [drop.NumReasons]uint64
	Exceptions           [len(Causes)]uint64
}

// Counts adds up all CPUs.
func (p *Path) Counts() (c Counts) {
	add := func(sums, values []uint64) {
		for i := range sums {
			sums[i] += atomic.LoadUint64(&values[i])
		}
	}
	for i := range p.cpus {
		cpu := &p.cpus[i]
		c.FlowHits += atomic.LoadUint64(&cpu.FlowHits)
		c.FlowMisses += atomic.LoadUint64(&cpu.FlowMisses)
		add(c.Misses[:], cpu.Misses[:])
		add(c.Pins[:], cpu.Pins[:])
		add(c.Exceptions[:], cpu.Exceptions[:])
		for why, reason := range dropReasons {
			c.Drops[reason] += atomic.LoadUint64(&cpu.Drops[why])
		}
	}
	return c
}
