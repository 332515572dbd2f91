package flowtable

import (
	"slices"
	"testing"

	"pgregory.net/rapid"
)

func bucketOf(actions ...Action) Bucket {
	return Bucket{WatchPort: PortAny, WatchGroup: GroupAny, Actions: actions}
}

// chainTo returns a group with a bucket for each child.
func chainTo(id uint32, children ...uint32) Group {
	g := Group{ID: id}
	for _, child := range children {
		g.Buckets = append(g.Buckets, bucketOf(viaGroup(child)))
	}
	return g
}

func TestBadGroupsAreRefused(t *testing.T) {
	watching := func(id, port, group uint32) Group {
		return Group{ID: id, Type: GroupFailover, Buckets: []Bucket{{WatchPort: port, WatchGroup: group}}}
	}
	commitTo(NewCFT(), 0, func(tx *Txn) {
		mustSucceed(t, tx.AddGroup(Group{ID: 1}))
		mustSucceed(t, tx.AddGroup(watching(2, PortAny, 1)))
		expectCause(t, tx.AddGroup(Group{ID: 1}), GroupExists)
		expectCause(t, tx.AddGroup(Group{ID: MaxGroupID + 1}), InvalidGroup)
		expectCause(t, tx.AddGroup(Group{Type: GroupIndirect}), InvalidGroup)
		expectCause(t, tx.AddGroup(Group{Type: GroupFailover + 1}), BadGroupType)
		expectCause(t, tx.AddGroup(Group{Buckets: []Bucket{bucketOf(sendTo(PortTable))}}), BadOutPort)
		expectCause(t, tx.AddGroup(watching(3, PortFlood, GroupAny)), BadWatch)
		expectCause(t, tx.AddGroup(watching(3, 1, 9)), BadWatch)
		expectCause(t, tx.ModifyGroup(Group{ID: 9}), UnknownGroup)
		expectCause(t, tx.ModifyGroup(chainTo(1, 2)), GroupLoop)
		expectCause(t, tx.DeleteGroup(1), ChainedGroup)
		expectCause(t, tx.DeleteGroup(GroupAny), InvalidGroup)
		mustSucceed(t, tx.DeleteGroup(9))
	})
}

func TestModifyGroupKeepsTheBucketsWhoseActionsStay(t *testing.T) {
	c, a, b := NewCFT(), bucketOf(sendTo(1)), bucketOf(sendTo(2))
	old := commitTo(c, 1, func(tx *Txn) {
		mustSucceed(t, tx.AddGroup(Group{ID: 1, Type: GroupSelect, Buckets: []Bucket{a, a, b}}))
	}).Snapshot.Group(1)
	b.Weight = 5
	g := commitTo(c, 2, func(tx *Txn) {
		mustSucceed(t, tx.ModifyGroup(Group{ID: 1, Type: GroupSelect, Buckets: []Bucket{b, a, a, a}}))
	}).Snapshot.Group(1)
	old.Count(60)
	old.Buckets[2].Count(60)

	var serials []uint32
	for _, bucket := range slices.Concat(old.Buckets, g.Buckets) {
		serials = append(serials, bucket.Serial())
	}
	if !slices.Equal(serials, []uint32{1, 2, 3, 3, 1, 2, 4}) {
		t.Errorf("the old and new serials are %v", serials)
	}
	if g.Stats() != (Stats{Packets: 1, Bytes: 60, Created: 1}) || g.Buckets[0].Stats().Bytes != 60 {
		t.Errorf("the group has %+v, and its first bucket %+v", g.Stats(), g.Buckets[0].Stats())
	}
}

func TestDeletingAllGroupsAndMetersTakesTheirRules(t *testing.T) {
	c := NewCFT()
	s := commitTo(c, 0, func(tx *Txn) {
		mustSucceed(t, tx.AddGroup(Group{ID: 1}))
		mustSucceed(t, tx.AddGroup(chainTo(2, 1, 1)))
		mustSucceed(t, tx.AddMeter(Meter{ID: 7}))
		mustSucceed(t, tx.Add(Rule{Priority: 1, Instructions: applying(viaGroup(1), viaGroup(1), viaGroup(2))}))
		mustSucceed(t, tx.Add(Rule{Priority: 2, Instructions: Instructions{Meter: 7}}))
		mustSucceed(t, tx.Add(Rule{Priority: 3}))
	}).Snapshot
	if got := []int{s.GroupReferences(1), s.GroupReferences(2), s.MeterReferences(7)}; !slices.Equal(got, []int{2, 1, 1}) {
		t.Errorf("the reference counts are %v", got)
	}
	change := commitTo(c, 0, func(tx *Txn) {
		mustSucceed(t, tx.DeleteGroup(AllGroups))
		mustSucceed(t, tx.DeleteMeter(AllMeters))
	})
	if len(change.Removed) != 2 || change.Snapshot.Len(0) != 1 || change.Snapshot.GroupReferences(1) != 0 ||
		!slices.Equal(change.DeletedGroups, []uint32{1, 2}) || !slices.Equal(change.DeletedMeters, []uint32{7}) {
		t.Errorf("got %+v", change)
	}
}

// groupGraph has the children of each group.
type groupGraph map[uint32][]uint32

// walk follows every chain from id, which must be on no loop, and returns the longest and the buckets passed.
func (g groupGraph) walk(id uint32) (depth, buckets int) {
	for _, child := range g[id] {
		d, b := g.walk(child)
		depth, buckets = max(depth, d), buckets+1+b
	}
	return depth + 1, buckets
}

func (g groupGraph) reaches(from, to uint32) bool {
	return from == to || slices.ContainsFunc(g[from], func(child uint32) bool { return g.reaches(child, to) })
}

func (g groupGraph) put(id uint32, children []uint32) Cause {
	if slices.ContainsFunc(children, func(child uint32) bool { return g.reaches(child, id) }) {
		return GroupLoop
	}
	old := g[id]
	g[id] = children
	for start := range g {
		if depth, buckets := g.walk(start); depth > MaxGroupDepth || buckets > MaxGroupFanOut {
			g[id] = old
			return GroupChainLong
		}
	}
	return 0
}

func TestGroupChainsAgreeWithAWalkOfTheGraph(t *testing.T) {
	const groups = 12
	rapid.Check(t, func(t *rapid.T) {
		graph, tx := groupGraph{}, NewCFT().Begin(0)
		defer tx.Abort()
		for id := range uint32(groups) {
			mustSucceed(t, tx.AddGroup(Group{ID: id}))
		}
		for _, id := range rapid.SliceOfN(rapid.Uint32Range(0, groups-1), 60, 60).Draw(t, "groups") {
			children := rapid.SliceOfN(rapid.Uint32Range(0, groups-1), 0, 1).Draw(t, "children")
			if id > 0 {
				children = append(children, slices.Repeat([]uint32{id - 1}, rapid.IntRange(1, 4).Draw(t, "copies"))...)
			}
			expectCause(t, tx.ModifyGroup(chainTo(id, children...)), graph.put(id, children))
		}
	})
}
