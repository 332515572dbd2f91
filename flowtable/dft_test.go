package flowtable

import (
	"errors"
	"math/rand/v2"
	"slices"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"pgregory.net/rapid"

	"pepswitch/internal/testenv"
)

func newTestDFT(t interface {
	Fatal(...any)
	Cleanup(func())
}, config DFTConfig,
) *DFT {
	d, err := NewDFT(config)
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(d.Close)
	return d
}

// heapMirror gives a table the layout that it has under XDP.
type heapMirror struct{ memory *arena }

func (m heapMirror) Memory(buckets, entries int) (control, index, table []byte, err error) {
	for _, size := range []int{64, 8 * buckets, 64 * entries} {
		reserve[int64](m.memory, size/8, false)
	}
	last := m.memory.mappings[len(m.memory.mappings)-3:]
	return last[0], last[1], last[2], m.memory.err
}

func (heapMirror) Recorded(uint16, []Action) {}

func inBothLayouts(t *testing.T, test func(*testing.T, Mirror)) {
	mirror := heapMirror{new(arena)}
	defer mirror.memory.free()
	t.Run("dense", func(t *testing.T) { test(t, nil) })
	t.Run("mirrored", func(t *testing.T) { test(t, mirror) })
}

// numberedKey is a different UDP flow for each n.
func numberedKey(n uint32, inPort uint16) FlowKey {
	k := FlowKey{Src: Value{Lo: 0xc6120000 + uint64(n>>16)}, Dst: Value{Lo: 0xc6130001}}
	k.SetLink(inPort, 0, 0, false)
	k.SetTransport(numberUDP, 0, false, uint16(n), 9)
	return k
}

func outputTo(port uint32) []Action { return []Action{{Type: Output, Arg: port}} }

func reclaimQuietly(d *DFT) { d.Reclaim(func() {}, false, func(*Flow, RemovalReason) {}) }

// packetFields is a key as the naive model sees it.
type packetFields struct {
	inPort, outer, inner uint16
	ipv6, fragment       bool
	src, dst             Value
	proto, dscp          uint8
	srcPort, dstPort     uint16
	kind                 KeyKind
}

func drawFields(t *rapid.T) packetFields {
	small := func(name string) uint16 { return rapid.Uint16Range(0, 1).Draw(t, name) }
	f := packetFields{
		inPort: 1 + small("port"), outer: small("outer") * (VLANPresent | 10), ipv6: small("ipv6") == 1,
		src: Value{Lo: uint64(small("src"))}, dst: Value{Lo: uint64(small("dst"))},
		proto: rapid.SampledFrom([]uint8{numberTCP, numberUDP}).Draw(t, "proto"), dscp: uint8(small("dscp")) * 63,
		fragment: rapid.IntRange(0, 7).Draw(t, "fragment") == 0,
	}
	if f.outer != 0 {
		f.inner = small("inner") * (VLANPresent | 0xfff)
	}
	if f.ipv6 {
		f.src.Hi, f.dst.Hi = uint64(small("srcHi"))<<63, uint64(small("dstHi"))
	}
	if !f.fragment {
		f.srcPort, f.dstPort = small("srcPort")*0xffff, small("dstPort")
	}
	return f
}

func (f packetFields) key() FlowKey {
	k := FlowKey{Src: f.src, Dst: f.dst}
	k.SetLink(f.inPort, f.outer, f.inner, f.ipv6)
	k.SetTransport(f.proto, f.dscp, f.fragment, f.srcPort, f.dstPort)
	return k
}

func (f packetFields) as(kind KeyKind) packetFields {
	if f.kind = kind; kind != FiveTupleDSCP {
		f.dscp = 0
	}
	if kind == AddressPair || kind == Destination {
		f.proto, f.srcPort, f.dstPort, f.fragment = 0, 0, 0, false
	}
	if kind == Destination {
		f.src = Value{}
	}
	return f
}

type modelFlow struct {
	cookie, packets uint64
	port            uint32
	idle, used      time.Duration
}

type dftModel map[packetFields]*modelFlow

func (m dftModel) lookup(f packetFields) *modelFlow {
	for _, kind := range []KeyKind{FiveTupleDSCP, FiveTuple, AddressPair, Destination} {
		if flow := m[f.as(kind)]; flow != nil {
			return flow
		}
	}
	return nil
}

