package pinned

import (
	"math/bits"
	"sync/atomic"
)

// Latest is the version of a caller that keeps none.
const Latest = ^uint64(0)

// Fits tells whether the packet at hand passes an entry's guards. A nil one passes all.
type Fits func([]Guard) bool

// Lookup returns the entry that serves a packet at a version of the tables, and its record, or nil.
// Where entries of several kinds fit, the most specific wins.
func (t *Table) Lookup(key *Key, version uint64, fits Fits) (*Entry, Record) {
	kinds := t.control.kinds.Load()
	for _, kind := range lookupOrder {
		if kinds>>kind&1 == 0 {
			continue
		}
		var narrow Key
		narrow.Narrow(key, kind)
		if id, record, _ := t.find(t.control.hash(&narrow), &narrow, version, fits); id != 0 {
			return &t.entries[id], record
		}
	}
	return nil, 0
}

// find is Lookup for a narrowed key. rivals counts the entries of that key whose guards failed.
func (t *Table) find(h flowHash, k *Key, version uint64, fits Fits) (id uint32, record Record, rivals int) {
	for s := t.index.search(h); ; {
		if id = t.index.candidate(&s); id == 0 {
			return 0, 0, rivals
		}
		if !t.entries[id].holds(k) {
			continue
		}
		if record = t.recordAt(id, version); record == 0 {
			continue
		}
		if fits == nil || t.control.records[record].guards == 0 || fits(t.Guards(record)) {
			return id, record, rivals
		}
		rivals++
	}
}

// Batch is the most keys that Prefetch takes.
const Batch = 64

// Prefetch loads what lookups or inserts of these keys will need. That is several
// times faster than to wait for each, because the cache misses overlap.
func (t *Table) Prefetch(keys []Key) {
	var (
		hashes [Batch]flowHash
		ids    [Batch]uint32
		sum    uint64
	)
	x, kinds := &t.index, t.control.kinds.Load()
	for ; kinds != 0; kinds &= kinds - 1 {
		kind := Kind(bits.TrailingZeros32(kinds))
		for i := range keys {
			var narrow Key
			narrow.Narrow(&keys[i], kind)
			hashes[i] = t.control.hash(&narrow)
		}
		for _, h := range hashes[:len(keys)] {
			sum += x.buckets[x.start(h)].Load() + x.buckets[x.home(h)].Load()
		}
		for i, h := range hashes[:len(keys)] {
			s := x.search(h)
			if ids[i] = x.candidate(&s); ids[i] == 0 && withTag(s.tags, 0) != 0 {
				ids[i] = idAt(s.bucket, h.freeSlot(s.tags))
				sum += uint64(t.infos[ids[i]].due.Load())
			}
		}
		for _, id := range ids[:len(keys)] {
			sum += atomic.LoadUint64(&t.entries[id].meta)
		}
	}
	keep(sum)
}

// keep stops the compiler from removing the loads that made a value.
//
//go:noinline
func keep(uint64) {}
