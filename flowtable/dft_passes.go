//go:build !amd64 || race

package flowtable

// The passes of a batched lookup. On amd64 they are in assembly, but not under
// the race detector, so that the tests hold both versions to the same model.

// hashAll narrows and hashes at most lookupGroup keys, and starts to load their home buckets.
func hashAll(seed *[6]uint64, mask *keyMask, keys []FlowKey, x *index, hashes *[lookupGroup]flowHash, homes *[lookupGroup]uint32) {
	for i := range keys {
		var narrow FlowKey
		narrow.setMasked(&keys[i], mask)
		hashes[i] = hashKey(seed, &narrow)
		homes[i] = x.home(hashes[i])
	}
	prefetch(x.first, x.stride, homes[:len(keys)])
}

// guessAll replaces each home bucket of a dense index by the first of its entries whose tag fits, or 0,
// and starts to load that. It returns a bit for each 0 whose key may lie in a later bucket.
func guessAll(x *index, entries []Entry, hashes []flowHash, ids *[lookupGroup]uint32) (unsure uint64) {
	for i, h := range hashes {
		tags := x.at(ids[i]).Load()
		if m := withTag(tags, h.tag()); m != 0 {
			ids[i] = x.idAt(ids[i], firstSlot(m))
		} else if ids[i] = 0; tags&passedMask != 0 {
			unsure |= 1 << i
		}
	}
	prefetchAll(entries, ids[:len(hashes)])
	return unsure
}

// checkAll fills the gaps in found with the entries in ids. It returns a bit for each that has another key.
func checkAll(entries []Entry, mask *keyMask, keys []FlowKey, ids *[lookupGroup]uint32, found []*Entry) (wrong uint64) {
	for i, id := range ids[:len(keys)] {
		if id == 0 || found[i] != nil {
			continue
		}
		var narrow FlowKey
		narrow.setMasked(&keys[i], mask)
		if found[i] = &entries[id]; !found[i].holds(&narrow) {
			wrong |= 1 << i
		}
	}
	return wrong
}
