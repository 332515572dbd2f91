// SPDX-License-Identifier: GPL-2.0-only OR Apache-2.0
// The search of package classifier, on the same memory.
#pragma once

#include "hash.h"
#include "packet.h"

#define MAX_MASKS 128
#define MAX_SLOTS 32
#define MAX_VERSIONS 4

// outranks compares the masks of two rules of equal weight.
GLOBAL int outranks(u32 rank, u32 other)
{
	struct header *a = heap_at(rank), *b = heap_at(other);
	if (!a || !b)
		return -1;
	LOOP (int i = 0; i < HEADER_WORDS; i++)
		if (a->w[i] != b->w[i])
			return a->w[i] > b->w[i];
	return 0;
}

#define OTHER_KEY (-1)

// offer makes a binding's rule, as it is in the packet's version, the best so far if it is.
GLOBAL int offer(struct packet *p, u32 ref, u64 words)
{
	struct binding *b = heap_at(ref);
	if (!p || !b)
		return BY_SIZE;
	LOOP (int i = 0; i < HEADER_WORDS && i < words; i++)
		if (b->key[i] != p->masked[i])
			return OTHER_KEY;
	LOOP (int i = 0; unlikely(b->since > p->version); i++) {
		if (!b->previous)
			return 0;
		if (i == MAX_VERSIONS || !(b = heap_at(b->previous)))
			return BY_SIZE;
	}
	if (b->weight < p->weight)
		return 0;
	if (unlikely(b->weight == p->weight) && p->found) {
		int wins = outranks(b->rank, p->rank);
		if (wins <= 0)
			return wins ? BY_SIZE : 0;
	}
	p->weight = b->weight, p->rank = b->rank, p->found = b->data;
	return 0;
}

GLOBAL int watch(struct packet *p, struct subtable *s)
{
	if (p && s)
		LOOP (int i = 0; i < HEADER_WORDS && i < s->length; i++)
			p->seen.w[s->words[i].seed & PLACE_BITS] |= s->words[i].mask;
	return 0;
}

GLOBAL int probe(struct packet *p, u32 ref)
{
	struct subtable *s = heap_at(ref);
	if (!p || !s)
		return BY_SIZE;
	u64 sum = 0;
	LOOP (int i = 0; i < HEADER_WORDS && i < READ_ONCE(s->length); i++) {
		struct mask_word *w = &s->words[i];
		u64 word = p->h.w[w->seed & PLACE_BITS], differ = (word ^ w->value) & READ_ONCE(w->common);
		if (differ) {
			p->seen.w[w->seed & PLACE_BITS] |= differ & -differ;
			return 0;
		}
		p->masked[i] = word &= w->mask;
		sum += hash_term(word, w->seed);
	}
	if (p->pinning)
		watch(p, s);

	WRITE_ONCE(p->slots, READ_ONCE(s->slots)), WRITE_ONCE(p->tag, hash_finish(sum) >> 32 | 1);
	LOOP (u32 step = 0; step < MAX_SLOTS; step++) {
		u64 slots = READ_ONCE(p->slots), tag = READ_ONCE(p->tag);
		u64 *slot = heap_at((u32)slots + (((tag >> 1) + step) & slots >> 32));
		if (!slot)
			break;
		u64 content = READ_ONCE(*slot);
		if (!content)
			return 0;
		int cause = content >> 32 == tag ? offer(p, content, s->length) : OTHER_KEY;
		if (cause != OTHER_KEY)
			return cause;
	}
	return BY_SIZE;
}

// lookup leaves the data of a table's best rule in p->found, or 0.
GLOBAL int lookup(struct packet *p, u32 table, u32 class)
{
	if (!p)
		return BY_SIZE;
	// The version's top bit is 0. Adding it keeps a CPU from reading the list before the version.
	u64 at = (u64)table * CLASSES + class + (p->version >> 63);
	if (!is_below(at, (TABLES + 1) * CLASSES))
		return BY_SIZE;
	u32 list = READ_ONCE(((u32 *)((struct root *)shared.heap.words)->lists)[at]);
	p->weight = 1, p->found = 0;
	if (!list)
		return 0;
	struct listed *next = heap_at(list);
	if (!next)
		return BY_SIZE;
	LOOP (int i = 0; i <= MAX_MASKS; i++, next++) {
		if (next->ceiling < p->weight)
			return 0;
		if (probe(p, next->subtable))
			break;
	}
	return BY_SIZE;
}
