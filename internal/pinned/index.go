package pinned

import (
	"math/big"
	"math/bits"
	"sync/atomic"

	"pepswitch/internal/wordhash"
)

// index finds the slots that a key may have.
type index struct {
	buckets []bucket // those of the front follow the others
	// The front takes each flow that it has room for. Some thousand flows then lie on a few hundred
	// pages. Spread over the whole table, each would cost a packet two misses of the TLB.
	main, front uint32
}

// A bucket is one word: a tag for each of seven slots, the number of entries that
// passed it because it was full, and a bit that orders inserts with the same home.
// The count tells a search when to stop, so removal leaves no tombstone. At a byte
// a slot, the index of a million flows stays in the cache.
type bucket struct{ atomic.Uint64 }

const (
	bucketSlots = 7
	// bucketLoad is the flows for each bucket of a full table. An empty slot costs a whole entry.
	bucketLoad = 6
	maxFront   = 2560

	// A tag is 0 in a free slot, and otherwise this or a byte of the hash.
	tagHeld = 1 // taken, but not to be found: being filled, or waiting for a grace period

	tagOnes    = 0x01_0101_0101_0101
	tagHighs   = 0x80_8080_8080_8080
	onePassed  = 1 << 56
	passedMask = 0x7f << 56
	// No more may pass a bucket whose count has this bit, or the removed entries of one key could overflow it.
	crowdedBit = 1 << 62
	insertBit  = 1 << 63

	// maxProbes bounds a search. In a full table, one entry in 10^11 would need more.
	maxProbes = 34
)

// sizeIndex makes main a prime above any stride, so that a search never meets a bucket twice.
func sizeIndex(flows int) index {
	front := min(flows/bucketLoad/64+1, maxFront)
	main := max(flows/bucketLoad-front+1, 257)
	for !big.NewInt(int64(main)).ProbablyPrime(0) {
		main++
	}
	return index{main: uint32(main), front: uint32(front)}
}

// flowHash is a key's hash, from which its place in the index follows.
type flowHash uint64

func (c *control) hash(k *Key) flowHash {
	s := &c.seed
	return flowHash(wordhash.Finish(wordhash.Term(k.Src[0], s[0]) + wordhash.Term(k.Src[1], s[1]) + wordhash.Term(k.Dst[0], s[2]) +
		wordhash.Term(k.Dst[1], s[3]) + wordhash.Term(k.Meta, s[4]) + wordhash.Term(k.Ports, s[5])))
}

func (h flowHash) among(n uint32) uint32 { return uint32(uint64(h>>32) * uint64(n) >> 32) }
func (h flowHash) tag() uint64           { return max(uint64(h>>24)&0xff, tagHeld+1) }

// withTag has the top bit set in the first byte of tags that equals tag. Those above may be wrong.
func withTag(tags, tag uint64) uint64 {
	x := tags ^ tag*tagOnes
	return (x - tagOnes) &^ x & tagHighs
}

func firstSlot(matches uint64) uint32 { return uint32(bits.TrailingZeros64(matches) >> 3) }

// freeSlot picks a slot in a bucket that has a free one. It prefers the one that the hash
// names, which lets the fast path load the entry without waiting for the tags.
func (h flowHash) freeSlot(tags uint64) uint32 {
	if slot := uint32(h>>16) & 0xff * bucketSlots >> 8; uint8(tags>>(8*slot)) == 0 {
		return slot
	}
	return firstSlot(withTag(tags, 0))
}

// A search begins at start, in the front, and goes on at the home.
func (x *index) start(h flowHash) uint32 { return x.main + h.among(x.front) }
func (x *index) home(h flowHash) uint32  { return h.among(x.main) }

// next returns the bucket after b in a search. The stride depends on the hash, so full buckets form no clusters.
func (x *index) next(h flowHash, b uint32) uint32 {
	if b >= x.main {
		return x.home(h)
	}
	if b += uint32(h.tag()); b >= x.main {
		b -= x.main
	}
	return b
}

func idAt(bucket, slot uint32) uint32         { return bucket*bucketSlots + slot + 1 }
func placeOf(id uint32) (bucket, slot uint32) { return (id - 1) / bucketSlots, (id - 1) % bucketSlots }

// A search goes through the slots whose tags fit a hash.
type search struct {
	hash           flowHash
	tags, matches  uint64
	bucket, probes uint32
}

func (x *index) search(h flowHash) search {
	b := x.start(h)
	tags := x.buckets[b].Load()
	return search{h, tags, withTag(tags, h.tag()), b, 1}
}

// candidate returns the next id of a search, or 0.
func (x *index) candidate(s *search) uint32 {
	for {
		for ; s.matches != 0; s.matches &= s.matches - 1 {
			if slot := firstSlot(s.matches); s.tags>>(8*slot)&0xff == s.hash.tag() {
				s.matches &= s.matches - 1
				return idAt(s.bucket, slot)
			}
		}
		if s.tags&passedMask == 0 || s.probes == maxProbes {
			return 0
		}
		s.bucket, s.probes = x.next(s.hash, s.bucket), s.probes+1
		s.tags = x.buckets[s.bucket].Load()
		s.matches = withTag(s.tags, s.hash.tag())
	}
}

// hold takes the first free slot of a search for h, and returns its id, or 0.
func (x *index) hold(h flowHash) uint32 {
	b := x.start(h)
	for range maxProbes {
		word := &x.buckets[b]
		for tags := word.Load(); withTag(tags, 0) != 0; tags = word.Load() {
			if slot := h.freeSlot(tags); word.CompareAndSwap(tags, tags|tagHeld<<(8*slot)) {
				return idAt(b, slot)
			}
		}
		if word.Load()&crowdedBit != 0 {
			break
		}
		x.countPassed(b, 1)
		b = x.next(h, b)
	}
	x.unpass(h, b)
	return 0
}

// show lets lookups find an entry that holds its slot, and hide undoes that.
func (x *index) show(h flowHash, id uint32) { x.addToTag(id, h.tag()-tagHeld) }
func (x *index) hide(h flowHash, id uint32) { x.addToTag(id, tagHeld-h.tag()) }

func (x *index) addToTag(id uint32, change uint64) {
	b, slot := placeOf(id)
	x.buckets[b].Add(change << (8 * slot))
}

// vacate undoes hold.
func (x *index) vacate(h flowHash, id uint32) {
	b, slot := placeOf(id)
	x.buckets[b].And(^(uint64(0xff) << (8 * slot)))
	x.unpass(h, b)
}

func (x *index) unpass(h flowHash, end uint32) {
	for b := x.start(h); b != end; b = x.next(h, b) {
		x.countPassed(b, -1)
	}
}

// countPassed leaves a bucket of the front at its count of 1, since too many entries pass it.
func (x *index) countPassed(b uint32, change int64) {
	if b < x.main {
		x.buckets[b].Add(uint64(change * onePassed))
	}
}

// claimTries bounds the wait for another insert with the same home, which
// takes some tens of nanoseconds unless its thread has lost the CPU.
const claimTries = 2000

// claim keeps two CPUs from inserting one flow twice. It fails rather than waits.
func (b *bucket) claim() bool {
	for range claimTries {
		if tags := b.Load(); tags&insertBit == 0 && b.CompareAndSwap(tags, tags|insertBit) {
			return true
		}
	}
	return false
}

func (b *bucket) release() { b.And(allBits &^ insertBit) }
