package fib

import (
	"maps"
	"math/rand/v2"
	"net/netip"
	"slices"
	"testing"
)

// model has the routers of each prefix.
type model map[netip.Prefix][]ClientRouter

func randomAddress(random *rand.Rand) netip.Addr {
	if last := byte(random.IntN(256)); random.IntN(2) == 0 {
		return netip.AddrFrom4([4]byte{198, 18, 0, last})
	} else {
		return netip.AddrFrom16([16]byte{0x20, 1, 0xd, 0xb8, 15: last})
	}
}

func randomTable(random *rand.Rand) (*Table, model) {
	m := model{}
	return New(func(yield func(netip.Prefix, ClientRouter) bool) {
		for range random.IntN(60) {
			address, via := randomAddress(random), ClientRouter{DPID: random.Uint64N(3)}
			to, _ := address.Prefix((address.BitLen() - random.IntN(9)) * min(random.IntN(30), 1))
			if !slices.Contains(m[to], via) {
				m[to] = append(m[to], via)
			}
			yield(to, via)
		}
	}), m
}

func longest[V any](table map[netip.Prefix]V, address netip.Addr) (value V) {
	bits := -1
	for to, v := range table {
		if to.Contains(address) && to.Bits() > bits {
			bits, value = to.Bits(), v
		}
	}
	return value
}

func TestLookupAgreesWithAScan(t *testing.T) {
	random := rand.New(rand.NewPCG(1, 1))
	for range 200 {
		table, m := randomTable(random)
		for range 50 {
			address := randomAddress(random)
			var got []ClientRouter
			if entry, found := table.Lookup(address); found {
				got = table.Exits[entry.Exit].Routers
			}
			want := longest(m, address)
			if len(got) != len(want) || slices.ContainsFunc(want, func(r ClientRouter) bool { return !slices.Contains(got, r) }) {
				t.Fatalf("%v goes to %v, want %v", address, got, want)
			}
		}
	}
}

func TestEveryStepOfADiffRoutesByTheOldTableOrTheNew(t *testing.T) {
	random := rand.New(rand.NewPCG(2, 2))
	exits := func(table *Table) map[netip.Prefix]uint64 {
		all := map[netip.Prefix]uint64{}
		for _, entry := range table.Entries {
			all[entry.To] = entry.Exit
		}
		return all
	}
	for range 100 {
		have, _ := randomTable(random)
		want, _ := randomTable(random)
		before, now, after := exits(have), exits(have), exits(want)
		for _, change := range Diff(have.Entries, want.Entries) {
			if now[change.To] = change.Exit; change.Remove {
				delete(now, change.To)
			}
			for range 10 {
				address := randomAddress(random)
				if exit := longest(now, address); exit != longest(before, address) && exit != longest(after, address) {
					t.Fatalf("after %+v, %v has an exit that it neither had nor will have", change, address)
				}
			}
		}
		if !maps.Equal(now, after) || len(Diff(want.Entries, want.Entries)) > 0 {
			t.Fatalf("got %v, want %v", now, after)
		}
	}
}
