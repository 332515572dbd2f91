package flowtable

import "iter"

// groupEntry is an installed group, with the size of the chains that start at it.
type groupEntry struct {
	group *Group
	chainSize
}

type chainSize struct {
	depth  int32 // groups in the longest chain, this one included
	fanOut int32 // the most buckets that one packet runs through, and those of the groups watched on its way
	probes int32 // the most buckets that are looked at to tell whether the group is live
}

// linkKind says how a group depends on another. Forwarding outranks watching.
type linkKind uint8

const (
	watches linkKind = iota + 1
	forwards
)

func linkKey(child, parent uint32) uint64 { return uint64(child)<<32 | uint64(parent) }

// links yields the groups that b, a bucket of g, depends on.
func (b *Bucket) links(g *Group) iter.Seq2[uint32, linkKind] {
	return func(yield func(uint32, linkKind) bool) {
		if g.Type == GroupFailover && b.WatchGroup != GroupAny && !yield(b.WatchGroup, watches) {
			return
		}
		for i := range b.Actions {
			if a := &b.Actions[i]; a.Type == ToGroup && !yield(a.Arg, forwards) {
				return
			}
		}
	}
}

func (g *Group) links() iter.Seq2[uint32, linkKind] {
	return func(yield func(uint32, linkKind) bool) {
		for i := range g.Buckets {
			for child, kind := range g.Buckets[i].links(g) {
				if !yield(child, kind) {
					return
				}
			}
		}
	}
}

// parentsOf yields the groups that depend directly on a group.
func (s *Snapshot) parentsOf(id uint32) iter.Seq2[uint32, linkKind] {
	return func(yield func(uint32, linkKind) bool) {
		for key, kind := range s.groupLinks.From(linkKey(id, 0)) {
			if uint32(key>>32) != id || !yield(uint32(key), kind) {
				return
			}
		}
	}
}

// chainPlan works out what installing one group does to the chains, without changing them.
type chainPlan struct {
	*Snapshot
	changed map[uint32]groupEntry
}

// planChains checks that g makes no loop and no chain that is too large. It
// returns the entries to store: g's own, and those of the groups that it changes.
func (s *Snapshot) planChains(g *Group) (map[uint32]groupEntry, error) {
	p := chainPlan{s, map[uint32]groupEntry{}}
	cleared := map[uint32]bool{}
	for child, kind := range g.links() {
		switch {
		case s.leadsTo(child, g.ID, cleared):
			return nil, refuse(GroupLoop, "group %d would lead back to itself through group %d", g.ID, child)
		case s.Group(child) != nil:
		case kind == watches:
			return nil, refuse(BadWatch, "group %d cannot watch group %d, which does not exist", g.ID, child)
		default:
			return nil, refuse(BadOutGroup, "there is no group %d", child)
		}
	}

	// Each round measures again the parents of the groups whose size changed in
	// the round before. There is no loop, so the depth limit bounds the rounds.
	for round := map[uint32]*Group{g.ID: g}; len(round) > 0; {
		next := map[uint32]*Group{}
		for id, group := range round {
			size := p.measure(group)
			if size != p.size(id) {
				for parent := range s.parentsOf(id) {
					next[parent] = s.Group(parent)
				}
			}
			p.changed[id] = groupEntry{group, size}
		}
		round = next
	}
	return p.changed, p.checkLimits(g.ID)
}

// leadsTo reports whether a chain runs from one group to another. It notes in cleared the groups that do not.
func (s *Snapshot) leadsTo(from, to uint32, cleared map[uint32]bool) bool {
	if from == to {
		return true
	}
	start, end := s.groups.Get(uint64(from)), s.groups.Get(uint64(to))
	if end.group == nil || start.depth <= end.depth || cleared[from] {
		return false
	}
	for child := range start.group.links() {
		if s.leadsTo(child, to, cleared) {
			return true
		}
	}
	cleared[from] = true
	return false
}

func (p chainPlan) size(id uint32) chainSize {
	if entry, ok := p.changed[id]; ok {
		return entry.chainSize
	}
	return p.groups.Get(uint64(id)).chainSize
}

func (p chainPlan) measure(g *Group) chainSize {
	var depth int32
	var run, watched int64
	probes := int64(len(g.Buckets))
	for i := range g.Buckets {
		inBucket := int64(1)
		for id, kind := range g.Buckets[i].links(g) {
			child := p.size(id)
			depth = max(depth, child.depth)
			if kind == watches || g.Type != GroupFailover {
				probes += int64(child.probes)
			}
			if kind == watches {
				watched += int64(child.fanOut)
			} else {
				inBucket += int64(child.fanOut)
			}
		}
		if g.Type == GroupAll {
			run += inBucket
		} else {
			run = max(run, inBucket)
		}
	}
	return chainSize{depth + 1, int32(min(run+watched, MaxGroupFanOut+1)), int32(min(probes, MaxGroupProbes+1))}
}

func (p chainPlan) checkLimits(id uint32) error {
	var largest chainSize
	for _, entry := range p.changed {
		largest.depth, largest.fanOut = max(largest.depth, entry.depth), max(largest.fanOut, entry.fanOut)
		if t := entry.group.Type; t == GroupSelect || t == GroupFailover {
			largest.probes = max(largest.probes, entry.probes)
		}
	}
	if largest.depth > MaxGroupDepth {
		return refuse(GroupChainLong, "group %d would make a chain longer than the limit of %d groups", id, MaxGroupDepth)
	}
	if largest.fanOut > MaxGroupFanOut {
		return refuse(GroupChainLong, "group %d would send one packet through more than the limit of %d buckets", id, MaxGroupFanOut)
	}
	if largest.probes > MaxGroupProbes {
		return refuse(GroupChainLong, "group %d would make a choice of bucket depend on more than the limit of %d buckets", id, MaxGroupProbes)
	}
	return nil
}
