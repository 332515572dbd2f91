// Package compiled keeps the tables that both executors walk in step with the CFT. It files each rule in
// a classifier and, if there is a kernel to read them, copies rules and groups beside it as plain data.
package compiled

import (
	"sync"
	"sync/atomic"
	"unsafe"

	"pepswitch/dataplane/internal/classifier"
	"pepswitch/dataplane/internal/heap"
	"pepswitch/flowtable"
	"pepswitch/mpls"
)

// Kernel is the executor that reads the heap from outside this process.
type Kernel interface {
	// Segment returns memory that the kernel can read, or nil if it can take no more.
	Segment(number int) *heap.Segment
	// Stripes is the number of copies of each counter, among which the CPUs are divided.
	Stripes() int
	// SetPinning says whether any rule or group has Insert-Flow.
	SetPinning(bool)
	// Labels returns the index of labels, and the lowest priority at which a rule in it decides alone.
	Labels() (slots *[LabelSlots]atomic.Uint64, floor *atomic.Uint32)
}

// Tables are the compiled tables. One goroutine at a time may call the methods other than View and Collect.
type Tables struct {
	kernel     Kernel // or nil
	heap       *heap.Heap
	classifier *classifier.Classifier
	published  atomic.Pointer[View]

	groups  map[uint32]installedGroup
	watched map[uint32]map[uint32]bool // for a group, those whose buckets are as live as it is
	pinners int                        // rules and groups that have Insert-Flow
	labels  labelIndex

	counting sync.Mutex
	counters counters
}

// installed is a rule's id, and its copy for the kernel.
type installed struct {
	id   uint32
	copy heap.Ref
}

// View is the tables at one version. It is valid until a grace period after the next is published.
type View struct {
	*flowtable.Snapshot
	Version uint64
	Pins    bool // some rule or group has Insert-Flow

	classifier *classifier.Classifier
	pages      []*page
}

// New returns the tables of an empty CFT. kernel may be nil.
func New(empty *flowtable.Snapshot, kernel Kernel) *Tables {
	t := &Tables{
		kernel: kernel,
		groups: map[uint32]installedGroup{}, watched: map[uint32]map[uint32]bool{},
	}
	if kernel == nil {
		t.heap = heap.New(nil)
	} else {
		t.heap, t.counters.stripes = heap.New(kernel.Segment), kernel.Stripes()
		t.labels.slots, t.labels.floor = kernel.Labels()
		t.labels.rivals = map[uint16]int{}
	}
	t.classifier, t.counters.heap = classifier.New(t.heap), t.heap
	t.published.Store(&View{Snapshot: empty, classifier: t.classifier})
	return t
}

// View returns what was last published. It never waits.
func (t *Tables) View() *View { return t.published.Load() }

// Compile prepares the version that follows from a change. No packet sees it before Publish.
func (t *Tables) Compile(change *flowtable.Change) *View {
	before := t.View()
	t.counting.Lock()
	defer t.counting.Unlock()
	for _, c := range change.Rules {
		if c.Gone {
			t.removeRule(c.Rule)
		} else {
			t.addRule(c.Rule)
		}
		if t.kernel != nil {
			t.labels.withdraw(c)
		}
	}
	t.compileGroups(change.Groups, before.Snapshot, change.Snapshot)
	t.classifier.Prepare()
	return &View{change.Snapshot, before.Version + 1, t.pinners > 0, t.classifier, t.counters.pages}
}

// Publish shows a version to both executors. The workers come first, since the kernel may hand them a packet.
func (t *Tables) Publish(v *View) {
	t.published.Store(v)
	if v.Pins && t.kernel != nil {
		t.kernel.SetPinning(true)
	}
	t.classifier.Publish()
	if t.kernel != nil {
		t.installLabels(v)
	}
}

// Garbage is what earlier versions used. The zero value is nothing.
type Garbage struct{ Blocks, keys, ids int }

// Garbage returns what waits for Reclaim now.
func (t *Tables) Garbage() Garbage {
	return Garbage{t.heap.Retired(), t.classifier.Emptied(), len(t.counters.retired)}
}

// Reclaim frees garbage, after a last look at its counters. Every packet that was being handled
// when Garbage returned it must have left, and there must have been no other Reclaim since.
func (t *Tables) Reclaim(g Garbage, now Clock) {
	t.classifier.Tidy(g.keys)
	t.heap.Reclaim(g.Blocks)
	if t.kernel != nil {
		t.kernel.SetPinning(t.pinners > 0)
	}
	t.counting.Lock()
	defer t.counting.Unlock()
	t.counters.reclaim(g.ids, now())
}

// Masks returns the most masks that a lookup in a table may have to try.
func (t *Tables) Masks(table uint8) int { return t.classifier.Masks(table) }

// Size returns the bytes that the tables have taken.
func (t *Tables) Size() int { return t.heap.Size() }

// The classes of packet, whose Ethernet type no key needs.
const (
	classOther = iota
	classIPv4
	classIPv6
	classLabelled
)

func classOf(ethType uint16) uint8 {
	switch ethType {
	case 0x0800:
		return classIPv4
	case 0x86dd:
		return classIPv6
	case mpls.EthTypeUnicast:
		return classLabelled
	}
	return classOther
}

// Words returns a header as the words that the classifier and a flow's guards go by.
func Words(h *flowtable.Header) *classifier.Header { return (*classifier.Header)(unsafe.Pointer(h)) }

var _ [unsafe.Sizeof(classifier.Header{})]byte = [unsafe.Sizeof(flowtable.Header{})]byte{}

// Lookup is the snapshot's Lookup, but fast. Unless seen is nil, it adds to it the bits of h on which
// the result depends, beside the Ethernet type.
func (v *View) Lookup(table uint8, h, seen *flowtable.Header) *flowtable.Rule {
	id := v.classifier.Lookup(table, classOf(h.EthType), Words(h), v.Version, Words(seen))
	return v.rule(id)
}

func (v *View) rule(id uint32) *flowtable.Rule {
	if id == 0 {
		return nil
	}
	return v.pages[id/pageCells].rules[id%pageCells]
}
