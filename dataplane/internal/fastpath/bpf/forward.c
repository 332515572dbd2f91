// SPDX-License-Identifier: GPL-2.0-only OR Apache-2.0
// The fast path. Userspace decides what a label or a pinned flow does, and this program
// repeats the decision. It changes a frame only once it knows that it can finish the job:
// all other frames go to the port's AF_XDP socket as they came.
#include "order.h"

char LICENSE[] SEC("license") = "GPL";

#define SLOW (-1)
#define CHECKSUM_CHUNK 192 // with forward's own, this must fit in a stack of 512 bytes
#define MAX_CHECKSUM_CHUNKS 22

// finish_checksum sums a transport segment into its checksum field.
__noinline int finish_checksum(struct xdp_md *ctx, __u32 start, __u32 length, __u32 field)
{
	__be32 chunk[CHECKSUM_CHUNK / 4];
	__u32 sum = 0;

#pragma nounroll
	for (__u32 done = 0; done < length; done += CHECKSUM_CHUNK) {
		__u64 size = length - done;
		if (size < CHECKSUM_CHUNK)
			__builtin_memset(chunk, 0, sizeof(chunk));
		else
			size = CHECKSUM_CHUNK;
		barrier_var(size);
		if (!size || size > CHECKSUM_CHUNK || done == MAX_CHECKSUM_CHUNKS * CHECKSUM_CHUNK ||
		    bpf_xdp_load_bytes(ctx, start + done, chunk, size))
			return 0;
		sum = bpf_csum_diff(0, 0, chunk, sizeof(chunk), sum);
	}
	__u16 checksum = ~fold(sum);
	if (!checksum && field == __builtin_offsetof(struct udphdr, check))
		checksum = 0xffff;
	return !bpf_xdp_store_bytes(ctx, start + field, &checksum, sizeof(checksum));
}

// can_decrement checks the IP packet that a pop uncovers.
__noinline int can_decrement(struct xdp_md *ctx, __u32 offset, __u32 type)
{
	struct flow inner = {};
	return offset <= ETH_HLEN + VLAN_TAG + LABEL && parse_ip(&inner, type, frame_start(ctx) + offset, frame_end(ctx)) &&
	       inner.ttl > 1;
}

static __always_inline void decrement_ttl(void *ip, void *end)
{
	struct iphdr *v4 = ip;
	if ((void *)(v4 + 1) > end)
		return;
	if (v4->version == 6) {
		((struct ipv6hdr *)ip)->hop_limit--;
		return;
	}
	v4->ttl--;
	v4->check = ~fold((__u16)~v4->check + bpf_htons(0xfeff)); // RFC 1624
}

// rewrite carries out a plan on a frame with l2 bytes of Ethernet header and old_labels (0 or 1) to replace.
static __always_inline int rewrite(struct xdp_md *ctx, struct plan *plan, const __u32 l2, const int old_labels, int labels, __u32 base)
{
	int growth = (labels - old_labels) * LABEL;
	void *frame = frame_start(ctx), *end = frame_end(ctx);
	if (frame + l2 > end)
		return 0;

	if (growth) {
		__u64 macs = *(__u64 *)frame;
		__u32 more_macs = *(__u32 *)(frame + 8), tag = l2 > ETH_HLEN ? *(__u32 *)(frame + 12) : 0;
		if (bpf_xdp_adjust_head(ctx, -growth))
			return 0;
		frame = frame_start(ctx), end = frame_end(ctx);
		if (frame + l2 > end)
			return 0;
		*(__u64 *)frame = macs;
		*(__u32 *)(frame + 8) = more_macs;
		if (l2 > ETH_HLEN)
			*(__u32 *)(frame + 12) = tag;
		*(__be16 *)(frame + l2 - 2) = plan->eth_type;
	}
	void *at = frame + l2;
	for (int i = 0; i < 2 && i < labels && at + LABEL <= end; i++, at += LABEL)
		*(__be32 *)at = bpf_htonl(((base - plan->decrement[i]) & plan->keep[i]) | plan->set[i]);
	if (!plan->has_extras)
		return 1;
	if (plan->set_dst_mac)
		__builtin_memcpy(frame, plan->macs, ETH_ALEN);
	if (plan->set_src_mac)
		__builtin_memcpy(frame + ETH_ALEN, plan->macs + ETH_ALEN, ETH_ALEN);
	if (plan->decrement_ip)
		decrement_ttl(at, end);
	return 1;
}

// may_leave makes the checks that both cases share. The port's MTU does not count one VLAN tag.
static __always_inline int may_leave(struct port out, __u32 payload, __u8 ttl, struct plan *plan)
{
	return out.mtu && payload <= out.mtu && plan->port != in_port && (!plan->spent_ttl || ttl > plan->spent_ttl);
}

static __always_inline int hold_back(struct queue *q)
{
	if (!is_shedding(q))
		return SLOW;
	q->shed++;
	return XDP_DROP;
}

