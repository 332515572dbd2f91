// SPDX-License-Identifier: GPL-2.0-only OR Apache-2.0
// NORMAL between hosts that are known, on the memory of package mactable. Workers learn and flood.
#pragma once

#include "hash.h"
#include "packet.h"

#define HOST_SLOT_BITS 16
#define HOST_WINDOW 32
#define GROUP_ADDRESS (1ULL << 40)

struct hosts {
	u64 seed;
	u32 now, unused;
	struct host {
		u64 key;
		u32 port, seen;
	} slots[(1 << HOST_SLOT_BITS) + HOST_WINDOW];
};

SHARED_ARRAY(struct hosts) hosts SEC(".maps");

// port_of returns a host's port, or 0. If that is the port heard_on, it notes that the host is still there.
GLOBAL u32 port_of(u64 key, u32 heard_on)
{
	struct hosts *table = element(&hosts, 0);
	if (!table)
		return 0;
	struct host *host = &table->slots[hash_next(table->seed, key) >> (64 - HOST_SLOT_BITS)];
	LOOP (int i = 0; i < HOST_WINDOW; i++, host++) {
		if (READ_ONCE(host->key) != key)
			continue;
		u32 port = READ_ONCE(host->port), now = READ_ONCE(table->now);
		if (READ_ONCE(host->key) != key)
			return 0;
		if (port == heard_on && host->seen != now)
			WRITE_ONCE(host->seen, now);
		return port;
	}
	return 0;
}

// switch_normally turns an output to NORMAL into one to the destination's port.
GLOBAL int switch_normally(struct packet *p)
{
	if (!p || p->h.w[ETH_DST] & GROUP_ADDRESS)
		return BY_COPIES;
	u64 vlan = 1ULL << 63 | (p->tags & 0xfff) << 48;
	if (port_of(vlan | p->h.w[ETH_SRC], p->in.flags & DRY_RUN ? 0 : p->in.number) != p->in.number)
		return BY_LEARNING;
	p->out = port_of(vlan | p->h.w[ETH_DST], 0), p->sent = TO_PORT;
	return p->out ? 0 : BY_COPIES;
}
