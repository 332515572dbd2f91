package compiled

import (
	"fmt"
	"math/rand/v2"
	"slices"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"pepswitch/dataplane/internal/heap"
	"pepswitch/flowtable"
	"pepswitch/internal/testenv"
)

// memoryKernel takes the kernel's copies without privilege.
type memoryKernel struct {
	slots [LabelSlots]atomic.Uint64
	floor atomic.Uint32
}

func (*memoryKernel) Segment(int) *heap.Segment { return new(heap.Segment) }
func (*memoryKernel) Stripes() int              { return 2 }
func (*memoryKernel) SetPinning(bool)           {}
func (k *memoryKernel) Labels() (*[LabelSlots]atomic.Uint64, *atomic.Uint32) {
	return &k.slots, &k.floor
}

type rig struct {
	*Tables
	cft *flowtable.CFT
}

func newRig() rig {
	cft := flowtable.NewCFT()
	return rig{New(cft.Snapshot(), new(memoryKernel)), cft}
}

func (r rig) commit(change func(*flowtable.Txn)) *View {
	tx := r.cft.Begin(0)
	change(tx)
	r.Publish(r.Compile(tx.Commit(nil)))
	return r.View()
}

func (r rig) reclaim() { r.Reclaim(r.Garbage(), func() time.Duration { return 0 }) }

func ruleOf(t testing.TB, format string, args ...int) flowtable.Rule {
	values := make([]any, len(args))
	for i, arg := range args {
		values[i] = arg
	}
	rule, err := flowtable.ParseRule(fmt.Sprintf(format, values...) + ",actions=output:2")
	testenv.Check(t, err)
	return rule
}

func randomRule(t *testing.T, r *rand.Rand) flowtable.Rule {
	var rule flowtable.Rule
	switch length := r.IntN(9); r.IntN(6) {
	case 0, 1:
		rule = ruleOf(t, "ip,nw_dst=198.19.0.%d/%d", r.IntN(256)>>length<<length, 32-length)
	case 2:
		rule = ruleOf(t, "ipv6,ipv6_dst=2001:db8:0:%x::/%d", r.IntN(256)>>length<<length, 64-length)
	case 3:
		rule = ruleOf(t, "mpls,mpls_label=%d", r.IntN(8))
	case 4:
		rule = ruleOf(t, "udp,tp_dst=%d/%d", 0, r.IntN(16))
	default:
		rule = ruleOf(t, "in_port=%d", 1+r.IntN(3))
	}
	rule.Priority = uint16(r.IntN(3))
	return rule
}

func randomHeader(r *rand.Rand) flowtable.Header {
	h := flowtable.Header{InPort: 1 + r.Uint32N(4), EthType: []uint16{0x0800, 0x0800, 0x86dd, 0x8847, 0x0806}[r.IntN(5)]}
	switch h.EthType {
	case 0x0800:
		h.IPv4Dst, h.IPProto, h.DstPort = 0xc6130000+r.Uint32N(256), 17, uint16(r.IntN(16))
	case 0x86dd:
		h.IPv6Dst.Hi = 0x20010db8<<32 + r.Uint64N(256)
	case 0x8847:
		h.Label = r.Uint32N(8)
	}
	return h
}

// Package flowtable compares a snapshot's Lookup with a list.
func TestEveryVersionAgreesWithItsSnapshot(t *testing.T) {
	for seed := range uint64(40) {
		tables, r := newRig(), rand.New(rand.NewPCG(seed, 0))
		var views []*View
		for range 60 {
			views = append(views, tables.commit(func(tx *flowtable.Txn) {
				for range r.IntN(12) {
					if rule := randomRule(t, r); r.IntN(3) > 0 {
						testenv.Check(t, tx.Add(rule))
					} else {
						testenv.Check(t, tx.Delete(flowtable.Filter{Match: rule.Match, Strict: r.IntN(2) == 0, Priority: rule.Priority}))
					}
				}
			}))
			for range 40 {
				v, h, seen := views[r.IntN(len(views))], randomHeader(r), flowtable.Header{}
				want := v.Snapshot.Lookup(0, &h)
				if got := v.Lookup(0, &h, &seen); got != want {
					t.Fatalf("seed %d, version %d: %+v finds %v, want %v", seed, v.Version, h, got, want)
				}
				twin := randomHeader(r)
				twin.EthType = h.EthType
				for i, mask := range Words(&seen) {
					Words(&twin)[i] = Words(&twin)[i]&^mask | Words(&h)[i]&mask
				}
				if got := v.Snapshot.Lookup(0, &twin); got != want {
					t.Fatalf("seed %d: %+v has the bits that were seen of %+v, but finds %v and not %v", seed, twin, h, got, want)
				}
			}
			if r.IntN(8) == 0 {
				tables.reclaim()
				views = views[len(views)-1:]
			}
		}
	}
}

