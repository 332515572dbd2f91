// SPDX-License-Identifier: GPL-2.0-only OR Apache-2.0
//go:build ignore

// The far end of the loop rig. It checks what the forwarder did to each frame, counts it, turns it into
// a frame of the next flow and sends it round again. Its time is charged to the forwarder, so each
// workload has a program of its own, with every offset a constant.

#include <stdbool.h>
#include <linux/bpf.h>
#include <linux/if_ether.h>
#include <bpf/bpf_endian.h>
#include <bpf/bpf_helpers.h>

// These mirror package traffic.
#define FIRST_PORT 1024
#define TTL 64
#define FIRST_PUSHED 100
#define FIRST_LABEL 16
#define FIRST_SWAPPED 500000
#define TRUNK_VLAN 10
#define GATEWAY_MAC 0xfe
#define SIGNATURE 0x62706570
#define ZIPF_SLICES 1024
#define ZIPF_SCATTER 2654435761ULL

#define SHIM_BYTES 4 // a label or a VLAN tag
#define SHOWN_BYTES 56

enum order { RETIRE, IN_TURN, IN_CYCLE, UNIFORM, ZIPF };
enum handling { KEPT_IP, KEPT_LABEL, PUSHED, SWAPPED, POPPED, BRIDGED, TAGGED, DELIVERED };

// A lane is one receive queue. Only that queue's poll writes the counters, so they need no atomics.
struct lane {
	__u64 frames;  // handled correctly
	__u64 random;
	enum order order;
	__u32 flows;
	// The flows from next up to end come first. IN_TURN then retires, and IN_CYCLE goes back to first.
	__u32 first, next, end;
	__u16 repeats, repeats_left; // frames of earlier flows that go before each of those
	__u64 retired;   // correct, and taken out of the loop
	__u64 retired_at;
	__u64 retired_on; // a bit for each CPU
	__u64 wrong;
	__u8 first_wrong[SHOWN_BYTES];
	__u32 wrong_length;
	__u32 timing; // whether to record the delay of retired frames
};

struct slice {
	__u32 first, count;
};

struct trailer {
	__u32 signature, stamp, complement;
};

#define ARRAY(name, element, entries, flags) \
	struct {                                 \
		__uint(type, BPF_MAP_TYPE_ARRAY);    \
		__uint(map_flags, flags);            \
		__uint(max_entries, entries);        \
		__type(key, __u32);                  \
		__type(value, element);              \
	} name SEC(".maps")

ARRAY(lanes, struct lane, 64, BPF_F_MMAPABLE);
ARRAY(zipf, struct slice, ZIPF_SLICES, 0);
ARRAY(delays, __u64, 1, BPF_F_MMAPABLE); // nanoseconds; sized by the loader

struct {
	__uint(type, BPF_MAP_TYPE_DEVMAP);
	__uint(max_entries, 1);
	__type(key, __u32);
	__type(value, __u32);
} generator SEC(".maps");

struct {
	__uint(type, BPF_MAP_TYPE_PERCPU_ARRAY);
	__uint(max_entries, 1);
	__type(key, __u32);
	__type(value, __u64);
} sunk SEC(".maps");

#define AT(type, base, offset) (*(type *)((base) + (offset)))
#define START(ctx) ((void *)(long)(ctx)->data)
#define END(ctx) ((void *)(long)(ctx)->data_end)

// Offsets from the IP header.
#define SOURCE(v6) ((v6) ? 22 : 14)
#define DESTINATION(v6) ((v6) ? 30 : 18)
#define IPV4_TTL 8
#define IPV4_CHECKSUM 10
#define UDP(v6) ((v6) ? 40 : 20)
#define IP_TYPE(v6) bpf_htons((v6) ? ETH_P_IPV6 : ETH_P_IP)

static __always_inline __be32 label_entry(__u32 label, __u32 ttl)
{
	return bpf_htonl(label << 12 | 1 << 8 | ttl);
}

static __always_inline bool read_trailer(struct xdp_md *ctx, struct trailer *trailer)
{
	__u32 offset = bpf_xdp_get_buff_len(ctx) - sizeof(*trailer);

	return !bpf_xdp_load_bytes(ctx, offset, trailer, sizeof(*trailer)) &&
	       trailer->signature == SIGNATURE && trailer->stamp == ~trailer->complement;
}

// A MAC address is the byte 2, a byte for its kind, and a number.
static __always_inline bool is_mac(void *mac, __u8 kind, __u32 number)
{
	return AT(__be16, mac, 0) == bpf_htons(0x200 | kind) && AT(__be32, mac, 2) == bpf_htonl(number);
}

