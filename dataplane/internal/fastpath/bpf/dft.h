// SPDX-License-Identifier: GPL-2.0-only OR Apache-2.0
// The DFT lookup of package flowtable, on the same memory.
#pragma once

#include "frame.h"

enum { FIVE_TUPLE, ADDRESS_PAIR, DESTINATION, FIVE_TUPLE_DSCP };

#define BUCKET_SLOTS 7
#define TAG_ONES 0x01010101010101ULL
#define TAG_HIGHS 0x80808080808080ULL
#define PASSED (0x7fULL << 56)
#define MAX_STEPS 13

// What find returns in place of an entry's id.
#define MISS 0
#define UNSURE 0xffffffff

static __always_inline __u64 mix(__u64 word, __u64 seed)
{
	word += seed;
	return (word & 0xffffffff) * (word >> 32);
}

static __always_inline __u64 finish_hash(__u64 sum) { return (sum ^ sum >> 32) * 0x9e3779b97f4a7c15ULL; }

static __always_inline __u64 hash_key(const struct flow_key *k)
{
	const __u64 *seed = decisions.dft.seed;
	return finish_hash(mix(k->src[0], seed[0]) + mix(k->src[1], seed[1]) + mix(k->dst[0], seed[2]) +
			   mix(k->dst[1], seed[3]) + mix(k->meta, seed[4]) + mix(k->ports, seed[5]));
}

// The number of the lowest byte whose top bit is set. BPF cannot count zeros.
static __always_inline __u64 first_byte(__u64 highs) { return ((highs & -highs) >> 7) * 0x0001020304050607ULL >> 56; }

static __always_inline __u64 tag_of(__u64 hash)
{
	__u64 tag = hash >> 24 & 0xff;
	return tag < 2 ? 2 : tag;
}

static __always_inline __u64 with_tag(__u64 tags, __u64 tag)
{
	tags ^= tag * TAG_ONES;
	return (tags - TAG_ONES) & ~tags & TAG_HIGHS;
}

static __always_inline __u32 home_of(__u64 hash) { return (hash >> 32) * decisions.dft.buckets >> 32; }
static __always_inline __u32 front_of(__u64 hash) { return decisions.dft.buckets + ((hash >> 32) * decisions.dft.front >> 32); }
static __always_inline __u32 entry_at(__u32 bucket, __u64 matches) { return bucket * BUCKET_SLOTS + first_byte(matches) + 1; }

static __always_inline __u64 tags_at(__u32 bucket)
{
	__u64 *tags = element(&dft_index, bucket);
	return tags ? READ_ONCE(*tags) : 0;
}

static __always_inline int holds(struct dft_entry *e, const struct flow_key *k)
{
	return !((e->src[0] ^ k->src[0]) | (e->src[1] ^ k->src[1]) | (e->dst[0] ^ k->dst[0]) |
		 (e->dst[1] ^ k->dst[1]) | (e->meta ^ k->meta) | (e->ports ^ k->ports));
}

// find is global so that the verifier checks its loop once, not for every path that leads here.
__noinline __u32 find(const struct flow_key *k)
{
	if (!k)
		return UNSURE;

	__u64 hash = hash_key(k), tag = tag_of(hash), tags = PASSED, matches = 0;
	__u32 at = 0, next = front_of(hash), after = home_of(hash);

#pragma nounroll
	for (int step = 0; step < MAX_STEPS; step++) {
		if (!matches) {
			if (!(tags & PASSED))
				return MISS;
			at = next, next = after, after += tag;
			if (after >= decisions.dft.buckets)
				after -= decisions.dft.buckets;
			tags = tags_at(at);
			if (!(matches = with_tag(tags, tag)))
				continue;
		}
		struct dft_entry *entry = element(&dft_entries, entry_at(at, matches));
		if (entry && holds(entry, k))
			return entry_at(at, matches);
		matches &= matches - 1;
	}
	return UNSURE;
}

// pick_slot prefers the slot that the hash names, which is the likeliest. Behind that branch, the CPU loads its entry beside the tags.
static __always_inline int pick_slot(__u64 tags, __u64 tag, __u64 *slot)
{
	if ((tags >> 8 * *slot & 0xff) == tag)
		return 1;
	__u64 matches = with_tag(tags, tag);
	if (matches)
		*slot = first_byte(matches);
	return matches != 0;
}

// guess finds a five-tuple in the front or in its home bucket, as most are, with no call and no loop.
static __always_inline struct dft_entry *guess(const struct flow_key *packet)
{
	struct flow_key k = *packet;
	k.meta &= ~(0x3fULL << META_DSCP);
	__u64 hash = hash_key(&k), tag = tag_of(hash);
	__u32 at = front_of(hash);
	__u64 slot = (hash >> 16 & 0xff) * BUCKET_SLOTS >> 8;
	if (!pick_slot(tags_at(at), tag, &slot) && !pick_slot(tags_at(at = home_of(hash)), tag, &slot))
		return 0;
	struct dft_entry *entry = element(&dft_entries, at * BUCKET_SLOTS + slot + 1);
	return entry && holds(entry, &k) ? entry : 0;
}

// search tries each kind of key that is in use, the most specific first. It narrows k as it goes.
__noinline __u32 search(__u32 kinds, struct flow_key *k)
{
	if (!k)
		return UNSURE;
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
	return id;
}

static __always_inline struct dft_entry *lookup(const struct flow_key *packet)
{
	__u32 kinds = READ_ONCE(decisions.dft.kinds);
	struct dft_entry *entry = (kinds & (1 << FIVE_TUPLE | 1 << FIVE_TUPLE_DSCP)) == 1 << FIVE_TUPLE ? guess(packet) : 0;
	if (entry)
		return entry;
	struct flow_key k = *packet;
	__u32 id = search(kinds, &k);
	return id == MISS ? 0 : element(&dft_entries, id);
}
