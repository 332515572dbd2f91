package pinned

import (
	"math/rand/v2"
	"slices"
	"testing"
)

// Package flowtable compares a table with a map. These tests look inside it.

func newTable(t *testing.T, flows int) *Table {
	table, err := New(Config{MaxFlows: flows})
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(table.Close)
	return table
}

func numbered(n int) *Key { return &Key{Src: [2]uint64{0, uint64(n)}, Meta: 1} }

func (t *Table) pin(key *Key, action uint64, guards ...Guard) Result {
	return t.Insert(key, &Pin{Actions: []Action{{action}}, Guards: guards, Version: Latest}, func([]Guard) bool { return false })
}

// actionAt returns 0 for a flow that has no entry.
func (t *Table) actionAt(key *Key, version uint64) uint64 {
	if e, record := t.Lookup(key, version, nil); e != nil {
		return t.Actions(record)[0][0]
	}
	return 0
}

func (t *Table) empty() {
	t.Scan(func(f Flow) { f.Remove(Deleted) }, nil)
	for range 2 { // the entries, and then the records that they let go
		t.Reclaim(func() {}, func(Flow) bool { return false }, nil)
	}
}

func (t *Table) expectNothingLeft(test *testing.T) {
	for i := range t.index.buckets {
		if tags := t.index.buckets[i].Load(); tags != 0 && (i < int(t.index.main) || tags != onePassed) {
			test.Fatalf("bucket %d of an empty table has tags %#x", i, tags)
		}
	}
	for r := range t.control.records {
		if state := t.control.records[r].state.Load(); state != 0 {
			test.Fatalf("record %d of an empty table has state %#x", r, state)
		}
	}
}

func TestATableFillsToItsSizeAgainAndAgain(t *testing.T) {
	const size = 40_000 // more records than the shared pool has blocks
	table := newTable(t, size)
	for round := range 3 {
		for n := range size + 1 {
			if got := table.pin(numbered(round*size+n), uint64(1+n)); got != Inserted && n < size || got != TableIsFull && n == size {
				t.Fatalf("round %d, flow %d: %d", round, n, got)
			}
		}
		for n := range size {
			if table.actionAt(numbered(round*size+n), Latest) != uint64(1+n) {
				t.Fatalf("round %d: flow %d is lost", round, n)
			}
		}
		table.empty()
		table.expectNothingLeft(t)
	}
	if used := table.private.used.Load(); used != size*minBlock-sharedWords {
		t.Errorf("the private pool has handed out %d words", used)
	}
}

func TestTheLargestTableHasRoomForItsChunks(t *testing.T) {
	if x := sizeIndex(MaxFlows); (x.main+x.front)*bucketSlots/chunkSize >= maxChunks {
		t.Errorf("it has %d buckets", x.main+x.front)
	}
}

func TestFewFlowsGatherOnFewPages(t *testing.T) {
	table, pages := newTable(t, 1_000_000), map[uint32]bool{}
	for n := range 5000 {
		table.pin(numbered(n), 1)
		e, _ := table.Lookup(numbered(n), Latest, nil)
		pages[table.idOf(e)*64/4096] = true
	}
	if len(pages) > 320 {
		t.Errorf("5,000 flows lie on %d pages", len(pages))
	}
}

// Keys that differ in few bits, or only in the order of their parts, are the
// ones that defeat weak hashes. They must spread like any others.
func TestRelatedKeysDoNotCrowdTheIndex(t *testing.T) {
	const size = 1 << 14
	for name, pattern := range map[string]func(n uint64) Key{
		"counting":  func(n uint64) Key { return Key{Src: [2]uint64{0, n}} },
		"top bits":  func(n uint64) Key { return Key{Src: [2]uint64{n << 50}} },
		"equal xor": func(n uint64) Key { return Key{Src: [2]uint64{0, n}, Dst: [2]uint64{0, n}} },
		"equal sum": func(n uint64) Key { return Key{Src: [2]uint64{0, n}, Dst: [2]uint64{0, size - n}} },
		"halves":    func(n uint64) Key { return Key{Src: [2]uint64{0, n<<32 | (size - n)}} },
	} {
		table, random := newTable(t, size*3/2), rand.New(rand.NewPCG(1, 2))
		for i := range table.control.seed {
			table.control.seed[i] = random.Uint64()
		}
		for n := range uint64(size) {
			key := pattern(n)
			table.pin(&key, 1)
		}
		var steps uint64
		for i := range table.index.main {
			steps += table.index.buckets[i].Load() & passedMask / onePassed
		}
		if table.Len() != size || steps > size/6 {
			t.Errorf("%s: %d entries lie %d buckets from home in all", name, table.Len(), steps)
		}
	}
	if one, other := newTable(t, 1), newTable(t, 1); one.control.seed == other.control.seed {
		t.Error("two tables have the same seed")
	}
}

func TestAKeyHasOnlySoManyEntries(t *testing.T) {
	table := newTable(t, 100)
	for n := range uint64(MaxRivals + 1) {
		if got := table.pin(numbered(0), 1, Guard{Mask: 0xff, Value: n}); (got == ToldApart) != (n == MaxRivals) || table.Len() != int(min(n+1, MaxRivals)) {
			t.Fatalf("entry %d: result %d, with %d in the table", n, got, table.Len())
		}
	}
}

func TestStagedChangesAppearTogether(t *testing.T) {
	const kept, changed, ended, added, replaced, passing = 0, 1, 2, 3, 4, 5
	table := newTable(t, 100)
	for _, n := range []int{kept, changed, ended, replaced} {
		table.pin(numbered(n), 1)
	}
	expect := func(when string, version uint64, want ...uint64) {
		t.Helper()
		var got []uint64
		for n := range passing + 1 {
			got = append(got, table.actionAt(numbered(n), version))
		}
		if !slices.Equal(got, want) {
			t.Errorf("%s, version %d has %v, want %v", when, version, got, want)
		}
	}
	second := table.Hold([]Action{{2}}, nil)
	table.PinFrom(7)
	table.Stage(7)
	table.ScanKey(numbered(changed), func(f Flow) { f.SetActions(second) })
	table.Put(numbered(passing), 0, second, Terms{}, false, 0)
	for _, n := range []int{ended, replaced, passing} {
		table.ScanKey(numbered(n), func(f Flow) { f.Remove(Deleted) })
	}
	for _, n := range []int{added, replaced} {
		table.Put(numbered(n), 0, second, Terms{}, false, 0)
	}
	table.Release(second)
	if got := table.Insert(numbered(9), &Pin{Version: 6}, nil); got != TooLate {
		t.Errorf("an insert by the old rules gave %d", got)
	}
	table.Settle(func() {
		expect("while staged", 6, 1, 1, 1, 0, 1, 0)
		expect("while staged", 7, 1, 2, 0, 2, 2, 0)
	})
	expect("once settled", 7, 1, 2, 0, 2, 2, 0)
	table.empty()
	table.expectNothingLeft(t)
}

func TestOneKeyThatEndsAgainAndAgainSpoilsNoBucket(t *testing.T) {
	table, results := newTable(t, 10_000), map[Result]int{}
	for range 500 { // with no Reclaim, so that each keeps its slot
		results[table.pin(numbered(1), 1)]++
		table.ScanKey(numbered(1), func(f Flow) { f.Remove(Deleted) })
	}
	if results[Inserted] < 64 || results[Inserted] > 100 || results[Inserted]+results[BucketIsBusy] != 500 {
		t.Errorf("results: %v", results)
	}
	table.empty()
	table.expectNothingLeft(t)
}
