// SPDX-License-Identifier: GPL-2.0-only OR Apache-2.0
// Actions, as package packet performs them, but on struct packet in place of the frame.
#pragma once

#include "parse.h"

enum {
	OUTPUT = 0, COPY_TTL_OUT = 11, COPY_TTL_IN, SET_MPLS_TTL = 15, DEC_MPLS_TTL, PUSH_VLAN, POP_VLAN, PUSH_MPLS, POP_MPLS,
	SET_QUEUE, GROUP, SET_IP_TTL, DEC_IP_TTL, SET_FIELD, ENSURE_VLAN = 32, APPLY_METER, KEEP_BUCKET,
};

enum {
	F_ETH_DST = 3, F_ETH_SRC, F_VLAN_VID = 6, F_VLAN_PCP, F_DSCP, F_ECN, F_IPV4_SRC = 11, F_IPV4_DST, F_TCP_SRC, F_TCP_DST,
	F_UDP_SRC, F_UDP_DST, F_ICMP_TYPE = 19, F_ICMP_CODE, F_ARP_OP, F_ARP_SPA, F_ARP_TPA, F_ARP_SHA, F_ARP_THA, F_IPV6_SRC, F_IPV6_DST,
	F_FLOW_LABEL, F_ICMPV6_TYPE, F_ICMPV6_CODE, F_MPLS_LABEL = 34, F_MPLS_TC, F_TUNNEL = 38,
};

// The last two places of an action set, and Insert-Flow's, come from package actionset.
volatile const u8 insert_flow_place, group_place, output_place;

#define MAX_PORT 0xfeff
#define PORT_IN 0xfffffff8
#define PORT_NORMAL 0xfffffffa
#define PORT_CONTROLLER 0xfffffffd
#define PORT_LOCAL 0xfffffffe
#define INSERT_FLOW_MARK 0x1f
#define ANSWER_MARK 0x1e

INLINE int is_insert_flow(struct action *a) { return a->type == SET_QUEUE && a->arg >> 24 == INSERT_FLOW_MARK; }

INLINE void put_bits(u64 *word, int at, u64 mask, u64 value) { *word = (*word & ~(mask << at)) | value << at; }

INLINE int put_field(struct packet *p, int present, int word, int at, u64 mask, u64 value, u8 edit)
{
	if (present)
		put_bits(&p->h.w[word], at, mask, value), p->edits |= edit;
	return 0;
}

INLINE int put_port(struct packet *p, u8 proto, int second, u64 value)
{
	return put_field(p, is_ip(p) && p->transport == proto, TRANSPORT, second ? 16 : 0, 0xffff, value, EDIT_PORTS);
}

