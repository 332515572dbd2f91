// SPDX-License-Identifier: GPL-2.0-only OR Apache-2.0
// Groups, with the same choice of bucket as the Go pipeline makes.
#pragma once

#include "actions.h"
#include "lookup.h"

enum { GROUP_ALL, GROUP_SELECT, GROUP_INDIRECT, GROUP_FAILOVER };

#define MAX_GROUP_DEPTH 8
#define MAX_HASHED_LABELS 8
#define FIRST_FREE_LABEL 16
#define NO_BUCKET (-1)
#define UNHASHABLE (-2)

INLINE void hash_word(struct packet *p, u64 word) { WRITE_ONCE(p->hash, hash_next(READ_ONCE(p->hash), word)); }

INLINE void hash_label(struct packet *p, u32 label)
{
	if (label >> 12 >= FIRST_FREE_LABEL)
		hash_word(p, label >> 12);
}

GLOBAL int hash_network(struct packet *p)
{
	if (!p)
		return 0;
	u64 *w = p->h.w;
	if (p->network == NETWORK_ARP) {
		hash_word(p, w[SRC_HW]), hash_word(p, w[DST_HW]), hash_word(p, swap_halves(w[IPV4]));
	} else if (is_ip(p)) {
		if (p->network == NETWORK_IPV4)
			hash_word(p, swap_halves(w[IPV4]));
		else
			for (int i = 0; i < 4; i++)
				hash_word(p, w[IPV6_SRC + i]);
		u32 ports = p->fragment == WHOLE && has_ports(p->transport) ? w[TRANSPORT] : 0;
		hash_word(p, (w[TRANSPORT] & 0xffULL << PROTO_AT) | ports << 16 | ports >> 16);
	}
	return 0;
}

// hash_hidden hashes the labels that are still in the frame, and what lies below them.
GLOBAL int hash_hidden(context *ctx, struct packet *p, u32 label)
{
	if (!p)
		return -1;
	u32 offset = p->network_at & MAX_NETWORK_AT;
	LOOP (int i = 0; !(label & LABEL_BOTTOM); i++, offset += LABEL_SIZE) {
		u8 *at = frame_start(ctx) + offset;
		if (i == MAX_HASHED_LABELS || at + LABEL_SIZE > frame_end(ctx))
			return -1;
		hash_label(p, label = get32(at));
	}
	u32 type = type_below(ctx, offset);
	int problem = parse_at(ctx, p, offset, type ? type : ETH_P_ARP);
	if (!problem)
		hash_network(p);
	p->network = UNPARSED;
	return type && problem == RARE ? -1 : 0;
}

// hash_flow leaves packet.Hash in p->hash.
GLOBAL int hash_flow(context *ctx, struct packet *p, u64 seed)
{
	if (!p)
		return -1;
	p->hash = hash_finish(seed);
	hash_word(p, p->h.w[ETH_DST]), hash_word(p, p->h.w[ETH_SRC] << 16 | p->type);
	if (p->tag_count)
		hash_word(p, vlan_id(p->tags));
	if (p->tag_count > 1)
		hash_word(p, vlan_id(p->tags >> 32));
	if (!p->labels)
		return need_network(ctx, p) ? -1 : hash_network(p);
	u32 label = p->top;
	hash_label(p, label);
	for (int i = MAX_LABELS - 1; i > 0; i--)
		if (i < p->labels)
			hash_label(p, label = p->below[i]);
	if (p->network == UNPARSED)
		return hash_hidden(ctx, p, label);
	return p->network == OPAQUE ? -1 : hash_network(p);
}

GLOBAL int is_live(struct bucket *b)
{
	if (!b || b->always)
		return 1;
	LOOP (int i = 0; i < MAX_WATCHED && b->ports[i]; i++)
		if (shared.live[b->ports[i] / 32] >> b->ports[i] % 32 & 1)
			return 1;
	return 0;
}

GLOBAL int is_kept(struct packet *p, u32 serial)
{
	if (p)
		LOOP (int i = 0; i < MAX_KEPT && i < p->kept; i++)
			if (p->kept_serials[i] == serial)
				return 1;
	return 0;
}

// weigh returns the weight of the eligible buckets, above their number.
GLOBAL u32 weigh(struct packet *p, struct group *g, int only_live)
{
	if (!p || !g)
		return 0;
	p->found = 0;
	LOOP (int i = 0; i < MAX_BUCKETS && i < g->length; i++)
		if (!only_live || is_live(&g->buckets[i]))
			ADD(p->found, g->buckets[i].weight << 8 | 1);
	return READ_ONCE(p->found);
}

