package flowtable

import (
	"reflect"
	"slices"
	"sync"
	"sync/atomic"
	"testing"
	"time"
	"unsafe"
)

func TestReplacingAndModifyingARule(t *testing.T) {
	c := NewCFT()
	current := func() *Rule { return c.Snapshot().Lookup(0, &Header{}) }
	expect := func(want Stats) {
		t.Helper()
		if got := current().Stats(); got != want {
			t.Fatalf("got %+v, want %+v", got, want)
		}
	}
	install(t, c, 1, Rule{Cookie: 1})
	first := current()
	first.Count(0, 0, 2)
	expect(Stats{Created: 1, Used: 1})

	if change := install(t, c, 3, Rule{Cookie: 2, IdleTimeout: 9}); len(change.Removed) > 0 {
		t.Error("a replaced rule was reported as removed")
	}
	first.Count(1, 60, 5)
	first.Count(1, 60, 4)
	expect(Stats{Packets: 2, Bytes: 120, Created: 3, Used: 5})

	commitTo(c, 6, func(tx *Txn) { mustSucceed(t, tx.Modify(Filter{OutPort: 9}, applying(sendTo(1)), true)) })
	first.Count(1, 60, 7)
	expect(Stats{Created: 3, Used: 7})
	if r := current(); r.Cookie != 2 || r.IdleTimeout != 9 || len(r.Instructions.Apply) != 1 {
		t.Errorf("the modified rule is %v", r)
	}
}

func TestARuleReadsBackAsInstalledAndSharesNothingWithItsCaller(t *testing.T) {
	instructions := func() Instructions {
		return Instructions{Apply: []Action{sendTo(1)}, Write: []Action{}, Clear: true, HasMetadata: true, Metadata: 3, MetadataMask: 1}
	}
	r := Rule{Match: toIPv4(1, 32).with(IPv4Src, 0, 0), Instructions: instructions()}
	s := install(t, NewCFT(), 0, r).Snapshot
	r.Instructions.Apply[0].Arg = 2
	got := slices.Collect(s.Rules(Filter{}))[0]
	if got.Match != r.Match || !reflect.DeepEqual(got.Instructions, instructions()) {
		t.Errorf("got %v", got)
	}
}

func TestATxnSeesItsOwnChangesAndOthersSeeThemAfterCommit(t *testing.T) {
	c := NewCFT()
	tx := c.Begin(0)
	all := Filter{Table: AllTables}
	selectedBefore := tx.Selects(all)
	mustSucceed(t, tx.Add(Rule{Table: 31}))
	expectCause(t, tx.Delete(Filter{Table: NumTables}), BadTable)
	expectCause(t, tx.Modify(all, Instructions{Goto: 31}, false), BadGoto)
	if selectedBefore || !tx.Selects(all) {
		t.Error("Selects does not follow the transaction")
	}
	var lengths []int
	tx.Commit(func(change *Change) { lengths = append(lengths, c.Snapshot().Len(31), change.Snapshot.Len(31)) })
	tx.Abort()
	if lengths = append(lengths, c.Snapshot().Len(31)); !slices.Equal(lengths, []int{0, 1, 1}) {
		t.Errorf("the published, draft and committed lengths are %v", lengths)
	}
}

func TestTimeoutsFireOnTimeAndSurviveAnAbort(t *testing.T) {
	c := NewCFT()
	install(t, c, time.Second, Rule{IdleTimeout: 2}, Rule{Table: 1, IdleTimeout: 60, HardTimeout: 5})
	c.Snapshot().Lookup(0, &Header{}).Count(1, 60, 2*time.Second)
	tx := c.Begin(time.Hour)
	tx.Expire()
	tx.Abort()
	for _, want := range []struct {
		at     time.Duration
		reason RemovalReason
	}{{4 * time.Second, RemovedIdle}, {6 * time.Second, RemovedHard}} {
		before := c.Snapshot()
		if commitTo(c, want.at-1, (*Txn).Expire).Snapshot != before {
			t.Fatalf("something changed just before %v", want.at)
		}
		if removed := commitTo(c, want.at, (*Txn).Expire).Removed; len(removed) != 1 || removed[0].Reason != want.reason {
			t.Fatalf("at %v got %v", want.at, removed)
		}
	}
}

func TestALabelDecidesAloneInAUsualCoreTable(t *testing.T) {
	c := NewCFT()
	if change := install(t, c, 0, usualRules()...); !change.AllLabels {
		t.Error("a table-miss rule concerns every label")
	}
	change := install(t, c, 0,
		Rule{Priority: 100, Match: onLabel(17)},
		Rule{Priority: 100, Match: onLabel(16)},
		Rule{Priority: 100, Match: onLabel(16).with(MPLSBoS, 1)},
		Rule{Priority: 100, Match: ofType(typeMPLSMulticast).with(MPLSLabel, 18)},
		Rule{Priority: 200, Match: toIPv4(0xc6120000, 15)},
		Rule{Table: 1, Priority: 200},
	)
	if change.AllLabels || !slices.Equal(change.Labels, []uint32{16, 17}) {
		t.Errorf("got the labels %v and AllLabels %v", change.Labels, change.AllLabels)
	}
	s := change.Snapshot
	if s.LookupLabel(0, typeMPLS, 17) == nil || s.LookupLabel(0, typeMPLSMulticast, 18) == nil {
		t.Error("labels 17 and 18 should decide alone")
	}
	if s.LookupLabel(0, typeMPLS, 16) != nil || s.LookupLabel(DFTTable, typeMPLS, 17) != nil {
		t.Error("got a rule where the label does not decide")
	}
	for label, want := range map[uint32]int{16: 2, 17: 1, 18: 1} {
		if got := s.LabelRules(label); len(got) != want {
			t.Errorf("label %d has the rules %v, want %d", label, got, want)
		}
	}
}

