// SPDX-License-Identifier: GPL-2.0-only OR Apache-2.0
// The kernel's executor. It walks the same tables as the Go pipeline, in three steps: decide, count, edit.
// A packet that it cannot finish goes to a worker as it came, with nothing counted.
#pragma once

#include "count.h"
#include "emit.h"
#include "group.h"
#include "normal.h"
#include "offload.h"
#include "pin.h"
#include "tap.h"

char LICENSE[] SEC("license") = "GPL";

// Each hook has its own way through these steps. The first two return why a worker must take the packet, or 0.
INLINE int read_frame(context *ctx, struct packet *p);
INLINE int check_egress(context *ctx, struct packet *p);
INLINE int emit(context *ctx, struct packet *p); // fails if the kernel has no room for the frame to grow
INLINE int to_port(context *ctx, struct cpu *cpu, struct packet *p);

// within_mtu tells whether a frame may leave by a port. As in Linux, one tag is free.
INLINE int within_mtu(struct packet *p, u32 length, u32 mtu) { return length <= mtu + ETH_HLEN + (p->tag_count ? TAG_SIZE : 0); }

enum { CLASS_OTHER, CLASS_IPV4, CLASS_IPV6, CLASS_LABELLED };

// What a dry run returns, plus the cause.
#define DRY_VERDICT 0x100

// visit finds the packet's rule in a table, and follows its instructions. It leaves the next table in p->found, or 0.
GLOBAL int visit(context *ctx, struct packet *p, u32 table)
{
	if (!p)
		return BY_SIZE;
	if (!p->labels && need_network(ctx, p))
		return BY_HEADER;
	expose(p);
	u16 type = p->type;
	u64 seen_label = p->seen.w[LABEL];
	if (lookup(p, table, type == ETH_P_MPLS_UC ? CLASS_LABELLED : type == ETH_P_IP ? CLASS_IPV4 : type == ETH_P_IPV6 ? CLASS_IPV6 : CLASS_OTHER))
		return BY_SIZE;
	if (p->labels) // a label that a rule has pushed tells nothing about the flow
		p->seen.w[LABEL] = seen_label;
	p->unsure |= p->hidden;
	if (!p->found) {
		p->missed = table + 1, p->in_set = 0;
		if (!table && shared.settings.fallback) {
			p->sent = TO_NORMAL;
			return 0;
		}
		return !table && shared.settings.reports_misses ? BY_CONTROLLER : 0;
	}

	struct rule *rule = heap_at(p->found);
	if (!rule)
		return BY_SIZE;
	p->stage[p->stages++ % MAX_STAGES] = (struct stage){rule->counter, p->found};
	p->cookie = p->rule_cookie = rule->cookie;
	if (unlikely(rule->flags)) {
		if (rule->flags & (HAS_METER | TOO_LARGE))
			return rule->flags & HAS_METER ? BY_METER : BY_SIZE;
		if (rule->flags & CLEARS_SET)
			p->in_set = 0;
		if (rule->flags & WRITES_METADATA)
			p->h.w[METADATA] = (p->h.w[METADATA] & ~rule->metadata_mask) | rule->metadata;
		p->hidden |= rule->flags;
	}
	u64 applied = rule->applied;
	if (unlikely(rule->written) && is_below(applied, MAX_ACTIONS + 1))
		write_set(p, (void *)&rule->actions.at[applied], rule->written);
	p->found = rule->next;
	return applied ? run(ctx, p, &rule->actions, applied) : 0;
}

GLOBAL int keep_first(struct packet *p)
{
	if (p)
		for (int i = 0; i < HEADER_WORDS; i++)
			p->first.w[i] = p->h.w[i];
	return 0;
}

INLINE int walk(context *ctx, struct packet *p)
{
	if (unlikely(shared.settings.fallback == NORMAL_FOR_ALL)) {
		p->sent = TO_NORMAL;
		return 0;
	}
	if (p->pinning)
		keep_first(p);
	p->in_set = 0, p->found = 0;
	LOOP (int i = 0; i < TABLES; i++) {
		int cause = visit(ctx, p, p->found);
		if (cause)
			return cause;
		if (!p->found)
			break;
	}
	return unlikely(p->in_set) ? run_set(ctx, p) : 0;
}

// follow repeats what the flow's first packet went through.
INLINE int follow(context *ctx, struct packet *p)
{
	struct record *r = &shared.dft.records[(u16)p->record];
	struct actions *list = block_of(r);
	p->pinning = 0;
	return list ? run(ctx, p, list, r->actions) : BY_SIZE;
}

enum { NOT_IP, NO_ENTRY, HAS_ENTRY };