GLOBAL int set_network_field(context *ctx, struct packet *p, struct action *a)
{
	if (!p || !a)
		return BY_ACTION;
	if (p->labels)
		return BY_ACTION;
	if (need_network(ctx, p))
		return BY_HEADER;
	u64 v = a->value;
	u8 field = a->field, network = p->network;
	switch (field) {
	case F_DSCP:
	case F_ECN:
		return put_field(p, is_ip(p), TRANSPORT, field == F_DSCP ? DSCP_AT : ECN_AT, 0xff, v, EDIT_CLASS);
	case F_IPV4_SRC:
	case F_IPV4_DST:
		return put_field(p, network == NETWORK_IPV4, IPV4, field == F_IPV4_DST ? 32 : 0, 0xffffffff, v, EDIT_ADDRESS);
	case F_TCP_SRC:
	case F_TCP_DST:
		return put_port(p, IPPROTO_TCP, field == F_TCP_DST, v);
	case F_UDP_SRC:
	case F_UDP_DST:
		return put_port(p, IPPROTO_UDP, field == F_UDP_DST, v);
	case F_ICMP_TYPE:
	case F_ICMP_CODE:
		return put_port(p, IPPROTO_ICMP, field == F_ICMP_CODE, v);
	case F_ICMPV6_TYPE:
		if (v == NEIGHBOUR_SOLICITATION || v == NEIGHBOUR_ADVERTISEMENT)
			return BY_ACTION;
	case F_ICMPV6_CODE:
		return put_port(p, ICMPV6, field == F_ICMPV6_CODE, v);
	case F_ARP_OP:
		return put_field(p, network == NETWORK_ARP, TRANSPORT, 0, 0xffff, v, EDIT_OTHER);
	case F_ARP_SPA:
	case F_ARP_TPA:
		return put_field(p, network == NETWORK_ARP, IPV4, field == F_ARP_TPA ? 32 : 0, 0xffffffff, v, EDIT_OTHER);
	case F_ARP_SHA:
		return put_field(p, network == NETWORK_ARP, SRC_HW, 0, -1, v, EDIT_OTHER);
	case F_ARP_THA:
		return put_field(p, network == NETWORK_ARP, DST_HW, 0, -1, v, EDIT_OTHER);
	case F_IPV6_SRC:
		put_field(p, network == NETWORK_IPV6, IPV6_SRC, 0, -1, a->high, EDIT_ADDRESS);
		return put_field(p, network == NETWORK_IPV6, IPV6_SRC + 1, 0, -1, v, EDIT_ADDRESS);
	case F_IPV6_DST:
		put_field(p, network == NETWORK_IPV6, IPV6_DST, 0, -1, a->high, EDIT_ADDRESS);
		return put_field(p, network == NETWORK_IPV6, IPV6_DST + 1, 0, -1, v, EDIT_ADDRESS);
	case F_FLOW_LABEL:
		if (network == NETWORK_IPV6)
			put_bits(&p->ipv6_label, 0, 0xfffff, v), p->edits |= EDIT_OTHER;
		return 0;
	}
	return BY_ACTION;
}

INLINE int set_field(context *ctx, struct packet *p, struct action *a)
{
	u8 field = a->field;
	if (field == F_MPLS_LABEL) // without a label, top means nothing
		p->top = (p->top & 0xfff) | (u32)a->value << 12;
	else if (field == F_ETH_DST)
		p->h.w[ETH_DST] = a->value;
	else if (field == F_ETH_SRC)
		p->h.w[ETH_SRC] = a->value;
	else if (field == F_MPLS_TC)
		p->top = (p->top & ~0xe00) | (u32)a->value << 9;
	else if (field == F_TUNNEL)
		p->h.w[TUNNEL] = a->value;
	else if (field != F_VLAN_VID && field != F_VLAN_PCP)
		return set_network_field(ctx, p, a);
	else if (p->tag_count && field == F_VLAN_VID)
		put_bits(&p->tags, 0, 0xfff, a->value & 0xfff);
	else if (p->tag_count)
		put_bits(&p->tags, 13, 7, a->value);
	return 0;
}

INLINE int push_mpls(context *ctx, struct packet *p, u16 type)
{
	if (p->labels) {
		if (p->labels == MAX_LABELS)
			return BY_ACTION;
		p->below[p->labels % MAX_LABELS] = p->top;
		p->top &= ~LABEL_BOTTOM;
	} else {
		if (need_network(ctx, p))
			return BY_HEADER;
		p->top = LABEL_BOTTOM | (is_ip(p) ? p->ttl : 0);
		p->below[0] = p->type; // so that a pop can tell that it uncovers what was there
	}
	p->labels++, p->type = type, p->length += LABEL_SIZE;
	return 0;
}

// uncover_label takes the next label of the frame into p.
INLINE int uncover_label(context *ctx, struct packet *p, u32 *label)
{
	u8 *at = frame_start(ctx) + (p->network_at & MAX_NETWORK_AT);
	if (p->network != UNPARSED || p->network_at + LABEL_SIZE > MAX_NETWORK_AT || at + LABEL_SIZE > frame_end(ctx))
		return BY_HEADER;
	*label = get32(at), p->network_at += LABEL_SIZE;
	return 0;
}