func TestOverlapIsFoundAmongManyRulesOfOnePriority(t *testing.T) {
	host := func(i int) Match { return toIPv4(uint32(i)<<4, 32) }
	station := func(i int) Match { return Match{}.with(EthDst, uint64(i)<<4) }
	label := func(i int) Match { return onLabel(uint32(i) << 4) }
	const last = 2000
	for _, test := range []struct {
		installed          func(int) Match
		overlapping, apart Match
	}{
		{host, toIPv4(last<<4, 28), toIPv4(last<<4+8, 29)},
		{host, host(last).with(InPort, 1), host(last+1).with(InPort, 1)},
		{host, host(last).with(EthSrc, 1), toIPv4(1<<31, 1).with(EthSrc, 1)},
		{station, station(last).with(InPort, 1), station(last+1).with(InPort, 1)},
		{station, Match{}.with(EthDst, last<<4, 0xfff0), Match{}.with(EthDst, 1, 1)},
		{label, label(last).with(MPLSBoS, 1), label(last+1).with(MPLSBoS, 1)},
	} {
		commitTo(NewCFT(), 0, func(tx *Txn) {
			for i := range last + 1 {
				mustSucceed(t, tx.Add(Rule{Match: test.installed(i)}))
			}
			expectCause(t, tx.Add(Rule{Flags: CheckOverlap, Match: test.overlapping}), Overlap)
			mustSucceed(t, tx.Add(Rule{Flags: CheckOverlap, Match: test.overlapping, Priority: 1}))
			mustSucceed(t, tx.Add(Rule{Flags: CheckOverlap, Match: test.apart}))
			mustSucceed(t, tx.Add(Rule{Flags: CheckOverlap, Match: test.installed(last)}))
		})
	}
}

func TestMatchesThatShareAHashStayApart(t *testing.T) {
	// A term is zero whatever the word's high half, if its low half cancels the seed's.
	match := func(n uint64) Match {
		seed := hashSeed + uint64(unsafe.Offsetof(Header{}.Metadata)/8)
		return Match{}.with(Metadata, n<<32-seed)
	}
	c := NewCFT()
	for i := range uint64(3) {
		install(t, c, 0, Rule{Cookie: i, Match: match(i)})
	}
	first := match(0)
	if _, shapes, at := c.Snapshot().tables[0].locate(&first.mask); shapes[at].rules.Get(shapes[at].key(&first.value)).len() != 3 {
		t.Fatal("the matches do not collide")
	}
	s := commitTo(c, 0, func(tx *Txn) { mustSucceed(t, tx.Delete(Filter{Strict: true, Match: match(1)})) }).Snapshot
	for i := range uint64(4) {
		m := match(i)
		if r := s.Lookup(0, &m.value); (r != nil) != (i%2 == 0) || r != nil && r.Cookie != i {
			t.Errorf("match %d finds %v", i, r)
		}
	}
}

func TestThePacketPathAllocatesNothing(t *testing.T) {
	c, random := NewCFT(), benchRandom()
	commitTo(c, 0, func(tx *Txn) {
		mustSucceed(t, tx.AddGroup(Group{ID: 1}))
		mustSucceed(t, tx.AddMeter(Meter{ID: 1, Bands: []Band{{Type: BandDrop, Rate: 1}}}))
	})
	for _, w := range workloads {
		r := w.rule(random, 0)
		s := install(t, c, 0, r).Snapshot
		if n := testing.AllocsPerRun(10, func() {
			h := r.Match.value
			s.Lookup(0, &h).Count(1, 60, 1)
			s.Group(1).Count(60)
			s.Meter(1).Admit(60, 1)
		}); n != 0 {
			t.Errorf("%s: %v allocations", w.name, n)
		}
	}
}

// Each commit replaces every rule, and gives them all its number as their cookie.
func TestReadersSeeWholeCommitsWhileWritersWork(t *testing.T) {
	var rules []Rule
	random := benchRandom()
	for i := range 30 {
		for _, w := range workloads {
			rules = append(rules, w.rule(random, i))
		}
	}
	c := NewCFT()
	install(t, c, 0, rules...)

	var done atomic.Bool
	var readers, writers sync.WaitGroup
	readers.Go(func() {
		for !done.Load() {
			s := c.Snapshot()
			want := slices.Collect(s.Rules(Filter{}))[0].Cookie
			for i := range rules {
				r := s.Lookup(0, &rules[i].Match.value)
				if r == nil || r.Cookie != want {
					t.Errorf("commit %d has the rule %v", want, r)
					return
				}
				r.Count(1, 60, 1)
			}
		}
	})
	for writer := range uint64(2) {
		writers.Go(func() {
			for round := range uint64(40) {
				tx := c.Begin(0)
				failed := round%2 == 0 && tx.Delete(Filter{}) != nil
				for _, r := range rules {
					r.Cookie = 2*round + writer
					failed = tx.Add(r) != nil || failed
				}
				if failed {
					t.Error("an edit was refused")
				}
				if round%5 != 0 {
					tx.Commit(nil)
				}
				tx.Abort()
			}
		})
	}
	writers.Wait()
	done.Store(true)
	readers.Wait()
}
