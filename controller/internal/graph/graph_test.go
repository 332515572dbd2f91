package graph

import (
	"math/rand/v2"
	"slices"
	"testing"

	"pgregory.net/rapid"
)

// naiveCosts relaxes every link until nothing changes, forwards from source.
func naiveCosts(links []Link, source uint64) map[uint64]uint64 {
	costs := map[uint64]uint64{source: 0}
	for changed := true; changed; {
		changed = false
		for _, l := range links {
			from, reached := costs[l.From]
			if to, known := costs[l.To]; reached && (!known || from+l.Cost < to) {
				costs[l.To], changed = from+l.Cost, true
			}
		}
	}
	return costs
}

func byPort(l Link) uint64 { return uint64(l.Port) }

func TestAgreesWithNaiveModel(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		node := rapid.Uint64Range(0, 11)
		links := make([]Link, rapid.IntRange(0, 60).Draw(t, "links"))
		for i := range links {
			cost := rapid.SampledFrom([]uint64{1, 1, 2, 3, 1000, 65535, 1 << 48}).Draw(t, "cost")
			links[i] = Link{node.Draw(t, "from"), node.Draw(t, "to"), uint32(i), cost}
		}
		root, sources := node.Draw(t, "root"), rapid.SliceOfN(node, 0, 6).Draw(t, "sources")
		paths := New(links).Towards(root)
		tree := paths.Tree(sources, byPort)

		visited := map[uint64]bool{}
		for _, source := range sources {
			want, reachable := naiveCosts(links, source)[root]
			if got, ok := paths.Cost(source); got != want || ok != reachable {
				t.Fatalf("cost from %d is %d, %v; want %d, %v", source, got, ok, want, reachable)
			}
			var wantHops []Link
			for _, l := range links {
				if rest, ok := naiveCosts(links, l.To)[root]; ok && l.From == source && rest+l.Cost == want {
					wantHops = append(wantHops, l)
				}
			}
			if got := slices.Collect(paths.NextHops(source)); !slices.Equal(got, wantHops) {
				t.Fatalf("next hops of %d are %v, want %v", source, got, wantHops)
			}
			var walked uint64
			for at := source; reachable && at != root; at = links[tree[at]].To {
				if port, ok := tree[at]; !ok || links[port].From != at || walked > want {
					t.Fatalf("the tree %v does not lead from %d to %d", tree, source, root)
				}
				visited[at] = true
				walked += links[tree[at]].Cost
			}
			if walked != want {
				t.Fatalf("the tree costs %d from %d, want %d", walked, source, want)
			}
		}
		if len(visited) != len(tree) {
			t.Fatalf("the tree %v has nodes on no source's path; those are %v", tree, visited)
		}
	})
}

func TestRankBreaksTiesOnly(t *testing.T) {
	paths := New([]Link{{1, 2, 1, 5}, {1, 2, 2, 1}, {1, 2, 3, 1}}).Towards(2)
	if got := paths.Tree([]uint64{1}, byPort)[1]; got != 2 {
		t.Errorf("took port %d, want 2", got)
	}
	if got := paths.Tree([]uint64{1}, func(l Link) uint64 { return ^byPort(l) })[1]; got != 3 {
		t.Errorf("with the rank reversed, took port %d, want 3", got)
	}
}

// BenchmarkTrees builds a graph of 1,000 nodes and 2,000 two-way links, and a tree for each of 100 PEs.
func BenchmarkTrees(b *testing.B) {
	const nodes, pes = 1000, 100
	random := rand.New(rand.NewPCG(1, 1))
	costs := []uint64{1, 1, 1000, 65535}
	var links []Link
	for node := range uint64(nodes) {
		for _, peer := range []uint64{(node + 1) % nodes, random.Uint64N(nodes)} {
			port := uint32(len(links))
			links = append(links, Link{node, peer, port, costs[random.IntN(4)]}, Link{peer, node, port + 1, costs[random.IntN(4)]})
		}
	}
	var edge []uint64
	for _, node := range random.Perm(nodes)[:pes] {
		edge = append(edge, uint64(node))
	}
	for b.Loop() {
		g := New(links)
		for _, egress := range edge {
			if tree := g.Towards(egress).Tree(edge, byPort); len(tree) < pes-1 {
				b.Fatalf("a tree of %d nodes misses some PE", len(tree))
			}
		}
	}
}
