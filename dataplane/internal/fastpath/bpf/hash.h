// SPDX-License-Identifier: GPL-2.0-only OR Apache-2.0
// Package wordhash, and the Internet checksum.
#pragma once

#include "shared.h"

INLINE u64 hash_term(u64 word, u64 seed)
{
	word += seed;
	return (u64)(u32)word * (word >> 32);
}

INLINE u64 hash_finish(u64 sum) { return (sum ^ sum >> 32) * 0x9e3779b97f4a7c15ULL; }
INLINE u64 hash_next(u64 hash, u64 word) { return hash_finish(hash + hash_term(word, hash)); }

INLINE u16 fold(u64 sum)
{
	u32 half = (sum + (sum << 32 | sum >> 32)) >> 32;
	return (half + (half << 16 | half >> 16)) >> 16;
}

INLINE u64 halves(u64 word) { return (word >> 32) + (u32)word; }

// adjusted is equation 3 of RFC 1624.
INLINE u16 adjusted(u16 checksum, u64 change) { return ~fold((u16)~checksum + change); }