func TestDFTAgreesWithAMap(t *testing.T) { inBothLayouts(t, dftAgreesWithAMap) }

func dftAgreesWithAMap(t *testing.T, mirror Mirror) {
	rapid.Check(t, func(t *rapid.T) {
		capacity := rapid.IntRange(1, 40).Draw(t, "capacity")
		d, model := newTestDFT(t, DFTConfig{MaxFlows: capacity, Mirror: mirror}), dftModel{}
		var (
			now    time.Duration
			cookie uint64
			seen   []packetFields
		)
		t.Repeat(map[string]func(*rapid.T){
			"insert": func(t *rapid.T) {
				for range rapid.IntRange(1, 10).Draw(t, "flows") {
					f, kind := drawFields(t), KeyKind(rapid.IntRange(0, numKinds-1).Draw(t, "kind"))
					port, idle := rapid.Uint32Range(1, 3).Draw(t, "out"), rapid.Uint16Range(1, 3).Draw(t, "idle")
					cookie++
					want := Inserted
					if len(model) == capacity {
						want = TableIsFull
					} else if model[f.as(kind)] != nil {
						want = AlreadyPinned
					} else {
						model[f.as(kind)] = &modelFlow{cookie, 1, port, time.Duration(idle) * time.Second, now}
					}
					key := f.key()
					if got := d.Insert(&key, InsertFlow{Key: kind, IdleTimeout: idle}, cookie, outputTo(port), 60, now); got != want {
						t.Fatalf("Insert gave %d, want %d", got, want)
					}
					seen = append(seen, f)
				}
			},
			"hit": func(t *rapid.T) {
				if len(seen) == 0 {
					t.Skip()
				}
				f := rapid.SampledFrom(seen).Draw(t, "flow")
				if key, flow := f.key(), model.lookup(f); flow != nil {
					d.Hit(d.Lookup(&key), 60)
					flow.packets++
					flow.used = now + tenth // the end of this tick
				}
			},
			"delete": func(t *rapid.T) {
				port := rapid.Uint32Range(1, 3).Draw(t, "out")
				d.Delete(Filter{OutPort: port})
				for f, flow := range model {
					if flow.port == port {
						delete(model, f)
					}
				}
			},
			"wait": func(t *rapid.T) {
				for range rapid.IntRange(1, 15).Draw(t, "ticks") {
					now += tenth
					d.Expire(now)
				}
				for f, flow := range model {
					if now >= flow.used+flow.idle {
						delete(model, f)
					}
				}
			},
			"": func(t *rapid.T) {
				reclaimQuietly(d)
				checkAgainstModel(t, d, model, seen)
			},
		})
	})
}

func checkAgainstModel(t *rapid.T, d *DFT, model dftModel, seen []packetFields) {
	keys, found := make([]FlowKey, len(seen)), make([]*Entry, len(seen))
	for i, f := range seen {
		keys[i] = f.key()
	}
	d.LookupBatch(keys, found)
	for i, f := range seen {
		e, want := d.Lookup(&keys[i]), model.lookup(f)
		if e != found[i] || (e == nil) != (want == nil) {
			t.Fatalf("%+v: Lookup %p, LookupBatch %p, model %+v", f, e, found[i], want)
		}
		if e != nil && (d.Cookie(e) != want.cookie || e.packets != want.packets || !slices.Equal(d.Actions(e), outputTo(want.port))) {
			t.Fatalf("%+v: cookie %d, %d packets, actions %v; want %+v", f, d.Cookie(e), e.packets, d.Actions(e), want)
		}
	}
	listed, counted := 0, Stats{}
	for flow := range d.Flows(Filter{}) {
		listed++
		counted.Packets, counted.Bytes = counted.Packets+flow.Stats.Packets, counted.Bytes+flow.Stats.Bytes
		for _, strict := range []bool{true, false} {
			named := false
			for again := range d.Flows(Filter{Match: flow.Rule.Match, Strict: strict, Priority: flow.Rule.Priority}) {
				named = named || again.Rule.Cookie == flow.Rule.Cookie
			}
			if !named || flow.Rule.ValidateStrict() != nil {
				t.Fatalf("%+v is invalid (%v), or its own match does not select it (strict: %v)", flow.Rule, flow.Rule.ValidateStrict(), strict)
			}
		}
	}
	if flows, sum := d.Sum(Filter{}); flows != listed || sum != counted {
		t.Fatalf("Sum gives %d flows with %+v, and Flows %d with %+v", flows, sum, listed, counted)
	}
	if listed != len(model) || d.Len() != len(model) {
		t.Fatalf("%d flows listed, Len %d, model %d", listed, d.Len(), len(model))
	}
}

