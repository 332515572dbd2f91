package flowtable

import "time"

// Group ids. Those of real groups run from 0 to MaxGroupID.
const (
	MaxGroupID uint32 = 0xffffff00
	AllGroups  uint32 = 0xfffffffc
	GroupAny   uint32 = 0xffffffff
)

// GroupType says which of a group's buckets a packet runs through.
type GroupType uint8

// The group types, with their OpenFlow numbers.
const (
	GroupAll      GroupType = iota // every bucket
	GroupSelect                    // one, by the flow's hash and the weights
	GroupIndirect                  // the only one
	GroupFailover                  // the first that is live
)

// Group is an OpenFlow group. One that a Snapshot hands out must not be changed.
type Group struct {
	ID      uint32
	Type    GroupType
	Buckets []Bucket

	counts  *counters
	created time.Duration
}

// Bucket is one list of actions in a Group.
type Bucket struct {
	Weight uint16
	// WatchPort and WatchGroup are PortAny and GroupAny for none. They are checked
	// only in a failover group, so in any other WatchGroup must not be followed.
	WatchPort, WatchGroup uint32
	Actions               []Action

	serial uint32
	counts *counters
}

// Count records one packet that entered an installed group.
func (g *Group) Count(bytes uint64) { g.counts.add(1, bytes) }

// CountMany is Count for several packets.
func (g *Group) CountMany(packets, bytes uint64) { g.counts.add(packets, bytes) }

// Stats returns the group's counters, which last through ModifyGroup.
func (g *Group) Stats() Stats { return g.counts.stats(g.created) }

// Count records one packet that ran through a bucket of an installed group.
func (b *Bucket) Count(bytes uint64) { b.counts.add(1, bytes) }

// CountMany is Count for several packets.
func (b *Bucket) CountMany(packets, bytes uint64) { b.counts.add(packets, bytes) }

// Stats returns the bucket's packets and bytes, which last as long as its Serial.
func (b *Bucket) Stats() Stats { return b.counts.stats(0) }

// Serial names an installed bucket within its CFT, and is never zero. ModifyGroup
// keeps it for a bucket whose actions stay the same, so a pinned flow can remember it.
func (b *Bucket) Serial() uint32 { return b.serial }

// Validate checks all that does not depend on what else is installed.
func (g *Group) Validate() error {
	switch {
	case g.ID > MaxGroupID:
		return refuse(InvalidGroup, "%#x is not a group id", g.ID)
	case g.Type > GroupFailover:
		return refuse(BadGroupType, "group type %d is unknown", uint8(g.Type))
	case g.Type == GroupIndirect && len(g.Buckets) != 1:
		return refuse(InvalidGroup, "indirect group %d has %d buckets, but must have one", g.ID, len(g.Buckets))
	case len(g.Buckets) > MaxBuckets:
		return refuse(OutOfBuckets, "group %d has %d buckets, more than the limit of %d", g.ID, len(g.Buckets), MaxBuckets)
	}
	for i := range g.Buckets {
		b := &g.Buckets[i]
		if g.Type == GroupFailover && b.WatchPort != PortAny && !isRealPort(b.WatchPort) {
			return refuse(BadWatch, "group %d cannot watch port %d: ports are 1 to %d", g.ID, b.WatchPort, MaxPort)
		}
		if err := validateActions(b.Actions, inTable); err != nil {
			return err
		}
	}
	return nil
}
