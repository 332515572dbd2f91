// Package fib is the table of the prefixes that lie behind client routers.
package fib

import (
	"cmp"
	"crypto/sha256"
	"encoding/binary"
	"iter"
	"net/netip"
	"slices"
)

// ClientRouter is a client's router, on a port of a PE.
type ClientRouter struct {
	DPID    uint64
	Port    uint32
	Address netip.Addr
}

// Exit is the routers through which some prefixes are reached. Its prefixes fail over together, with one rule.
type Exit struct {
	// ID follows from the routers, and so outlasts a restart. It has idBits bits.
	ID uint64
	// Routers are in the order of the configuration.
	Routers  []ClientRouter
	Prefixes int
}

// idBits is the room that a cookie has for an exit's id.
const idBits = 52

// Entry is a prefix and the id of its exit.
type Entry struct {
	To   netip.Prefix
	Exit uint64
}

// Table does not change once it is built.
type Table struct {
	// Entries has the longest prefixes first.
	Entries []Entry
	Exits   map[uint64]*Exit
	lengths []int
}

func longestFirst(a, b netip.Prefix) int {
	if a.Bits() != b.Bits() {
		return b.Bits() - a.Bits()
	}
	return a.Addr().Compare(b.Addr())
}

// Sort puts entries in the order of a Table's.
func Sort(entries []Entry) {
	slices.SortFunc(entries, func(a, b Entry) int { return longestFirst(a.To, b.To) })
}

type route struct {
	to  netip.Prefix
	via uint32 // an index of the routers
}

// New builds a table. The prefixes must be masked.
func New(all iter.Seq2[netip.Prefix, ClientRouter]) *Table {
	var routes []route
	var routers []ClientRouter
	indexOf := map[ClientRouter]uint32{}
	for to, via := range all {
		if _, known := indexOf[via]; !known {
			indexOf[via], routers = uint32(len(routers)), append(routers, via)
		}
		routes = append(routes, route{to, indexOf[via]})
	}
	slices.SortFunc(routes, func(a, b route) int { return cmp.Or(longestFirst(a.to, b.to), cmp.Compare(a.via, b.via)) })
	routes = slices.Compact(routes)

	t := &Table{Entries: make([]Entry, 0, len(routes)), Exits: map[uint64]*Exit{}}
	byIndices := map[string]*Exit{}
	var key []byte
	for len(routes) > 0 {
		to, n := routes[0].to, 0
		for key = key[:0]; n < len(routes) && routes[n].to == to; n++ {
			key = binary.BigEndian.AppendUint32(key, routes[n].via)
		}
		exit := byIndices[string(key)]
		if exit == nil {
			exit = newExit(routes[:n], routers)
			byIndices[string(key)], t.Exits[exit.ID] = exit, exit
		}
		exit.Prefixes++
		t.Entries, routes = append(t.Entries, Entry{to, exit.ID}), routes[n:]
		if len(t.lengths) == 0 || t.lengths[len(t.lengths)-1] != to.Bits() {
			t.lengths = append(t.lengths, to.Bits())
		}
	}
	return t
}

func newExit(routes []route, routers []ClientRouter) *Exit {
	exit := new(Exit)
	for _, route := range routes {
		router := routers[route.via]
		exit.Routers = append(exit.Routers, router)
		name := binary.BigEndian.AppendUint32(binary.BigEndian.AppendUint64(router.Address.AsSlice(), router.DPID), router.Port)
		sum := sha256.Sum256(name)
		exit.ID ^= binary.BigEndian.Uint64(sum[:]) >> (64 - idBits) // in whatever order they come
	}
	return exit
}

// Lookup finds the longest prefix that holds an address.
func (t *Table) Lookup(address netip.Addr) (Entry, bool) {
	for _, length := range t.lengths {
		to, err := address.Prefix(length)
		if err != nil { // a length that only IPv6 has
			continue
		}
		if i, found := slices.BinarySearchFunc(t.Entries, to, func(e Entry, to netip.Prefix) int { return longestFirst(e.To, to) }); found {
			return t.Entries[i], true
		}
	}
	return Entry{}, false
}

// Change sets a prefix's exit, or removes the prefix.
type Change struct {
	Entry
	Remove bool
}

// Diff returns the changes that turn one sorted list into another. They are in such an order that an address has, after
// each of them, either its old exit or its new one: a flow that began in between would be pinned to any other.
func Diff(have, want []Entry) []Change {
	sets := make([]Change, 0, max(len(want)-len(have), 0))
	var removals []Change
	for len(have) > 0 || len(want) > 0 {
		switch {
		case len(want) == 0 || len(have) > 0 && longestFirst(have[0].To, want[0].To) < 0:
			removals, have = append(removals, Change{have[0], true}), have[1:]
		case len(have) == 0 || have[0].To != want[0].To:
			sets, want = append(sets, Change{Entry: want[0]}), want[1:]
		default:
			if have[0] != want[0] {
				sets = append(sets, Change{Entry: want[0]})
			}
			have, want = have[1:], want[1:]
		}
	}
	slices.Reverse(removals)
	return append(sets, removals...)
}
