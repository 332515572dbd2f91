// SPDX-License-Identifier: GPL-2.0-only OR Apache-2.0
// Measuring a merged frame: each of its segments repeats all headers up to the innermost TCP or UDP.
#pragma once

#include "offload.h"

// p->next_header is an Ethernet type, an IP protocol or one of these.
enum { AT_PAYLOAD = 0x100, AT_UNKNOWN };

#define MAX_HEADERS 16
#define GENEVE_OPTIONS_BITS 0x3f

// pass_udp also passes the header of VXLAN or Geneve.
INLINE u32 pass_udp(u8 *tunnel, u8 *end, u32 *size)
{
	*size = 8;
	if (!is_udp_tunnel(tunnel, end))
		return AT_PAYLOAD;
	*size += 8;
	u16 next = get16(tunnel + 2);
	if (tunnel[0] < 0x40 && (next == TYPE_BRIDGING || is_ip_type(next))) {
		*size += (tunnel[0] & GENEVE_OPTIONS_BITS) * 4;
		return next;
	}
	return tunnel[0] & 0x04 && next == 1 ? ETH_P_IP : tunnel[0] & 0x04 && next == 2 ? ETH_P_IPV6 : TYPE_BRIDGING;
}

GLOBAL int pass_header(context *ctx, struct packet *p)
{
	u8 at[32] __attribute__((aligned(8))) = {};
	if (!p)
		return 0;
	u32 type = p->next_header, next = AT_UNKNOWN, size = 0;
	u8 is_whole = !copy_from_frame(ctx, p->header_length, at, sizeof(at));
	if (!is_whole && type != IPPROTO_UDP && copy_from_frame(ctx, p->header_length, at, IPV4_SIZE))
		type = AT_UNKNOWN;
	if (type == TYPE_BRIDGING)
		size = ETH_HLEN, next = get16(at + 12) < TYPE_MIN ? AT_UNKNOWN : get16(at + 12);
	else if (is_vlan(type))
		size = TAG_SIZE, next = get16(at + 2) < TYPE_MIN ? AT_UNKNOWN : get16(at + 2);
	else if (is_mpls(type))
		size = LABEL_SIZE, next = get32(at) & LABEL_BOTTOM ? type_of_version(at[LABEL_SIZE], AT_UNKNOWN) : type;
	else if (type == ETH_P_IP || type == IPPROTO_IPIP)
		size = (at[0] & 0xf) * 4, next = at[9];
	else if (type == ETH_P_IPV6 || type == IPPROTO_IPV6)
		size = IPV6_SIZE, next = at[6];
	else if (type == IPPROTO_GRE) // a checksum, a key and a sequence number may each add a word
		size = 4 * (1 + (at[0] >> 7) + (at[0] >> 5 & 1) + (at[0] >> 4 & 1)), next = get16(at + 2) < TYPE_MIN ? AT_UNKNOWN : get16(at + 2);
	else if (type == IPPROTO_TCP)
		size = (at[12] >> 4) * 4, next = AT_PAYLOAD;
	else if (type == IPPROTO_UDP)
		next = pass_udp(at + 8, at + sizeof(at), &size);
	p->header_length += size, p->next_header = next;
	return 0;
}

// measure_merged fails for a frame whose segments it cannot tell.
GLOBAL int measure_merged(context *ctx, struct packet *p)
{
	if (!p)
		return -1;
	p->header_length = 0, p->next_header = TYPE_BRIDGING;
	LOOP (int i = 0; i < MAX_HEADERS && READ_ONCE(p->next_header) != AT_PAYLOAD; i++)
		pass_header(ctx, p);
	p->header_length += p->beside;
	if (p->next_header != AT_PAYLOAD || p->header_length >= p->arrived)
		return -1;
	p->frames = (p->arrived - p->header_length + p->segment_size - 1) / p->segment_size;
	return 0;
}
