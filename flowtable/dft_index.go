package flowtable

import (
	"math/big"
	"math/bits"
	"sync/atomic"
)

// A bucket is one word: a tag for each of seven slots, the number of entries that
// passed it because it was full, and a bit that orders inserts with the same home.
// The count tells a search when to stop, so removal leaves no tombstone. At a byte
// a slot, the index of a million flows stays in the cache.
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
	maxProbes = 32
)

// bucketCount is a prime above any stride, so that a search never meets a bucket twice.
func bucketCount(flows, flowsPerBucket int) int {
	n := max(flows/flowsPerBucket+1, 257)
	for !big.NewInt(int64(n)).ProbablyPrime(0) {
		n++
	}
	return n
}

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

func (h flowHash) home(buckets int) uint32 { return uint32(uint64(h>>32) * uint64(buckets) >> 32) }
func (h flowHash) tag() uint64             { return max(uint64(h>>24)&0xff, tagHeld+1) }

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

// next returns the bucket after b in a search. The stride depends on the hash, so full buckets form no clusters.
func (d *DFT) next(h flowHash, b uint32) uint32 {
	if b += uint32(h.tag()); int(b) >= len(d.index) {
		b -= uint32(len(d.index))
	}
	return b
}

// idAt returns the entry in a slot that is taken.
func (d *DFT) idAt(b, slot uint32) uint32 {
	if d.ids != nil {
		return d.ids[b][slot].Load()
	}
	return b*bucketSlots + slot + 1
}

// find returns the id of the entry with the narrowed key k, or 0. With a nil k it
// touches no entry, and returns the first whose tag fits.
func (d *DFT) find(h flowHash, k *FlowKey) uint32 {
	b := h.home(len(d.index))
	for range maxProbes {
		tags := d.index[b].Load()
		for m := withTag(tags, h.tag()); m != 0; m &= m - 1 {
			if id := d.idAt(b, firstSlot(m)); k == nil || d.entries[id].key() == *k {
				return id
			}
		}
		if tags&passedMask == 0 {
			break
		}
		b = d.next(h, b)
	}
	return 0
}

func (e *Entry) key() FlowKey { return FlowKey{e.src, e.dst, e.meta, uint64(e.ports)} }

// holdSlot takes the first free slot of a search for h, and returns its entry, or 0.
// If entries are dense, id is the one to put there.
func (d *DFT) holdSlot(h flowHash, id uint32) uint32 {
	b := h.home(len(d.index))
	for range maxProbes {
		for tags := d.index[b].Load(); withTag(tags, 0) != 0; tags = d.index[b].Load() {
			if slot := h.freeSlot(tags); d.index[b].CompareAndSwap(tags, tags|tagHeld<<(8*slot)) {
				if d.ids != nil {
					d.ids[b][slot].Store(id)
				}
				return d.idAt(b, slot)
			}
		}
		d.index[b].Add(onePassed)
		b = d.next(h, b)
	}
	d.unpass(h, maxProbes)
	return 0
}

// slotOf returns where an entry lies, and how many buckets it passed on the way.
func (d *DFT) slotOf(h flowHash, id uint32) (b, slot uint32, passed int) {
	for b = h.home(len(d.index)); ; b, passed = d.next(h, b), passed+1 {
		for slot := range uint32(bucketSlots) {
			if d.idAt(b, slot) == id {
				return b, slot, passed
			}
		}
	}
}

// show lets lookups find an entry that holds its slot, and hide undoes that.
func (d *DFT) show(h flowHash, id uint32) {
	b, slot, _ := d.slotOf(h, id)
	d.index[b].Add((h.tag() - tagHeld) << (8 * slot))
}

func (d *DFT) hide(h flowHash, id uint32) {
	b, slot, _ := d.slotOf(h, id)
	d.index[b].Add(-((h.tag() - tagHeld) << (8 * slot)))
}

// releaseSlot undoes holdSlot.
func (d *DFT) releaseSlot(h flowHash, id uint32) {
	b, slot, passed := d.slotOf(h, id)
	if d.ids != nil {
		d.ids[b][slot].Store(0)
	}
	d.index[b].And(^(uint64(0xff) << (8 * slot)))
	d.unpass(h, passed)
}

func (d *DFT) unpass(h flowHash, buckets int) {
	for b := h.home(len(d.index)); buckets > 0; b, buckets = d.next(h, b), buckets-1 {
		d.index[b].Add(allBits - onePassed + 1)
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
