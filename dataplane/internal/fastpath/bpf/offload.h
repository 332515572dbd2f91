// SPDX-License-Identifier: GPL-2.0-only OR Apache-2.0
// Finding the checksum that a sender left to its card, as offload.go in package packet does.
#pragma once

#include "parse.h"

#define TYPE_BRIDGING 0x6558
#define MAX_LABELS_PASSED 8

// is_unfinished tells whether the sender left the checksum to its card, as a host behind a veth does.
INLINE int is_unfinished(struct packet *p)
{
	if (p->fragment != WHOLE || !has_ports(p->transport))
		return 0;
	if (p->transport == IPPROTO_SCTP)
		return !p->checksum;
	u64 *w = p->h.w, sum = p->transport + p->network_length - p->transport_at;
	if (p->network == NETWORK_IPV4)
		sum += halves(w[IPV4]);
	else
		sum += halves(w[IPV6_SRC]) + halves(w[IPV6_SRC + 1]) + halves(w[IPV6_DST]) + halves(w[IPV6_DST + 1]);
	return fold(sum) == p->checksum;
}

INLINE int is_ip_type(u16 type) { return type == ETH_P_IP || type == ETH_P_IPV6; }

// is_udp_tunnel tells whether a payload is VXLAN or Geneve. Of random ones, one in a hundred million passes.
INLINE int is_udp_tunnel(u8 *header, u8 *end)
{
	if (header + 8 + ETH_HLEN > end || header[7])
		return 0;
	u16 next = get16(header + 2), inner = get16(header + 8 + 2 * ETH_ALEN);
	if (header[0] < 0x40 && (next == TYPE_BRIDGING || is_ip_type(next)))
		return 1;
	return (header[0] & ~0x84) == 0x08 && ((header[0] & 0x04 && (next == 1 || next == 2)) || is_ip_type(inner) || is_vlan(inner) || is_mpls(inner));
}

// find_unfinished looks at the IP packet that was parsed last, which lies at an offset. Tunnels are left to userspace.
GLOBAL int find_unfinished(context *ctx, struct packet *p, u32 offset)
{
	if (!p || p->fragment != WHOLE)
		return 0;
	u8 proto = p->h.w[TRANSPORT] >> PROTO_AT;
	offset += p->transport_at;
	if (proto == IPPROTO_IPIP || proto == IPPROTO_IPV6 || proto == IPPROTO_GRE ||
	    (proto == IPPROTO_UDP && is_udp_tunnel(frame_start(ctx) + (offset & 0xff) + 8, frame_end(ctx))))
		return BY_CHECKSUM;
	if (!is_unfinished(p))
		return 0;
	p->unfinished = proto, p->unfinished_at = offset, p->unfinished_length = p->network_length - p->transport_at;
	return proto == IPPROTO_SCTP ? BY_CHECKSUM : 0;
}

// pass_labels returns the offset of what lies below the labels, or 0 if the program cannot get there.
GLOBAL u32 pass_labels(context *ctx, u32 offset, u32 label)
{
	offset &= MAX_NETWORK_AT;
	LOOP (int i = 0; !(label & LABEL_BOTTOM); i++, offset += LABEL_SIZE) {
		u8 *at = frame_start(ctx) + offset;
		if (i == MAX_LABELS_PASSED || at + LABEL_SIZE > frame_end(ctx))
			return 0;
		label = get32(at);
	}
	return offset;
}

GLOBAL int find_unfinished_below_labels(context *ctx, struct packet *p)
{
	u32 offset = p ? pass_labels(ctx, p->network_at, p->top) : 0;
	if (!p || !offset)
		return BY_CHECKSUM;
	u32 type = type_below(ctx, offset);
	int problem = type ? parse_at(ctx, p, offset, type) : MALFORMED;
	int cause = !problem ? find_unfinished(ctx, p, offset) : problem == RARE ? BY_CHECKSUM : 0;
	p->network = UNPARSED;
	return cause;
}

// find_any_unfinished leaves the protocol in p->unfinished. It returns a cause if the program cannot finish the checksum.
INLINE int find_any_unfinished(context *ctx, struct packet *p)
{
	return p->labels ? find_unfinished_below_labels(ctx, p) : is_ip(p) ? find_unfinished(ctx, p, p->network_at) : 0;
}
