// SPDX-License-Identifier: GPL-2.0-only OR Apache-2.0
// Parsing, as package packet does it. Whatever is malformed or rare is left to userspace.
#pragma once

#include "hash.h"
#include "packet.h"

#define TAG_SIZE 4
#define LABEL_SIZE 4
#define LABEL_BOTTOM 0x100
#define VLAN_PRESENT 0x1000
#define ARP_SIZE 28
#define ARP_ETHERNET_IPV4 0x000108000604ULL
#define IPV4_SIZE 20
#define IPV6_SIZE 40
#define TYPE_MIN 0x0600
#define OUTBOUND_MARK 0x1e1e

// Bits of the TRANSPORT, LABEL and EXTRAS words.
#define PROTO_AT 32
#define DSCP_AT 40
#define ECN_AT 48
#define PCP_AT 56
#define FRAGMENT_AT 16
#define TTL_AT 24
#define SECOND_TAG_AT 32
#define EXTENSION_ESP (2ULL << 48)
#define EXTENSION_FRAGMENT (16ULL << 48)

enum { HOP_BY_HOP = 0, ROUTING = 43, FRAGMENT = 44, ICMPV6 = 58, NO_NEXT = 59, DESTINATION_OPTIONS = 60 };
enum { NEIGHBOUR_SOLICITATION = 135, NEIGHBOUR_ADVERTISEMENT = 136 };

// Why a packet is not parsed: it is certainly no IP packet, or only userspace can tell.
enum { MALFORMED = 1, RARE };

INLINE u16 get16(u8 *at) { return bpf_ntohs(*(u16 *)at); }
INLINE u32 get32(u8 *at) { return bpf_ntohl(*(u32 *)at); }
INLINE u64 get64(u8 *at) { return bpf_be64_to_cpu(*(u64 *)at); }
INLINE void put48(u8 *at, u64 value) { *(u16 *)at = bpf_htons(value >> 32), *(u32 *)(at + 2) = bpf_htonl(value); }
INLINE u64 swap_halves(u64 word) { return word << 32 | word >> 32; }

INLINE int is_vlan(u16 type) { return type == ETH_P_8021Q || type == ETH_P_8021AD; }
INLINE int is_mpls(u16 type) { return type == ETH_P_MPLS_UC || type == ETH_P_MPLS_MC; }
INLINE int has_ports(u8 proto) { return proto == IPPROTO_TCP || proto == IPPROTO_UDP || proto == IPPROTO_SCTP; }

// is_rare_type is true of the types behind which userspace finds more headers than this program does.
INLINE int is_rare_type(u16 type) { return type < TYPE_MIN || is_vlan(type) || type == ETH_P_8021AH; }

INLINE int is_extension(u8 proto)
{
	return proto == HOP_BY_HOP || proto == ROUTING || proto == FRAGMENT || proto == IPPROTO_AH || proto == NO_NEXT ||
	       proto == DESTINATION_OPTIONS;
}

INLINE u64 class_fields(u8 class) { return (u64)(class >> 2) << DSCP_AT | (u64)(class & 3) << ECN_AT; }

// is_outbound_error knows the mark of package reply, on an ICMP error that userspace may have to turn round.
INLINE int is_outbound_error(u8 *ip, u8 *end, u16 type)
{
	if (ip + IPV4_SIZE > end)
		return 0;
	if (type == ETH_P_IP)
		return unlikely(get16(ip + 8) == (255 << 8 | IPPROTO_ICMP)) && get16(ip + 4) == OUTBOUND_MARK;
	return unlikely(get16(ip + 6) == (ICMPV6 << 8 | 255)) && get16(ip + 2) == OUTBOUND_MARK;
}

