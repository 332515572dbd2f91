// SPDX-License-Identifier: GPL-2.0-only OR Apache-2.0
// The programs for the tc hook, and for the funnel of package tchook.
#include "tc.h"

#include "forward.h"
#include "merged.h"

// The kernel keeps at least this much in one piece, unless a driver could not parse the frame.
#define USUAL_HEADERS (ETH_HLEN + IPV4_SIZE + 20)
#define LONGEST_HEADERS 128

// In p->unfinished: the checksum may be unfinished, and is not the first transport header's.
#define ELSEWHERE 0xff

// The cutter goes by the size of a frame whose segments the kernel has not counted, as a guest's.
#define CUTTER_SIZE 512

// Class 1:1 of a qdisc is queue 0.
#define FIRST_CLASS 0x10001
#define MAX_QUEUE 0xfffe

INLINE int read_frame(context *ctx, struct packet *p)
{
	u32 length = ctx->len;
	if (unlikely(frame_start(ctx) + USUAL_HEADERS > frame_end(ctx)))
		bpf_skb_pull_data(ctx, length < LONGEST_HEADERS ? length : LONGEST_HEADERS);
	p->beside = ctx->vlan_present ? TAG_SIZE : 0;
	p->arrived = p->length = length + p->beside;
	if ((p->segment_size = ctx->gso_size) && measure_merged(ctx, p))
		return BY_MERGING;
	if (parse(ctx, p))
		return BY_HEADER;
	p->old_tags = p->tags, p->old_tag_count = p->tag_count, p->was_labelled = p->labels;
	p->labels_at = p->network_at - p->labels * LABEL_SIZE;
	if ((p->in.flags & UNFINISHED_CHECKSUMS || p->segment_size) && find_any_unfinished(ctx, p))
		p->unfinished = ELSEWHERE;
	return 0;
}

// label_growth is in bytes.
INLINE int label_growth(struct packet *p) { return p->labels * LABEL_SIZE - (p->network_at - p->labels_at); }

// check_offloads finds what the kernel would no longer finish rightly, were the frame edited and sent as it is.
INLINE int check_offloads(context *ctx, struct packet *p, u8 device)
{
	if (p->unfinished == ELSEWHERE && p->edits & (EDIT_ADDRESS | EDIT_PORTS))
		return BY_CHECKSUM;
	// A card must find its way past the labels. One that knows MPLS looks where only Linux's own push leaves a note.
	if (p->unfinished && p->labels && device & (p->was_labelled ? HARDWARE : SUMS_ONLY_IP))
		return BY_CHECKSUM;
	// A card's sum of the whole frame would reach the next host with the edits missing.
	if (!(device & HARDWARE) && (p->edits || p->was_labelled) && bpf_csum_update(ctx, 0) >= 0)
		return BY_CHECKSUM;
	p->must_cut = p->segment_size && p->labels && !p->was_labelled;
	if (p->must_cut)
		return p->tag_count || !shared.settings.cutter || (!ctx->gso_segs && p->arrived < CUTTER_SIZE) ? BY_MERGING : 0;
	return p->segment_size && p->was_labelled && (label_growth(p) || p->edits & ~SHRUNK) ? BY_MERGING : 0;
}

INLINE int check_egress(context *ctx, struct packet *p)
{
	struct device device;
	*(u32 *)&device = READ_ONCE(*(u32 *)&shared.devices[p->egress.slot]);
	if (unlikely(!p->egress.ifindex || !device.mtu))
		return BY_EGRESS;
	u32 longest = p->frames > 1 ? p->header_length + p->segment_size + p->length - p->arrived : p->length;
	return within_mtu(p, longest, device.mtu) ? check_offloads(ctx, p, device.flags) : BY_MTU;
}

#define MOST_POPS (MAX_NETWORK_AT / LABEL_SIZE + 2)

GLOBAL int pop_tags(context *ctx, u32 count)
{
	LOOP (u32 i = 0; i < MOST_POPS && i < count; i++)
		if (bpf_skb_vlan_pop(ctx))
			return -1;
	return 0;
}

