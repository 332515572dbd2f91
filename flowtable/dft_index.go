package flowtable

import (
	"math/big"
	"math/bits"
	"sync/atomic"
)

// A bucket is one word: a tag for each of seven slots, the number of entries that
// passed it because it was full, and a bit that orders inserts with the same home.
// The count tells a search when to stop, so removal leaves no tombstone. At a byte
// a slot, the mirrored index of a million flows stays in the cache.
type bucket struct{ atomic.Uint64 }

const (
	bucketSlots = 7
	// A tag is 0 in a free slot, and otherwise this or a byte of the hash.
	tagHeld = 1 // taken, but not to be found: being filled, or waiting for a grace period

	tagOnes    = 0x01_0101_0101_0101
	tagHighs   = 0x80_8080_8080_8080
	onePassed  = 1 << 56
	passedMask = 0x7f << 56
	insertBit  = 1 << 63

	// maxProbes bounds a search. In a full table, one entry in 10^11 would need more.
	maxProbes = 34
)

// bucketCount is a prime above any stride, so that a search never meets a bucket twice.
func bucketCount(flows, flowsPerBucket int) int {
	n := max(flows/flowsPerBucket+1, 257)
	for !big.NewInt(int64(n)).ProbablyPrime(0) {
		n++
	}
	return n
}

// frontCount is the size of a mirrored table's front, which takes each flow that it has room for. Some thousand
// flows then lie on a few hundred pages. Spread over the whole table, each would cost XDP two misses of the TLB.
func frontCount(flows int) int { return min(flows/mirroredLoad/64+1, 2560) }

// flowHash is a key's hash, from which its place in the index follows.
type flowHash uint64

// hashTerm is one term of the NH hash. Without the seed, nobody can choose two keys
// that collide more often than by chance, and BPF can compute it: it has no wide multiply.
func hashTerm(word, seed uint64) uint64 {
	word += seed
	return uint64(uint32(word)) * (word >> 32)
}

func finishHash(sum uint64) flowHash { return flowHash((sum ^ sum>>32) * 0x9e3779b97f4a7c15) }

func (c *dftControl) hash(k *FlowKey) flowHash { return hashKey(&c.seed, k) }

func hashKey(s *[6]uint64, k *FlowKey) flowHash {
	return finishHash(hashTerm(k.Src.Hi, s[0]) + hashTerm(k.Src.Lo, s[1]) + hashTerm(k.Dst.Hi, s[2]) +
		hashTerm(k.Dst.Lo, s[3]) + hashTerm(k.meta, s[4]) + hashTerm(k.ports, s[5]))
}

func (x *index) home(h flowHash) uint32  { return h.among(x.buckets) }
func (h flowHash) among(n uint32) uint32 { return uint32(uint64(h>>32) * uint64(n) >> 32) }
func (h flowHash) tag() uint64           { return max(uint64(h>>24)&0xff, tagHeld+1) }

// withTag has the top bit set in the first byte of tags that equals tag. Those above may be wrong.
func withTag(tags, tag uint64) uint64 {
	x := tags ^ tag*tagOnes
	return (x - tagOnes) &^ x & tagHighs
}

func firstSlot(matches uint64) uint32 { return uint32(bits.TrailingZeros64(matches) >> 3) }

// freeSlot picks a slot in a bucket that has a free one. It prefers the one that the hash
// names, which lets the XDP program load the entry without waiting for the tags.
func (h flowHash) freeSlot(tags uint64) uint32 {
	if slot := uint32(h>>16) & 0xff * bucketSlots >> 8; uint8(tags>>(8*slot)) == 0 {
		return slot
	}
	return firstSlot(withTag(tags, 0))
}

// start returns the first bucket of a search: one of the front if there is one, or else the home.
func (x *index) start(h flowHash) uint32 {
	if x.front == 0 {
		return x.home(h)
	}
	return x.buckets + h.among(x.front)
}

func (x *index) inFront(b uint32) bool { return b >= x.buckets }

