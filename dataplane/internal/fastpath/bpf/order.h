// SPDX-License-Identifier: GPL-2.0-only OR Apache-2.0
// Order between the two paths. Each packet that goes to userspace takes a ticket, and
// leaves it in a slot for its flow. Userspace publishes the last ticket that it has sent
// on. Until that has passed the slot's, later packets of the flow go to userspace as well.
#pragma once

#include "dft.h"

#define MAX_ORDER_LABELS 8
#define MAX_SHED_NS 10000000

// identify hashes the addresses of the packet below any tags and labels (high half), and
// its addresses and ports (low half). The halves are equal if the ports cannot be read, as
// in a fragment: such a packet holds back every flow between the same two hosts.
__noinline __u64 identify(struct xdp_md *ctx)
{
	const __u64 *seed = decisions.dft.seed;
	void *at = frame_start(ctx) + ETH_HLEN, *end = frame_end(ctx);
	if (at + 2 * VLAN_TAG + LABEL > end)
		return 0;

	for (int tags = 0; tags < 2 && is_vlan(((__be16 *)at)[-1]); tags++)
		at += VLAN_TAG;
	__u64 sum = mix(((__be16 *)at)[-1], seed[5]), ports = 0;
	if (((__be16 *)at)[-1] == bpf_htons(ETH_P_MPLS_UC)) {
		sum = mix(bpf_ntohl(*(__be32 *)at) >> 12, seed[5]);
#pragma nounroll
		for (int labels = 0; labels < MAX_ORDER_LABELS && at + LABEL <= end; labels++) {
			at += LABEL;
			if (((__be32 *)at)[-1] & bpf_htonl(LABEL_BOTTOM))
				break;
		}
	}

	struct iphdr *v4 = at;
	struct ipv6hdr *v6 = at;
	__u8 proto = 0;
	if ((void *)(v4 + 1) + 4 <= end && v4->version == 4) {
		sum += mix(*(__u64 *)&v4->saddr, seed[0]);
		if (v4->ihl == 5 && !(v4->frag_off & bpf_htons(IP_FRAGMENT)))
			proto = v4->protocol, ports = *(__u32 *)(v4 + 1);
	} else if ((void *)(v6 + 1) + 4 <= end && v6->version == 6) {
		for (int i = 0; i < 4; i++)
			sum += mix(((__u64 *)&v6->saddr)[i], seed[i]);
		proto = v6->nexthdr, ports = *(__u32 *)(v6 + 1);
	}
	__u64 hosts = finish_hash(sum) >> 32;
	if (proto == IPPROTO_ICMP || proto == IPPROTO_ICMPV6)
		ports = 0;
	else if (proto != IPPROTO_TCP && proto != IPPROTO_UDP && proto != IPPROTO_SCTP)
		return hosts << 32 | hosts;
	return hosts << 32 | finish_hash(sum + mix(ports << 8 | proto, seed[4])) >> 32;
}

static __always_inline int is_outstanding(struct queue *q, __u32 done, __u32 ticket)
{
	return ticket - done - 1 < q->issued - done;
}

static __always_inline int is_queued(struct queue *q, __u32 done, __u32 flow)
{
	struct order_slot *slot = &q->order[flow % ORDER_SLOTS];
	return is_outstanding(q, done, slot->ticket) && (slot->flow == flow || !slot->flow);
}

// must_follow tells whether an earlier packet of the same flow is still in userspace.
static __always_inline int must_follow(struct xdp_md *ctx, struct queue *q)
{
	__u32 done = READ_ONCE(q->done);
	if (done == q->issued)
		return 0;
	__u64 identity = identify(ctx);
	return is_queued(q, done, identity) || is_queued(q, done, identity >> 32);
}

// A flow too fast for userspace would follow itself there for ever. So when the ring is about
// to overflow, which loses packets anyway, followers are dropped until the ring has drained.
static __always_inline int is_shedding(struct queue *q)
{
	return is_outstanding(q, READ_ONCE(q->done), q->shed_until) && bpf_ktime_get_ns() - q->shed_since < MAX_SHED_NS;
}

// The ticket goes in front of the frame, since not every kernel and driver has XDP metadata.
static __always_inline int to_userspace(struct xdp_md *ctx, struct queue *q)
{
	__u32 done = READ_ONCE(q->done), flow = identify(ctx);
	int refused = bpf_xdp_adjust_head(ctx, -8);
	__u64 *ticket = frame_start(ctx);
	if (refused || (void *)(ticket + 1) > frame_end(ctx)) {
		q->shed++;
		return XDP_DROP;
	}
	struct order_slot *slot = &q->order[flow % ORDER_SLOTS];
	slot->flow = is_outstanding(q, done, slot->ticket) && slot->flow != flow ? 0 : flow;
	*ticket = slot->ticket = ++q->issued;

	if (q->issued - done >= backlog_limit) {
		__u64 now = bpf_ktime_get_ns();
		if (!is_outstanding(q, done, q->shed_until)) {
			// The packets that an overload lost at its end still seem queued, until this one has passed.
			int left_over = q->issued - done > backlog_limit && now - q->last_full > MAX_SHED_NS;
			q->shed_until = q->issued;
			q->shed_since = left_over ? 0 : now;
		}
		q->last_full = now;
	}
	return bpf_redirect_map(&sockets, ctx->rx_queue_index, XDP_DROP);
}
