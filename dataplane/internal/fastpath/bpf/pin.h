// SPDX-License-Identifier: GPL-2.0-only OR Apache-2.0
// Insert-Flow: the insert of package pinned, on the same memory.
#pragma once

#include "record.h"

#define INSERT_BIT (1ULL << 63)
#define CLAIM_TRIES 64
#define MAX_RIVALS 8
#define PIN_PRIORITY 0x8000
#define CHUNK_SIZE 256
#define TENTH 100000000
#define MAX_VISIT_GAP (20 * 60 * 10)

#define PORT_BITS 0xffffffffULL
#define PCP_BITS (0xffULL << PCP_AT)

GLOBAL int list_guards(struct packet *p)
{
	if (!p)
		return -1;
	for (int i = 0; i < HEADER_WORDS; i++) {
		u64 mask = p->seen.w[i];
		if (mask)
			p->guards.at[READ_ONCE(p->guarded) % MAX_ACTIONS] = (struct guard){i, mask, p->first.w[i] & mask}, ADD(p->guarded, 1);
	}
	return 0;
}

// make_guards turns the bits that lookups saw, and that the key lacks, into guards. It fails if no guard could stand for them.
GLOBAL int make_guards(struct packet *p, u32 kind)
{
	if (!p)
		return -1;
	u64 *seen = p->seen.w, meta = p->key.meta;
	seen[LINK] = seen[METADATA] = seen[IPV6_DST] = seen[IPV6_DST + 1] = 0;
	seen[IPV4] &= 0xffffffff;
	if (kind != DESTINATION)
		seen[IPV4] = seen[IPV6_SRC] = seen[IPV6_SRC + 1] = 0;
	if (kind == FIVE_TUPLE_DSCP)
		seen[TRANSPORT] &= ~(0xffULL << DSCP_AT);
	if ((kind == FIVE_TUPLE || kind == FIVE_TUPLE_DSCP) && !(meta & META_FRAGMENT))
		seen[TRANSPORT] &= ~(0xffULL << PROTO_AT | (has_ports(meta >> META_PROTO) ? PORT_BITS : 0));
	if (p->unsure & HIDES_ALL || (p->unsure & HIDES_PORTS && seen[TRANSPORT] & PORT_BITS) ||
	    (p->unsure & HIDES_PCP && seen[TRANSPORT] & PCP_BITS && meta >> META_INNER_VLAN & VLAN_PRESENT))
		return -1;
	if (seen[EXTRAS] & 0xffULL << TTL_AT) // after a decrement, a bit follows from others too
		seen[EXTRAS] |= 0xffULL << TTL_AT;
	u64 any = 0;
	for (int i = 0; i < HEADER_WORDS; i++)
		any |= READ_ONCE(seen[i]);
	p->guarded = 0;
	return any ? list_guards(p) : 0;
}

GLOBAL int record_stages(struct packet *p)
{
	if (!p)
		return 0;
	begin_recording(p);
	LOOP (int i = 0; i < TABLES && i < p->stages; i++) {
		struct rule *rule = heap_at(p->stage[i].rule);
		if (rule && rule->applied)
			record_actions(p, &rule->actions, rule->applied);
	}
	return p->set_length ? record_actions(p, &p->ordered, p->set_length) : 0;
}

INLINE int take_share(int *taken, int limit)
{
	if (READ_ONCE(*taken) >= limit)
		return 0;
	if (__sync_fetch_and_add(taken, 1) < limit)
		return 1;
	__sync_fetch_and_add(taken, -1);
	return 0;
}

// count_passed leaves a bucket of the front at its count of 1, since too many entries pass it.
INLINE void count_passed(u32 bucket, u64 change)
{
	u64 *tags = element(&dft_index, bucket);
	if (tags && bucket < shared.dft.buckets)
		__sync_fetch_and_add(tags, change);
}

GLOBAL int unpass(u64 hash, u32 end)
{
	u32 bucket = start_of(hash);
	LOOP (int i = 0; i < MAX_PROBES && bucket != end; i++, bucket = next_bucket(hash, bucket))
		count_passed(bucket, -ONE_PASSED);
	return 0;
}

