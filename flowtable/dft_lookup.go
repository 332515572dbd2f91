package flowtable

import "math/bits"

// Lookup returns the entry for a packet's key, or nil. Where entries of
// several kinds fit, the most specific wins.
func (d *DFT) Lookup(key *FlowKey) *Entry {
	kinds := d.control.kinds.Load()
	for _, kind := range lookupOrder {
		if kinds>>kind&1 != 0 {
			if e := d.lookupKind(key, kind); e != nil {
				return e
			}
		}
	}
	return nil
}

func (d *DFT) lookupKind(key *FlowKey, kind KeyKind) *Entry {
	var narrow FlowKey
	narrow.setMasked(key, &keyMasks[kind])
	if id := d.find(d.control.hash(&narrow), &narrow); id != 0 {
		return &d.entries[id]
	}
	return nil
}

// LookupBatch sets found[i] to Lookup(&keys[i]). In a large table it is several
// times faster, because the cache misses of different keys overlap.
func (d *DFT) LookupBatch(keys []FlowKey, found []*Entry) {
	found = found[:len(keys)]
	clear(found)
	kinds := d.control.kinds.Load()
	for _, kind := range lookupOrder {
		if kinds>>kind&1 == 0 {
			continue
		}
		for at := 0; at < len(keys); at += lookupGroup {
			end := min(at+lookupGroup, len(keys))
			d.lookupGroup(keys[at:end], found[at:end], kind)
		}
	}
}

const lookupGroup = 64

// lookupGroup fills the gaps in found in three passes: hash, index, entry.
func (d *DFT) lookupGroup(keys []FlowKey, found []*Entry, kind KeyKind) {
	var (
		hashes [lookupGroup]flowHash
		ids    [lookupGroup]uint32
	)
	hashAll(&d.control.seed, &keyMasks[kind], keys, &d.index, &hashes, &ids)
	unsure := uint64(1)<<len(keys) - 1
	if d.index.dense() {
		unsure = guessAll(&d.index, d.entries, hashes[:len(keys)], &ids)
	}
	for ; unsure != 0; unsure &= unsure - 1 {
		i := bits.TrailingZeros64(unsure)
		if ids[i] = d.find(hashes[i], nil); ids[i] != 0 {
			prefetchAll(d.entries, ids[i:i+1])
		} else if !d.index.dense() {
			d.expectInsert(hashes[i])
		}
	}
	for wrong := checkAll(d.entries, &keyMasks[kind], keys, &ids, found); wrong != 0; wrong &= wrong - 1 {
		i := bits.TrailingZeros64(wrong)
		found[i] = d.lookupKind(&keys[i], kind)
	}
}

// expectInsert starts to load the entry that a new flow is likely to get in a mirrored table.
func (d *DFT) expectInsert(h flowHash) {
	x := &d.index
	for b, tries := x.start(h), 5; tries > 0; b, tries = x.next(h, b), tries-1 {
		if tags := x.at(b).Load(); withTag(tags, 0) != 0 {
			id := [1]uint32{x.idAt(b, h.freeSlot(tags))}
			prefetchAll(d.entries, id[:])
			prefetchAll(d.infos, id[:])
			return
		}
	}
}
