package flowtable

// hashAll narrows and hashes at most lookupGroup keys, and starts to load their home buckets.
// With SSE2 it takes two terms at a time. dft_arm64.go says the same in Go.
//
//go:noescape
func hashAll(seed *[6]uint64, mask *keyMask, keys []FlowKey, x *index, hashes *[lookupGroup]flowHash, homes *[lookupGroup]uint32)
