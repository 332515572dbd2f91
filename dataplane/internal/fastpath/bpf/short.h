// SPDX-License-Identifier: GPL-2.0-only OR Apache-2.0
// A short cut for the two packets that an MPLS network has most: an untagged one whose label decides alone, and
// TCP or UDP of a pinned five-tuple. If the actions have the usual order, it does in registers what the rest of
// the program does in struct packet, in a third of the time. It declines all else, and has then changed nothing.
#pragma once

#include "actions.h"
#include "count.h"
#include "dft.h"
#include "offload.h"

#define NOT_PLAIN (-1)
#define MAX_PLAIN_GUARDS 2

// plain is a frame's link header, after the actions so far.
struct plain {
	struct action *next, *last;
	u64 dst, src; // 0 to keep it, or else with a bit above the address
	u32 top, second;
};

#define NEW_ADDRESS (1ULL << 48)

// takes passes over the next action, if it has this type and field.
INLINE int takes(struct plain *f, u8 type, u8 field)
{
	if (*(u16 *)f->next != (type | field << 8))
		return 0;
	f->next++;
	return 1;
}

INLINE int takes_push(struct plain *f, u32 bits)
{
	if (f->next->arg != ETH_P_MPLS_UC || *(u16 *)(f->next + 1) != (SET_FIELD | F_MPLS_LABEL << 8) || !takes(f, PUSH_MPLS, 0))
		return 0;
	f->second = f->top, f->top = (u32)f->next++->value << 12 | bits;
	return 1;
}

// takes_rest passes over new addresses and the closing output, and finds the port. Its MTU is 0 if anything else is left.
INLINE u64 takes_rest(struct plain *f, struct ingress in)
{
	if (f->next != f->last) {
		if (takes(f, SET_FIELD, F_ETH_SRC))
			f->src = f->next[-1].value | NEW_ADDRESS;
		if (takes(f, SET_FIELD, F_ETH_DST))
			f->dst = f->next[-1].value | NEW_ADDRESS;
		if (f->next != f->last)
			return 0;
	}
	u64 port = f->next->arg;
	return f->next->type == OUTPUT && port != in.number && is_below(port, MAX_PORT + 1) ? READ_ONCE(*(u64 *)&shared.egress[port]) : 0;
}

INLINE u32 mtu_of(u64 egress) { return (u16)(egress >> 32); }

// send_plain writes a link header with some labels, which has grown by some bytes, and sends the frame.
INLINE int send_plain(context *ctx, struct cpu *cpu, struct plain *f, struct ingress in, u64 egress, u32 length, int growth, u16 type, int labels)
{
	count_on_port(cpu, &cpu->received[in.slot], length);
	u8 *frame = frame_start(ctx);
	if (frame + ETH_HLEN + 2 * LABEL_SIZE > frame_end(ctx))
		return discard(cpu, NO_HEADROOM);
	if (growth) {
		u64 first = *(u64 *)frame;
		u32 rest = *(u32 *)(frame + 8);
		if (move_start(ctx, growth) || (frame = frame_start(ctx)) + ETH_HLEN + 2 * LABEL_SIZE > frame_end(ctx))
			return discard(cpu, NO_HEADROOM);
		*(u64 *)frame = first, *(u32 *)(frame + 8) = rest, *(u16 *)(frame + 12) = bpf_htons(type);
	}
	if (labels > 0)
		*(u32 *)(frame + ETH_HLEN) = bpf_htonl(f->top);
	if (labels > 1)
		*(u32 *)(frame + ETH_HLEN + LABEL_SIZE) = bpf_htonl(f->second);
	if (f->dst)
		put48(frame, f->dst);
	if (f->src)
		put48(frame + ETH_ALEN, f->src);
	count_on_port(cpu, &cpu->redirected[(u8)(egress >> 48)], length + growth);
	return bpf_redirect(egress, 0);
}

// plain_transport returns the ports of whole TCP or UDP that needs no help with a checksum, above a bit, or else 0.
INLINE u64 plain_transport(u8 *at, u8 *end, u32 length, u8 proto, u64 addresses, struct ingress in)
{
	u16 checksum;
	if (proto == IPPROTO_UDP && length >= 8 && at + 8 <= end)
		checksum = get16(at + 6);
	else if (proto == IPPROTO_TCP && length >= 20 && at + 20 <= end)
		checksum = get16(at + 16);
	else
		return 0;
	if (in.flags & UNFINISHED_CHECKSUMS && (fold(addresses + proto + length) == checksum || (proto == IPPROTO_UDP && is_udp_tunnel(at + 8, end))))
		return 0;
	return (u64)get32(at) << 1 | 1;
}

