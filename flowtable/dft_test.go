package flowtable

import (
	"errors"
	"maps"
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

const tenth = 100 * time.Millisecond

// heapMirror provides a table's memory, and hears of its lists of actions.
type heapMirror struct{ lists map[uint16][]Action }

func (heapMirror) Memory(buckets, entries int) (control, index, table []byte, err error) {
	return make([]byte, 64), make([]byte, 8*buckets), make([]byte, 64*entries), nil
}

func (m heapMirror) Recorded(id uint16, actions []Action) { m.lists[id] = actions }

func TestAMirrorHearsOfActions(t *testing.T) {
	mirror, key := heapMirror{map[uint16][]Action{}}, numberedKey(0, 1)
	d := newTestDFT(t, DFTConfig{MaxFlows: 10, Mirror: mirror})
	d.Insert(&key, InsertFlow{}, 0, outputTo(2), 60, 0)
	old := d.Hit(d.Lookup(&key), 60)
	if !d.Repin(d.Lookup(&key), old, outputTo(3)) || !d.Repin(d.Lookup(&key), old, outputTo(4)) || !slices.Equal(d.Actions(d.Lookup(&key)), outputTo(3)) {
		t.Errorf("after a change and a stale change the flow has %v", d.Actions(d.Lookup(&key)))
	}
	if len(mirror.lists) != 2 {
		t.Errorf("the mirror heard of %v", mirror.lists)
	}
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

func TestDFTAgreesWithAMap(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		capacity := rapid.IntRange(1, 40).Draw(t, "capacity")
		d, model := newTestDFT(t, DFTConfig{MaxFlows: capacity}), dftModel{}
		var (
			now    time.Duration
			cookie uint64
			seen   []packetFields
		)
		t.Repeat(map[string]func(*rapid.T){
			"insert": func(t *rapid.T) {
				for range rapid.IntRange(1, 10).Draw(t, "flows") {
					f, kind := drawFields(t), KeyKind(rapid.IntRange(0, int(FiveTupleDSCP)).Draw(t, "kind"))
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
		if e != nil && (d.Cookie(e) != want.cookie || !slices.Equal(d.Actions(e), outputTo(want.port))) {
			t.Fatalf("%+v: cookie %d, actions %v; want %+v", f, d.Cookie(e), d.Actions(e), want)
		}
	}
	listed, counted := 0, Stats{}
	for flow := range d.Flows(Filter{}) {
		listed++
		if !slices.ContainsFunc(slices.Collect(maps.Values(model)), func(m *modelFlow) bool { return m.cookie == flow.Rule.Cookie && m.packets == flow.Stats.Packets }) {
			t.Fatalf("the model has no flow like %v with %d packets", &flow.Rule, flow.Stats.Packets)
		}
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
	for ; d.Len() > 0 && now < 3*idle; now += tenth / 2 {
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
	for n := range uint32(1 << 16) {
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
func TestDFTUnderContention(t *testing.T) {
	const flows, workers = 300, 3
	d := newTestDFT(t, DFTConfig{MaxFlows: 200})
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
			var found [64]*Entry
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
