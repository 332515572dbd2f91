// SPDX-License-Identifier: GPL-2.0-only OR Apache-2.0
// All access to the frame and to the ports, on the XDP hook.
#pragma once

#include <linux/if_ether.h>
#include <linux/in.h>

#include "hash.h"
#include "packet.h"

#define context struct xdp_md
#define DROP XDP_DROP
#define PASS XDP_PASS

struct {
	__uint(type, BPF_MAP_TYPE_XSKMAP);
	__uint(max_entries, MAX_PORTS * MAX_QUEUES);
	__type(key, u32);
	__type(value, u32);
} sockets SEC(".maps");

INLINE u8 *frame_start(context *ctx) { return context_pointer(ctx, data); }
INLINE u8 *frame_end(context *ctx) { return context_pointer(ctx, data_end); }
INLINE u32 arrived_on(context *ctx) { return ctx->ingress_ifindex; }

INLINE u32 frame_length(context *ctx, struct ingress in)
{
	return unlikely(in.flags & JUMBO) ? bpf_xdp_get_buff_len(ctx) : frame_end(ctx) - frame_start(ctx);
}

// XDP meets neither merged frames nor tags beside a frame.
INLINE u32 wire_frames(struct packet *p) { return 1; }
INLINE u64 wire_bytes(struct packet *p, u32 length) { return length; }
INLINE u32 tag_beside(context *ctx) { return 0; }
INLINE u32 bytes_from(struct packet *p, u32 offset) { return p->arrived - offset; }

INLINE int copy_from_frame(context *ctx, u32 at, void *to, u32 size) { return bpf_xdp_load_bytes(ctx, at, to, size); }

// move_start makes the frame longer at its start, or shorter.
INLINE int move_start(context *ctx, int growth) { return bpf_xdp_adjust_head(ctx, -growth); }
INLINE int add_padding(context *ctx, int bytes) { return bpf_xdp_adjust_tail(ctx, bytes); }

// adjust_checksum updates the transport checksum at an offset, by changes to the pseudo-header and to the header itself.
INLINE void adjust_checksum(context *ctx, u32 at, u8 proto, u64 pseudo, u64 own)
{
	u16 *field = (void *)(frame_start(ctx) + (at & 0xff));
	if ((u8 *)(field + 1) > frame_end(ctx) || (proto == IPPROTO_UDP && !*field))
		return;
	u16 checksum = adjusted(*field, pseudo + own);
	*field = !checksum && (proto == IPPROTO_UDP || proto == IPPROTO_ICMP) ? 0xffff : checksum;
}

#define MAX_CHECKSUM_CHUNKS 32

// finish_checksum sums a transport segment into its checksum field, which lies at an offset in it.
GLOBAL int finish_checksum(context *ctx, struct packet *p, u32 field)
{
	if (!p)
		return -1;
	u32 start = p->unfinished_at, sum = 0;
	LOOP (u32 i = 0; i < MAX_CHECKSUM_CHUNKS; i++) {
		long left = (long)READ_ONCE(p->unfinished_length) - i * sizeof(p->chunk);
		if (left <= 0)
			break;
		// The verifier of Linux 6.1 learns that a size is not zero only from a sum.
		u64 size = left < sizeof(p->chunk) ? left - 1 : sizeof(p->chunk) - 1;
		barrier_var(size);
		size %= sizeof(p->chunk);
		p->chunk[size / 4] = 0;
		if (bpf_xdp_load_bytes(ctx, start + i * sizeof(p->chunk), p->chunk, size + 1))
			return -1;
		sum = bpf_csum_diff(0, 0, p->chunk, (size & ~3) + 4, sum);
	}
	u16 checksum = ~fold(sum);
	if (!checksum && p->unfinished == IPPROTO_UDP)
		checksum = 0xffff;
	return bpf_xdp_store_bytes(ctx, start + field, &checksum, sizeof(checksum));
}

INLINE int to_worker(context *ctx, struct ingress in)
{
	u32 queue = ctx->rx_queue_index;
	return queue < MAX_QUEUES ? bpf_redirect_map(&sockets, in.slot * MAX_QUEUES + queue, XDP_DROP) : XDP_DROP;
}
