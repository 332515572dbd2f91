// SPDX-License-Identifier: GPL-2.0-only OR Apache-2.0
// The lookup of package pinned, on the same memory.
#pragma once

#include "parse.h"

enum { FIVE_TUPLE, ADDRESS_PAIR, DESTINATION, FIVE_TUPLE_DSCP };

// Bits of a key's meta word.
#define META_OUTER_VLAN 16
#define META_INNER_VLAN 29
#define META_IPV6 (1ULL << 42)
#define META_FRAGMENT (1ULL << 43)
#define META_LINK (META_FRAGMENT - 1)
#define META_KIND 44
#define META_STAGED (1ULL << 46)
#define META_UNBORN (1ULL << 47)
#define META_DSCP 48
#define META_PROTO 56

#define BUCKET_SLOTS 7
#define TAG_HELD 1
#define TAG_ONES 0x01010101010101ULL
#define TAG_HIGHS 0x80808080808080ULL
#define ONE_PASSED (1ULL << 56)
#define PASSED (0x7fULL << 56)
#define MAX_PROBES 34
#define LATEST (~0ULL)

INLINE void make_key(struct packet *p, struct flow_key *k)
{
	u64 *w = p->h.w, transport = w[TRANSPORT];
	u32 ports = transport;
	k->meta = p->in.number | (transport >> PROTO_AT & 0xff) << META_PROTO | (transport >> DSCP_AT & 0x3f) << META_DSCP;
	if (unlikely(p->tags))
		k->meta |= vlan_id(p->tags) << META_OUTER_VLAN | vlan_id(p->tags >> 32) << META_INNER_VLAN;
	k->ports = ports << 16 | ports >> 16;
	if (unlikely(p->fragment != WHOLE))
		k->meta |= META_FRAGMENT, k->ports = 0;
	else if (unlikely(!has_ports(p->transport)))
		k->ports = 0;
	if (p->network == NETWORK_IPV4) {
		k->src[0] = k->dst[0] = 0, k->src[1] = (u32)w[IPV4], k->dst[1] = w[IPV4] >> 32;
	} else {
		k->src[0] = w[IPV6_SRC], k->src[1] = w[IPV6_SRC + 1], k->dst[0] = w[IPV6_DST], k->dst[1] = w[IPV6_DST + 1];
		k->meta |= META_IPV6;
	}
}

INLINE u64 hash_key(const struct flow_key *k)
{
	const u64 *seed = shared.dft.seed;
	return hash_finish(hash_term(k->src[0], seed[0]) + hash_term(k->src[1], seed[1]) + hash_term(k->dst[0], seed[2]) +
			   hash_term(k->dst[1], seed[3]) + hash_term(k->meta, seed[4]) + hash_term(k->ports, seed[5]));
}

// narrow makes p->narrow the part of p->key that one kind has, and hashes it.
GLOBAL int narrow(struct packet *p, u32 kind)
{
	if (!p)
		return 0;
	struct flow_key *k = &p->narrow;
	*k = p->key;
	if (kind == FIVE_TUPLE)
		k->meta &= ~(0x3fULL << META_DSCP);
	else if (kind != FIVE_TUPLE_DSCP)
		k->meta &= META_LINK, k->ports = 0;
	if (kind == DESTINATION)
		k->src[0] = k->src[1] = 0;
	k->meta |= (u64)kind << META_KIND;
	p->hash = hash_key(k);
	return 0;
}

// The number of the lowest byte whose top bit is set.
INLINE u64 first_byte(u64 highs) { return ((highs & -highs) >> 7) * 0x0001020304050607ULL >> 56; }

INLINE u64 tag_of(u64 hash)
{
	u64 tag = hash >> 24 & 0xff;
	return tag <= TAG_HELD ? TAG_HELD + 1 : tag;
}

INLINE u64 with_tag(u64 tags, u64 tag)
{
	tags ^= tag * TAG_ONES;
	return (tags - TAG_ONES) & ~tags & TAG_HIGHS;
}

INLINE u32 home_of(u64 hash) { return (hash >> 32) * shared.dft.buckets >> 32; }
INLINE u32 start_of(u64 hash) { return shared.dft.buckets + ((hash >> 32) * shared.dft.front >> 32); }
INLINE u64 preferred_slot(u64 hash) { return (hash >> 16 & 0xff) * BUCKET_SLOTS >> 8; }
INLINE u32 id_at(u32 bucket, u64 slot) { return bucket * BUCKET_SLOTS + slot + 1; }

GLOBAL u32 next_bucket(u64 hash, u32 bucket)
{
	if (bucket >= shared.dft.buckets)
		return home_of(hash);
	bucket += tag_of(hash);
	return bucket >= shared.dft.buckets ? bucket - shared.dft.buckets : bucket;
}

INLINE u64 tags_at(u32 bucket)
{
	u64 *tags = element(&dft_index, bucket);
	return tags ? READ_ONCE(*tags) : 0;
}

INLINE int holds(struct dft_entry *e, u64 meta, const struct flow_key *k)
{
	return !((e->src[0] ^ k->src[0]) | (e->src[1] ^ k->src[1]) | (e->dst[0] ^ k->dst[0]) | (e->dst[1] ^ k->dst[1]) |
		 (meta ^ k->meta) | (e->ports ^ k->ports));
}

