package openflow

import "time"

// Group numbers with a meaning of their own. Real ones run from 0 to GroupMax.
const (
	GroupMax uint32 = 0xffffff00
	GroupAll uint32 = 0xfffffffc
	GroupAny uint32 = 0xffffffff
)

// Command says what a [GroupMod] or [MeterMod] does.
type Command uint16

// The commands for groups and meters.
const (
	CommandAdd Command = iota
	CommandModify
	CommandDelete
)

// GroupType says how a group chooses among its buckets.
type GroupType uint8

// The group types.
const (
	GroupTypeAll GroupType = iota
	GroupTypeSelect
	GroupTypeIndirect
	GroupTypeFailover
)

// A Bucket is one of a group's action sets. To watch nothing, give [PortAny] and [GroupAny].
type Bucket struct {
	Weight                uint16
	WatchPort, WatchGroup uint32
	Actions               []Action
}

func (b *Bucket) walk(w *wire) {
	s := w.record(ErrGroupBucket)
	u16(w, &b.Weight)
	u32(w, &b.WatchPort)
	u32(w, &b.WatchGroup)
	w.pad(4)
	list(w, &b.Actions, (*Action).walk)
	w.close(s)
}

// Group describes a group.
type Group struct {
	Type    GroupType
	ID      uint32
	Buckets []Bucket
}

func (g *Group) body(w *wire) {
	u8(w, &g.Type)
	w.pad(1)
	u32(w, &g.ID)
	list(w, &g.Buckets, (*Bucket).walk)
}

// GroupMod adds, changes or deletes a group.
type GroupMod struct {
	Command Command
	Group   Group
}

func (m *GroupMod) walk(w *wire) {
	u16(w, &m.Command)
	m.Group.body(w)
}

// GroupDescRequest lists the groups.
type GroupDescRequest struct{ emptyRequest }

// GroupDescReply answers a [GroupDescRequest].
type GroupDescReply struct {
	Part
	Groups []Group
}

func (m *GroupDescReply) walk(w *wire) {
	w.part(&m.Part)
	list(w, &m.Groups, func(g *Group, w *wire) {
		s := w.record(ErrBadLength)
		g.body(w)
		w.close(s)
	})
}

// Counter counts what passed through a bucket or a meter band.
type Counter struct{ Packets, Bytes uint64 }

func (c *Counter) walk(w *wire) { u64(w, &c.Packets, &c.Bytes) }

// GroupStatsRequest reads the counters of a group, or of all with [GroupAll].
type GroupStatsRequest struct{ Group uint32 }

func (m *GroupStatsRequest) walk(w *wire) { w.idRequest(&m.Group) }

// GroupStats holds a group's counters.
type GroupStats struct {
	Group, References uint32
	Packets, Bytes    uint64
	Duration          time.Duration
	Buckets           []Counter
}

func (g *GroupStats) walk(w *wire) {
	s := w.record(ErrBadLength)
	w.pad(2)
	u32(w, &g.Group)
	u32(w, &g.References)
	w.pad(4)
	u64(w, &g.Packets, &g.Bytes)
	w.duration(&g.Duration)
	list(w, &g.Buckets, (*Counter).walk)
	w.close(s)
}

// GroupStatsReply answers a [GroupStatsRequest].
type GroupStatsReply struct {
	Part
	Groups []GroupStats
}

func (m *GroupStatsReply) walk(w *wire) {
	w.part(&m.Part)
	list(w, &m.Groups, (*GroupStats).walk)
}

// GroupFeaturesRequest asks what groups can do.
type GroupFeaturesRequest struct{ emptyRequest }

// GroupFeaturesReply answers a [GroupFeaturesRequest]. The arrays are indexed by [GroupType].
type GroupFeaturesReply struct {
	Types, Capabilities uint32
	MaxGroups, Actions  [4]uint32
}

func (m *GroupFeaturesReply) walk(w *wire) {
	w.onlyPart()
	u32(w, &m.Types)
	u32(w, &m.Capabilities)
	for i := range m.MaxGroups {
		u32(w, &m.MaxGroups[i])
	}
	for i := range m.Actions {
		u32(w, &m.Actions[i])
	}
}