static __always_inline void set_mac(void *mac, __u8 kind, __u32 number)
{
	AT(__be16, mac, 0) = bpf_htons(0x200 | kind);
	AT(__be32, mac, 2) = bpf_htonl(number);
}

static __always_inline __u16 fold(__u64 sum)
{
	sum = (sum & 0xffffffff) + (sum >> 32);
	sum = (sum & 0xffff) + (sum >> 16);
	sum = (sum & 0xffff) + (sum >> 16);
	return sum + (sum >> 16);
}

static __always_inline bool has_valid_checksum(void *ipv4)
{
	return fold((__u64)AT(__u32, ipv4, 0) + AT(__u32, ipv4, 4) + AT(__u32, ipv4, 8) + AT(__u32, ipv4, 12) + AT(__u32, ipv4, 16)) == 0xffff;
}

static __always_inline bool was_handled(void *frame, void *end, enum handling handling, bool v6)
{
	bool labelled = handling == KEPT_LABEL || handling == PUSHED || handling == SWAPPED;
	void *ip = frame + ETH_HLEN + (labelled || handling == TAGGED ? SHIM_BYTES : 0);

	if (ip + UDP(v6) + 8 > end)
		return false;
	if (AT(__be16, frame, 12) != (labelled ? bpf_htons(ETH_P_MPLS_UC) : handling == TAGGED ? bpf_htons(ETH_P_8021Q) : IP_TYPE(v6)))
		return false;
	if (bpf_ntohs(AT(__be16, ip, UDP(v6) + 4)) != end - (ip + UDP(v6)))
		return false;
	__u16 low = AT(__u16, ip, SOURCE(v6));
	if ((low ^ AT(__u16, ip, DESTINATION(v6))) != 0xffff)
		return false;
	__u32 number = (__u32)(bpf_ntohs(AT(__be16, ip, UDP(v6))) - FIRST_PORT) << 16 | low;
	__u32 flow = number - 1;
	__be32 entry = AT(__be32, frame, ETH_HLEN);
	switch (handling) {
	case PUSHED:
		return entry == label_entry(FIRST_PUSHED + (AT(__u8, ip, DESTINATION(v6)) >> 4), TTL);
	case SWAPPED:
		return entry == label_entry(FIRST_SWAPPED + flow, TTL - 1);
	case KEPT_LABEL:
		return entry == label_entry(FIRST_LABEL + flow, TTL);
	case BRIDGED:
		return is_mac(frame, 2, number) && is_mac(frame + ETH_ALEN, 1, number);
	case TAGGED:
		return entry == bpf_htonl(TRUNK_VLAN << 16 | (v6 ? ETH_P_IPV6 : ETH_P_IP));
	case DELIVERED:
		return is_mac(frame, 2, number) && is_mac(frame + ETH_ALEN, 0, GATEWAY_MAC) && AT(__u8, ip, IPV4_TTL) == TTL - 1 &&
		       has_valid_checksum(ip);
	default:
		return true;
	}
}

static __always_inline int reject(struct xdp_md *ctx, struct lane *lane)
{
	if (!lane->wrong) {
		lane->wrong_length = bpf_xdp_get_buff_len(ctx);
		bpf_xdp_load_bytes(ctx, 0, lane->first_wrong, SHOWN_BYTES);
	}
	lane->wrong++;
	return XDP_DROP;
}

static __always_inline int retire(struct xdp_md *ctx, struct lane *lane)
{
	__u64 now = bpf_ktime_get_ns();
	__u32 index = lane->retired;
	struct trailer trailer;

	if (lane->timing) {
		__u64 *delay = bpf_map_lookup_elem(&delays, &index);
		if (!read_trailer(ctx, &trailer))
			return reject(ctx, lane);
		if (delay)
			*delay = (__u32)now - trailer.stamp;
	}
	lane->retired_at = now;
	lane->retired_on |= 1ULL << (bpf_get_smp_processor_id() & 63);
	barrier();
	lane->retired++;
	return XDP_DROP;
}

// below returns a random number under limit, from the high bits of a linear congruential generator.
static __always_inline __u32 below(struct lane *lane, __u32 limit)
{
	lane->random = lane->random * 6364136223846793005ULL + 1;
	return (lane->random >> 32) * limit >> 32;
}