// next returns the bucket after b in a search. The stride depends on the hash, so full buckets form no clusters.
func (x *index) next(h flowHash, b uint32) uint32 {
	if x.inFront(b) {
		return x.home(h)
	}
	if b += uint32(h.tag()); b >= x.buckets {
		b -= x.buckets
	}
	return b
}

// find returns the id of the entry with the narrowed key k, or 0. With a nil k it
// touches no entry, and returns the first whose tag fits.
func (d *DFT) find(h flowHash, k *FlowKey) uint32 {
	x := &d.index
	b := x.start(h)
	for range maxProbes {
		tags := x.at(b).Load()
		for m := withTag(tags, h.tag()); m != 0; m &= m - 1 {
			if id := x.idAt(b, firstSlot(m)); k == nil || d.entries[id].holds(k) {
				return id
			}
		}
		if tags&passedMask == 0 {
			break
		}
		b = x.next(h, b)
	}
	return 0
}

func (e *Entry) key() FlowKey { return FlowKey{e.src, e.dst, e.meta, uint64(e.ports)} }

// holds is e.key() == *k, without the copy.
func (e *Entry) holds(k *FlowKey) bool {
	return (e.src.Hi^k.Src.Hi)|(e.src.Lo^k.Src.Lo)|(e.dst.Hi^k.Dst.Hi)|(e.dst.Lo^k.Dst.Lo)|(e.meta^k.meta)|(uint64(e.ports)^k.ports) == 0
}

// A place is a slot that is taken, and its entry. The zero place is none.
type place struct{ id, bucket, slot uint32 }

// hold takes the first free slot of a search for h. If entries are dense, id is the one to put there.
func (x *index) hold(h flowHash, id uint32) place {
	b := x.start(h)
	for range maxProbes {
		word := x.at(b)
		for tags := word.Load(); withTag(tags, 0) != 0; tags = word.Load() {
			if slot := h.freeSlot(tags); word.CompareAndSwap(tags, tags|tagHeld<<(8*slot)) {
				if !x.dense() {
					return place{x.idAt(b, slot), b, slot}
				}
				x.setID(b, slot, id)
				return place{id, b, slot}
			}
		}
		x.countPassed(b, 1)
		b = x.next(h, b)
	}
	for b, n := x.start(h), 0; n < maxProbes; b, n = x.next(h, b), n+1 {
		x.countPassed(b, -1)
	}
	return place{}
}

// placeOf returns where an entry that is shown lies. The ids of other slots may be half written.
func (x *index) placeOf(h flowHash, id uint32) place {
	for b := x.start(h); ; b = x.next(h, b) {
		tags := x.at(b).Load()
		for slot := range uint32(bucketSlots) {
			if tags>>(8*slot)&0xff == h.tag() && x.idAt(b, slot) == id {
				return place{id, b, slot}
			}
		}
	}
}

// show lets lookups find an entry that holds its slot, and hide undoes that.
func (x *index) show(h flowHash, p place) { x.at(p.bucket).Add((h.tag() - tagHeld) << (8 * p.slot)) }
func (x *index) hide(h flowHash, p place) { x.at(p.bucket).Add(-((h.tag() - tagHeld) << (8 * p.slot))) }

// vacate undoes hold.
func (x *index) vacate(h flowHash, p place) {
	x.at(p.bucket).And(^(uint64(0xff) << (8 * p.slot)))
	for b := x.start(h); b != p.bucket; b = x.next(h, b) {
		x.countPassed(b, -1)
	}
}

// countPassed leaves a bucket of the front at its count of 1, since too many entries pass it.
func (x *index) countPassed(b uint32, change int64) {
	if !x.inFront(b) {
		x.at(b).Add(uint64(change * onePassed))
	}
}

// claimTries bounds the wait for another insert with the same home, which
// takes some tens of nanoseconds unless its thread has lost the CPU.
const claimTries = 2000

// claim keeps two workers from inserting one flow twice. It fails rather than waits.
func (b *bucket) claim() bool {
	for range claimTries {
		if tags := b.Load(); tags&insertBit == 0 && b.CompareAndSwap(tags, tags|insertBit) {
			return true
		}
	}
	return false
}

func (b *bucket) release() { b.And(allBits &^ insertBit) }
