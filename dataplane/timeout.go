package dataplane

import (
	"slices"
	"sync"
	"sync/atomic"
	"time"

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
	removed, _ := s.update(func(t *Txn) error { // fails only if this function does
		s.collect()
		t.cft.Expire()
		return nil
	})
	s.reportRemovedRules(removed)
	s.reclaimFlows()
	if s.fast != nil {
		s.fast.ReclaimLabels(s.Now)
	}
	s.warnOfTooBig()
}

// collect brings the counters of label rules up to date with the fast path.
func (s *Switch) collect() {
	if s.fast != nil {
		s.fast.CollectLabels(s.Now())
	}
}

func (s *Switch) reportRemovedRules(removed []flowtable.Removal) {
	wanted := func(r flowtable.Removal) bool { return r.Rule.Flags&flowtable.SendFlowRemoved != 0 }
	if !slices.ContainsFunc(removed, wanted) {
		return
	}
	// Wait for the last packets that the rules are handling, so that their counters are final.
	s.engine.Quiesce()
	if s.fast != nil {
		s.fast.ReclaimLabels(s.Now)
	}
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

// waitForReaders returns when each packet that either path was handling has left.
func (s *Switch) waitForReaders() {
	s.engine.Quiesce()
	if s.fast != nil {
		s.fast.Quiesce()
	}
}