// parse_transport completes the TRANSPORT word, from a header at at with some bytes present.
INLINE int parse_transport(struct packet *p, u8 *at, u8 *end, u32 present, u8 proto, u8 icmp, u64 word)
{
	p->transport = 0, p->tcp_flags = 0;
	if (likely(p->fragment != LATER_FRAGMENT)) {
		if (likely(proto == IPPROTO_UDP || proto == IPPROTO_TCP || proto == IPPROTO_SCTP)) {
			if (present < (proto == IPPROTO_UDP ? 8 : proto == IPPROTO_TCP ? 20 : 12) || at + 8 > end)
				return RARE;
			u32 ports = get32(at);
			word |= ports << 16 | ports >> 16;
			if (proto == IPPROTO_UDP) {
				p->checksum = get16(at + 6);
			} else if (proto == IPPROTO_TCP) {
				if (at + 20 > end)
					return RARE;
				p->checksum = get16(at + 16), p->tcp_flags = get16(at + 12) & 0xfff;
			} else {
				if (at + 12 > end)
					return RARE;
				p->checksum = *(u32 *)(at + 8) != 0;
			}
			p->transport = proto;
		} else if (proto == icmp) {
			if (present < 4 || at + 4 > end || (icmp == ICMPV6 && (at[0] == NEIGHBOUR_SOLICITATION || at[0] == NEIGHBOUR_ADVERTISEMENT)))
				return RARE;
			word |= at[0] | at[1] << 16;
			p->transport = proto;
		}
	}
	p->h.w[TRANSPORT] = word | (u64)proto << PROTO_AT;
	return 0;
}

INLINE int parse_ipv4(struct packet *p, u8 *ip, u8 *end, u32 present)
{
	if (ip + IPV4_SIZE > end)
		return present < IPV4_SIZE ? MALFORMED : RARE;
	if (unlikely(ip[0] != 0x45))
		return ip[0] > 0x45 && ip[0] < 0x50 ? RARE : MALFORMED;
	u32 length = get16(ip + 2), offset = get16(ip + 6) & 0x3fff;
	if (length < IPV4_SIZE || length > present)
		return MALFORMED;
	if (is_outbound_error(ip, end, ETH_P_IP))
		return RARE;
	p->fragment = WHOLE;
	if (unlikely(offset))
		p->fragment = offset & 0x1fff ? LATER_FRAGMENT : FIRST_FRAGMENT;
	p->network = NETWORK_IPV4, p->network_length = length, p->transport_at = IPV4_SIZE, p->ttl = ip[8];
	p->h.w[IPV4] = swap_halves(get64(ip + 12));
	return parse_transport(p, ip + IPV4_SIZE, end, length - IPV4_SIZE, ip[9], IPPROTO_ICMP, class_fields(ip[1]));
}

INLINE int parse_ipv6(struct packet *p, u8 *ip, u8 *end, u32 present)
{
	if (ip + IPV6_SIZE > end)
		return present < IPV6_SIZE ? MALFORMED : RARE;
	u32 first = get32(ip), length = IPV6_SIZE + get16(ip + 4), at = IPV6_SIZE;
	if (first >> 28 != 6 || length > present)
		return MALFORMED;
	u8 proto = ip[6];
	p->network = NETWORK_IPV6, p->network_length = length, p->ttl = ip[7], p->fragment = WHOLE, p->ipv6_label = first & 0xfffff;
	for (int i = 0; i < 4; i++)
		p->h.w[IPV6_SRC + i] = get64(ip + 8 + 8 * i), p->h.w[ND_TARGET + i] = 0;
	if (unlikely(proto != IPPROTO_TCP && proto != IPPROTO_UDP)) {
		if (proto == FRAGMENT) {
			if (ip + IPV6_SIZE + 8 > end || length < IPV6_SIZE + 8)
				return RARE;
			u16 offset = get16(ip + IPV6_SIZE + 2);
			p->fragment = offset >> 3 ? LATER_FRAGMENT : offset & 1 ? FIRST_FRAGMENT : WHOLE;
			proto = ip[IPV6_SIZE], at += 8, p->ipv6_label |= EXTENSION_FRAGMENT;
		}
		if (is_extension(proto) || is_outbound_error(ip, end, ETH_P_IPV6))
			return RARE;
		if (proto == IPPROTO_ESP && p->fragment != LATER_FRAGMENT)
			p->ipv6_label |= EXTENSION_ESP;
	}
	p->transport_at = at;
	return parse_transport(p, ip + at, end, length - at, proto, ICMPV6, class_fields(first >> 20));
}

INLINE int parse_arp(struct packet *p, u8 *arp, u8 *end)
{
	if (arp + ARP_SIZE > end || get64(arp) >> 16 != ARP_ETHERNET_IPV4)
		return RARE;
	p->network = NETWORK_ARP;
	p->h.w[TRANSPORT] = get16(arp + 6);
	p->h.w[IPV4] = get32(arp + 14) | (u64)get32(arp + 24) << 32;
	p->h.w[SRC_HW] = get64(arp + 8) >> 16, p->h.w[DST_HW] = get64(arp + 18) >> 16;
	return 0;
}

