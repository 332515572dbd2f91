package pinned

import (
	"encoding/binary"
	"math/big"
	"math/bits"
	"sync/atomic"

	"pepswitch/internal/wordhash"
)

// index leads from a key's hash to its entry.
type index []bucket

// A bucket has seven slots. Its word has a tag for each, the number of entries that passed
// it because it was full, and a bit that orders inserts with the same home. The count tells
// a search when to stop, so removal leaves no tombstone.
type bucket struct {
	atomic.Uint64
	// ids has three bytes for each slot, which only its holder writes, before it shows the tag.
	ids [3*bucketSlots + 3]byte
}

const (
	bucketSlots = 7
	bucketLoad  = 4 // flows for each bucket of a full table

	// A tag is 0 in a free slot, and otherwise this or a byte of the hash.
	tagHeld = 1 // taken, but not to be found: being filled, or waiting for a grace period

	tagOnes    = 0x01_0101_0101_0101
	tagHighs   = 0x80_8080_8080_8080
	onePassed  = 1 << 56
	passedMask = 0x7f << 56
	insertBit  = 1 << 63

	// maxProbes bounds a search. In a full table about one bucket in seven is full, so no entry needs as many.
	maxProbes = 16
)

// bucketCount is a prime above any stride, so that a search never meets a bucket twice.
func bucketCount(flows int) int {
	n := max(flows/bucketLoad+1, 257)
	for !big.NewInt(int64(n)).ProbablyPrime(0) {
		n++
	}
	return n
}

// flowHash is a key's hash, from which its place in the index follows.
type flowHash uint64

func (c *control) hash(k *Key) flowHash {
	s := &c.seed
	return flowHash(wordhash.Finish(wordhash.Term(k.Src[0], s[0]) + wordhash.Term(k.Src[1], s[1]) + wordhash.Term(k.Dst[0], s[2]) +
		wordhash.Term(k.Dst[1], s[3]) + wordhash.Term(k.Meta, s[4]) + wordhash.Term(k.Ports, s[5])))
}

func (h flowHash) tag() uint64 { return max(uint64(h>>24)&0xff, tagHeld+1) }

// withTag has the top bit set in the first byte of tags that equals tag. Of those above, a shown one may be set wrongly.
func withTag(tags, tag uint64) uint64 {
	x := tags ^ tag*tagOnes
	return (x - tagOnes) &^ x & tagHighs
}

func firstSlot(matches uint64) uint32 { return uint32(bits.TrailingZeros64(matches) >> 3) }

func (x index) home(h flowHash) uint32 { return uint32(uint64(h>>32) * uint64(len(x)) >> 32) }

// next returns the bucket after b in a search. The stride depends on the hash, so full buckets form no clusters.
func (x index) next(h flowHash, b uint32) uint32 {
	if b += uint32(h.tag()); b >= uint32(len(x)) {
		b -= uint32(len(x))
	}
	return b
}

func (b *bucket) id(slot uint32) uint32 {
	return binary.LittleEndian.Uint32(b.ids[3*slot:]) & (1<<24 - 1)
}

// A place is a slot that is taken, and its entry. The zero place is none.
type place struct{ id, bucket, slot uint32 }

// A search goes through the slots whose tags fit a hash.
type search struct {
	hash           flowHash
	tags, matches  uint64
	bucket, probes uint32
}

func (x index) search(h flowHash) search {
	b := x.home(h)
	tags := x[b].Load()
	return search{h, tags, withTag(tags, h.tag()), b, 1}
}

// candidate returns the next place of a search, or none.
func (x index) candidate(s *search) place {
	for {
		if s.matches != 0 {
			slot := firstSlot(s.matches)
			s.matches &= s.matches - 1
			return place{x[s.bucket].id(slot), s.bucket, slot}
		}
		if s.tags&passedMask == 0 || s.probes == maxProbes {
			return place{}
		}
		s.bucket, s.probes = x.next(s.hash, s.bucket), s.probes+1
		s.tags = x[s.bucket].Load()
		s.matches = withTag(s.tags, s.hash.tag())
	}
}

// placeOf returns where an entry that is shown lies.
func (x index) placeOf(h flowHash, id uint32) place {
	for s := x.search(h); ; {
		if at := x.candidate(&s); at.id == id {
			return at
		}
	}
}

// hold takes the first free slot of a search for h, for an entry.
func (x index) hold(h flowHash, id uint32) place {
	b := x.home(h)
	for range maxProbes {
		word := &x[b]
		for tags := word.Load(); withTag(tags, 0) != 0; tags = word.Load() {
			if slot := firstSlot(withTag(tags, 0)); word.CompareAndSwap(tags, tags|tagHeld<<(8*slot)) {
				word.ids[3*slot], word.ids[3*slot+1], word.ids[3*slot+2] = byte(id), byte(id>>8), byte(id>>16)
				return place{id, b, slot}
			}
		}
		word.Add(onePassed)
		b = x.next(h, b)
	}
	x.unpass(h, b)
	return place{}
}

// show lets lookups find an entry that holds its slot, and hide undoes that.
func (x index) show(h flowHash, p place) { x[p.bucket].Add((h.tag() - tagHeld) << (8 * p.slot)) }
func (x index) hide(h flowHash, p place) { x[p.bucket].Add((tagHeld - h.tag()) << (8 * p.slot)) }

// vacate undoes hold.
func (x index) vacate(h flowHash, p place) {
	x[p.bucket].And(^(uint64(0xff) << (8 * p.slot)))
	x.unpass(h, p.bucket)
}

func (x index) unpass(h flowHash, end uint32) {
	for b := x.home(h); b != end; b = x.next(h, b) {
		x[b].Add(allBits &^ (onePassed - 1)) // less one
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