func TestDFTFillsToItsSizeAgainAndAgain(t *testing.T) {
	inBothLayouts(t, dftFillsToItsSizeAgainAndAgain)
}

func dftFillsToItsSizeAgainAndAgain(t *testing.T, mirror Mirror) {
	const size = 20_000
	d := newTestDFT(t, DFTConfig{MaxFlows: size, Mirror: mirror})
	for round := range uint32(3) {
		for n := range uint32(size + 1) {
			key, want := numberedKey(round*size+n, 1), Inserted
			if n == size {
				want = TableIsFull
			}
			if got := d.Insert(&key, InsertFlow{}, uint64(n), outputTo(1+n), 60, 0); got != want {
				t.Fatalf("round %d, flow %d: %d, want %d", round, n, got, want)
			}
		}
		for n := range uint32(size) {
			key := numberedKey(round*size+n, 1)
			if e := d.Lookup(&key); e == nil || d.Actions(e)[0].Arg != 1+n {
				t.Fatalf("round %d: flow %d is lost", round, n)
			}
		}
		d.Delete(Filter{})
		reclaimQuietly(d)
		reclaimQuietly(d) // the lists of actions, which the entries have now let go
		for i := range d.index.buckets {
			if tags := d.index.at(i).Load(); tags != 0 {
				t.Fatalf("bucket %d of an empty table has tags %#x", i, tags)
			}
		}
		for i := range d.index.front {
			if tags := d.index.at(d.index.buckets + i).Load(); tags != onePassed {
				t.Fatalf("bucket %d of an empty table's front has tags %#x", i, tags)
			}
		}
		for id := range d.records.states {
			if state := d.records.states[id].Load(); state != 0 {
				t.Fatalf("record %d of an empty table has state %#x", id, state)
			}
		}
	}
}

func TestFewFlowsGatherOnFewPagesOfAMirroredTable(t *testing.T) {
	mirror := heapMirror{new(arena)}
	defer mirror.memory.free()
	d, pages := newTestDFT(t, DFTConfig{MaxFlows: 1_000_000, Mirror: mirror}), map[uint32]bool{}
	for n := range uint32(5000) {
		key := numberedKey(n, 1)
		d.Insert(&key, InsertFlow{}, 0, nil, 60, 0)
		pages[d.idOf(d.Lookup(&key))*64/4096] = true
	}
	if len(pages) > 320 {
		t.Errorf("5,000 flows lie on %d pages", len(pages))
	}
}

// Keys that differ in few bits, or only in the order of their parts, are the
// ones that defeat weak hashes. They must spread like any others.
func TestRelatedKeysDoNotCrowdTheIndex(t *testing.T) {
	const size = 1 << 14
	patterns := map[string]func(n uint64) (src, dst Value){
		"counting":  func(n uint64) (Value, Value) { return Value{Lo: n}, Value{} },
		"top bits":  func(n uint64) (Value, Value) { return Value{Hi: n << 50}, Value{} },
		"equal xor": func(n uint64) (Value, Value) { return Value{Lo: n}, Value{Lo: n} },
		"equal sum": func(n uint64) (Value, Value) { return Value{Lo: n}, Value{Lo: size - n} },
		"halves":    func(n uint64) (Value, Value) { return Value{Lo: n<<32 | (size - n)}, Value{} },
	}
	for name, pattern := range patterns {
		d, random := newTestDFT(t, DFTConfig{MaxFlows: size}), rand.New(rand.NewPCG(1, 2))
		for i := range d.control.seed {
			d.control.seed[i] = random.Uint64()
		}
		for n := range uint64(size) {
			var key FlowKey
			key.Src, key.Dst = pattern(n)
			key.SetLink(1, 0, 0, true)
			d.Insert(&key, InsertFlow{}, 0, nil, 60, 0)
		}
		var steps uint64
		for i := range d.index.buckets {
			steps += d.index.at(i).Load() & passedMask / onePassed
		}
		if d.Len() != size || steps > size/6 {
			t.Errorf("%s: %d entries lie %d buckets from home in all", name, d.Len(), steps)
		}
	}
	if a, b := newTestDFT(t, DFTConfig{MaxFlows: 1}), newTestDFT(t, DFTConfig{MaxFlows: 1}); a.control.seed == b.control.seed {
		t.Error("two tables have the same seed")
	}
}