// parse_at parses what lies at an offset in the frame as it arrived.
GLOBAL int parse_at(context *ctx, struct packet *p, u32 offset, u32 type)
{
	if (!p)
		return RARE;
	u8 *at = frame_start(ctx) + (offset & 0xff), *end = frame_end(ctx);
	if (type == ETH_P_IP)
		return parse_ipv4(p, at, end, bytes_from(p, offset));
	if (type == ETH_P_IPV6)
		return parse_ipv6(p, at, end, bytes_from(p, offset));
	if (type == ETH_P_ARP)
		return parse_arp(p, at, end);
	p->network = OPAQUE;
	return is_rare_type(type) ? RARE : 0;
}

// need_network parses what a pop has uncovered. The packet has no label.
INLINE int need_network(context *ctx, struct packet *p) { return p->network == UNPARSED ? parse_at(ctx, p, p->network_at, p->type) : 0; }

// parse reads the addresses, the tags, and the top label or else the network header.
INLINE int parse(context *ctx, struct packet *p)
{
	u8 *frame = frame_start(ctx), *end = frame_end(ctx), *at = frame + ETH_HLEN;
	if (frame + ETH_HLEN + MAX_TAGS * TAG_SIZE + LABEL_SIZE > end)
		return RARE;
	p->h.w[ETH_DST] = get64(frame) >> 16, p->h.w[ETH_SRC] = get64(frame + 6) >> 16;
	u32 type = get16(at - 2), offset = ETH_HLEN, count = 0;
	u64 tags = 0;
	if (unlikely(is_vlan(type))) {
		tags = get32(at - 2), count = 1, type = get16(at + 2), at += TAG_SIZE, offset += TAG_SIZE;
		if (is_vlan(type))
			tags |= (u64)get32(at - 2) << 32, count = 2, type = get16(at + 2), at += TAG_SIZE, offset += TAG_SIZE;
	}
	u32 beside = tag_beside(ctx);
	if (beside) {
		if (count == MAX_TAGS)
			return RARE;
		tags = tags << 32 | beside, count++;
	}
	p->tags = tags, p->tag_count = count, p->type = type;
	if (is_mpls(type)) {
		p->top = get32(at), p->labels = 1, p->network_at = offset + LABEL_SIZE;
		return 0;
	}
	p->labels = 0, p->network_at = offset;
	return type == ETH_P_IP ? parse_ipv4(p, at, end, bytes_from(p, offset)) : parse_at(ctx, p, offset, type);
}

INLINE u32 type_of_version(u8 first, u32 otherwise) { return first >> 4 == 4 ? ETH_P_IP : first >> 4 == 6 ? ETH_P_IPV6 : otherwise; }

// type_below guesses the type of the IP packet at an offset from its version, or returns 0.
INLINE u32 type_below(context *ctx, u32 offset)
{
	u8 *at = frame_start(ctx) + (offset & 0xff);
	return at + 1 > frame_end(ctx) ? 0 : type_of_version(*at, 0);
}

INLINE u64 vlan_id(u32 tag) { return tag ? VLAN_PRESENT | (tag & 0xfff) : 0; }

// expose brings up to date the words of the header that follow from tags and labels. Words that the packet's type
// does not have are left as they are: no mask of its class reads them.
INLINE void expose(struct packet *p)
{
	u32 tag = p->tags, top = p->top;
	u64 *w = p->h.w;
	w[LINK] = p->in.number | (u64)p->type << 32 | vlan_id(tag) << 48;
	w[TRANSPORT] = (w[TRANSPORT] & ~(0xffULL << PCP_AT)) | (u64)(tag >> 13 & 7) << PCP_AT;
	w[LABEL] = p->labels ? top >> 12 | (u64)(top >> 9 & 7) << 32 | (u64)(top >> 8 & 1) << 40 : p->ipv6_label;
	w[EXTRAS] = p->tcp_flags | p->fragment << FRAGMENT_AT | (u32)p->ttl << TTL_AT;
	if (unlikely(p->tag_count > 1))
		w[EXTRAS] |= (p->tags >> 48 == ETH_P_8021Q ? 1ULL : 2ULL) << SECOND_TAG_AT;
}