INLINE int pop_mpls(context *ctx, struct packet *p, u16 type)
{
	if (!p->labels)
		return 0;
	p->type = type, p->length -= LABEL_SIZE, p->edits |= SHRUNK;
	if (p->labels > 1) {
		p->top = p->below[--p->labels % MAX_LABELS];
		return is_mpls(type) ? 0 : BY_ACTION;
	}
	if (is_mpls(type))
		return uncover_label(ctx, p, &p->top);
	p->labels = 0;
	if (p->network == UNPARSED && is_outbound_error(frame_start(ctx) + (p->network_at & MAX_NETWORK_AT), frame_end(ctx), type))
		return BY_HEADER;
	return (p->network == UNPARSED ? is_rare_type(type) : p->below[0] != type) ? BY_ACTION : 0;
}

GLOBAL int copy_ttl(context *ctx, struct packet *p, int outwards)
{
	if (!p || !p->labels)
		return BY_ACTION;
	if (!(p->top & LABEL_BOTTOM)) {
		if (p->labels == 1 && (uncover_label(ctx, p, &p->below[1]) || ++p->labels != 2))
			return BY_HEADER;
		u32 *next = &p->below[(p->labels - 1) % MAX_LABELS];
		if (outwards)
			p->top = (p->top & ~0xff) | (*next & 0xff);
		else
			*next = (*next & ~0xff) | (p->top & 0xff);
		return 0;
	}
	if (p->network == UNPARSED && parse_at(ctx, p, p->network_at, p->below[0] = type_below(ctx, p->network_at)))
		return BY_HEADER;
	if (!is_ip(p))
		return BY_ACTION;
	if (outwards)
		p->top = (p->top & ~0xff) | p->ttl;
	else
		p->ttl = p->top, p->edits |= EDIT_TTL;
	return 0;
}

INLINE int change_ip_ttl(context *ctx, struct packet *p, struct action *a)
{
	if (p->labels)
		return 0;
	if (need_network(ctx, p))
		return BY_HEADER;
	if (!is_ip(p))
		return 0;
	if (a->type == DEC_IP_TTL && p->ttl <= 1)
		return BY_TTL;
	p->ttl = a->type == DEC_IP_TTL ? p->ttl - 1 : a->arg, p->edits |= EDIT_TTL;
	return 0;
}

INLINE int push_vlan(struct packet *p, u32 type)
{
	if (p->tag_count == MAX_TAGS)
		return BY_ACTION;
	p->tags = p->tags << 32 | type << 16 | (p->tags & 0xefff), p->tag_count++, p->length += TAG_SIZE;
	return 0;
}

INLINE int edit(context *ctx, struct packet *p, struct action *a)
{
	switch (a->type) {
	case SET_FIELD:
		return set_field(ctx, p, a);
	case DEC_MPLS_TTL:
		if (p->labels && (u8)p->top <= 1)
			return BY_TTL;
		p->top--;
		return 0;
	case SET_MPLS_TTL:
		p->top = (p->top & ~0xff) | a->arg;
		return 0;
	case PUSH_MPLS:
		return push_mpls(ctx, p, a->arg);
	case POP_MPLS:
		return pop_mpls(ctx, p, a->arg);
	case DEC_IP_TTL:
	case SET_IP_TTL:
		return change_ip_ttl(ctx, p, a);
	case PUSH_VLAN:
		return push_vlan(p, a->arg);
	case ENSURE_VLAN:
		return p->tag_count ? 0 : push_vlan(p, ETH_P_8021Q);
	case POP_VLAN:
		if (p->tag_count)
			p->tags >>= 32, p->tag_count--, p->length -= TAG_SIZE, p->edits |= SHRUNK;
		return 0;
	case COPY_TTL_OUT:
	case COPY_TTL_IN:
		return copy_ttl(ctx, p, a->type == COPY_TTL_OUT);
	case KEEP_BUCKET:
		if (p->kept < MAX_KEPT)
			p->kept_serials[p->kept++ % MAX_KEPT] = a->arg;
		return 0;
	}
	return a->type == APPLY_METER ? BY_METER : BY_ACTION;
}

