package flowtable

import (
	"math/rand/v2"
	"runtime"
	"testing"
	"time"
)

func benchRandom() *rand.Rand { return rand.New(rand.NewPCG(1, 2)) }

// workload makes its rules one at a time, by number.
type workload struct {
	name string
	size int
	rule func(r *rand.Rand, i int) Rule
}

// internetLength draws lengths roughly as a full IPv4 routing table has them.
func internetLength(r *rand.Rand) int {
	if r.IntN(10) < 6 {
		return 24
	}
	return oneOf(r, 23, 23, 23, 22, 22, 22, 21, 21, 20, 20, 19, 18, 17, 16)
}

func internetPrefix(r *rand.Rand, _ int) Rule {
	length := internetLength(r)
	return Rule{Priority: uint16(length), Match: toIPv4(r.Uint32(), length)}
}

func labelRule(_ *rand.Rand, i int) Rule { return Rule{Priority: 100, Match: onLabel(uint32(16 + i))} }

// aclRule has one of 50 masks over the five-tuple, and any priority.
func aclRule(r *rand.Rand, i int) Rule {
	lengths := [...]int{8, 16, 20, 24, 32}
	m := toIPv4(r.Uint32(), lengths[i%5]).with(IPv4Src, uint64(r.Uint32()), uint64(^uint32(0)<<(32-lengths[i/5%5])))
	if i/25%2 == 1 {
		m = m.with(IPProto, numberTCP).with(TCPDst, r.Uint64N(1<<16))
	}
	return Rule{Priority: uint16(r.Uint32()), Match: m}
}

var workloads = []workload{
	{"prefixes", 100_000, internetPrefix},
	{"prefixes_any_priority", 100_000, func(r *rand.Rand, _ int) Rule {
		return Rule{Priority: uint16(r.Uint32()), Match: toIPv4(r.Uint32(), 16+r.IntN(17))}
	}},
	{"prefixes_by_port", 100_000, func(r *rand.Rand, i int) Rule {
		rule := internetPrefix(r, i)
		rule.Match = rule.Match.with(InPort, uint64(1+i%4))
		return rule
	}},
	{"hosts_in_one_15", 100_000, func(_ *rand.Rand, i int) Rule {
		return Rule{Priority: 32, Match: toIPv4(198<<24|18<<16+uint32(i), 32)}
	}},
	{"ipv6_prefixes", 100_000, func(r *rand.Rand, _ int) Rule {
		length := oneOf(r, 48, 48, 56, 64, 128)
		return Rule{Priority: uint16(length), Match: toIPv6(Value{0x20010db8<<32 | uint64(r.Uint32()), r.Uint64()}, length)}
	}},
	{"50_masks", 10_000, aclRule},
	{"labels", 100_000, labelRule},
}

// rules returns w's rules in a scattered order.
func (w workload) rules() []Rule {
	r := benchRandom()
	rules := make([]Rule, w.size)
	for i, number := range r.Perm(w.size) {
		rules[i] = w.rule(r, number)
		rules[i].Instructions = applying(InsertFlow{}.Action(), Action{Type: PushMPLS, Arg: typeMPLS}, sendTo(2))
	}
	return rules
}

// usualRules are what a controller installs beside its forwarding rules.
func usualRules() []Rule {
	punt := applying(sendTo(PortController))
	return []Rule{
		{Priority: 40000, Match: ofType(0x88cc), Instructions: punt},
		{Priority: 40000, Match: ofType(typeARP), Instructions: punt},
		{Instructions: punt},
	}
}

func (w workload) load(b *testing.B) (*CFT, []Rule) {
	c, rules := NewCFT(), w.rules()
	install(b, c, 0, usualRules()...)
	install(b, c, 0, rules...)
	runtime.GC() // so that none is under way when the clock starts
	return c, rules
}

func liveHeap() uint64 {
	var stats runtime.MemStats
	runtime.GC()
	runtime.ReadMemStats(&stats)
	return stats.HeapAlloc
}

// The time is for a whole table, in one transaction.
func BenchmarkCFTLoad(b *testing.B) {
	for _, w := range workloads {
		b.Run(w.name, func(b *testing.B) {
			rules := w.rules()
			b.ReportAllocs()
			var c *CFT
			before := liveHeap()
			for b.Loop() {
				c = NewCFT()
				install(b, c, 0, rules...)
			}
			b.ReportMetric(float64(liveHeap()-before)/float64(c.Snapshot().Len(0)), "held-B/rule")
			b.ReportMetric(float64(b.Elapsed().Nanoseconds())/float64(b.N*len(rules)), "ns/rule")
			runtime.KeepAlive(rules)
		})
	}
}

// Each transaction deletes one rule of a full table, or puts it back.
func BenchmarkCFTSmallCommit(b *testing.B) {
	for _, w := range workloads {
		b.Run(w.name, func(b *testing.B) {
			c, rules := w.load(b)
			b.ReportAllocs()
			for i := 0; b.Loop(); i++ {
				tx, r := c.Begin(0), &rules[i/2%len(rules)]
				if i%2 == 0 {
					mustSucceed(b, tx.Delete(exactly(r)))
				} else {
					mustSucceed(b, tx.Add(*r))
				}
				tx.Commit(nil)
			}
		})
	}
}

func BenchmarkCFTExpireWithNothingDue(b *testing.B) {
	c, _ := workload{"", 100_000, func(r *rand.Rand, i int) Rule {
		rule := internetPrefix(r, i)
		rule.IdleTimeout = 10
		return rule
	}}.load(b)
	b.ReportAllocs()
	for b.Loop() {
		commitTo(c, time.Second, (*Txn).Expire)
	}
}
