package flowtable

import (
	"iter"
	"slices"
	"sync/atomic"
	"time"
)

// Instructions say what a rule does. They run in the order of the members.
type Instructions struct {
	Meter uint32 // 0 for none
	// Apply and Write are nil when there is no such instruction, and empty for an empty one.
	Apply                  []Action
	Clear                  bool
	Write                  []Action
	HasMetadata            bool
	Metadata, MetadataMask uint64
	Goto                   uint8 // 0 for none
}

func (in *Instructions) clone() Instructions {
	c := *in
	c.Apply, c.Write = slices.Clone(in.Apply), slices.Clone(in.Write)
	return c
}

// arguments yields the Arg of each action of type t, applied or written.
func (in *Instructions) arguments(t ActionType) iter.Seq[uint32] {
	return func(yield func(uint32) bool) {
		for _, actions := range [...][]Action{in.Apply, in.Write} {
			for i := range actions {
				if actions[i].Type == t && !yield(actions[i].Arg) {
					return
				}
			}
		}
	}
}

func (in *Instructions) has(t ActionType, arg uint32) bool {
	return hasAction(in.Apply, t, arg) || hasAction(in.Write, t, arg)
}

// RuleFlags are the flags of an OpenFlow 1.3 FLOW_MOD.
type RuleFlags uint16

// The rule flags. The last two are kept and reported, but rules always count.
const (
	SendFlowRemoved RuleFlags = 1 << iota
	CheckOverlap
	ResetCounts
	NoPacketCounts
	NoByteCounts

	allRuleFlags = 1<<iota - 1
)

// Rule is a flow entry. One that a Snapshot or a Change hands out must not be changed.
type Rule struct {
	// Successive versions of a rule share these. They are separate because
	// resetting the counters must not hide traffic from the idle timeout.
	counts *counters
	used   *atomic.Int64

	Instructions Instructions
	Cookie       uint64
	Table        uint8
	Priority     uint16
	IdleTimeout  uint16 // seconds; 0 for none
	HardTimeout  uint16 // seconds; 0 for none
	Flags        RuleFlags
	// SeesOneTag makes a rule of table 0 take the type of a second VLAN tag for the frame's, as OpenFlow 1.0 does.
	// It decides which packets a switch gives the rule, and not which rules are the same.
	SeesOneTag bool
	// AsSent is the match as its sender encoded it, where Match would be encoded otherwise. The tables only keep it.
	AsSent string

	weight  weight
	order   uint64
	created time.Duration

	Match Match
}

// Count records traffic that an installed rule has handled. It still reaches
// the rule's counters after the rule has been modified or replaced.
func (r *Rule) Count(packets, bytes uint64, now time.Duration) {
	if packets == 0 {
		return
	}
	r.counts.add(packets, bytes)
	r.use(now)
}

// CountAlone is Count for one packet, and cheaper, where nothing else counts at the same time.
func (r *Rule) CountAlone(bytes uint64, now time.Duration) {
	r.counts.addAlone(bytes)
	r.use(now)
}

// Prefetch brings what a packet needs of installed rules into the cache, all at once.
func Prefetch(rules []*Rule) {
	var sum uint64
	for _, r := range rules {
		sum += atomic.LoadUint64(&r.counts.packets) + uint64(r.used.Load()) + uint64(r.Instructions.Goto)
		if actions := r.Instructions.Apply; len(actions) > 0 {
			sum += uint64(actions[0].Arg + actions[len(actions)-1].Arg)
		}
	}
	keep(sum)
}

// keep stops the compiler from removing the loads that made a value.
//
//go:noinline
func keep(uint64) {}

func (r *Rule) use(now time.Duration) {
	for used := r.used.Load(); used < int64(now) && !r.used.CompareAndSwap(used, int64(now)); {
		used = r.used.Load()
	}
}

// Stats returns the rule's counters, which are zero if it was never installed.
func (r *Rule) Stats() Stats {
	stats := r.counts.stats(r.created)
	if r.used != nil {
		stats.Used = max(r.created, time.Duration(r.used.Load()))
	}
	return stats
}

// Filter selects rules, as a FLOW_MOD or a statistics request does.
type Filter struct {
	Table uint8 // or AllTables
	// Match selects the rules that it covers or, if Strict, the rule with an equivalent match and this Priority.
	Match              Match
	Strict             bool
	Priority           uint16
	Cookie, CookieMask uint64
	OutPort            uint32 // 0 or PortAny for any
	HasOutGroup        bool
	OutGroup           uint32
}

// Selects reports whether r passes the filter.
func (f *Filter) Selects(r *Rule) bool {
	switch {
	case f.Table != AllTables && f.Table != r.Table,
		(f.Cookie^r.Cookie)&f.CookieMask != 0,
		f.OutPort != 0 && f.OutPort != PortAny && !r.Instructions.has(Output, f.OutPort),
		f.wantsGroup() && !r.Instructions.has(ToGroup, f.OutGroup):
		return false
	case f.Strict:
		return f.Priority == r.Priority && f.Match.Equivalent(&r.Match)
	}
	return f.Match.Covers(&r.Match)
}

func (f *Filter) wantsGroup() bool { return f.HasOutGroup && f.OutGroup != GroupAny }

// weight decides between rules that match one packet: the priority, then the
// number of bits matched. It is never zero, which stands for no rule.
type weight uint32

const weightPriorityShift = 16

func weigh(r *Rule) weight {
	return weight(r.Priority)<<weightPriorityShift | weight(r.Match.mask.onesCount()+1)
}

// compareRules orders rules best first. Rules of one priority that match one
// packet differ in their masks, so the winner never depends on which came first.
func compareRules(a, b *Rule) int {
	if a.weight != b.weight {
		return int(b.weight) - int(a.weight)
	}
	return slices.Compare(b.Match.mask.words()[:], a.Match.mask.words()[:])
}
