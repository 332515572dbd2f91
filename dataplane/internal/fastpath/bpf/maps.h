// SPDX-License-Identifier: GPL-2.0-only OR Apache-2.0
// The memory that the program shares with userspace. Every map is an array that Go has mapped.
#pragma once

#include <linux/bpf.h>
#include <bpf/bpf_endian.h>
#include <bpf/bpf_helpers.h>

#define READ_ONCE(x) (*(volatile typeof(x) *)&(x))

#define MAX_PORTS 256
#define MAX_LABEL_RULES 32768
#define ORDER_SLOTS 32768

// The DFT, as package flowtable lays it out.
struct dft_control {
	__u64 seed[6];
	__u32 buckets, kinds, stamp, front;
};

struct dft_entry {
	__u64 src[2], dst[2], meta;
	__u64 packets, bytes;
	__u32 ports;
	__u16 stamp, record;
};

// A plan is a list of actions in the one shape that this program runs. It replaces
// the top label, if there is one, by up to two. Each new label is the old one, or the
// IP TTL, less decrement, with the bits outside keep taken from set.
struct plan {
	__u16 port; // 0: only userspace can do this
	__u16 eth_type; // big-endian; 0 keeps it
	__u8 macs[12];
	__u32 keep[2], set[2]; // outermost first
	__u8 decrement[2];
	__u8 labels;
	__u8 spent_ttl; // a TTL up to this expires on the way
	__u8 set_dst_mac, set_src_mac, decrement_ip;
	__u8 has_extras; // any of the three above
	__u32 need_mask, need; // bits that the top label must have
};

struct label_rule {
	struct plan plan;
	__u32 in_port; // 0: any
	__u32 not_from; // a bit for each port, modulo 32, on which a better rule may apply
	__u64 packets, bytes;
};

struct port {
	__u32 ifindex;
	__u16 mtu; // 0: no redirect to this port
	__u8 slot; // in queue.sent
	__u8 receive;
} __attribute__((aligned(8)));

struct tables {
	struct dft_control dft;
	struct label_rule rules[MAX_LABEL_RULES]; // rule 0 has no plan
	struct plan plans[65536]; // by dft_entry.record
	struct port ports[65536]; // by number
	__u16 labels[1 << 20]; // into rules
};

struct tally {
	__u64 packets, bytes;
};

// The last packet that went to userspace of the flows that hash here.
struct order_slot {
	__u32 ticket;
	__u32 flow; // 0 if several flows have packets there
};

// The kernel runs the program for one queue on one CPU at a time, so this needs no atomics.
struct queue {
	__u64 flow_hits, label_hits, bytes, shed;
	__u32 issued; // ticket of the last packet that went to userspace
	__u32 shed_until;
	__u64 shed_since, last_full, own_line;
	__u32 done; // ticket of the last packet that userspace has sent on; it alone writes this line
	__u32 rest_of_line[15];
	struct tally sent[MAX_PORTS];
	struct order_slot order[ORDER_SLOTS];
};

#define SHARED_ARRAY(name, value_type)          \
	struct {                                    \
		__uint(type, BPF_MAP_TYPE_ARRAY);       \
		__uint(map_flags, BPF_F_MMAPABLE);      \
		__uint(max_entries, 1);                 \
		__type(key, __u32);                     \
		__type(value, value_type);              \
	} name SEC(".maps")

// A variable has a fixed address, where a map needs a lookup for each packet.
struct tables decisions;

SHARED_ARRAY(dft_index, __u64);
SHARED_ARRAY(dft_entries, struct dft_entry);
SHARED_ARRAY(queues, struct queue); // of this port

struct {
	__uint(type, BPF_MAP_TYPE_XSKMAP);
	__uint(max_entries, 1);
	__type(key, __u32);
	__type(value, __u32);
} sockets SEC(".maps"); // of this port

// Each port loads its own copy of the program, with these filled in.
volatile const __u16 in_port;
volatile const __u8 unfinished_checksums, multi_buffer;
volatile const __u32 backlog_limit;

static __always_inline void *element(void *array, __u32 index)
{
	return bpf_map_lookup_elem(array, &index);
}
