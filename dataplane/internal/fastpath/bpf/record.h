// SPDX-License-Identifier: GPL-2.0-only OR Apache-2.0
// The records of package pinned: one copy of each list of actions and its guards.
#pragma once

#include "actions.h"
#include "dft.h"

#define RECORD_WINDOW 256
#define RECORD_LIVE (1ULL << 32)
#define RECORD_HELD (1ULL << 33)
#define RECORD_USERS (RECORD_LIVE - 1)
#define RECORD_HASH_AT 34
#define CAS_TRIES 8

// What hold_record returns in place of a record.
#define NO_RECORD 0
#define UNREADABLE (-1)

struct triple {
	u64 w[3];
};

struct triples {
	struct triple at[MAX_ACTIONS];
};

GLOBAL int hash_triples(struct packet *p, struct triples *list, u32 length)
{
	const u64 *seed = shared.dft.seed;
	if (p && list)
		LOOP (u32 i = 0; i < MAX_ACTIONS && i < length; i++) {
			u64 *w = list->at[i].w;
			p->hash = hash_finish(p->hash + hash_term(w[0], seed[0]) + hash_term(w[1], seed[1]) + hash_term(w[2], seed[2]));
		}
	return 0;
}

GLOBAL int same_triples(struct triples *a, struct triples *b, u32 length)
{
	if (!a || !b)
		return 0;
	LOOP (u32 i = 0; i < MAX_ACTIONS && i < length; i++) {
		u64 *x = a->at[i].w, *y = b->at[i].w;
		if ((x[0] ^ y[0]) | (x[1] ^ y[1]) | (x[2] ^ y[2]))
			return 0;
	}
	return 1;
}

GLOBAL int copy_triples(struct triples *to, struct triples *from, u32 length)
{
	if (to && from)
		LOOP (u32 i = 0; i < MAX_ACTIONS && i < length; i++)
			to->at[i] = from->at[i];
	return 0;
}

GLOBAL int release_record(u32 record)
{
	if ((__sync_fetch_and_add(&shared.dft.records[(u16)record].state, -1) & RECORD_USERS) == 1)
		WRITE_ONCE(shared.dft.orphaned, 1);
	return 0;
}

// join_record adds a user to a record and returns it, if it is the packet's.
GLOBAL int join_record(struct packet *p, u32 record, u64 live)
{
	struct record *r = &shared.dft.records[(u16)record];
	if (!p)
		return 0;
	u64 state = READ_ONCE(r->state);
	LOOP (int i = 0;; i++) {
		if ((state & ~RECORD_USERS) != live || i == CAS_TRIES)
			return 0;
		u64 found = __sync_val_compare_and_swap(&r->state, state, state + 1);
		if (found == state)
			break;
		state = found;
	}
	struct actions *block = block_of(r);
	if (r->actions == p->recorded && r->guards == p->guarded && same_triples((void *)block, (void *)&p->recording, r->actions) &&
	    (!r->guards || same_triples((void *)guards_of(block, r->actions), (void *)&p->guards, r->guards)))
		return (u16)record;
	release_record(record);
	return block ? 0 : UNREADABLE;
}

// new_block returns a block of the shared pool, or RECORD_WORDS if that is used up.
GLOBAL u32 new_block(u32 words)
{
	u64 class = (words > MIN_BLOCK) + (words > 2 * MIN_BLOCK) + (words > 4 * MIN_BLOCK) + (words > 8 * MIN_BLOCK) + (words > 16 * MIN_BLOCK);
	if (!is_below(class, BLOCK_CLASSES))
		return RECORD_WORDS;
	u64 *list = &shared.dft.free_blocks[class];
	LOOP (int i = 0; i < CAS_TRIES; i++) {
		u64 head = READ_ONCE(*list), at = (u32)head - 1;
		if (!(u32)head)
			break;
		u32 next = READ_ONCE(shared.dft.blocks[at % RECORD_WORDS]);
		if (__sync_val_compare_and_swap(list, head, ((head >> 32) + 1) << 32 | next) == head)
			return at;
	}
	u64 at = __sync_fetch_and_add(&shared.dft.blocks_used, MIN_BLOCK << class);
	return at < RECORD_WORDS ? at : RECORD_WORDS;
}

// fill_record makes a record the packet's and returns it, if it is free.
GLOBAL int fill_record(struct packet *p, u32 record, u64 live)
{
	struct record *r = &shared.dft.records[(u16)record];
	if (!p || !(u16)record || READ_ONCE(r->state) || __sync_val_compare_and_swap(&r->state, 0, RECORD_HELD))
		return NO_RECORD;
	r->actions = p->recorded, r->guards = p->guarded, r->block = new_block(3 * (p->recorded + p->guarded));
	struct actions *block = block_of(r);
	copy_triples((void *)block, (void *)&p->recording, p->recorded);
	copy_triples((void *)guards_of(block, p->recorded), (void *)&p->guards, p->guarded);
	__sync_lock_test_and_set(&r->state, block ? live + 1 : 0);
	return block ? (u16)record : UNREADABLE;
}

// hold_record returns the record of p->recording and p->guards, with one more user.
GLOBAL int hold_record(struct packet *p)
{
	if (!p || p->recorded > MAX_ACTIONS)
		return NO_RECORD;
	u64 key_hash = p->hash;
	p->hash = shared.dft.seed[3];
	hash_triples(p, (void *)&p->recording, p->recorded);
	if (p->guarded)
		hash_triples(p, (void *)&p->guards, p->guarded);
	u64 first = p->hash >> 48, live = p->hash << 16 >> RECORD_HASH_AT << RECORD_HASH_AT | RECORD_LIVE;
	p->hash = key_hash;
	LOOP (u32 i = 0; i < RECORD_WINDOW; i++) {
		int record = join_record(p, first + i, live);
		if (record)
			return record;
	}
	LOOP (u32 i = 0; i < RECORD_WINDOW; i++) {
		int record = fill_record(p, first + i, live);
		if (record)
			return record;
	}
	return NO_RECORD;
}

// record_actions adds a list to p->recording. What does not fit is only counted.
GLOBAL int record_actions(struct packet *p, struct actions *list, u32 length)
{
	if (p && list)
		LOOP (u32 i = 0; i < MAX_ACTIONS && i < length; i++) {
			struct action *a = &list->at[i];
			if (a->type != KEEP_BUCKET && !is_insert_flow(a))
				p->recording.at[READ_ONCE(p->recorded) % MAX_ACTIONS] = *a, ADD(p->recorded, 1);
		}
	return 0;
}

// begin_recording starts with the buckets that the flow is to keep.
GLOBAL int begin_recording(struct packet *p)
{
	if (!p)
		return 0;
	p->recorded = p->chosen;
	LOOP (int i = 0; i < MAX_KEPT && i < p->chosen; i++)
		p->recording.at[i] = (struct action){.type = KEEP_BUCKET, .arg = p->chosen_serials[i]};
	return 0;
}
