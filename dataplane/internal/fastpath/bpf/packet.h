// SPDX-License-Identifier: GPL-2.0-only OR Apache-2.0
// What the program knows of the packet at hand. Actions change this, and the frame only once its fate is decided.
#pragma once

#include "shared.h"

// Why a packet goes to a worker.
enum cause {
	DECIDED,
	BY_PORT,
	BY_HEADER,
	BY_CHECKSUM,
	BY_CONTROLLER,
	BY_COPIES,
	BY_METER,
	BY_ACTION,
	BY_TTL,
	BY_MTU,
	BY_EGRESS,
	BY_SIZE,
	BY_LEARNING,
	BY_MERGING,
	FOR_TC, // no exception: XDP passes the frame on to the other hook
};

enum drop { NOT_DROPPED, TABLE_MISS, NO_OUTPUT, SAME_PORT, NO_LIVE_BUCKET, NO_HEADROOM, UNKNOWN_PORT, NOT_CUT };

// Powers of two, so that an index needs only a mask.
#define CAUSE_SLOTS 16
#define DROP_SLOTS 8

// As pinned.Result, and then one that only the program has.
enum pin_result { INSERTED, ALREADY_PINNED, TABLE_IS_FULL, PORT_IS_FULL, ACTIONS_DONT_FIT, BUCKET_IS_BUSY, TOLD_APART, TOO_LATE, PIN_RESULTS, FOR_USERSPACE = PIN_RESULTS };

enum { UNPARSED, OPAQUE, NETWORK_ARP, NETWORK_IPV4, NETWORK_IPV6 };
enum { WHOLE, FIRST_FRAGMENT, LATER_FRAGMENT = 3 }; // as ip_frag
enum { NOWHERE, TO_PORT, TO_IN_PORT, TO_GROUP, TO_NORMAL };
enum { EDIT_TTL = 1, EDIT_CLASS = 2, EDIT_ADDRESS = 4, EDIT_PORTS = 8, EDIT_OTHER = 16, SHRUNK = 128 };

#define MAX_TAGS 2
#define MAX_LABELS 4
#define MAX_KEPT 16
#define MAX_STAGES 64
#define MAX_NETWORK_AT 63

struct packet {
	// These 24 bytes begin at zero.
	u8 network; // what lies at network_at
	u8 edits, sent, drop;
	u8 stages, kept, chosen, groups;
	u8 pinning, missed, keyed, unfinished;
	u8 queued, bucket_changed, hidden, unsure;
	u32 pin, set_length; // the Insert-Flow, and the actions in the action set

	u64 version;
	struct ingress in;
	struct egress egress;
	u32 arrived, length; // bytes of the frame, before and after the actions
	u32 out, queue;

	// The link header. The addresses are in h.
	u64 tags; // each a type above its control word; the outer is the low half
	u32 top, below[MAX_LABELS]; // labels
	u16 type; // after the tags
	u8 tag_count, labels;
	u32 network_at; // in the frame: the first byte that the members above do not stand for

	// The frame as it arrived on tc.
	u32 frames, header_length, segment_size; // on a wire it would be so many, each with the same header
	u32 labels_at;
	u64 old_tags;
	u16 next_header;
	u8 old_tag_count, was_labelled, beside; // the last is the size of a tag that travels beside the frame
	u8 must_cut;

	// The IP header. The fields that rules match are in h.
	u32 network_length, transport_at; // the latter from network_at
	u64 ipv6_label; // the LABEL word, which MPLS also uses
	u32 unfinished_at, unfinished_length; // the transport segment whose protocol is in unfinished
	u16 checksum, tcp_flags;
	u8 ttl, fragment, transport; // the protocol, if its header is there

	// The DFT.
	u32 entry, record, rivals;
	struct flow_key key, narrow;
	u64 hash;

	// The lookup at hand.
	u32 weight, rank, found, tag;
	u64 slots, masked[HEADER_WORDS];
	struct header h;

	// What has been done, to be counted and perhaps pinned.
	struct stage {
		u32 counter, rule;
	} stage[MAX_STAGES];
	struct {
		u32 counter, length;
	} group_counts[MAX_KEPT];
	u32 kept_serials[MAX_KEPT], chosen_serials[MAX_KEPT];
	u64 cookie, rule_cookie, pin_cookie, set_cookie, group_cookie;
	u64 in_set; // a bit for each place
	struct header seen, first; // the bits on which lookups depended, and the header as it arrived
	struct actions set, ordered, recording;
	struct guards guards;
	u32 recorded, guarded;
	u32 chunk[128];
};

// The kernel runs the program once at a time on a CPU, so nothing here needs atomics.
struct cpu {
	u64 passes; // odd while the program runs
	u64 stripe; // where its counters lie, from the first stripe's
	struct packet packet;
	u64 flow_misses, flow_hits, misses[TABLES];
	u64 exceptions[CAUSE_SLOTS], drops[DROP_SLOTS], pins[PIN_RESULTS];
	struct tally received[MAX_PORTS], redirected[MAX_PORTS], transmitted[MAX_PORTS]; // by slot; sent from XDP, and from tc
} __attribute__((aligned(128)));

SHARED_ARRAY(struct cpu) cpus SEC(".maps");

// With more CPUs than stripes of counters, some share one.
volatile const u8 shared_stripes;

INLINE int is_ip(struct packet *p) { return p->network >= NETWORK_IPV4; }