// plain_ip makes the key of a plain packet, but for its port, and reports whether it is one.
INLINE int plain_ip(u8 *ip, u8 *end, u32 present, u16 type, struct ingress in, struct flow_key *k)
{
	u64 ports;
	if (type == ETH_P_IP) {
		if (ip + IPV4_SIZE > end || ip[0] != 0x45 || *(u16 *)(ip + 6) & bpf_htons(0x3fff))
			return 0;
		u32 length = get16(ip + 2);
		if (length < IPV4_SIZE || length > present)
			return 0;
		*k = (struct flow_key){{0, get32(ip + 12)}, {0, get32(ip + 16)}, (u64)ip[9] << META_PROTO};
		ports = plain_transport(ip + IPV4_SIZE, end, length - IPV4_SIZE, ip[9], k->src[1] + k->dst[1], in);
	} else {
		if (ip + IPV6_SIZE > end || ip[0] >> 4 != 6 || IPV6_SIZE + get16(ip + 4) > present)
			return 0;
		*k = (struct flow_key){{get64(ip + 8), get64(ip + 16)}, {get64(ip + 24), get64(ip + 32)}, (u64)ip[6] << META_PROTO | META_IPV6};
		ports = plain_transport(ip + IPV6_SIZE, end, get16(ip + 4), ip[6], halves(k->src[0]) + halves(k->src[1]) + halves(k->dst[0]) + halves(k->dst[1]), in);
	}
	k->ports = ports >> 1;
	return ports != 0;
}

// is_plain_below tells whether what lies below one label needs no help with a checksum.
GLOBAL int is_plain_below(context *ctx, u32 length)
{
	u8 *ip = frame_start(ctx) + ETH_HLEN + LABEL_SIZE, *end = frame_end(ctx);
	struct flow_key k;
	struct ingress in = {.flags = UNFINISHED_CHECKSUMS};
	if (ip + 1 > end || !(ip[-2] & 1))
		return 0;
	length -= ETH_HLEN + LABEL_SIZE;
	return *ip == 0x45 ? plain_ip(ip, end, length, ETH_P_IP, in, &k) : plain_ip(ip, end, length, ETH_P_IPV6, in, &k);
}

INLINE int switch_label(context *ctx, struct cpu *cpu, struct ingress in, u32 length, u32 top)
{
	// With the floor read on both sides of the slot, no change that falls in between can leave them at odds.
	u32 floor = READ_ONCE(shared.settings.label_floor);
	u64 slot = READ_ONCE(*(u64 *)&shared.labels[(top >> 12) % LABEL_SLOTS]);
	if (!slot || slot >> 48 != top >> 28 || (u16)(slot >> 32) < floor || floor != READ_ONCE(shared.settings.label_floor))
		return NOT_PLAIN;
	struct rule *rule = heap_at((u32)slot);
	if (!rule || shared.settings.fallback == NORMAL_FOR_ALL || (in.flags & UNFINISHED_CHECKSUMS && !is_plain_below(ctx, length)))
		return NOT_PLAIN;
	u64 last = rule->applied - 1;
	if (!is_below(last, MAX_ACTIONS))
		return NOT_PLAIN;
	struct plain f = {rule->actions.at, &rule->actions.at[last], .top = top};

	if (takes(&f, POP_MPLS, 0)) {
		u16 type = f.next[-1].arg;
		u64 egress = takes_rest(&f, in);
		if (!is_ip_type(type) || length < ETH_ZLEN + LABEL_SIZE || length - LABEL_SIZE > mtu_of(egress) + ETH_HLEN)
			return NOT_PLAIN;
		count_on(cpu, rule->counter, length);
		return send_plain(ctx, cpu, &f, in, egress, length, -LABEL_SIZE, type, 0);
	}
	int decrements = takes(&f, DEC_MPLS_TTL, 0);
	if (takes(&f, SET_FIELD, F_MPLS_LABEL))
		f.top = (f.top & 0xfff) | (u32)f.next[-1].value << 12;
	if (decrements || takes(&f, DEC_MPLS_TTL, 0)) {
		if ((u8)f.top <= 1)
			return NOT_PLAIN;
		f.top--;
	}
	u64 egress = takes_rest(&f, in);
	if (length > mtu_of(egress) + ETH_HLEN)
		return NOT_PLAIN;
	count_on(cpu, rule->counter, length);
	return send_plain(ctx, cpu, &f, in, egress, length, 0, 0, 1);
}