// pop_labels takes labels off an untagged frame. No helper does that, or tells the kernel of a new type, but
// those for VLAN tags do both. So the labels are dressed as tags.
GLOBAL int pop_labels(context *ctx, u32 count, u32 type)
{
	u16 tag = bpf_htons(ETH_P_8021Q), inner = bpf_htons(type);
	if (bpf_skb_vlan_push(ctx, tag, 0) || bpf_skb_vlan_push(ctx, tag, 0)) // the second moves the first into the frame
		return -1;
	LOOP (u32 i = 0; i < MOST_POPS && i <= count; i++)
		if (bpf_skb_store_bytes(ctx, ETH_HLEN + 2 + i * LABEL_SIZE, i < count ? &tag : &inner, sizeof(tag), 0))
			return -1;
	return pop_tags(ctx, count + 2);
}

// reshape changes the tags, or the number of labels.
GLOBAL int reshape(context *ctx, struct packet *p)
{
	if (!p || pop_tags(ctx, p->old_tag_count))
		return -1;
	int growth = label_growth(p);
	// After a push the kernel still takes the frame for IP, below a longer link header, and so can cut it.
	if (growth > 0 ? bpf_skb_change_head(ctx, growth, 0) : growth && pop_labels(ctx, (u32)-growth / LABEL_SIZE, p->type))
		return -1;
	write_stack(ctx, p, 0, 0);
	u64 tags = p->tags;
	if (p->tag_count > 1 && bpf_skb_vlan_push(ctx, bpf_htons(tags >> 48), (u16)(tags >> 32)))
		return -1;
	return p->tag_count && bpf_skb_vlan_push(ctx, bpf_htons((u16)(tags >> 16)), (u16)tags);
}

INLINE int emit(context *ctx, struct packet *p)
{
	write_edits(ctx, p);
	if (label_growth(p) || p->tags != p->old_tags) {
		if (reshape(ctx, p))
			return -1;
	} else if (p->labels) {
		write_stack(ctx, p, p->beside ? p->tags >> 32 : p->tags, p->tag_count - !!p->beside);
	}
	if (pad(ctx, p))
		return -1;
	u8 *frame = frame_start(ctx);
	if (frame + ETH_HLEN > frame_end(ctx))
		return -1;
	write_addresses(p, frame);
	return 0;
}

INLINE int to_port(context *ctx, struct cpu *cpu, struct packet *p)
{
	count_on_port(cpu, &cpu->transmitted[p->egress.slot], p->length);
	ctx->priority = p->queued && p->queue <= MAX_QUEUE ? FIRST_CLASS + p->queue : 0;
	if (!p->must_cut)
		return bpf_redirect(p->egress.ifindex, 0);
	ctx->mark = MARK_FOR_PORT, ctx->cb[0] = p->egress.ifindex;
	return bpf_redirect(shared.settings.cutter, 0);
}

SEC("tc")
int forward(context *ctx)
{
	struct cpu *cpu = enter();
	if (!cpu)
		return DROP;
	cpu->packet.frames = 1;
	return leave(cpu, handle(ctx, cpu));
}

// sort meets all that is sent to the funnel: exceptions, the cutter's segments, and what the host says on any new interface.
SEC("tc")
int sort(context *ctx)
{
	if ((ctx->mark & ~0xff) == MARK_FOR_WORKER)
		return TC_ACT_OK;
	if (ctx->mark != MARK_FOR_PORT)
		return TC_ACT_STOLEN;
	if (unlikely(ctx->gso_size)) { // before Linux 6.1.72, the cutter lets a guest's frames through
		struct cpu *cpu = element(&cpus, bpf_get_smp_processor_id());
		return cpu ? discard(cpu, NOT_CUT) : DROP;
	}
	ctx->mark = 0;
	return bpf_redirect(ctx->cb[0], 0);
}

SEC("socket")
int steer(context *ctx) { return ctx->mark & 0xff; }
