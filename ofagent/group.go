package ofagent

import (
	"fmt"

	"pepswitch/dataplane"
	"pepswitch/flowtable"
	"pepswitch/openflow"
)

// maxGroupModLen leaves room for the eight more bytes that describing the group takes.
const maxGroupModLen = openflow.MaxMessageLen - 8

func applyGroupMod(tx *dataplane.Txn, m *openflow.GroupMod, size int) error {
	switch {
	case m.Command > openflow.CommandDelete:
		return openflow.ErrGroupCommand
	case m.Command == openflow.CommandDelete:
		return tx.DeleteGroup(m.Group.ID)
	case size > maxGroupModLen:
		return fmt.Errorf("%w: the group's description would not fit in a message", openflow.ErrOutOfBuckets)
	}
	group := flowtable.Group{ID: m.Group.ID, Type: flowtable.GroupType(m.Group.Type)}
	for _, b := range m.Group.Buckets {
		if b.Weight != 0 && m.Group.Type != openflow.GroupTypeSelect {
			return fmt.Errorf("%w: only a select group has weights", openflow.ErrGroupInvalid)
		}
		actions, err := readActions(b.Actions)
		if err != nil {
			return err
		}
		group.Buckets = append(group.Buckets, flowtable.Bucket{Weight: b.Weight, WatchPort: b.WatchPort, WatchGroup: b.WatchGroup, Actions: actions})
	}
	if m.Command == openflow.CommandAdd {
		return tx.AddGroup(group)
	}
	return tx.ModifyGroup(group)
}

func (c *connection) groupDesc(frame openflow.Frame) error {
	records := mapped(c.agent.sw.Rules().Groups(), func(g *flowtable.Group) openflow.Group {
		group := openflow.Group{ID: g.ID, Type: openflow.GroupType(g.Type)}
		for _, b := range g.Buckets {
			group.Buckets = append(group.Buckets, openflow.Bucket{
				Weight: b.Weight, WatchPort: b.WatchPort, WatchGroup: b.WatchGroup, Actions: appendActions(nil, b.Actions),
			})
		}
		return group
	})
	return replyInParts(c, frame, records, func(part openflow.Part, groups []openflow.Group) openflow.Message {
		return &openflow.GroupDescReply{Part: part, Groups: groups}
	})
}

func counter(stats flowtable.Stats) openflow.Counter {
	return openflow.Counter{Packets: stats.Packets, Bytes: stats.Bytes}
}

func (c *connection) groupStats(frame openflow.Frame, m *openflow.GroupStatsRequest) error {
	rules := c.agent.sw.Rules()
	groups := oneOrAll(m.Group == openflow.GroupAll, rules.Group(m.Group), rules.Groups())
	records := mapped(groups, func(g *flowtable.Group) openflow.GroupStats {
		stats := g.Stats()
		record := openflow.GroupStats{
			Group: g.ID, References: uint32(rules.GroupReferences(g.ID)),
			Packets: stats.Packets, Bytes: stats.Bytes, Duration: c.agent.age(stats),
		}
		for i := range g.Buckets {
			record.Buckets = append(record.Buckets, counter(g.Buckets[i].Stats()))
		}
		return record
	})
	return replyInParts(c, frame, records, func(part openflow.Part, groups []openflow.GroupStats) openflow.Message {
		return &openflow.GroupStatsReply{Part: part, Groups: groups}
	})
}

func groupFeatures() *openflow.GroupFeaturesReply {
	const selectWeight, selectLiveness, chaining, chainingChecks = 1, 2, 4, 8
	reply := &openflow.GroupFeaturesReply{Capabilities: selectWeight | selectLiveness | chaining | chainingChecks}
	for typ := range openflow.GroupTypeFailover + 1 {
		reply.Types |= 1 << typ
		reply.MaxGroups[typ] = flowtable.MaxGroups
		for _, action := range allActions {
			reply.Actions[typ] |= 1 << action
		}
	}
	return reply
}
