// SPDX-License-Identifier: GPL-2.0-only OR Apache-2.0
// The program for the XDP hook.
#include "xdp.h"

#include "forward.h"
#include "short.h"

INLINE int read_frame(context *ctx, struct packet *p)
{
	p->arrived = p->length = frame_length(ctx, p->in);
	if (parse(ctx, p))
		return BY_HEADER;
	return p->in.flags & UNFINISHED_CHECKSUMS ? find_any_unfinished(ctx, p) : 0;
}

INLINE int check_egress(context *ctx, struct packet *p)
{
	if (likely(within_mtu(p, p->length, p->egress.mtu)))
		return 0;
	if (p->egress.mtu)
		return BY_MTU;
	return p->in.flags & ALSO_ON_TC && p->egress.ifindex && shared.devices[p->egress.slot].flags & ON_TC ? FOR_TC : BY_EGRESS;
}

INLINE int emit(context *ctx, struct packet *p)
{
	if (unlikely(p->unfinished) && finish_checksum(ctx, p, checksum_at(p->unfinished)))
		return -1;
	write_edits(ctx, p);
	if ((p->length != p->arrived && move_start(ctx, p->length - p->arrived)) || pad(ctx, p))
		return -1;
	u8 *frame = frame_start(ctx);
	if (frame + ETH_HLEN + LABEL_SIZE > frame_end(ctx))
		return -1;
	write_addresses(p, frame);
	if (p->tag_count || p->labels > 1)
		return write_stack(ctx, p, p->tags, p->tag_count);
	*(u16 *)(frame + 12) = bpf_htons(p->type);
	if (p->labels)
		*(u32 *)(frame + ETH_HLEN) = bpf_htonl(p->top);
	return 0;
}

INLINE int to_port(context *ctx, struct cpu *cpu, struct packet *p)
{
	count_on_port(cpu, &cpu->redirected[p->egress.slot], p->length);
	return bpf_redirect(p->egress.ifindex, 0);
}

SEC("xdp")
int forward(context *ctx)
{
	struct cpu *cpu = enter();
	if (!cpu)
		return DROP;
	int verdict = is_tapped() ? NOT_PLAIN : short_cut(ctx, cpu);
	return leave(cpu, verdict == NOT_PLAIN ? handle(ctx, cpu) : verdict);
}
