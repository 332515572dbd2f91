package compiled

import (
	"maps"
	"slices"

	"pepswitch/dataplane/internal/actionset"
	"pepswitch/dataplane/internal/classifier"
	"pepswitch/dataplane/internal/heap"
	"pepswitch/flowtable"
)

const (
	// groupTable follows the CFT's tables. The kernel looks a group up there, with its id as the metadata.
	groupTable = flowtable.NumTables
	// The kernel takes a group of up to maxBuckets, each of which is live while one of maxWatched ports is.
	maxBuckets = 64
	maxWatched = 8
)

// groupHead is a group for the kernel. Its buckets follow, and then their actions.
type groupHead struct {
	counter              heap.Ref
	kind, buckets, flags uint8
	_                    uint8
}

type bucket struct {
	counter, actions heap.Ref
	serial           uint32
	weight           uint16
	length           uint8
	always           bool
	ports            [maxWatched]uint16 // zeros follow the last
}

type installedGroup struct {
	installed
	words    int
	counters []uint32
	watches  []uint32
}

// liveness is what a bucket or a group needs in order to be live: nothing, or any of some ports.
type liveness struct {
	always, complex bool
	ports           []uint16
}

func (l *liveness) or(other liveness) {
	l.always, l.complex = l.always || other.always, l.complex || other.complex
	for _, port := range other.ports {
		if !slices.Contains(l.ports, port) {
			if l.complex = l.complex || len(l.ports) == maxWatched; !l.complex {
				l.ports = append(l.ports, port)
			}
		}
	}
}

// watcher works out liveness as the pipeline does, and notes the groups that it has asked.
type watcher struct {
	rules *flowtable.Snapshot
	asked []uint32
}

func (w *watcher) group(id uint32) (l liveness) {
	w.asked = append(w.asked, id)
	if g := w.rules.Group(id); g != nil {
		for i := range g.Buckets {
			l.or(w.bucket(g, &g.Buckets[i]))
		}
	}
	return l
}

func (w *watcher) bucket(g *flowtable.Group, b *flowtable.Bucket) (l liveness) {
	if b.WatchPort != 0 && b.WatchPort <= flowtable.MaxPort {
		l.ports = []uint16{uint16(b.WatchPort)}
	}
	if g.Type == flowtable.GroupFailover && b.WatchGroup != flowtable.GroupAny {
		l.or(w.group(b.WatchGroup))
		return l
	}
	if g.Type == flowtable.GroupFailover || l.ports != nil {
		l.always = l.ports == nil
		return l
	}
	needs := 0
	for _, a := range b.Actions {
		if a.Type == flowtable.ToGroup {
			l, needs = w.group(a.Arg), needs+1
		} else if a.Type == flowtable.Output && a.Arg <= flowtable.MaxPort {
			l, needs = liveness{ports: []uint16{uint16(a.Arg)}}, needs+1
		}
	}
	if needs != 1 {
		return liveness{always: needs == 0, complex: needs > 1}
	}
	return l
}

// compileGroups renews the groups that have changed, and those whose liveness has changed with them.
func (t *Tables) compileGroups(changed []uint32, before, after *flowtable.Snapshot) {
	if len(changed) == 0 {
		return
	}
	stale := map[uint32]bool{}
	for _, id := range slices.Compact(slices.Sorted(slices.Values(changed))) {
		stale[id] = true
		if groupPins(before.Group(id)) {
			t.pinners--
		}
		if groupPins(after.Group(id)) {
			t.pinners++
		}
		if len(t.watched[id]) == 0 {
			continue
		}
		was, is := (&watcher{rules: before}), (&watcher{rules: after})
		if a, b := was.group(id), is.group(id); a.always != b.always || a.complex != b.complex || !slices.Equal(a.ports, b.ports) || !slices.Equal(was.asked, is.asked) {
			maps.Copy(stale, t.watched[id])
		}
	}
	if t.kernel == nil {
		return
	}
	for id := range stale {
		t.removeGroup(id)
		if g := after.Group(id); g != nil {
			t.addGroup(g, after)
		}
	}
}

func groupPins(g *flowtable.Group) bool {
	return g != nil && slices.ContainsFunc(g.Buckets, func(b flowtable.Bucket) bool { return pins(b.Actions) })
}

func fileGroup(id uint32, place installed) *classifier.Rule {
	value, mask := flowtable.Header{Metadata: uint64(id)}, flowtable.Header{Metadata: 1<<64 - 1}
	return &classifier.Rule{
		Table: groupTable, Class: classifier.AnyClass, ID: place.id, Data: uint32(place.copy),
		Value: *Words(&value), Mask: *Words(&mask), KeyMask: *Words(&mask),
	}
}

func (t *Tables) removeGroup(id uint32) {
	old, found := t.groups[id]
	if !found {
		return
	}
	delete(t.groups, id)
	t.classifier.Remove(fileGroup(id, old.installed), func(id uint32) bool { return id == old.id })
	t.heap.Retire(old.copy, old.words)
	t.counters.retire(old.counters...)
	for _, other := range old.watches {
		if delete(t.watched[other], id); len(t.watched[other]) == 0 {
			delete(t.watched, other)
		}
	}
}

func (t *Tables) addGroup(g *flowtable.Group, rules *flowtable.Snapshot) {
	var entry installedGroup
	counter := func(owner manyCounter) heap.Ref {
		entry.counters = append(entry.counters, t.counters.take(nil, owner))
		return t.counters.cell(entry.counters[len(entry.counters)-1])
	}
	head := groupHead{counter: counter(g), kind: uint8(g.Type)}
	if len(g.Buckets) > maxBuckets {
		head.flags = tooLarge
	} else {
		head.buckets = uint8(len(g.Buckets))
	}

	buckets, w := make([]bucket, head.buckets), watcher{rules: rules}
	var actions []flowtable.Action
	var set actionset.Set
	for i := range buckets {
		b := &g.Buckets[i]
		set.Write(b.Actions)
		ordered := set.Take()
		buckets[i] = bucket{
			counter: counter(b), actions: heap.Ref(heap.Words[flowtable.Action](len(actions))),
			serial: b.Serial(), weight: b.Weight, length: uint8(len(ordered)),
		}
		actions = append(actions, ordered...)
		if g.Type == flowtable.GroupSelect || g.Type == flowtable.GroupFailover {
			l := w.bucket(g, b)
			if buckets[i].always = l.always; l.complex && !l.always {
				head.flags = tooLarge
			}
			copy(buckets[i].ports[:], l.ports)
		}
	}

	actionsAt := heap.Words[groupHead](1) + heap.Words[bucket](len(buckets))
	entry.words = actionsAt + heap.Words[flowtable.Action](len(actions))
	entry.installed = installed{entry.counters[0], t.heap.Alloc(entry.words)}
	for i := range buckets {
		buckets[i].actions += entry.copy + heap.Ref(actionsAt)
	}
	*heap.At[groupHead](t.heap, entry.copy) = head
	copy(heap.Slice[bucket](t.heap, entry.copy+1, len(buckets)), buckets)
	t.copyActions(entry.copy+heap.Ref(actionsAt), actions)

	entry.watches = slices.Compact(slices.Sorted(slices.Values(w.asked)))
	for _, other := range entry.watches {
		if t.watched[other] == nil {
			t.watched[other] = map[uint32]bool{}
		}
		t.watched[other][g.ID] = true
	}
	t.groups[g.ID] = entry
	t.classifier.Add(fileGroup(g.ID, entry.installed))
}