// block_of returns null for a record that only userspace can read.
INLINE struct actions *block_of(struct record *r)
{
	u64 at = r->block;
	return is_below(at, RECORD_WORDS) ? (void *)&shared.dft.blocks[at] : 0;
}

INLINE struct guards *guards_of(struct actions *block, u64 actions)
{
	return block && is_below(actions, MAX_ACTIONS + 1) ? (void *)&block->at[actions] : 0;
}

// fits tells whether a header passes a record's guards. If not, the packet's own entry must differ in the bit that failed.
GLOBAL int fits(struct packet *p, struct header *h, u32 record)
{
	struct record *r = &shared.dft.records[(u16)record];
	struct guards *guards = guards_of(block_of(r), r->actions);
	if (!p || !h || !guards)
		return -1;
	LOOP (int i = 0; i < HEADER_WORDS && i < r->guards; i++) {
		struct guard *g = &guards->at[i];
		u64 differ = (h->w[g->word & PLACE_BITS] & g->mask) ^ g->value;
		if (differ) {
			p->seen.w[g->word & PLACE_BITS] |= differ & -differ;
			return 0;
		}
	}
	return 1;
}

// serves returns 1 if an entry has p->narrow and serves the header at a version, 0 if not, and -1 if it cannot tell.
GLOBAL int serves(struct packet *p, struct header *h, u32 id, u64 version)
{
	struct dft_entry *e = element(&dft_entries, id);
	if (!p || !e)
		return -1;
	u64 meta = READ_ONCE(e->meta);
	if (!holds(e, meta & ~(META_STAGED | META_UNBORN), &p->narrow))
		return 0;
	u16 record = READ_ONCE(e->record);
	if (meta & META_STAGED) {
		struct dft_successors *successors = element(&dft_successors, id / 4);
		if (!successors)
			return -1;
		record = version >= READ_ONCE(shared.dft.change_at) ? successors->records[id % 4] : meta & META_UNBORN ? 0 : record;
	}
	if (!record)
		return 0;
	int fit = shared.dft.records[record].guards ? fits(p, h, record) : 1;
	if (fit > 0)
		p->entry = id, p->record = record;
	else
		p->rivals++;
	return fit;
}

GLOBAL int find_in(struct packet *p, struct header *h, u32 bucket, u64 matches, u64 version)
{
	LOOP (int slot = 0; slot < BUCKET_SLOTS && matches; slot++, matches &= matches - 1) {
		int found = serves(p, h, id_at(bucket, first_byte(matches)), version);
		if (found)
			return found;
	}
	return 0;
}

// find is serves for every entry that may have p->narrow.
GLOBAL int find(struct packet *p, struct header *h, u64 version)
{
	if (!p)
		return -1;
	u32 bucket = start_of(p->hash);
	LOOP (int i = 0; i < MAX_PROBES; i++, bucket = next_bucket(p->hash, bucket)) {
		u64 tags = tags_at(bucket), matches = with_tag(tags, tag_of(READ_ONCE(p->hash)));
		int found = matches ? find_in(p, h, bucket, matches, version) : 0;
		if (found || !(tags & PASSED))
			return found;
	}
	return 0;
}

// search tries each kind of key that is in use, the most specific first. It begins the packet's record of what lookups saw.
GLOBAL int search(struct packet *p, u32 kinds)
{
	if (!p)
		return -1;
	make_key(p, &p->key);
	expose(p);
	for (int i = 0; i < HEADER_WORDS; i++)
		p->seen.w[i] = 0;
	for (u32 i = 0; i < 4; i++) {
		u32 kind = (i + FIVE_TUPLE_DSCP) % 4;
		if (kinds >> kind & 1) {
			narrow(p, kind);
			int found = find(p, &p->h, p->version);
			if (found)
				return found;
		}
	}
	return 0;
}

// pick_slot prefers the slot that the hash names, which is the likeliest. Behind that branch, the CPU loads its entry beside the tags.
INLINE int pick_slot(u64 tags, u64 tag, u64 *slot)
{
	if ((tags >> 8 * *slot & 0xff) == tag)
		return 1;
	u64 matches = with_tag(tags, tag);
	if (matches)
		*slot = first_byte(matches);
	return matches != 0;
}

// guess returns the entry that most likely has a key: in the front or in its home bucket, with no loop.
INLINE struct dft_entry *guess(u64 hash)
{
	u64 tag = tag_of(hash), slot = preferred_slot(hash);
	u32 bucket = start_of(hash);
	if (!pick_slot(tags_at(bucket), tag, &slot) && !pick_slot(tags_at(bucket = home_of(hash)), tag, &slot))
		return 0;
	return element(&dft_entries, id_at(bucket, slot));
}

// find_flow returns 1 if it has set p->entry and p->record, 0 if the packet has no entry, and -1 if it cannot tell.
INLINE int find_flow(struct packet *p)
{
	u32 kinds = READ_ONCE(shared.dft.kinds);
	p->pinning = READ_ONCE(shared.settings.pinning);
	return kinds || p->pinning ? search(p, kinds) : 0;
}
