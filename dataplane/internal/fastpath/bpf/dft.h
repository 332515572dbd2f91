// SPDX-License-Identifier: GPL-2.0-only OR Apache-2.0
// The DFT lookup of package flowtable, on the same memory.
#pragma once

#include "frame.h"

enum { FIVE_TUPLE, ADDRESS_PAIR, DESTINATION, FIVE_TUPLE_DSCP };

#define TAG_ONES 0x010101010101ULL
#define TAG_HIGHS 0x808080808080ULL
#define PASSED (0x7fffULL << 48)
#define ID_MASK 0xffffff
#define MAX_STEPS 8

// What find returns in place of an entry's id.
#define MISS 0
#define UNSURE 0xffffffff

static __always_inline __u64 mix(__u64 word, __u64 seed)
{
	word += seed;
	return (word & 0xffffffff) * (word >> 32);
}

static __always_inline __u64 finish_hash(__u64 sum) { return (sum ^ sum >> 32) * 0x9e3779b97f4a7c15ULL; }

static __always_inline __u64 hash_key(struct dft_control *c, const struct flow_key *k)
{
	return finish_hash(mix(k->src[0], c->seed[0]) + mix(k->src[1], c->seed[1]) + mix(k->dst[0], c->seed[2]) +
			   mix(k->dst[1], c->seed[3]) + mix(k->meta, c->seed[4]) + mix(k->ports, c->seed[5]));
}

// The number of the lowest byte whose top bit is set. BPF cannot count zeros.
static __always_inline __u64 first_byte(__u64 highs) { return ((highs & -highs) >> 7) * 0x0001020304050607ULL >> 56; }

static __always_inline __u64 matching_tags(__u64 tags, __u64 hash)
{
	__u64 tag = hash >> 16 & 0xff;
	tags ^= (tag + ((tag - 1) >> 63)) * TAG_ONES; // no tag is 0
	return (tags - TAG_ONES) & ~tags & TAG_HIGHS;
}

static __always_inline int holds(struct dft_entry *e, const struct flow_key *k)
{
	return !((e->src[0] ^ k->src[0]) | (e->src[1] ^ k->src[1]) | (e->dst[0] ^ k->dst[0]) |
		 (e->dst[1] ^ k->dst[1]) | (e->meta ^ k->meta) | (e->ports ^ k->ports));
}

// find is global so that the verifier checks its loop once, not for every path that leads here.
__noinline __u32 find(const struct flow_key *k)
{
	struct dft_control *control = element(&dft_control, 0);
	if (!k || !control)
		return UNSURE;

	__u64 hash = hash_key(control, k);
	__u32 at = (hash >> 32) * control->buckets >> 32;
	struct dft_bucket *bucket = element(&dft_index, at);
	if (!bucket)
		return UNSURE;
	__u64 tags = READ_ONCE(bucket->tags), matches = matching_tags(tags, hash);

#pragma nounroll
	for (int step = 0; step < MAX_STEPS; step++) {
		if (matches) {
			__u64 slot = first_byte(matches);
			barrier_var(slot); // or the compiler hides the bound from the verifier
			if (slot >= 6)
				break;
			__u32 id = READ_ONCE(bucket->slots[slot]) ^ ((__u32)hash & ~ID_MASK);
			struct dft_entry *entry = element(&dft_entries, id);
			if (id && entry && holds(entry, k))
				return id;
			matches &= matches - 1;
			continue;
		}
		if (!(tags & PASSED))
			return MISS;
		at = at + 1 == control->buckets ? 0 : at + 1;
		if (!(bucket = element(&dft_index, at)))
			break;
		tags = READ_ONCE(bucket->tags);
		matches = matching_tags(tags, hash);
	}
	return UNSURE;
}

// lookup tries each kind of key that is in use, the most specific first. It narrows k as it goes.
static __always_inline struct dft_entry *lookup(__u32 kinds, struct flow_key *k)
{
	__u64 meta = k->meta;
	__u32 id = MISS;

	if (kinds & 1 << FIVE_TUPLE_DSCP) {
		k->meta = meta | (__u64)FIVE_TUPLE_DSCP << META_KIND;
		id = find(k);
	}
	if (id == MISS && kinds & 1 << FIVE_TUPLE) {
		k->meta = meta & ~(0x3fULL << META_DSCP);
		id = find(k);
	}
	if (id == MISS && kinds & 1 << ADDRESS_PAIR) {
		k->meta = (meta & META_LINK) | (__u64)ADDRESS_PAIR << META_KIND;
		k->ports = 0;
		id = find(k);
	}
	if (id == MISS && kinds & 1 << DESTINATION) {
		k->meta = (meta & META_LINK) | (__u64)DESTINATION << META_KIND;
		k->ports = k->src[0] = k->src[1] = 0;
		id = find(k);
	}
	return id == MISS ? 0 : element(&dft_entries, id);
}
