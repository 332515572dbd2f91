// SPDX-License-Identifier: GPL-2.0-only OR Apache-2.0
// Counting on rules, groups, flows and ports. A merged frame counts as the frames that it would be on a wire.
#pragma once

#include "packet.h"

INLINE void count_on(struct cpu *cpu, u32 counter, u32 length)
{
	u64 at = counter + cpu->stripe, frames = wire_frames(&cpu->packet), bytes = wire_bytes(&cpu->packet, length);
	struct tally *page = heap_at(at & -PAGE_WORDS);
	if (!page)
		return;
	struct tally *cell = (void *)page + at % PAGE_WORDS * sizeof(u64);
	if (shared_stripes) {
		__sync_fetch_and_add(&cell->bytes, bytes), __sync_fetch_and_add(&cell->packets, frames);
	} else {
		WRITE_ONCE(cell->bytes, cell->bytes + bytes), WRITE_ONCE(cell->packets, cell->packets + frames);
	}
	WRITE_ONCE(page->packets, 1);
}

GLOBAL int count_one(struct cpu *cpu, u32 counter, u32 length)
{
	if (cpu)
		count_on(cpu, counter, length);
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

INLINE void count_on_flow(struct cpu *cpu, struct dft_entry *e, u32 length)
{
	u64 frames = wire_frames(&cpu->packet);
	__sync_fetch_and_add(&e->packets, frames), __sync_fetch_and_add(&e->bytes, wire_bytes(&cpu->packet, length));
	e->stamp = shared.dft.stamp;
	cpu->flow_hits += frames;
}

INLINE void count_on_port(struct cpu *cpu, struct tally *port, u32 length)
{
	port->packets += wire_frames(&cpu->packet), port->bytes += wire_bytes(&cpu->packet, length);
}

INLINE int discard(struct cpu *cpu, u32 why)
{
	cpu->drops[why % DROP_SLOTS] += wire_frames(&cpu->packet);
	return DROP;
}
