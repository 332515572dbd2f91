//go:build !race

package flowtable

// The passes of dft_passes.go, in half the instructions.

//go:noescape
func hashAll(seed *[6]uint64, mask *keyMask, keys []FlowKey, x *index, hashes *[lookupGroup]flowHash, homes *[lookupGroup]uint32)

//go:noescape
func guessAll(x *index, entries []Entry, hashes []flowHash, ids *[lookupGroup]uint32) (unsure uint64)

//go:noescape
func checkAll(entries []Entry, mask *keyMask, keys []FlowKey, ids *[lookupGroup]uint32, found []*Entry) (wrong uint64)
