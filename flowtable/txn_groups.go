package flowtable

import "slices"

// AddGroup installs a copy of g. The groups that it forwards to or watches must exist.
func (tx *Txn) AddGroup(g Group) error {
	if err := g.Validate(); err != nil {
		return err
	}
	if tx.view.Group(g.ID) != nil {
		return refuse(GroupExists, "group %d exists already", g.ID)
	}
	if tx.view.groupCount >= MaxGroups {
		return refuse(OutOfGroups, "the switch has reached its limit of %d groups", MaxGroups)
	}
	if err := tx.putGroup(&g, &Group{counts: new(counters), created: tx.now}); err != nil {
		return err
	}
	tx.draft().groupCount++
	return nil
}

// ModifyGroup replaces a group's type and buckets.
func (tx *Txn) ModifyGroup(g Group) error {
	if err := g.Validate(); err != nil {
		return err
	}
	old := tx.view.Group(g.ID)
	if old == nil {
		return refuse(UnknownGroup, "there is no group %d", g.ID)
	}
	return tx.putGroup(&g, old)
}

func (tx *Txn) putGroup(g, old *Group) error {
	entries, err := tx.view.planChains(g)
	if err != nil {
		return err
	}
	g.counts, g.created = old.counts, old.created
	g.Buckets = tx.adoptBuckets(g.Buckets, old.Buckets)

	s, owner := tx.draft(), tx.owner
	for id, entry := range entries {
		s.groups.Set(owner, uint64(id), entry)
	}
	tx.unlink(old)
	tx.change.Groups = append(tx.change.Groups, g.ID)
	for child, kind := range g.links() {
		key := linkKey(child, g.ID)
		s.groupLinks.Set(owner, key, max(kind, s.groupLinks.Get(key)))
	}
	return nil
}

// adoptBuckets returns a copy of buckets in which each has the serial and
// counters of an old bucket with the same actions, or else new ones.
func (tx *Txn) adoptBuckets(buckets, old []Bucket) []Bucket {
	buckets = slices.Clone(buckets)
	unclaimed := slices.Clone(old)
	for i := range buckets {
		b := &buckets[i]
		b.Actions = slices.Clone(b.Actions)
		if j := slices.IndexFunc(unclaimed, func(o Bucket) bool { return slices.Equal(o.Actions, b.Actions) }); j >= 0 {
			b.serial, b.counts = unclaimed[j].serial, unclaimed[j].counts
			copy(unclaimed[1:], unclaimed[:j])
			unclaimed = unclaimed[1:]
			continue
		}
		tx.cft.lastBucket = max(tx.cft.lastBucket+1, 1)
		b.serial, b.counts = tx.cft.lastBucket, new(counters)
	}
	return buckets
}

func (tx *Txn) unlink(g *Group) {
	s := tx.draft()
	for child := range g.links() {
		s.groupLinks.Delete(tx.owner, linkKey(child, g.ID))
	}
}

// DeleteGroup removes a group, if it exists, or AllGroups, with the rules that forward
// to them. It refuses a single group that another forwards to or watches.
func (tx *Txn) DeleteGroup(id uint32) error {
	if id == AllGroups {
		for _, g := range slices.Collect(tx.view.Groups()) {
			tx.dropGroup(g)
		}
		return nil
	}
	if id > MaxGroupID {
		return refuse(InvalidGroup, "%#x is not a group id", id)
	}
	for parent := range tx.view.parentsOf(id) {
		return refuse(ChainedGroup, "group %d is still used by group %d", id, parent)
	}
	if g := tx.view.Group(id); g != nil {
		tx.dropGroup(g)
	}
	return nil
}

func (tx *Txn) dropGroup(g *Group) {
	s := tx.draft()
	tx.remove(RemovedGroup, slices.Collect(s.byGroup.Get(uint64(g.ID)).all())...)
	tx.unlink(g)
	s.groups.Delete(tx.owner, uint64(g.ID))
	s.groupCount--
	tx.change.Groups = append(tx.change.Groups, g.ID)
	tx.change.DeletedGroups = append(tx.change.DeletedGroups, g.ID)
}