func TestChurnLeavesTheTablesTheirSize(t *testing.T) {
	tables, sizes := newRig(), []int{}
	for round := range 30 {
		tables.commit(func(tx *flowtable.Txn) {
			testenv.Check(t, tx.Delete(flowtable.Filter{}))
			testenv.Check(t, tx.DeleteGroup(flowtable.AllGroups))
			for n := range 2000 {
				testenv.Check(t, tx.Add(ruleOf(t, "metadata=%d/%d", n, 0xffff+round<<16)))
				testenv.Check(t, tx.AddGroup(flowtable.Group{ID: uint32(round*2000 + n), Buckets: make([]flowtable.Bucket, 2)}))
			}
		})
		tables.reclaim()
		sizes = append(sizes, tables.Size())
	}
	if sizes[4] != sizes[len(sizes)-1] || tables.Masks(0) != 1 {
		t.Errorf("the sizes were %v, and %d masks are left", sizes, tables.Masks(0))
	}
}

// Each commit replaces every rule, and gives them all its number as their cookie.
func TestReadersSeeWholeCommits(t *testing.T) {
	const labels, commits = 50, 300
	tables := newRig()
	var grace sync.RWMutex
	var reader sync.WaitGroup
	reader.Go(func() {
		for version := uint64(0); version < commits; {
			grace.RLock()
			v := tables.View()
			for label := range uint32(labels) {
				if r := v.Lookup(0, &flowtable.Header{EthType: 0x8847, Label: label}, nil); v.Version > 0 && (r == nil || r.Cookie != v.Version) {
					t.Errorf("version %d has %v", v.Version, r)
				}
			}
			version = v.Version
			grace.RUnlock()
		}
	})
	for version := 1; version <= commits; version++ {
		tables.commit(func(tx *flowtable.Txn) {
			for label := range labels {
				testenv.Check(t, tx.Add(ruleOf(t, "cookie=%d,mpls,mpls_label=%d", version, label)))
			}
		})
		if version%5 == 0 {
			grace.Lock()
			tables.reclaim()
			grace.Unlock()
		}
	}
	reader.Wait()
}

// prefixes has lengths roughly as a full IPv4 routing table has them.
func prefixes(b *testing.B) (rules []flowtable.Rule) {
	r := rand.New(rand.NewPCG(1, 2))
	for range 100_000 {
		length := []int{24, 24, 24, 24, 24, 24, 24, 24, 24, 24, 24, 24, 23, 23, 22, 22, 21, 20, 19, 16}[r.IntN(20)]
		address := int(r.Uint32()) >> (32 - length) << (32 - length)
		rules = append(rules, ruleOf(b, "priority=%d,ip,nw_dst=%d.%d.%d.0/%d", length, address>>24, address>>16&0xff, address>>8&0xff, length))
	}
	return rules
}

func (r rig) load(b *testing.B, rules []flowtable.Rule, together int) {
	for some := range slices.Chunk(rules, together) {
		r.commit(func(tx *flowtable.Txn) {
			for _, rule := range some {
				testenv.Check(b, tx.Add(rule))
			}
		})
	}
}

func BenchmarkAddPrefixes(b *testing.B) {
	rules := prefixes(b)
	for b.Loop() {
		newRig().load(b, rules, 500)
	}
	b.ReportMetric(float64(b.Elapsed().Nanoseconds())/float64(b.N*len(rules)), "ns/rule")
}

func BenchmarkLookUpPrefixes(b *testing.B) {
	tables, rules := newRig(), prefixes(b)
	tables.load(b, rules, len(rules))
	addresses := make([]uint32, len(rules))
	for i := range rules {
		value, _ := rules[i].Match.Bits()
		addresses[i] = value.IPv4Dst
	}
	rand.Shuffle(len(addresses), func(i, j int) { addresses[i], addresses[j] = addresses[j], addresses[i] })
	h := flowtable.Header{EthType: 0x0800}
	for i := 0; b.Loop(); i++ {
		if h.IPv4Dst = addresses[i%len(addresses)]; tables.View().Lookup(0, &h, nil) == nil {
			b.Fatal("a lookup missed")
		}
	}
}
