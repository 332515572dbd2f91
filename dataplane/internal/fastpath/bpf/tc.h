// SPDX-License-Identifier: GPL-2.0-only OR Apache-2.0
// All access to the frame and to the workers, on the tc hook.
#pragma once

#include <linux/if_ether.h>
#include <linux/in.h>
#include <linux/pkt_cls.h>

#include "hash.h"
#include "packet.h"

#define context struct __sk_buff
#define DROP TC_ACT_SHOT
#define PASS TC_ACT_UNSPEC

// A mark says why a frame is in the funnel. Its low byte is the queue for a worker.
enum { MARK_FOR_WORKER = 0x70650100, MARK_FOR_PORT = 0x70650200 };

INLINE u8 *frame_start(context *ctx) { return context_pointer(ctx, data); }
INLINE u8 *frame_end(context *ctx) { return context_pointer(ctx, data_end); }
INLINE u32 arrived_on(context *ctx) { return ctx->ifindex; }
INLINE u32 frame_length(context *ctx, struct ingress in) { return ctx->len; }

INLINE u32 wire_frames(struct packet *p) { return p->frames; }

// wire_bytes takes the length of the frame at some step, when its header may have grown.
INLINE u64 wire_bytes(struct packet *p, u32 length) { return length + (u64)(p->frames - 1) * (p->header_length + length - p->arrived); }

// tag_beside returns the outer tag, which the kernel has taken out of the frame, or 0.
INLINE u32 tag_beside(context *ctx) { return ctx->vlan_present ? (u32)bpf_ntohs(ctx->vlan_proto) << 16 | ctx->vlan_tci : 0; }
INLINE u32 bytes_from(struct packet *p, u32 offset) { return p->arrived - p->beside - offset; }

INLINE int copy_from_frame(context *ctx, u32 at, void *to, u32 size) { return bpf_skb_load_bytes(ctx, at, to, size); }
INLINE int add_padding(context *ctx, int bytes) { return bpf_skb_change_tail(ctx, ctx->len + bytes, 0); }

// adjust_checksum leaves it to the kernel to know whether the checksum is finished yet.
INLINE void adjust_checksum(context *ctx, u32 at, u8 proto, u64 pseudo, u64 own)
{
	u16 *field = (void *)(frame_start(ctx) + (at & 0xff));
	if ((u8 *)(field + 1) > frame_end(ctx) || (proto == IPPROTO_UDP && !*field))
		return;
	u64 flags = proto == IPPROTO_UDP || proto == IPPROTO_ICMP ? BPF_F_MARK_MANGLED_0 | BPF_F_MARK_ENFORCE : 0;
	if (pseudo)
		bpf_l4_csum_replace(ctx, at, 0, fold(pseudo), flags | BPF_F_PSEUDO_HDR);
	bpf_l4_csum_replace(ctx, at, 0, fold(own), flags);
}

INLINE int to_worker(context *ctx, struct ingress in)
{
	ctx->mark = MARK_FOR_WORKER | shared.devices[in.slot].funnel_queue;
	return bpf_redirect(shared.settings.funnel, 0);
}