// draw picks one of the eligible buckets by weight or, if none has a weight, evenly.
GLOBAL int draw(struct packet *p, struct group *g, int only_live)
{
	if (!p || !g)
		return NO_BUCKET;
	u32 total = weigh(p, g, only_live), extra = total >> 8 == 0;
	p->weight = (p->hash >> 32) * (extra ? total : total >> 8) >> 32;
	LOOP (int i = 0; i < MAX_BUCKETS && i < g->length; i++) {
		if (only_live && !is_live(&g->buckets[i]))
			continue;
		u32 weight = g->buckets[i].weight + extra;
		if (READ_ONCE(p->weight) < weight)
			return i;
		ADD(p->weight, -weight);
	}
	return NO_BUCKET;
}

GLOBAL int first_live(struct packet *p, struct group *g, int only_kept)
{
	if (p && g)
		LOOP (int i = 0; i < MAX_BUCKETS && i < g->length; i++)
			if ((!only_kept || is_kept(p, g->buckets[i].serial)) && is_live(&g->buckets[i]))
				return i;
	return NO_BUCKET;
}

GLOBAL int choose(context *ctx, struct packet *p, struct group *g)
{
	if (!p || !g)
		return UNHASHABLE;
	int chosen = p->kept ? first_live(p, g, 1) : NO_BUCKET;
	if (chosen != NO_BUCKET)
		return chosen;
	p->bucket_changed = 1;
	if (g->kind == GROUP_FAILOVER)
		return first_live(p, g, 0);
	if (hash_flow(ctx, p, shared.settings.select_seed + p->out))
		return UNHASHABLE;
	// Draw among all buckets first, so that one's failure moves only its own flows.
	chosen = draw(p, g, 0);
	if (chosen == NO_BUCKET || is_live(&g->buckets[chosen & (MAX_BUCKETS - 1)]))
		return chosen;
	hash_word(p, 0);
	return draw(p, g, 1);
}

INLINE void count_later(struct packet *p, u32 counter)
{
	u32 i = p->groups++ % MAX_KEPT;
	p->group_counts[i].counter = counter, p->group_counts[i].length = p->length;
}

// enter_group takes the packet through the group that it was sent to, and the bucket that this chooses.
GLOBAL int enter_group(context *ctx, struct packet *p)
{
	if (!p)
		return BY_SIZE;
	p->h.w[METADATA] = p->out;
	if (lookup(p, GROUP_TABLE, 0) || !p->found)
		return BY_SIZE;
	struct group *g = heap_at(p->found);
	if (!g || g->flags & TOO_LARGE)
		return BY_SIZE;
	count_later(p, g->counter);
	int chosen = g->length ? 0 : NO_BUCKET;
	if (g->kind == GROUP_SELECT || g->kind == GROUP_FAILOVER) {
		if ((chosen = choose(ctx, p, g)) >= 0)
			p->chosen_serials[p->chosen++ % MAX_KEPT] = g->buckets[chosen & (MAX_BUCKETS - 1)].serial;
	} else if (g->length > 1) {
		return BY_COPIES;
	}
	p->sent = NOWHERE;
	if (chosen < 0) {
		p->drop = NO_LIVE_BUCKET;
		return chosen == UNHASHABLE ? BY_HEADER : 0;
	}
	barrier_var(chosen);
	struct bucket *b = &g->buckets[chosen & (MAX_BUCKETS - 1)];
	count_later(p, b->counter);
	if (!b->length)
		return 0;
	u32 pin = p->pin;
	p->pin = 0, p->cookie = p->rule_cookie = p->group_cookie;
	int cause = run(ctx, p, heap_at(b->actions), b->length);
	if (pin && p->pin && p->pinning) // which came last is no longer known
		return BY_ACTION;
	p->pin |= pin;
	return cause;
}

// run_groups is no call of its own, since BPF allows only eight.
INLINE int run_groups(context *ctx, struct packet *p)
{
	LOOP (int depth = 0; depth < MAX_GROUP_DEPTH && p->sent == TO_GROUP; depth++) {
		int cause = enter_group(ctx, p);
		if (cause)
			return cause;
	}
	return p->sent == TO_GROUP ? BY_SIZE : 0;
}
