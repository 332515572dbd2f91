package flowtable

import (
	"container/heap"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"pepswitch/flowtable/internal/cow"
)

// CFT is the coarse flow table: OpenFlow tables 0 to 31, with their groups and meters.
type CFT struct {
	published atomic.Pointer[Snapshot]

	writer sync.Mutex // held by the open Txn; guards the rest
	timers timerHeap
	// These only ever grow, even through an abort.
	lastOwner  cow.Owner
	lastRule   uint64
	lastBucket uint32
}

// NewCFT returns an empty CFT.
func NewCFT() *CFT {
	empty := new(Snapshot)
	for i := range empty.tables {
		empty.tables[i] = emptyTable
	}
	c := new(CFT)
	c.published.Store(empty)
	return c
}

// Snapshot returns what the last commit published. It never waits.
func (c *CFT) Snapshot() *Snapshot { return c.published.Load() }

// Txn is a set of changes that become visible together, or not at all. Each call
// sees the earlier ones. A call that fails changes nothing, and the Txn stays usable.
type Txn struct {
	cft    *CFT // nil once it has ended
	now    time.Duration
	view   *Snapshot // the published one until the first change, and then a draft
	owner  cow.Owner // of the draft
	change Change
	fired  []timer // to be put back by Abort
}

// Change describes what a commit did.
type Change struct {
	Snapshot *Snapshot // the result
	// Removed has every rule that was deleted or expired, whatever its flags, but none that Add replaced.
	Removed []Removal
	// Rules has, in order, each version of a rule that came or went. A modify is one of each.
	Rules []RuleChange
	// Groups has the ids of the groups that were added, modified or deleted.
	Groups []uint32
	// Labels has, in order, the labels whose LabelRules may differ. With AllLabels, any label's may.
	//
	// Deprecated: Use Rules.
	Labels    []uint32
	AllLabels bool
	// An id in these may have been added again later in the same Txn.
	DeletedGroups, DeletedMeters []uint32
}

// RuleChange is a version of a rule that has entered the CFT or, if Gone, left it.
type RuleChange struct {
	Rule *Rule
	Gone bool
}

// Removal is a rule that has left the CFT.
type Removal struct {
	Rule   *Rule
	Reason RemovalReason
}

// RemovalReason says why a rule or a flow ended.
type RemovalReason uint8

// The reasons, with their OpenFlow numbers. OpenFlow 1.3 reports the last as RemovedDelete.
const (
	RemovedIdle RemovalReason = iota
	RemovedHard
	RemovedDelete
	RemovedGroup
	RemovedMeter
)

// Begin starts a transaction at the time now, after waiting for any other to end.
// The caller must end it with Commit or Abort.
func (c *CFT) Begin(now time.Duration) *Txn {
	c.writer.Lock()
	return &Txn{cft: c, now: now, view: c.Snapshot()}
}

// draft returns the snapshot that the Txn may change.
func (tx *Txn) draft() *Snapshot {
	if tx.owner == 0 {
		tx.cft.lastOwner++
		tx.owner = tx.cft.lastOwner
		c := *tx.view
		tx.view = &c
	}
	return tx.view
}

// Commit publishes the changes and ends the Txn. If before is not nil, it runs
// just before they become visible, while other writers still wait.
func (tx *Txn) Commit(before func(*Change)) *Change {
	defer tx.end()
	change := &tx.change
	change.Snapshot = tx.view
	slices.Sort(change.Labels)
	change.Labels = slices.Compact(change.Labels)
	if before != nil {
		before(change)
	}
	tx.cft.published.Store(tx.view)
	tx.fired = nil
	return change
}

// Abort drops the changes and ends the Txn. It does nothing to one that has ended, so it can be deferred.
func (tx *Txn) Abort() {
	if tx.cft != nil {
		tx.end()
	}
}

func (tx *Txn) end() {
	c := tx.cft
	for _, t := range tx.fired {
		heap.Push(&c.timers, t)
	}
	c.timers.prune(c.Snapshot())
	tx.cft, tx.view, tx.fired = nil, nil, nil
	c.writer.Unlock()
}

// CheckActions checks actions that are to be stored outside the CFT, as it would a rule's.
func (tx *Txn) CheckActions(actions []Action) error {
	if err := validateActions(actions, inTable); err != nil {
		return err
	}
	return tx.view.checkGroupsExist(actions)
}