// act only notes an output or a group. The program makes no copies, so no edit may follow one.
INLINE int act(context *ctx, struct packet *p, struct action *a)
{
	if (a->type == SET_QUEUE) {
		if (is_insert_flow(a))
			p->pin = a->arg, p->pin_cookie = p->cookie;
		else if (a->arg >> 24 == ANSWER_MARK)
			return BY_ACTION;
		else if (!p->sent)
			p->queue = a->arg, p->queued = 1;
		return 0;
	}
	if (unlikely(p->sent))
		return a->type == OUTPUT && a->arg == PORT_CONTROLLER ? BY_CONTROLLER : BY_COPIES;
	if (a->type == OUTPUT) {
		p->out = a->arg, p->sent = TO_PORT;
		if (likely(a->arg <= MAX_PORT))
			return 0;
		p->out = p->in.number, p->sent = a->arg == PORT_NORMAL ? TO_NORMAL : TO_IN_PORT;
		if (a->arg == PORT_IN || a->arg == PORT_NORMAL)
			return 0;
		return a->arg == PORT_CONTROLLER ? BY_CONTROLLER : a->arg == PORT_LOCAL ? BY_EGRESS : BY_COPIES;
	}
	if (a->type == GROUP) {
		p->out = a->arg, p->sent = TO_GROUP, p->group_cookie = p->rule_cookie;
		return 0;
	}
	return edit(ctx, p, a);
}

#define FEW_ACTIONS 8

struct few_actions {
	struct action at[FEW_ACTIONS];
};

GLOBAL int run_few(context *ctx, struct packet *p, struct few_actions *list, u64 length)
{
	if (!p || !list)
		return BY_ACTION;
	LOOP (u64 i = 0; i < FEW_ACTIONS && i < length; i++) {
		int cause = act(ctx, p, &list->at[i]);
		if (cause)
			return cause;
	}
	return 0;
}

GLOBAL int run_many(context *ctx, struct packet *p, struct actions *list, u64 length)
{
	if (!list)
		return BY_ACTION;
	LOOP (u64 i = 0; i < MAX_ACTIONS && i < length; i += FEW_ACTIONS) {
		int cause = run_few(ctx, p, (void *)&list->at[i], length - i);
		if (cause)
			return cause;
	}
	return 0;
}

// run takes a few actions at a time, since the verifier checks a loop's body for each turn.
INLINE int run(context *ctx, struct packet *p, struct actions *list, u64 length)
{
	return likely(length <= FEW_ACTIONS) ? run_few(ctx, p, (void *)list, length) : run_many(ctx, p, list, length);
}

GLOBAL int write_set(struct packet *p, struct written_actions *list, u32 length)
{
	if (p && list)
		LOOP (u32 i = 0; i < MAX_ACTIONS && i < length; i++) {
			u64 place = list->at[i].place % MAX_ACTIONS;
			p->set.at[place] = list->at[i].action, WRITE_ONCE(p->in_set, READ_ONCE(p->in_set) | 1ULL << place);
			if (place == insert_flow_place)
				p->set_cookie = p->rule_cookie;
		}
	return 0;
}

// lowest_bit returns the number of the lowest bit that is set. BPF cannot count zeros, so it counts the ones below.
INLINE u64 lowest_bit(u64 bits)
{
	bits = (bits & -bits) - 1;
	bits -= bits >> 1 & 0x5555555555555555ULL;
	bits = (bits & 0x3333333333333333ULL) + (bits >> 2 & 0x3333333333333333ULL);
	return ((bits + (bits >> 4)) & 0x0f0f0f0f0f0f0f0fULL) * 0x0101010101010101ULL >> 56;
}

// run_set runs the action set in order. A group takes the place of an output.
GLOBAL int run_set(context *ctx, struct packet *p)
{
	if (!p)
		return BY_ACTION;
	if (p->in_set >> group_place & 1)
		p->in_set &= ~(1ULL << output_place);
	LOOP (u32 i = 0; i < MAX_ACTIONS && READ_ONCE(p->in_set); i++) {
		p->ordered.at[i] = p->set.at[lowest_bit(p->in_set) % MAX_ACTIONS];
		p->in_set &= p->in_set - 1, p->set_length = i + 1;
	}
	p->cookie = p->set_cookie;
	return run(ctx, p, &p->ordered, READ_ONCE(p->set_length));
}