#define CROWDED_BIT (1ULL << 62)
#define CROWDED 0xffffffff

// hold_in takes a free slot of one bucket, and returns its id; or else 0 to go on, or CROWDED.
GLOBAL u32 hold_in(u64 hash, u32 bucket)
{
	u64 *word = element(&dft_index, bucket);
	if (!word)
		return 0;
	LOOP (int i = 0; i < CAS_TRIES; i++) {
		u64 tags = READ_ONCE(*word), slot = preferred_slot(hash);
		if (!pick_slot(tags, 0, &slot))
			break;
		if (__sync_val_compare_and_swap(word, tags, tags | (u64)TAG_HELD << 8 * slot) == tags)
			return id_at(bucket, slot);
	}
	if (READ_ONCE(*word) & CROWDED_BIT)
		return CROWDED;
	count_passed(bucket, ONE_PASSED);
	return 0;
}

GLOBAL u32 hold(u64 hash)
{
	u32 bucket = start_of(hash);
	LOOP (int i = 0; i < MAX_PROBES; i++, bucket = next_bucket(hash, bucket)) {
		u32 id = hold_in(hash, bucket);
		if (id == CROWDED)
			break;
		if (id)
			return id;
	}
	unpass(hash, bucket);
	return 0;
}

INLINE void add_to_tag(u32 id, u64 change)
{
	u64 *tags = element(&dft_index, (id - 1) / BUCKET_SLOTS);
	if (tags)
		__sync_fetch_and_add(tags, change << 8 * ((id - 1) % BUCKET_SLOTS));
}

GLOBAL int claim(u32 home)
{
	u64 *word = element(&dft_index, home);
	if (word)
		LOOP (int i = 0; i < CLAIM_TRIES; i++) {
			u64 tags = READ_ONCE(*word);
			if (!(tags & INSERT_BIT) && __sync_val_compare_and_swap(word, tags, tags | INSERT_BIT) == tags)
				return 1;
		}
	return 0;
}

// visit_by shows an entry to the control path, and brings its chunk's visit forward.
GLOBAL int visit_by(u32 id, u32 due)
{
	struct dft_info *info = element(&dft_infos, id);
	u64 chunk = id / CHUNK_SIZE;
	if (!info || !is_below(chunk, MAX_CHUNKS))
		return 0;
	__sync_lock_test_and_set(&info->due, due);
	LOOP (int i = 0; i < CLAIM_TRIES; i++) {
		u32 old = READ_ONCE(shared.dft.chunk_due[chunk]);
		if (old >= ~due)
			break;
		__sync_val_compare_and_swap(&shared.dft.chunk_due[chunk], old, ~due);
	}
	return 0;
}

// fill writes a held entry, and returns when it is first due.
GLOBAL u32 fill(struct packet *p, u32 id, u32 record, u64 now)
{
	struct dft_entry *e = element(&dft_entries, id);
	struct dft_info *info = element(&dft_infos, id);
	if (!p || !e || !info)
		return 1;
	struct flow_key *k = &p->narrow;
	*e = (struct dft_entry){{k->src[0], k->src[1]}, {k->dst[0], k->dst[1]}, k->meta, wire_frames(p), wire_bytes(p, p->arrived), k->ports,
			       .state = record << 16};
	u16 idle = (u16)p->pin ? p->pin : shared.settings.idle_timeout;
	info->cookie = p->pin_cookie, info->idle_timeout = idle, info->hard_timeout = 0, info->priority = PIN_PRIORITY, info->flags = p->pin >> 16 & 1;
	info->created = now;
	info->used = (info->created + TENTH - 1) / TENTH;
	return info->used + (10 * idle < MAX_VISIT_GAP ? 10 * idle : MAX_VISIT_GAP);
}

