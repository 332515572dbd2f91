package flowtable

import (
	"container/heap"
	"math"
	"slices"
	"time"
)

func (r *Rule) isTimed() bool { return r.IdleTimeout != 0 || r.HardTimeout != 0 }

// deadline returns when and why r ends if it gets no more traffic.
func (r *Rule) deadline() (time.Duration, RemovalReason) {
	idle, hard := time.Duration(math.MaxInt64), time.Duration(math.MaxInt64)
	if r.IdleTimeout != 0 {
		idle = r.Stats().Used + time.Duration(r.IdleTimeout)*time.Second
	}
	if r.HardTimeout != 0 {
		hard = r.created + time.Duration(r.HardTimeout)*time.Second
	}
	if idle < hard {
		return idle, RemovedIdle
	}
	return hard, RemovedHard
}

// Expire removes the rules whose timeouts have run out. It looks only at rules
// that could be due, so a busy rule costs one look in each idle timeout.
// Traffic that was handled elsewhere must have been counted first.
func (tx *Txn) Expire() {
	timers := &tx.cft.timers
	for len(*timers) > 0 && (*timers)[0].due <= tx.now {
		next := &(*timers)[0]
		if r := next.ruleIn(tx.view); r != nil {
			deadline, reason := r.deadline()
			if deadline > tx.now {
				next.due = deadline
				heap.Fix(timers, 0)
				continue
			}
			tx.remove(reason, r)
		}
		tx.fired = append(tx.fired, *next)
		heap.Pop(timers)
	}
}

// timer is the earliest time at which a rule can end. It names the rule without
// pointing to it, so that neither a modify, a delete nor an abort has to find it.
type timer struct {
	due   time.Duration
	order uint64
	table uint8
}

func (t timer) ruleIn(s *Snapshot) *Rule { return s.tables[t.table].rules.Get(t.order) }

type timerHeap []timer

func (h *timerHeap) Len() int           { return len(*h) }
func (h *timerHeap) Less(i, j int) bool { return (*h)[i].due < (*h)[j].due }
func (h *timerHeap) Swap(i, j int)      { (*h)[i], (*h)[j] = (*h)[j], (*h)[i] }
func (h *timerHeap) Push(t any)         { *h = append(*h, t.(timer)) }

func (h *timerHeap) Pop() any {
	last := (*h)[len(*h)-1]
	*h = (*h)[:len(*h)-1]
	return last
}

// prune drops the timers of rules that are gone, once they are the majority.
func (h *timerHeap) prune(s *Snapshot) {
	if len(*h) <= 2*s.timedCount {
		return
	}
	*h = slices.Clone(slices.DeleteFunc(*h, func(t timer) bool { return t.ruleIn(s) == nil }))
	heap.Init(h)
}