// decide leaves the packet's fate in p, or returns why a worker must find it.
INLINE int decide(context *ctx, struct packet *p)
{
	if (unlikely(!(p->in.flags & RECEIVES)))
		return BY_PORT;
	__builtin_memset(p, 0, __builtin_offsetof(struct packet, version));
	p->h.w[METADATA] = p->h.w[TUNNEL] = 0;
	p->version = READ_ONCE(((struct root *)shared.heap.words)->version);
	int cause = read_frame(ctx, p);
	if (cause)
		return cause;
	if (is_ip(p)) {
		if (unlikely(p->fragment != WHOLE) && shared.settings.drops_fragments)
			return BY_HEADER;
		int found = find_flow(p);
		if (found < 0)
			return BY_SIZE;
		p->keyed = found ? HAS_ENTRY : NO_ENTRY;
	}
	cause = p->keyed == HAS_ENTRY ? follow(ctx, p) : walk(ctx, p);
	if (cause)
		return cause;
	if (unlikely(p->missed) && !p->sent) // no rule had a use for the packet, so its flow is not pinned
		p->drop = TABLE_MISS, p->pin = 0;
	if (unlikely(p->sent == TO_GROUP) && (cause = run_groups(ctx, p)))
		return cause;
	if (p->sent == TO_NORMAL && (cause = switch_normally(p)))
		return cause;
	if (unlikely(!p->sent)) {
		p->drop = p->drop ? p->drop : NO_OUTPUT;
		return 0;
	}
	if (unlikely(p->out == p->in.number) && p->sent == TO_PORT) {
		p->drop = SAME_PORT;
		return 0;
	}
	*(u64 *)&p->egress = READ_ONCE(*(u64 *)&shared.egress[(u16)p->out]);
	return check_egress(ctx, p);
}

// count also pins the flow, which is the one step that may still need a worker.
INLINE int count(struct cpu *cpu, struct packet *p)
{
	if (p->keyed == HAS_ENTRY) {
		u32 result = unlikely(p->bucket_changed) ? repin(p) : INSERTED;
		struct dft_entry *e = element(&dft_entries, p->entry);
		if (result >= PIN_RESULTS || !e)
			return BY_SIZE;
		if (result != INSERTED)
			cpu->pins[ACTIONS_DONT_FIT]++;
		count_on_flow(cpu, e, p->arrived);
	} else {
		if (p->pinning && p->pin) {
			u64 result = (u32)pin(p);
			if (!is_below(result, PIN_RESULTS))
				return BY_SIZE;
			cpu->pins[result]++;
		}
		if (p->keyed)
			cpu->flow_misses += wire_frames(p);
		if (p->stages)
			count_on(cpu, p->stage[0].counter, p->arrived);
		if (unlikely(p->missed))
			cpu->misses[(u8)(p->missed - 1) % TABLES] += wire_frames(p);
	}
	if (p->stages > 1 || p->groups)
		count_rest(cpu);
	count_on_port(cpu, &cpu->received[p->in.slot], p->arrived);
	return 0;
}

// find_ingress reports whether an interface is a port, and leaves it in p->in.
GLOBAL int find_ingress(struct packet *p, u32 ifindex)
{
	if (p)
		LOOP (u32 i = 0; i < INGRESS_PROBES; i++) {
			u64 word = *(u64 *)&p->in = READ_ONCE(*(u64 *)&shared.ingress[(ifindex + i) % INGRESS_SLOTS]);
			if ((u32)word == ifindex)
				return 1;
		}
	return 0;
}

// hand_over returns why a worker must take the packet, which may be that its port is held.
GLOBAL int hand_over(struct packet *p, u32 cause)
{
	if (!p)
		return cause;
	struct handover *h = &shared.handovers[p->in.slot];
	if (cause == BY_METER && !READ_ONCE(h->metered))
		WRITE_ONCE(h->metered, 1);
	int is_held = p->in.flags & HELD && __sync_fetch_and_add(&h->held, 1) < RELEASED;
	return is_held && (!cause || cause == FOR_TC) ? BY_METER : cause;
}

GLOBAL int handle(context *ctx, struct cpu *cpu)
{
	if (!cpu)
		return DROP;
	struct packet *p = &cpu->packet;
	u32 ifindex = arrived_on(ctx);
	u64 in = *(u64 *)&p->in = READ_ONCE(*(u64 *)&shared.ingress[ifindex % INGRESS_SLOTS]);
	if (unlikely((u32)in != ifindex) && !find_ingress(p, ifindex))
		return discard(cpu, UNKNOWN_PORT);
	u32 cause = decide(ctx, p);
	if (unlikely(p->in.flags & DRY_RUN))
		return DRY_VERDICT + (cause == FOR_TC ? 0 : cause);
	if (unlikely(cause == BY_METER || p->in.flags & HELD))
		cause = hand_over(p, cause);
	if (unlikely(cause || (cause = count(cpu, p)))) {
		if (cause == FOR_TC)
			return PASS;
		cpu->exceptions[cause % CAUSE_SLOTS] += wire_frames(p);
		return to_worker(ctx, p->in);
	}
	tap(ctx, TAP_RECEIVED, p->in.number, 0);
	if (likely(!p->drop) && unlikely(emit(ctx, p)))
		p->drop = NO_HEADROOM;
	if (unlikely(p->drop)) {
		tap(ctx, TAP_DROPPED, p->in.number, p->drop);
		return discard(cpu, p->drop);
	}
	tap(ctx, TAP_SENT, p->out, 0);
	return to_port(ctx, cpu, p);
}

// enter returns the CPU's memory. Until leave, a writer waits before it reuses any part of the tables.
INLINE struct cpu *enter(void)
{
	struct cpu *cpu = element(&cpus, bpf_get_smp_processor_id());
	if (cpu)
		__sync_lock_test_and_set(&cpu->passes, cpu->passes + 1); // a fence: a writer sees this, or the packet sees its change
	return cpu;
}

INLINE int leave(struct cpu *cpu, int verdict)
{
	WRITE_ONCE(cpu->passes, cpu->passes + 1);
	return verdict;
}

// These keep the enums in the object's types, from which the Go constants are made.
volatile const enum cause any_cause;
volatile const enum drop any_drop;
volatile const enum held any_held;
volatile const enum ingress_flags any_flags;
volatile const enum device_flags any_device_flags;