// publish makes a filled entry visible, unless another serves its first packet already.
GLOBAL int publish(struct packet *p, u32 id, u32 due)
{
	if (!p)
		return BUCKET_IS_BUSY;
	u64 *home = element(&dft_index, home_of(p->hash));
	if (!home || !claim(home_of(p->hash)))
		return BUCKET_IS_BUSY;
	p->rivals = 0;
	int result = find(p, &p->first, LATEST) ? ALREADY_PINNED : p->rivals >= MAX_RIVALS ? TOLD_APART : INSERTED;
	if (result == INSERTED) {
		u32 kind = p->narrow.meta >> META_KIND & 3;
		__sync_fetch_and_add(&shared.dft.kind_flows[kind], 1);
		if (!(READ_ONCE(shared.dft.kinds) >> kind & 1))
			__sync_fetch_and_or(&shared.dft.kinds, 1 << kind);
		add_to_tag(id, tag_of(p->hash) - TAG_HELD);
		visit_by(id, due);
	}
	__sync_fetch_and_and(home, ~INSERT_BIT);
	return result;
}

INLINE int insert(struct packet *p)
{
	u64 now = bpf_ktime_get_ns() - shared.settings.epoch; // first, since reading the clock waits for all cache misses
	u32 id = hold(p->hash);
	if (!id)
		return BUCKET_IS_BUSY;
	record_stages(p);
	int record = hold_record(p), result = record == UNREADABLE ? FOR_USERSPACE : ACTIONS_DONT_FIT;
	if (record > 0) {
		if ((result = publish(p, id, fill(p, id, record, now))) == INSERTED)
			return INSERTED;
		release_record(record);
	}
	add_to_tag(id, -(u64)TAG_HELD);
	unpass(p->hash, (id - 1) / BUCKET_SLOTS);
	return result;
}

// pin adds the packet's flow to the DFT, and counts the packet on it.
GLOBAL int pin(struct packet *p)
{
	if (!p)
		return BUCKET_IS_BUSY;
	u32 kind = p->pin >> 20 & 3;
	if (make_guards(p, kind))
		return TOLD_APART;
	if (p->version < READ_ONCE(shared.dft.pin_from))
		return TOO_LATE;
	int *port = &shared.dft.port_flows[p->in.number], result = TABLE_IS_FULL;
	if (shared.dft.port_limit && !take_share(port, shared.dft.port_limit))
		return PORT_IS_FULL;
	if (take_share(&shared.dft.taken, shared.dft.limit)) {
		narrow(p, kind);
		if ((result = insert(p)) == INSERTED)
			return INSERTED;
		__sync_fetch_and_add(&shared.dft.taken, -1);
	}
	if (shared.dft.port_limit)
		__sync_fetch_and_add(port, -1);
	return result;
}

GLOBAL int keeps_buckets(struct packet *p)
{
	if (!p || p->chosen != p->kept)
		return 0;
	LOOP (int i = 0; i < MAX_KEPT && i < p->chosen; i++)
		if (p->chosen_serials[i] != p->kept_serials[i])
			return 0;
	return 1;
}

// repin makes a flow whose bucket has failed stay with the new one. It returns INSERTED unless that finds no room.
GLOBAL int repin(struct packet *p)
{
	if (!p || !p->chosen || keeps_buckets(p)) // while no bucket is live there is nothing better to remember
		return INSERTED;
	struct dft_entry *e = element(&dft_entries, p->entry);
	struct record *old = &shared.dft.records[(u16)p->record];
	struct actions *block = block_of(old);
	if (!e || !block)
		return FOR_USERSPACE;
	begin_recording(p);
	record_actions(p, block, old->actions);
	copy_triples((void *)&p->guards, (void *)guards_of(block, old->actions), p->guarded = old->guards);
	int record = hold_record(p);
	if (record <= 0)
		return record == UNREADABLE ? FOR_USERSPACE : ACTIONS_DONT_FIT;
	LOOP (int i = 0; i < CAS_TRIES; i++) {
		u32 state = READ_ONCE(e->state);
		if (state >> 16 != p->record)
			break;
		if (__sync_val_compare_and_swap(&e->state, state, record << 16 | (state & 0xffff)) == state) {
			record = p->record;
			break;
		}
	}
	release_record(record);
	return INSERTED;
}