// plain_guards_fit knows guards on the MAC addresses, such as a router's rules leave.
GLOBAL int plain_guards_fit(context *ctx, u32 record)
{
	struct record *r = &shared.dft.records[(u16)record];
	struct guards *guards = guards_of(block_of(r), r->actions);
	u8 *frame = frame_start(ctx);
	if (!guards || r->guards > MAX_PLAIN_GUARDS || frame + ETH_HLEN > frame_end(ctx))
		return 0;
	for (int i = 0; i < MAX_PLAIN_GUARDS && i < r->guards; i++) {
		struct guard *g = &guards->at[i];
		if ((g->word != ETH_DST && g->word != ETH_SRC) || (get64(g->word == ETH_DST ? frame : frame + ETH_ALEN) >> 16 & g->mask) != g->value)
			return 0;
	}
	return 1;
}

INLINE int follow_plain(context *ctx, struct cpu *cpu, struct ingress in, u32 length, const u16 type)
{
	struct flow_key k;
	if (!plain_ip(frame_start(ctx) + ETH_HLEN, frame_end(ctx), length - ETH_HLEN, type, in, &k))
		return NOT_PLAIN;
	k.meta |= in.number;
	struct dft_entry *e = guess(hash_key(&k));
	if (!e || !holds(e, READ_ONCE(e->meta), &k))
		return NOT_PLAIN;
	u16 record = READ_ONCE(e->record);
	struct record *r = &shared.dft.records[record];
	if (r->guards && !plain_guards_fit(ctx, record))
		return NOT_PLAIN;
	struct actions *list = block_of(r);
	u64 last = r->actions - 1;
	u8 *ip = frame_start(ctx) + ETH_HLEN;
	if (!list || !is_below(last, MAX_ACTIONS) || ip + IPV4_SIZE > frame_end(ctx))
		return NOT_PLAIN;

	struct plain f = {list->at, &list->at[last]};
	u8 *ttl = type == ETH_P_IP ? ip + 8 : ip + 7;
	int decrements = takes(&f, DEC_IP_TTL, 0), labels = 0;
	if (decrements && *ttl <= 1)
		return NOT_PLAIN;
	if (takes_push(&f, LABEL_BOTTOM | (*ttl - decrements)))
		labels = 1 + takes_push(&f, (u8)f.top);
	u64 egress = takes_rest(&f, in);
	if (length + labels * LABEL_SIZE > mtu_of(egress) + ETH_HLEN)
		return NOT_PLAIN;
	*ttl -= decrements;
	if (decrements && type == ETH_P_IP)
		*(u16 *)(ip + 10) = adjusted(*(u16 *)(ip + 10), bpf_htons(0xfeff));
	count_on_flow(cpu, e, length);
	return send_plain(ctx, cpu, &f, in, egress, length, labels * LABEL_SIZE, ETH_P_MPLS_UC, labels);
}

INLINE int short_cut(context *ctx, struct cpu *cpu)
{
	u32 ifindex = arrived_on(ctx);
	u64 word = READ_ONCE(*(u64 *)&shared.ingress[ifindex % INGRESS_SLOTS]);
	struct ingress in = {word, word >> 32, word >> 48, word >> 56};
	if (in.ifindex != ifindex || (in.flags & (RECEIVES | DRY_RUN | HELD)) != RECEIVES)
		return NOT_PLAIN;
	u32 length = frame_length(ctx, in);
	u8 *frame = frame_start(ctx);
	if (frame + ETH_HLEN + IPV4_SIZE > frame_end(ctx))
		return NOT_PLAIN;
	u16 type = *(u16 *)(frame + 12);
	if (type == bpf_htons(ETH_P_MPLS_UC))
		return switch_label(ctx, cpu, in, length, get32(frame + ETH_HLEN));
	if ((READ_ONCE(shared.dft.kinds) & (1 << FIVE_TUPLE | 1 << FIVE_TUPLE_DSCP)) != 1 << FIVE_TUPLE)
		return NOT_PLAIN;
	if (type == bpf_htons(ETH_P_IP))
		return follow_plain(ctx, cpu, in, length, ETH_P_IP);
	return type == bpf_htons(ETH_P_IPV6) ? follow_plain(ctx, cpu, in, length, ETH_P_IPV6) : NOT_PLAIN;
}
