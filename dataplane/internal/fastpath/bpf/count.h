// SPDX-License-Identifier: GPL-2.0-only OR Apache-2.0
// Counting on rules, groups, flows and ports.
#pragma once

#include "packet.h"

INLINE void count_on(struct cpu *cpu, u32 counter, u64 bytes)
{
	u64 at = counter + cpu->stripe;
	struct tally *page = heap_at(at & -PAGE_WORDS);
	if (!page)
		return;
	struct tally *cell = (void *)page + at % PAGE_WORDS * sizeof(u64);
	if (shared_stripes) {
		__sync_fetch_and_add(&cell->bytes, bytes), __sync_fetch_and_add(&cell->packets, 1);
	} else {
		WRITE_ONCE(cell->bytes, cell->bytes + bytes), WRITE_ONCE(cell->packets, cell->packets + 1);
	}
	WRITE_ONCE(page->packets, 1);
}

GLOBAL int count_one(struct cpu *cpu, u32 counter, u64 bytes)
{
	if (cpu)
		count_on(cpu, counter, bytes);
	return 0;
}

GLOBAL int count_rest(struct cpu *cpu)
{
	if (!cpu)
		return 0;
	struct packet *p = &cpu->packet;
	LOOP (int i = 1; i < TABLES && i < READ_ONCE(p->stages); i++)
		count_one(cpu, p->stage[i].counter, p->arrived);
	LOOP (int i = 0; i < MAX_KEPT && i < READ_ONCE(p->groups); i++)
		count_one(cpu, p->group_counts[i].counter, p->group_counts[i].length);
	return 0;
}

INLINE void count_on_flow(struct cpu *cpu, struct dft_entry *e, u64 bytes)
{
	__sync_fetch_and_add(&e->packets, 1), __sync_fetch_and_add(&e->bytes, bytes);
	e->stamp = shared.dft.stamp;
	cpu->flow_hits++;
}

INLINE void count_on_port(struct tally *port, u64 bytes) { port->packets++, port->bytes += bytes; }

INLINE int discard(struct cpu *cpu, u32 why)
{
	cpu->drops[why % DROP_SLOTS]++;
	return DROP;
}
