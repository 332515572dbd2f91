// SPDX-License-Identifier: GPL-2.0-only OR Apache-2.0
// The memory that the program shares with userspace. Each layout is that of the Go package named above it.
#pragma once

#include <linux/bpf.h>
#include <bpf/bpf_endian.h>
#include <bpf/bpf_helpers.h>

typedef __u8 u8;
typedef __u16 u16;
typedef __u32 u32;
typedef __u64 u64;

#define READ_ONCE(x) (*(volatile typeof(x) *)&(x))
#define WRITE_ONCE(x, value) (*(volatile typeof(x) *)&(x) = (value))
// ADD keeps a sum in memory, where the verifier does not follow it: each different sum would be a path of its own.
#define ADD(x, value) WRITE_ONCE(x, READ_ONCE(x) + (value))
#define likely(x) __builtin_expect(!!(x), 1)
#define unlikely(x) __builtin_expect(!!(x), 0)

// A global function is verified once and by itself, which keeps the verifier's work small. It must check its pointers.
#define GLOBAL __noinline
#define INLINE static __always_inline
#define LOOP _Pragma("nounroll") for

// is_below compares a variable in the very register that is used afterwards, so that the verifier learns its bound.
#define is_below(variable, bound)                          \
	({                                                 \
		barrier_var(variable);                     \
		int below = 0;                             \
		if (likely((variable) < (bound))) {        \
			barrier_var(variable);             \
			below = 1;                         \
		}                                          \
		below;                                     \
	})

// context_pointer loads a pointer that a context holds in 32 bits. In C, the compiler may cut it to that size.
#define context_pointer(ctx, member)                                                                                        \
	({                                                                                                                  \
		void *pointer;                                                                                              \
		asm volatile("%0 = *(u32 *)(%1 + %2)" : "=r"(pointer) : "r"(ctx), "i"(__builtin_offsetof(context, member))); \
		pointer;                                                                                                    \
	})

// Package flowtable.

#define MAX_ACTIONS 64

struct action {
	u8 type, field;
	u16 max_len;
	u32 arg;
	u64 high, value;
};

struct actions {
	struct action at[MAX_ACTIONS];
};

// The words of a header. Its array is longer, so that an index needs only a mask.
enum { LINK, IPV4, TRANSPORT, LABEL, ETH_DST, ETH_SRC, METADATA, TUNNEL, IPV6_SRC, IPV6_DST = 10, ND_TARGET = 12, SRC_HW = 14, DST_HW, EXTRAS, HEADER_WORDS };
#define PLACE_BITS 31

struct header {
	u64 w[PLACE_BITS + 1];
};

// Packages heap and classifier.

#define SEGMENT_WORDS (1 << 18)
#define MAX_SEGMENTS 256
#define PAGE_WORDS 512
#define TABLES 32
#define GROUP_TABLE TABLES
#define CLASSES 4

// The slack lets the verifier see that the largest thing fits wherever it begins.
struct segment {
	u64 words[SEGMENT_WORDS + PAGE_WORDS];
};

struct root {
	u64 version;
	u32 lists[TABLES + 1][CLASSES];
};

struct listed {
	u32 subtable, ceiling;
};

struct subtable {
	u64 slots, length;
	struct mask_word {
		u64 mask, common, value, seed;
	} words[HEADER_WORDS];
};

struct binding {
	u64 since;
	u32 previous, weight, data, id, rank, unused;
	u64 key[HEADER_WORDS];
};

// Package compiled.

#define MAX_BUCKETS 64
#define MAX_WATCHED 8

enum { CLEARS_SET = 1, WRITES_METADATA = 2, HAS_METER = 4, TOO_LARGE = 8 };
enum { HIDES_PCP = 0x10, HIDES_PORTS = 0x20, HIDES_ALL = 0x40 };

struct rule {
	u32 counter;
	u8 applied, written, next, flags;
	u64 cookie, metadata, metadata_mask;
	struct actions actions;
};

struct written_actions {
	struct {
		struct action action;
		u64 place;
	} at[MAX_ACTIONS];
};

struct group {
	u32 counter;
	u8 kind, length, flags, unused;
	struct bucket {
		u32 counter, actions, serial;
		u16 weight;
		u8 length, always;
		u16 ports[MAX_WATCHED];
	} buckets[MAX_BUCKETS];
};

#define LABEL_SLOTS (1 << 16)

struct label_slot {
	u32 rule;
	u16 priority, high; // the latter is what the slot's number lacks of the label
} __attribute__((aligned(8)));

struct tally {
	u64 packets, bytes;
};

// Package pinned.

#define RECORD_WORDS (1 << 19)
#define MIN_BLOCK 16
#define BLOCK_CLASSES 6
#define MAX_BLOCK (MIN_BLOCK << (BLOCK_CLASSES - 1))
#define MAX_CHUNKS 73216

struct flow_key {
	u64 src[2], dst[2], meta, ports;
};

struct guard {
	u64 word, mask, value;
};

struct guards {
	struct guard at[MAX_ACTIONS]; // as long as a list of actions, so that the same functions serve both
};