static __always_inline int send(struct queue *q, struct port out, __u32 arrived, __u32 leaves)
{
	q->bytes += arrived;
	q->sent[out.slot].packets++;
	q->sent[out.slot].bytes += leaves;
	return bpf_redirect(out.ifindex, 0);
}

static __always_inline int switch_label(struct xdp_md *ctx, struct queue *q, const __u32 l2, __u32 length, __u32 top)
{
	struct label_rule *rule = &decisions.rules[READ_ONCE(decisions.labels[top >> 12]) % MAX_LABEL_RULES];
	struct plan *plan = &rule->plan;
	struct port out = decisions.ports[plan->port];
	__u32 leaves = length - LABEL + plan->labels * LABEL;

	if (!may_leave(out, leaves - l2, top, plan) || (top & plan->need_mask) != plan->need)
		return SLOW;
	if ((rule->in_port && rule->in_port != in_port) || rule->not_from >> in_port % 32 & 1)
		return SLOW;
	if (multi_buffer && bpf_xdp_get_buff_len(ctx) != length) // an IP packet in several buffers fails parse_ip
		return SLOW;
	if (plan->decrement_ip && !can_decrement(ctx, l2 + LABEL, plan->eth_type))
		return SLOW;
	if (must_follow(ctx, q))
		return hold_back(q);
	if (!plan->labels && leaves < ETH_ZLEN) {
		if (bpf_xdp_adjust_tail(ctx, ETH_ZLEN - leaves))
			return SLOW;
		leaves = ETH_ZLEN;
	}
	if (!(plan->labels == 1 ? rewrite(ctx, plan, l2, 1, 1, top) : rewrite(ctx, plan, l2, 1, plan->labels, top)))
		return SLOW;
	__sync_fetch_and_add(&rule->bytes, length);
	__sync_fetch_and_add(&rule->packets, 1);
	q->label_hits++;
	return send(q, out, length, leaves);
}

static __always_inline int forward_flow(struct xdp_md *ctx, struct queue *q, const __u32 l2, __u32 length, struct flow *f)
{
	struct dft_entry *entry = lookup(&f->key);
	if (!entry)
		return SLOW;
	struct plan *plan = &decisions.plans[READ_ONCE(entry->record)];
	struct port out = decisions.ports[plan->port];
	__u32 leaves = length + plan->labels * LABEL;

	if (!may_leave(out, leaves - l2, f->ttl, plan))
		return SLOW;
	if (must_follow(ctx, q))
		return hold_back(q);
	if (f->checksum_at && !finish_checksum(ctx, l2 + f->transport, f->transport_length, f->checksum_at))
		return SLOW;
	// With the usual count as a constant, the rewrite need not wait for the entry to load.
	if (!(plan->labels == 1 ? rewrite(ctx, plan, l2, 0, 1, f->ttl) : rewrite(ctx, plan, l2, 0, plan->labels, f->ttl)))
		return SLOW;
	__sync_fetch_and_add(&entry->packets, 1);
	__sync_fetch_and_add(&entry->bytes, length);
	entry->stamp = decisions.dft.stamp;
	q->flow_hits++;
	return send(q, out, length, leaves);
}

// handle is compiled twice, for frames with and without a VLAN tag.
static __always_inline int handle(struct xdp_md *ctx, struct queue *q, const __u32 l2, __u64 vlan)
{
	void *frame = frame_start(ctx), *end = frame_end(ctx), *payload = frame + l2;
	if (payload + 2 * LABEL > end)
		return SLOW;
	__be16 type = ((__be16 *)payload)[-1];
	if (type == bpf_htons(ETH_P_MPLS_UC))
		return switch_label(ctx, q, l2, end - frame, bpf_ntohl(*(__be32 *)payload));

	struct flow f = {.key.meta = in_port | vlan << META_VLAN};
	if (type == bpf_htons(ETH_P_IP)) // its own copy, in which half of each address is known to be zero
		return parse_ip(&f, bpf_htons(ETH_P_IP), payload, end) ? forward_flow(ctx, q, l2, end - frame, &f) : SLOW;
	return parse_ip(&f, type, payload, end) ? forward_flow(ctx, q, l2, end - frame, &f) : SLOW;
}

SEC("xdp")
int forward(struct xdp_md *ctx)
{
	struct queue *q = element(&queues, ctx->rx_queue_index);
	if (!q)
		return XDP_DROP; // a queue that has just been added, and has no socket yet

	int verdict = SLOW;
	struct ethhdr *eth = frame_start(ctx);
	void *end = frame_end(ctx);
	if ((void *)(eth + 1) + VLAN_TAG <= end && decisions.ports[in_port].receive) {
		if (is_vlan(eth->h_proto))
			verdict = handle(ctx, q, ETH_HLEN + VLAN_TAG, VLAN_PRESENT | (bpf_ntohs(*(__be16 *)(eth + 1)) & 0xfff));
		else
			verdict = handle(ctx, q, ETH_HLEN, 0);
	}
	return verdict == SLOW ? to_userspace(ctx, q) : verdict;
}
