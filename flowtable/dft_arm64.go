package flowtable

// hashAll narrows and hashes at most lookupGroup keys, and starts to load their home buckets.
func hashAll(seed *[6]uint64, mask *keyMask, keys []FlowKey, index []bucket, hashes *[lookupGroup]flowHash, homes *[lookupGroup]uint32) {
	for i := range keys {
		narrow := keys[i].masked(mask)
		hashes[i] = hashKey(seed, &narrow)
		homes[i] = hashes[i].home(len(index))
	}
	prefetchAll(index, homes[:len(keys)])
}