static __always_inline bool next_flow(struct lane *lane, __u32 *flow)
{
	enum order order = lane->order;

	if (order == RETIRE)
		return false;
	if (order == IN_CYCLE && lane->next >= lane->end)
		lane->next = lane->first;
	if (lane->next < lane->end) {
		if (lane->repeats_left) {
			lane->repeats_left--;
			*flow = lane->next - 1 - below(lane, lane->next - lane->first + 1);
			return true;
		}
		lane->repeats_left = lane->repeats;
		*flow = lane->next++;
		return true;
	}
	if (order == UNIFORM) {
		*flow = below(lane, lane->flows);
		return true;
	}
	if (order == ZIPF) {
		__u32 index = below(lane, ZIPF_SLICES);
		struct slice *slice = bpf_map_lookup_elem(&zipf, &index);
		if (!slice)
			return false;
		*flow = (slice->first + below(lane, slice->count)) * ZIPF_SCATTER % lane->flows;
		return true;
	}
	return false;
}

// move_head takes a shim's room out from behind the MAC addresses, or makes it.
static __always_inline bool move_head(struct xdp_md *ctx, int by, __be16 type)
{
	void *frame = START(ctx);

	if (frame + ETH_HLEN > END(ctx))
		return false;
	__u64 first = AT(__u64, frame, 0);
	__u32 rest = AT(__u32, frame, 8);
	if (bpf_xdp_adjust_head(ctx, by))
		return false;
	frame = START(ctx);
	if (frame + ETH_HLEN > END(ctx))
		return false;
	AT(__u64, frame, 0) = first;
	AT(__u32, frame, 8) = rest;
	AT(__be16, frame, 12) = type;
	return true;
}

static __always_inline int turn_round(struct xdp_md *ctx, enum handling handling, bool v6)
{
	__u32 queue = ctx->rx_queue_index, flow;
	struct lane *lane = bpf_map_lookup_elem(&lanes, &queue);

	if (!lane)
		return XDP_ABORTED;
	if (!was_handled(START(ctx), END(ctx), handling, v6))
		return reject(ctx, lane);
	lane->frames++;
	if (!next_flow(lane, &flow))
		return retire(ctx, lane);

	bool popped = handling == POPPED || handling == DELIVERED;
	if ((handling == PUSHED || handling == TAGGED) && !move_head(ctx, SHIM_BYTES, IP_TYPE(v6)))
		return reject(ctx, lane);
	if (popped && !move_head(ctx, -SHIM_BYTES, bpf_htons(ETH_P_MPLS_UC)))
		return reject(ctx, lane);
	bool labelled = popped || handling == KEPT_LABEL || handling == SWAPPED;
	void *frame = START(ctx);
	void *ip = frame + ETH_HLEN + (labelled ? SHIM_BYTES : 0);
	if (ip + UDP(v6) + 8 > END(ctx))
		return reject(ctx, lane);
	__u32 number = flow + 1;
	if (labelled)
		AT(__be32, frame, ETH_HLEN) = label_entry(FIRST_LABEL + flow, TTL);
	if (handling == BRIDGED) {
		set_mac(frame, 2, number);
		set_mac(frame + ETH_ALEN, 1, number);
	}
	if (handling == DELIVERED) {
		set_mac(frame, 0, 2);
		set_mac(frame + ETH_ALEN, 0, 1);
		AT(__u8, ip, IPV4_TTL) = TTL;
		AT(__u16, ip, IPV4_CHECKSUM) = ~fold((__u16)~AT(__u16, ip, IPV4_CHECKSUM) + bpf_htons(0x100));
	}
	AT(__u16, ip, SOURCE(v6)) = number;
	AT(__u16, ip, DESTINATION(v6)) = ~number;
	__be16 port = bpf_htons((number >> 16) + FIRST_PORT);
	AT(__be16, ip, UDP(v6)) = port;
	AT(__be16, ip, UDP(v6) + 2) = ~port;
	return bpf_redirect_map(&generator, 0, 0);
}

#define TESTER(name, handling)                                                            \
	SEC("xdp") int name##4(struct xdp_md *ctx) { return turn_round(ctx, handling, false); } \
	SEC("xdp") int name##6(struct xdp_md *ctx) { return turn_round(ctx, handling, true); }

TESTER(kept_ip, KEPT_IP)
TESTER(kept_label, KEPT_LABEL)
TESTER(pushed, PUSHED)
TESTER(swapped, SWAPPED)
TESTER(popped, POPPED)
TESTER(bridged, BRIDGED)
TESTER(tagged, TAGGED)

SEC("xdp") int delivered4(struct xdp_md *ctx) { return turn_round(ctx, DELIVERED, false); }

// sink counts and drops the generator's frames, whatever headers they have gained or lost on the way.
// The host still gets all other frames.
SEC("xdp") int sink(struct xdp_md *ctx)
{
	__u32 zero = 0;
	__u64 *frames = bpf_map_lookup_elem(&sunk, &zero);
	struct trailer trailer;

	if (!frames || !read_trailer(ctx, &trailer))
		return XDP_PASS;
	++*frames;
	return XDP_DROP;
}

char licence[] SEC("license") = "GPL";
