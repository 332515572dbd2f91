package dataplane

import (
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"pepswitch/dataplane/internal/compiled"
	"pepswitch/flowtable"
)

// tick is how often timeouts are checked, and so how late they may be.
const tick = 100 * time.Millisecond

func (s *Switch) keepTime() {
	ticker := time.NewTicker(tick)
	defer ticker.Stop()
	for {
		select {
		case <-s.stop:
			return
		case <-ticker.C:
			s.expire()
		case <-s.reclaim.wanted:
			s.reclaimRules()
		}
	}
}

// Step moves the clock of a Manual switch on to now, which ends what has timed
// out, and then handles every frame that is waiting.
func (s *Switch) Step(now time.Duration) {
	if !s.config.Manual || !s.enter() {
		return
	}
	defer s.leave()
	// The first tick ends the one in which the last frames came, so that a gap after them counts as idle.
	for _, next := range [...]time.Duration{s.Now().Truncate(tick) + tick, now.Truncate(tick)} {
		if next > s.Now() && next <= now {
			s.manualNow.Store(int64(next))
			s.expire()
		}
	}
	s.manualNow.Store(int64(max(now, s.Now())))
	s.engine.Step()
	s.deliverPacketIns()
}

func (s *Switch) expire() {
	s.dft.Expire(s.Now())
	s.hosts.Expire(s.Now())
	removed, _ := s.update(func(t *Txn) error { // fails only if this function does
		s.collect()
		t.cft.Expire()
		return nil
	})
	s.reportRemovedRules(removed)
	s.reclaimFlows()
	s.reclaimRules()
	s.warnOfTooBig()
}

func (s *Switch) reportRemovedRules(removed []flowtable.Removal) {
	wanted := func(r flowtable.Removal) bool { return r.Rule.Flags&flowtable.SendFlowRemoved != 0 }
	if !slices.ContainsFunc(removed, wanted) {
		return
	}
	s.reclaimRules() // waits for the last packets that the rules are handling, so that their counters are final
	for _, r := range removed {
		if wanted(r) {
			s.observers.removed(&Removed{Rule: r.Rule, Stats: r.Rule.Stats(), Reason: r.Reason})
		}
	}
}

// reclaimState lets a barrier skip the grace period unless flows were deleted.
type reclaimState struct {
	sync.Mutex
	deletes, done atomic.Uint64

	rules  sync.Mutex
	wanted chan struct{} // rung when changes have left much garbage
}

func (r *reclaimState) isDue() bool { return r.done.Load() != r.deletes.Load() }

func (s *Switch) reclaimFlows() {
	s.reclaim.Lock()
	defer s.reclaim.Unlock()
	deletes := s.reclaim.deletes.Load()
	var event Removed
	s.dft.Reclaim(s.waitForReaders, s.observers.wantAllFlows(), func(flow *flowtable.Flow, reason flowtable.RemovalReason) {
		event = Removed{Rule: &flow.Rule, Stats: flow.Stats, Reason: reason}
		s.observers.removed(&event)
	})
	s.reclaim.done.Store(deletes)
}

// reclaimRules frees what earlier versions of the tables used. Updates go on while it waits for the packets.
func (s *Switch) reclaimRules() {
	s.reclaim.rules.Lock()
	defer s.reclaim.rules.Unlock()
	s.updating.Lock()
	garbage := s.tables.Garbage()
	s.updating.Unlock()
	if garbage == (compiled.Garbage{}) {
		return
	}
	s.waitForReaders()
	s.updating.Lock()
	defer s.updating.Unlock()
	s.tables.Reclaim(garbage, s.Now)
}

// waitForReaders returns when each packet that either executor was handling has left.
func (s *Switch) waitForReaders() {
	s.engine.Quiesce()
	if s.fast != nil {
		s.fast.Quiesce()
	}
}
