package mactable

import (
	"maps"
	"math/rand/v2"
	"sync"
	"testing"
	"time"
)

func TestAgreesWithAMap(t *testing.T) {
	type host struct {
		port uint32
		seen time.Duration
	}
	random := rand.New(rand.NewPCG(1, 2))
	table, model := New(new(Memory)), map[Key]host{}
	var now time.Duration
	for step := range 50_000 {
		key, port := KeyOf(uint16(random.IntN(3)), random.Uint64N(1000)), 1+random.Uint32N(4)
		if got := table.Lookup(key); got != model[key].port {
			t.Fatalf("step %d: %x is on port %d, want %d", step, key, got, model[key].port)
		}
		switch random.IntN(500) {
		case 0:
			table.ForgetPort(port)
			maps.DeleteFunc(model, func(_ Key, h host) bool { return h.port == port })
		case 1, 2, 3:
			now += time.Duration(random.IntN(100)) * time.Second
			table.Expire(now)
			maps.DeleteFunc(model, func(_ Key, h host) bool { return now-h.seen > Lifetime })
		default:
			want := Moved
			if before, known := model[key]; !known {
				want = Learnt
			} else if before.port == port {
				want = Known
			}
			if got := table.Learn(key, port); got != want {
				t.Fatalf("step %d: the outcome is %d, want %d", step, got, want)
			}
			model[key] = host{port, now}
		}
	}
	listed := map[Key]host{}
	for h := range table.All() {
		listed[KeyOf(h.Key.VLAN(), h.Key.Address())] = host{h.Port, now - h.Silence}
	}
	if !maps.Equal(listed, model) || table.Len() != len(model) {
		t.Errorf("%d hosts are listed and %d counted, want %d", len(listed), table.Len(), len(model))
	}
}

func TestLimits(t *testing.T) {
	table, address := New(new(Memory)), uint64(0)
	flood := func(port uint32) (learnt int) {
		for range 2 * MaxHostsPerPort {
			if address++; table.Learn(KeyOf(0, address), port) == Learnt {
				learnt++
			}
		}
		return learnt
	}
	quiet := KeyOf(1, 1)
	table.Learn(quiet, 9)
	for port, want := range []int{MaxHostsPerPort, MaxHostsPerPort, MaxHostsPerPort, MaxHostsPerPort - 1, 0} {
		if got := flood(uint32(port + 1)); got != want || table.Lookup(quiet) != 9 {
			t.Fatalf("port %d learnt %d hosts, want %d; the quiet one is on port %d", port+1, got, want, table.Lookup(quiet))
		}
	}
	if table.Learn(quiet, 8) != Moved {
		t.Error("a host cannot move in a full table")
	}
	if table.Learn(quiet, 1) != Full || table.Lookup(quiet) != 0 {
		t.Error("a host that moved to a full port is still known, so its frames are not flooded")
	}
}

func TestReadersSeeOnlyTruePairs(t *testing.T) {
	table := New(new(Memory))
	var workers sync.WaitGroup
	for worker := range uint64(3) {
		workers.Go(func() {
			for i := range uint64(30_000) {
				key, port := KeyOf(0, i%500), uint32(i%500%7+1)
				if got := table.Lookup(key); got != 0 && got != port {
					t.Errorf("%x is on port %d, want %d", key, got, port)
				}
				if table.Learn(key, port); worker == 0 && i%1000 == 0 {
					table.ForgetPort(port + uint32(i/1000%7))
				}
			}
		})
	}
	workers.Wait()
	listed := map[Key]bool{}
	for h := range table.All() {
		listed[h.Key] = true
	}
	if len(listed) != table.Len() {
		t.Errorf("%d hosts are listed, and %d counted", len(listed), table.Len())
	}
}
