package flowtable

// hashAll narrows and hashes at most lookupGroup keys, and starts to load their home buckets.
func hashAll(seed *[6]uint64, mask *keyMask, keys []FlowKey, x *index, hashes *[lookupGroup]flowHash, homes *[lookupGroup]uint32) {
	for i := range keys {
		narrow := keys[i].masked(mask)
		hashes[i] = hashKey(seed, &narrow)
		homes[i] = x.home(hashes[i])
	}
	prefetch(x.first, x.stride, homes[:len(keys)])
}
