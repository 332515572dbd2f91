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
	narrow := key.narrow(kind)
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

const (
	lookupGroup = 64
	// prefetchRun is how many addresses are worked out before their loads start,
	// so that the memory is busy while the next ones are worked out.
	prefetchRun = 16
)

// lookupGroup fills the gaps in found in three passes: hash, index, entry.
func (d *DFT) lookupGroup(keys []FlowKey, found []*Entry, kind KeyKind) {
	var (
		hashes [lookupGroup]flowHash
		ids    [lookupGroup]uint32
	)
	hashAll(&d.control.seed, &keyMasks[kind], keys, &d.index, &hashes, &ids)
	for at := 0; at < len(keys); at += prefetchRun {
		end := min(at+prefetchRun, len(keys))
		d.guessAll(hashes[at:end], ids[at:end])
		prefetchAll(d.entries, ids[at:end])
	}
	for wrong := checkAll(d.entries, &keyMasks[kind], keys, &ids, found); wrong != 0; wrong &= wrong - 1 {
		i := bits.TrailingZeros64(wrong)
		found[i] = d.lookupKind(&keys[i], kind)
	}
}

// checkAll fills the gaps in found with the entries in ids. It returns a bit for each that has another key.
func checkAll(entries []Entry, m *keyMask, keys []FlowKey, ids *[lookupGroup]uint32, found []*Entry) (wrong uint64) {
	found = found[:len(keys)]
	for i, id := range ids[:len(keys)] {
		if id == 0 || found[i] != nil {
			continue
		}
		e, k := &entries[id], &keys[i]
		if (k.Src.Hi^e.src.Hi|(k.Src.Lo^e.src.Lo))&m.src|(k.Dst.Hi^e.dst.Hi)|(k.Dst.Lo^e.dst.Lo)|
			((k.meta&m.meta|m.kind)^e.meta)|(k.ports^uint64(e.ports))&m.ports != 0 {
			wrong |= 1 << i
		}
		found[i] = e
	}
	return wrong
}

// guessAll replaces each home bucket in ids by the entry that most likely holds the key, or 0.
func (d *DFT) guessAll(hashes []flowHash, ids []uint32) {
	x := d.index
	ids = ids[:len(hashes)]
	for i, h := range hashes {
		if m := withTag(x.at(ids[i]).Load(), h.tag()); m != 0 {
			ids[i] = x.idAt(ids[i], firstSlot(m))
		} else if ids[i] = d.find(h, nil); ids[i] == 0 && !x.dense() {
			d.expectInsert(h)
		}
	}
}

// expectInsert starts to load the entry that a new flow is likely to get in a mirrored table.
func (d *DFT) expectInsert(h flowHash) {
	x := &d.index
	for b, tries := x.home(h), 4; tries > 0; b, tries = x.next(h, b), tries-1 {
		if tags := x.at(b).Load(); withTag(tags, 0) != 0 {
			id := [1]uint32{x.idAt(b, h.freeSlot(tags))}
			prefetchAll(d.entries, id[:])
			prefetchAll(d.infos, id[:])
			return
		}
	}
}
