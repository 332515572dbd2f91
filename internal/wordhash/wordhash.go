// Package wordhash is the switch's one hash: NH over 64-bit words. Without the seeds, nobody can choose
// keys that collide more often than by chance. BPF, which has no wide multiply, computes the same in hash.h.
package wordhash

// Term is what one word adds to a sum. Each place in a key needs a seed of its own.
func Term(word, seed uint64) uint64 {
	word += seed
	return uint64(uint32(word)) * (word >> 32)
}

// Finish turns a sum of terms into a hash, whose high bits are the best.
func Finish(sum uint64) uint64 { return (sum ^ sum>>32) * 0x9e3779b97f4a7c15 }

// Next adds a word to a hash that began as a random seed. It suits keys of any length, and is slower than a sum.
func Next(hash, word uint64) uint64 { return Finish(hash + Term(word, hash)) }