func TestOnePortCannotFillTheDFT(t *testing.T) {
	d := newTestDFT(t, DFTConfig{MaxFlows: 10, MaxFlowsPerPort: 2})
	insert := func(n uint32, port uint16) InsertResult {
		key := numberedKey(n, port)
		return d.Insert(&key, InsertFlow{}, 0, nil, 60, 0)
	}
	got := []InsertResult{insert(0, 1), insert(0, 1), insert(1, 1), insert(2, 1), insert(2, 2)}
	d.Delete(Filter{})
	reclaimQuietly(d)
	got = append(got, insert(2, 1))
	if want := []InsertResult{Inserted, AlreadyPinned, Inserted, PortIsFull, Inserted, Inserted}; !slices.Equal(got, want) {
		t.Errorf("got %v, want %v", got, want)
	}
}

func TestLongIdleTimeoutOutlastsTheTickCounter(t *testing.T) {
	const idle, lastPacket = 10_000 * time.Second, 7_000 * time.Second
	d, key := newTestDFT(t, DFTConfig{MaxFlows: 1}), numberedKey(0, 1)
	d.Insert(&key, InsertFlow{IdleTimeout: uint16(idle / time.Second)}, 0, nil, 60, 0)
	now := time.Duration(0)
	for ; d.Len() > 0 && now < 3*idle; now += minTick {
		if d.Expire(now); now == time.Second || now == lastPacket {
			d.Hit(d.Lookup(&key), 60)
		}
	}
	if late := now - lastPacket - idle; late < 0 || late > 300*time.Millisecond {
		t.Errorf("the flow ended %v after its timeout", late)
	}
}

func TestDFTLimits(t *testing.T) {
	if !testenv.UnderCap(t, 200, 20*time.Second) {
		return
	}
	if _, err := NewDFT(DFTConfig{MaxFlows: MaxFlows + 1}); err == nil {
		t.Error("a table past MaxFlows was made")
	}
	d, key := newTestDFT(t, DFTConfig{MaxFlows: 100_000}), numberedKey(0, 2)
	if got := d.Insert(&key, InsertFlow{}, 0, make([]Action, MaxRecordedActions+1), 60, 0); got != ActionsDontFit || d.Len() != 0 {
		t.Errorf("one action too many: result %d, %d entries", got, d.Len())
	}
	for n := range uint32(numRecords) {
		key := numberedKey(n, 1)
		if got := d.Insert(&key, InsertFlow{}, 0, outputTo(n), 60, 0); got != Inserted {
			if got != ActionsDontFit || n < 50_000 {
				t.Errorf("different list number %d: result %d", n, got)
			}
			return
		}
	}
	t.Error("more lists were stored than there are records")
}