struct dft_control {
	u64 seed[6];
	u32 buckets, kinds, stamp, front;
	u64 change_at, pin_from;
	int limit, port_limit;
	u64 unused[5];
	int taken, kind_flows[4];
	u32 orphaned;
	u64 blocks_used, free_blocks[BLOCK_CLASSES];
	int port_flows[1 << 16];
	u32 chunk_due[MAX_CHUNKS];
	struct record {
		u64 state;
		u32 block;
		u16 actions, guards;
	} records[1 << 16];
	u64 blocks[RECORD_WORDS + MAX_BLOCK];
};

struct dft_entry {
	u64 src[2], dst[2], meta;
	u64 packets, bytes;
	u32 ports;
	union {
		struct {
			u16 stamp, record;
		};
		u32 state;
	};
};

struct dft_info {
	u64 cookie;
	u16 idle_timeout, hard_timeout, priority, flags;
	u64 created;
	u32 used, due;
};

struct dft_successors {
	u16 records[4];
};

// Package fastpath.

#define MAX_PORTS 256
#define MAX_QUEUES 256
#define INGRESS_SLOTS 1024
#define INGRESS_PROBES 16

enum ingress_flags { RECEIVES = 1, UNFINISHED_CHECKSUMS = 2, JUMBO = 4, DRY_RUN = 8, ALSO_ON_TC = 16, HELD = 32 };

struct ingress {
	u32 ifindex;
	u16 number;
	u8 slot, flags;
} __attribute__((aligned(8)));

struct egress {
	u32 ifindex;
	u16 mtu; // 0: XDP may not send there
	u8 slot, unused;
} __attribute__((aligned(8)));

enum device_flags { ON_TC = 1, HARDWARE = 2, SUMS_ONLY_IP = 4 };

// A port as the tc hook sees it.
struct device {
	u16 mtu; // 0: tc may not send there
	u8 flags, funnel_queue;
} __attribute__((aligned(4)));

enum held { RELEASED = 1 << 30 };

// When a meter goes, a port is HELD: its frames go on queueing behind those that wait for a worker.
struct handover {
	u32 metered; // the port has had a metered frame since its last handover
	u32 held; // frames since this one began, or RELEASED and more
};

enum { NO_FALLBACK, NORMAL_ON_MISS, NORMAL_FOR_ALL };

struct settings {
	u64 epoch; // when the switch started, on the monotonic clock
	u64 select_seed;
	u32 label_floor, idle_timeout, pinning, reports_misses, drops_fragments, fallback;
	u32 funnel, cutter; // interfaces of package tchook; the latter may be 0
};

struct tables {
	struct segment heap; // the first, which needs no lookup
	struct dft_control dft;
	struct settings settings __attribute__((aligned(64)));
	struct {
		u32 events, port; // that a capture wants
		u64 missed;
	} tap;
	struct ingress ingress[INGRESS_SLOTS]; // by ifindex
	struct egress egress[1 << 16]; // by number
	struct device devices[MAX_PORTS]; // by slot
	struct handover handovers[MAX_PORTS]; // by slot
	struct label_slot labels[LABEL_SLOTS];
	u32 live[1 << 11]; // a bit for each number
};

// A variable has a fixed address, where a map needs a lookup for each packet.
struct tables shared;

#define SHARED_ARRAY(value_type)                   \
	struct {                                   \
		__uint(type, BPF_MAP_TYPE_ARRAY);  \
		__uint(map_flags, BPF_F_MMAPABLE); \
		__uint(max_entries, 1);            \
		__type(key, u32);                  \
		__type(value, value_type);         \
	}

SHARED_ARRAY(u64) dft_index SEC(".maps");
SHARED_ARRAY(struct dft_entry) dft_entries SEC(".maps");
SHARED_ARRAY(struct dft_info) dft_infos SEC(".maps");
SHARED_ARRAY(struct dft_successors) dft_successors SEC(".maps");

struct {
	__uint(type, BPF_MAP_TYPE_ARRAY_OF_MAPS);
	__uint(max_entries, MAX_SEGMENTS);
	__type(key, u32);
	__array(values, struct {
		__uint(type, BPF_MAP_TYPE_ARRAY);
		__uint(map_flags, BPF_F_MMAPABLE);
		__uint(max_entries, 1);
		__uint(key_size, sizeof(u32));
		__uint(value_size, sizeof(struct segment));
	});
} segments SEC(".maps");

INLINE void *element(void *array, u32 index) { return bpf_map_lookup_elem(array, &index); }

static __noinline void *far_word(u32 ref)
{
	void *array = element(&segments, ref / SEGMENT_WORDS);
	struct segment *segment = array ? element(array, 0) : 0;
	return segment ? &segment->words[ref % SEGMENT_WORDS] : 0;
}

// heap_at returns null for a word that only userspace can read.
INLINE void *heap_at(u64 ref)
{
	return is_below(ref, SEGMENT_WORDS) ? &shared.heap.words[ref] : far_word(ref);
}
