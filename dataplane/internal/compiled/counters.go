package compiled

import (
	"slices"
	"sync/atomic"
	"time"

	"pepswitch/dataplane/internal/heap"
	"pepswitch/flowtable"
)

// Clock tells the switch's time.
type Clock func() time.Duration

// counters gives each rule, group and bucket an id, and a cell in which the kernel counts for it.
type counters struct {
	heap    *heap.Heap
	stripes int // 0 without a kernel
	pages   []*page
	free    []uint32
	retired []uint32
	matches [flowtable.NumTables]uint64
}

// A cell is what one stripe of CPUs has counted. The first of a page is set whenever another changes.
type cell struct{ packets, bytes atomic.Uint64 }

const pageCells = heap.PageWords / 2

type manyCounter interface{ CountMany(packets, bytes uint64) }

// page is pageCells ids, each of which belongs to a rule, or else to another counter, or is free.
type page struct {
	rules     [pageCells]*flowtable.Rule
	cells     heap.Ref // a page for each stripe
	others    *[pageCells]manyCounter
	collected *[pageCells]struct{ packets, bytes uint64 }
}

func (c *counters) take(rule *flowtable.Rule, other manyCounter) uint32 {
	if len(c.free) == 0 {
		c.addPage()
	}
	id := c.free[len(c.free)-1]
	c.free = c.free[:len(c.free)-1]
	p := c.pages[id/pageCells]
	if p.rules[id%pageCells] = rule; other != nil {
		if p.others == nil {
			p.others = new([pageCells]manyCounter)
		}
		p.others[id%pageCells] = other
	}
	return id
}

func (c *counters) addPage() {
	p := new(page)
	if c.stripes > 0 {
		p.cells, p.collected = c.heap.Alloc(c.stripes*heap.PageWords), new([pageCells]struct{ packets, bytes uint64 })
	}
	for i := uint32(pageCells - 1); i > 0; i-- {
		c.free = append(c.free, uint32(len(c.pages))*pageCells+i)
	}
	c.pages = append(c.pages, p)
}

// cell returns an id's cell in the first stripe.
func (c *counters) cell(id uint32) heap.Ref {
	return c.pages[id/pageCells].cells + heap.Ref(id%pageCells*2)
}

func (c *counters) cellIn(p *page, stripe int, index uint32) *cell {
	return heap.At[cell](c.heap, p.cells+heap.Ref(stripe*heap.PageWords)+heap.Ref(2*index))
}

func (c *counters) retire(ids ...uint32) { c.retired = append(c.retired, ids...) }

func (c *counters) reclaim(ids int, now time.Duration) {
	for _, id := range c.retired[:ids] {
		p := c.pages[id/pageCells]
		if c.stripes > 0 {
			c.collect(p, id%pageCells, now)
		}
		if p.rules[id%pageCells] = nil; p.others != nil {
			p.others[id%pageCells] = nil
		}
	}
	c.free, c.retired = append(c.free, c.retired[:ids]...), slices.Clone(c.retired[ids:])
}

// collect passes on what is new in one id's cells.
func (c *counters) collect(p *page, index uint32, now time.Duration) {
	var packets, bytes uint64
	for stripe := range c.stripes { // the kernel adds the bytes first, so those of each packet seen here are seen too
		packets += c.cellIn(p, stripe, index).packets.Load()
		bytes += c.cellIn(p, stripe, index).bytes.Load()
	}
	before := &p.collected[index]
	if packets == before.packets {
		return
	}
	if rule := p.rules[index]; rule != nil {
		rule.Count(packets-before.packets, bytes-before.bytes, now)
		c.matches[rule.Table] += packets - before.packets
	} else {
		p.others[index].CountMany(packets-before.packets, bytes-before.bytes)
	}
	before.packets, before.bytes = packets, bytes
}

// Collect adds what the kernel has counted to the rules, groups and buckets, which also keeps rules from
// idling out. It returns the packets that have matched in each table of the kernel, since the start.
func (t *Tables) Collect(now Clock) [flowtable.NumTables]uint64 {
	t.counting.Lock()
	defer t.counting.Unlock()
	c := &t.counters
	for _, p := range c.pages {
		changed := false
		for stripe := range c.stripes {
			if mark := &c.cellIn(p, stripe, 0).packets; mark.Load() != 0 {
				mark.Store(0)
				changed = true
			}
		}
		if changed {
			at := now()
			for index := uint32(1); index < pageCells; index++ {
				c.collect(p, index, at)
			}
		}
	}
	return c.matches
}
