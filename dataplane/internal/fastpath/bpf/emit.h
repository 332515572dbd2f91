// SPDX-License-Identifier: GPL-2.0-only OR Apache-2.0
// Making the frame what struct packet says, once its fate is decided.
#pragma once

#include "parse.h"

#define TCP_CHECKSUM_AT 16
#define UDP_CHECKSUM_AT 6
#define ICMP_CHECKSUM_AT 2

INLINE u32 checksum_at(u8 proto) { return proto == IPPROTO_TCP ? TCP_CHECKSUM_AT : proto == IPPROTO_UDP ? UDP_CHECKSUM_AT : ICMP_CHECKSUM_AT; }

// These store a value, and return what a checksum gains by that.
INLINE u64 replace16(u8 *at, u16 value)
{
	u16 old = *(u16 *)at;
	return (u64)(u16)~old + (*(u16 *)at = bpf_htons(value));
}

INLINE u64 replace64(u8 *at, u64 value)
{
	u64 old = *(u64 *)at;
	return halves(~old) + halves(*(u64 *)at = bpf_cpu_to_be64(value));
}

INLINE u64 write_ipv4_ttl(struct packet *p, u8 *ip) { return replace16(ip + 8, p->ttl << 8 | ip[9]); }

GLOBAL int write_transport(context *ctx, struct packet *p, u64 pseudo)
{
	if (!p)
		return 0;
	u32 offset = (p->network_at + p->transport_at) & 0x7f, ports = p->h.w[TRANSPORT];
	u8 proto = p->transport, *at = frame_start(ctx) + offset;
	if (proto == IPPROTO_ICMP)
		pseudo = 0;
	if (!proto || proto == IPPROTO_SCTP || (!pseudo && !(p->edits & EDIT_PORTS)) || at + 4 > frame_end(ctx))
		return 0;
	u64 own = has_ports(proto) ? replace16(at, ports) + replace16(at + 2, ports >> 16) : replace16(at, ports << 8 | ports >> 16);
	adjust_checksum(ctx, offset + checksum_at(proto), proto, pseudo, own);
	return 0;
}

GLOBAL int write_network(context *ctx, struct packet *p)
{
	if (!p)
		return 0;
	u8 *at = frame_start(ctx) + (p->network_at & MAX_NETWORK_AT), *end = frame_end(ctx);
	u64 *w = p->h.w, pseudo = 0;
	u8 class = (w[TRANSPORT] >> DSCP_AT) << 2 | (w[TRANSPORT] >> ECN_AT & 3);
	if (p->network == NETWORK_IPV4 && at + IPV4_SIZE <= end) {
		if (p->edits & EDIT_ADDRESS)
			pseudo = replace64(at + 12, swap_halves(w[IPV4]));
		if (p->edits & (EDIT_TTL | EDIT_CLASS | EDIT_ADDRESS))
			*(u16 *)(at + 10) = adjusted(*(u16 *)(at + 10), pseudo + replace16(at, 0x4500 | class) + write_ipv4_ttl(p, at));
	} else if (p->network == NETWORK_IPV6 && at + IPV6_SIZE <= end) {
		*(u32 *)at = bpf_htonl(6 << 28 | class << 20 | (p->ipv6_label & 0xfffff)), at[7] = p->ttl;
		if (p->edits & EDIT_ADDRESS)
			for (int i = 0; i < 4; i++)
				pseudo += replace64(at + 8 + 8 * i, w[IPV6_SRC + i]);
	} else {
		if (p->network == NETWORK_ARP && at + ARP_SIZE <= end) {
			replace16(at + 6, w[TRANSPORT]);
			put48(at + 8, w[SRC_HW]), *(u32 *)(at + 14) = bpf_htonl(w[IPV4]);
			put48(at + 18, w[DST_HW]), *(u32 *)(at + 24) = bpf_htonl(w[IPV4] >> 32);
		}
		return 0;
	}
	return p->edits & (EDIT_ADDRESS | EDIT_PORTS) ? write_transport(ctx, p, pseudo) : 0;
}

// write_stack writes some of the tags, which are the innermost, then the type and the labels.
GLOBAL int write_stack(context *ctx, struct packet *p, u64 tags, u32 count)
{
	if (!p)
		return 0;
	u8 *at = frame_start(ctx) + 2 * ETH_ALEN, *end = frame_end(ctx);
	for (int i = 0; i < MAX_TAGS && i < count && at + TAG_SIZE <= end; i++, at += TAG_SIZE)
		*(u32 *)at = bpf_htonl(tags >> 32 * i);
	if (at + 2 > end)
		return 0;
	*(u16 *)at = bpf_htons(p->type), at += 2;
	for (u32 i = 0; i < MAX_LABELS && i < p->labels && at + LABEL_SIZE <= end; i++, at += LABEL_SIZE)
		*(u32 *)at = bpf_htonl(i ? p->below[(p->labels - i) % MAX_LABELS] : p->top);
	return 0;
}

INLINE void write_addresses(struct packet *p, u8 *frame)
{
	u64 src = p->h.w[ETH_SRC];
	*(u64 *)frame = bpf_cpu_to_be64(p->h.w[ETH_DST] << 16 | src >> 32), *(u32 *)(frame + 8) = bpf_htonl(src);
}

// write_edits writes all that lies after the labels. The frame must still have its first shape.
INLINE void write_edits(context *ctx, struct packet *p)
{
	u8 edits = p->edits & ~SHRUNK;
	if (edits == EDIT_TTL && p->network == NETWORK_IPV4) { // spares a router's commonest edit a call
		u8 *ip = frame_start(ctx) + (p->network_at & MAX_NETWORK_AT);
		if (ip + IPV4_SIZE <= frame_end(ctx))
			*(u16 *)(ip + 10) = adjusted(*(u16 *)(ip + 10), write_ipv4_ttl(p, ip));
	} else if (edits) {
		write_network(ctx, p);
	}
}

INLINE int pad(context *ctx, struct packet *p)
{
	if (likely(p->length >= ETH_ZLEN) || !(p->edits & SHRUNK))
		return 0;
	int error = add_padding(ctx, ETH_ZLEN - p->length);
	p->length = ETH_ZLEN;
	return error;
}