func TestPrepareAddTakesExactFlowsOnly(t *testing.T) {
	d := newTestDFT(t, DFTConfig{MaxFlows: 8})
	for text, exact := range map[string]bool{
		"in_port=1,udp,nw_src=198.18.0.1,nw_dst=198.19.0.1,tp_src=1,tp_dst=2":            true,
		"in_port=1,tcp,nw_src=198.18.0.1,nw_dst=198.19.0.1,tp_src=1,tp_dst=2,ip_dscp=46": true,
		"in_port=1,icmp6,ipv6_src=2001:db8::1,ipv6_dst=2001:db8::2,dl_vlan=7":            true,
		"in_port=1,ip,nw_src=198.18.0.1,nw_dst=198.19.0.1":                               true,
		"in_port=1,ip,nw_dst=198.19.0.1":                                                 true,
		"ip,nw_dst=198.19.0.1":                                                           false,
		"in_port=1,ip,nw_dst=198.19.0.0/16":                                              false,
		"in_port=1,ip,nw_src=198.18.0.1":                                                 false,
		"in_port=1,udp,nw_src=198.18.0.1,nw_dst=198.19.0.1,tp_dst=2":                     false,
		"in_port=1,ip,nw_dst=198.19.0.1,dl_src=02:00:00:00:00:01":                        false,
		"in_port=1,arp": false,
	} {
		rule, err := ParseRule("table=200," + text + ",actions=output:2")
		if err != nil {
			t.Fatal(err)
		}
		edit, err := d.PrepareAdd(rule)
		if refusal, ok := errors.AsType[*Error](err); !exact {
			if !ok || refusal.Cause != BadWildcards {
				t.Errorf("%s: got %v, want BadWildcards", text, err)
			}
			continue
		} else if err != nil {
			t.Fatalf("%s: %v", text, err)
		}
		edit.Apply(0)
		var read []string
		for flow := range d.Flows(Filter{Match: rule.Match, Strict: true, Priority: rule.Priority}) {
			read = append(read, flow.Rule.String())
		}
		if !slices.Equal(read, []string{rule.String()}) {
			t.Errorf("%v reads back as %q", &rule, read)
		}
	}
}

// Workers race to insert the same flows while the control path deletes and reclaims them.
func TestDFTUnderContention(t *testing.T) { inBothLayouts(t, dftUnderContention) }

func dftUnderContention(t *testing.T, mirror Mirror) {
	const flows, workers = 300, 3
	d := newTestDFT(t, DFTConfig{MaxFlows: 200, Mirror: mirror})
	var (
		batch    sync.RWMutex // stands for the workers' grace period
		inserted atomic.Int64
		running  sync.WaitGroup
		finished atomic.Int32
	)
	for range workers {
		running.Go(func() {
			defer finished.Add(1)
			for i := range uint32(100_000) {
				n := i % flows
				key := numberedKey(n, 1)
				batch.RLock()
				if e := d.Lookup(&key); e == nil {
					if d.Insert(&key, InsertFlow{}, uint64(n), outputTo(n%7), 60, 0) == Inserted {
						inserted.Add(1)
					}
				} else if actions := d.Hit(e, 60); !slices.Equal(actions, outputTo(n%7)) {
					t.Errorf("flow %d has actions %v", n, actions)
				}
				batch.RUnlock()
			}
		})
	}
	removed := int64(0)
	grace := func() { batch.Lock(); defer batch.Unlock() }
	for port := uint32(1); finished.Load() < workers; port = port%6 + 1 {
		d.Delete(Filter{OutPort: port})
		d.Reclaim(grace, true, func(*Flow, RemovalReason) { removed++ })
	}
	running.Wait()
	cookies := map[uint64]bool{}
	for flow := range d.Flows(Filter{}) {
		cookies[flow.Rule.Cookie] = true
	}
	if left := int(inserted.Load() - removed); left != d.Len() || left != len(cookies) {
		t.Errorf("%d entries should be left; Len is %d, and %d different flows are listed", left, d.Len(), len(cookies))
	}
}

func BenchmarkDFTLookupBatch(b *testing.B) {
	for name, size := range map[string]uint32{"10k": 10_000, "1M": 1_000_000} {
		b.Run(name, func(b *testing.B) {
			d := newTestDFT(b, DFTConfig{MaxFlows: 1_000_000})
			keys := make([]FlowKey, size)
			for n := range size {
				keys[n] = numberedKey(n, 1)
				d.Insert(&keys[n], InsertFlow{}, 0, outputTo(2), 60, 0)
			}
			rand.Shuffle(len(keys), func(i, j int) { keys[i], keys[j] = keys[j], keys[i] })
			var found [lookupGroup]*Entry
			for at := 0; b.Loop(); at += len(found) {
				if at+len(found) > len(keys) {
					at = 0
				}
				d.LookupBatch(keys[at:at+len(found)], found[:])
			}
			b.ReportMetric(float64(b.Elapsed().Nanoseconds())/float64(b.N*len(found)), "ns/key")
		})
	}
}
