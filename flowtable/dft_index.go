package flowtable

import (
	"math/bits"
	"sync/atomic"
)

// bucket is one step of the index. An entry whose home bucket is full goes in
// the next one with room, and each bucket that it passes counts it, so a
// search knows when to stop and removal leaves no tombstone.
type bucket struct {
	// tags holds a byte of the hash for each slot (0: empty), the number of
	// entries that passed, and a bit that orders inserts with the same home.
	tags atomic.Uint64
	// slots hold another byte of the hash above an entry's id.
	slots [6]atomic.Uint32
}

const (
	tagOnes    = 0x0101_0101_0101
	tagHighs   = 0x8080_8080_8080
	onePassed  = 1 << 48
	passedMask = 0x7fff << 48
	insertBit  = 1 << 63
	idMask     = 1<<24 - 1
)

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
func (h flowHash) tag() uint64             { return max(uint64(h>>16)&0xff, 1) }
func (h flowHash) check() uint32           { return uint32(h) &^ idMask }

// matches has the top bit set in each byte of tags that equals h's tag, and rarely in the next one too.
func (h flowHash) matches(tags uint64) uint64 {
	x := tags ^ h.tag()*tagOnes
	return (x - tagOnes) &^ x & tagHighs
}

func (d *DFT) after(b uint32) uint32 {
	if b++; int(b) == len(d.index) {
		return 0
	}
	return b
}

// find returns the id of the entry with the narrowed key k, or 0. With a nil k it
// touches no entry, and returns the first whose 16 bits of hash fit.
func (d *DFT) find(h flowHash, k *FlowKey) uint32 {
	home := h.home(len(d.index))
	for at := home; ; {
		b := &d.index[at]
		tags := b.tags.Load()
		for m := h.matches(tags); m != 0; m &= m - 1 {
			id := b.slots[bits.TrailingZeros64(m)>>3].Load() ^ h.check()
			if id-1 < idMask && (k == nil || d.entries[id].key() == *k) {
				return id
			}
		}
		if at = d.after(at); tags&passedMask == 0 || at == home {
			return 0
		}
	}
}

func (e *Entry) key() FlowKey { return FlowKey{e.src, e.dst, e.meta, uint64(e.ports)} }

// link puts a complete entry in the index, which always has more slots than there are entries.
func (d *DFT) link(h flowHash, id uint32) {
	for at := h.home(len(d.index)); ; at = d.after(at) {
		b := &d.index[at]
		for i := range b.slots {
			if b.slots[i].Load() == 0 && b.slots[i].CompareAndSwap(0, h.check()|id) {
				b.tags.Or(h.tag() << (8 * i))
				return
			}
		}
		b.tags.Add(onePassed)
	}
}

func (d *DFT) unlink(h flowHash, id uint32) {
	for at := h.home(len(d.index)); ; at = d.after(at) {
		b := &d.index[at]
		for i := range b.slots {
			if b.slots[i].Load() == h.check()|id {
				b.tags.And(^(uint64(0xff) << (8 * i)))
				b.slots[i].Store(0)
				return
			}
		}
		b.tags.Add(allBits - onePassed + 1)
	}
}

// claimTries bounds the wait for another insert with the same home, which
// takes some tens of nanoseconds unless its thread has lost the CPU.
const claimTries = 2000

// claim keeps two workers from inserting one flow twice. It fails rather than waits.
func (b *bucket) claim() bool {
	for range claimTries {
		if tags := b.tags.Load(); tags&insertBit == 0 && b.tags.CompareAndSwap(tags, tags|insertBit) {
			return true
		}
	}
	return false
}

func (b *bucket) release() { b.tags.And(allBits &^ insertBit) }
