package flowtable

import (
	"math/rand/v2"
	"slices"
	"testing"
	"time"

	"pepswitch/internal/testenv"
)

// TestLimits goes up to each limit, and then one past it.
func TestLimits(t *testing.T) {
	hostRule := func(i int) Rule { return Rule{Match: toIPv4(uint32(i), 32)} }
	actions := func(n int) []Action { return slices.Repeat([]Action{sendTo(1)}, n) }
	tests := map[string]struct {
		limit, megabytes int
		fills            bool // each step adds one, as against trying that size
		step             func(tx *Txn, n int) error
		want             Cause
	}{
		"rules": {MaxRules, 1000, true, func(tx *Txn, n int) error { return tx.Add(hostRule(n)) }, TableFull},
		"masks": {MaxMasks, 100, true, func(tx *Txn, n int) error {
			return tx.Add(Rule{Match: Match{}.with(Metadata, 0, uint64(n))})
		}, TableFull},
		"groups": {MaxGroups, 100, true, func(tx *Txn, n int) error { return tx.AddGroup(Group{ID: uint32(n)}) }, OutOfGroups},
		"meters": {MaxMeters, 100, true, func(tx *Txn, n int) error { return tx.AddMeter(Meter{ID: uint32(n)}) }, OutOfMeters},
		"group depth": {MaxGroupDepth, 100, true, func(tx *Txn, n int) error {
			if n == 1 {
				return tx.AddGroup(Group{ID: 1})
			}
			return tx.AddGroup(chainTo(uint32(n), uint32(n-1)))
		}, GroupChainLong},
		"actions in a rule": {MaxActions, 100, false, func(tx *Txn, n int) error {
			return tx.Add(Rule{Instructions: Instructions{Apply: actions(n - 1), Write: actions(1)}})
		}, TooManyActions},
		"actions in a bucket": {MaxActions, 100, false, func(tx *Txn, n int) error {
			return tx.AddGroup(Group{ID: uint32(n), Buckets: []Bucket{bucketOf(actions(n)...)}})
		}, TooManyActions},
		"buckets": {MaxBuckets, 100, false, func(tx *Txn, n int) error {
			return tx.AddGroup(Group{ID: uint32(n), Buckets: make([]Bucket, n)})
		}, OutOfBuckets},
		"fan-out": {MaxGroupFanOut, 100, false, func(tx *Txn, n int) error {
			const inner = 63
			child, parent := uint32(2*n), uint32(2*n+1)
			mustSucceed(t, tx.AddGroup(Group{ID: child, Buckets: make([]Bucket, inner)}))
			g := chainTo(parent, slices.Repeat([]uint32{child}, n/(inner+1))...)
			g.Buckets = append(g.Buckets, make([]Bucket, n%(inner+1))...)
			return tx.AddGroup(g)
		}, GroupChainLong},
		"probes": {MaxGroupProbes, 100, false, func(tx *Txn, n int) error {
			const inner = 255
			child := uint32(2 * n)
			mustSucceed(t, tx.AddGroup(Group{ID: child, Type: GroupSelect, Buckets: make([]Bucket, inner)}))
			g := chainTo(child+1, slices.Repeat([]uint32{child}, n/(inner+1))...)
			g.Type, g.Buckets = GroupSelect, append(g.Buckets, make([]Bucket, n%(inner+1))...)
			return tx.AddGroup(g)
		}, GroupChainLong},
		"bands": {MaxBands, 100, false, func(tx *Txn, n int) error {
			return tx.AddMeter(Meter{ID: uint32(n), Bands: slices.Repeat([]Band{{Type: BandDrop, Rate: 1}}, n)})
		}, OutOfBands},
	}
	for name, test := range tests {
		t.Run(name, func(t *testing.T) {
			if test.limit == MaxRules && testenv.Race {
				t.Skip("a million rules take too much memory under the race detector")
			}
			testenv.Capped(t, test.megabytes, 15*time.Second, func() {
				commitTo(NewCFT(), 0, func(tx *Txn) {
					for n := 1; test.fills && n < test.limit; n++ {
						mustSucceed(t, test.step(tx, n))
					}
					mustSucceed(t, test.step(tx, test.limit))
					expectCause(t, test.step(tx, test.limit+1), test.want)
					if test.want == TableFull {
						mustSucceed(t, test.step(tx, 1)) // replacing a rule takes no room
					}
				})
			})
		})
	}
}

// Were any step to take time in proportion to the table, the cap would be passed many times over.
func TestLargeTablesAreEditedInLinearTime(t *testing.T) {
	if testenv.Race {
		t.Skip("one goroutine, and slow under the race detector")
	}
	byCookie := func(r *Rule) Filter { return Filter{Table: AllTables, Cookie: r.Cookie, CookieMask: 1<<64 - 1} }
	byMatch := func(r *Rule) Filter { return Filter{Match: r.Match} }
	tests := map[string]struct {
		rule   func(*rand.Rand, int) Rule
		filter func(*Rule) Filter
	}{
		"hosts in one /15": {func(_ *rand.Rand, i int) Rule { return Rule{Match: toIPv4(0xc6120000+uint32(i), 32)} }, byMatch},
		"labels":           {labelRule, byMatch},
		"one label": {func(_ *rand.Rand, i int) Rule {
			return Rule{Match: onLabel(16).with(EthSrc, uint64(i))}
		}, byMatch},
		"two matches at many priorities": {func(_ *rand.Rand, i int) Rule {
			return Rule{Priority: uint16(i / 2), Match: [...]Match{toIPv4(0, 24), onLabel(16)}[i%2]}
		}, exactly},
		"cookies": {func(_ *rand.Rand, i int) Rule {
			return Rule{Cookie: uint64(i + 1), Match: Match{}.with(EthDst, uint64(i))}
		}, byCookie},
	}
	for name, test := range tests {
		t.Run(name, func(t *testing.T) {
			testenv.Capped(t, 500, 15*time.Second, func() {
				c, rules := NewCFT(), workload{name, 100_000, test.rule}.rules()
				for _, edit := range []func(*Txn, *Rule) error{
					func(tx *Txn, r *Rule) error { r.Flags, r.IdleTimeout = CheckOverlap, 10; return tx.Add(*r) },
					func(tx *Txn, r *Rule) error { return tx.Modify(test.filter(r), Instructions{}, false) },
					func(tx *Txn, r *Rule) error { return tx.Delete(test.filter(r)) },
				} {
					for some := range slices.Chunk(rules, 50) {
						commitTo(c, 0, func(tx *Txn) {
							tx.Expire()
							for i := range some {
								mustSucceed(t, edit(tx, &some[i]))
							}
						})
					}
				}
				if n := c.Snapshot().Len(AllTables); n != 0 {
					t.Errorf("%d rules are left", n)
				}
			})
		})
	}
}
