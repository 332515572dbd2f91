// SPDX-License-Identifier: GPL-2.0-only OR Apache-2.0
// Copies of frames for `pepswitch capture`. While none runs, no event is wanted and there is no ring.
#pragma once

#include "packet.h"

// As in package tap.
enum { TAP_RECEIVED = 1, TAP_SENT = 2, TAP_DROPPED = 4 };

struct tap_note {
	u64 time;
	u32 length, copied;
	u16 port;
	u8 event, why;
	u32 tag; // the outer one, if it lies beside the frame
};

struct {
	__uint(type, BPF_MAP_TYPE_ARRAY_OF_MAPS);
	__uint(max_entries, 1);
	__type(key, u32);
	__array(values, struct {
		__uint(type, BPF_MAP_TYPE_RINGBUF);
		__uint(max_entries, 1 << 16);
	});
} tap_ring SEC(".maps");

// The size of a reservation must be a constant, and a power of two here.
INLINE int tap_into(context *ctx, void *ring, struct tap_note *what, u32 room)
{
	struct tap_note *note = bpf_ringbuf_reserve(ring, sizeof(*note) + room, 0);
	if (!note)
		return -1;
	// The verifier of Linux 6.1 learns that a size is not zero only from a sum.
	u64 last = (what->length < room ? what->length : room) - 1;
	barrier_var(last);
	last &= room - 1;
	*note = *what;
	note->copied = copy_from_frame(ctx, 0, note + 1, last + 1) ? 0 : last + 1;
	bpf_ringbuf_submit(note, BPF_RB_NO_WAKEUP);
	return 0;
}

GLOBAL int tap_frame(context *ctx, u32 event, u32 port, u32 why)
{
	u32 wanted_port = READ_ONCE(shared.tap.port);
	void *ring = element(&tap_ring, 0);
	if (!ring || !(READ_ONCE(shared.tap.events) & event) || (wanted_port && wanted_port != port))
		return 0;
	u32 length = frame_length(ctx, (struct ingress){.flags = JUMBO});
	struct tap_note note = {.time = bpf_ktime_get_ns(), .length = length, .port = port, .event = event, .why = why, .tag = tag_beside(ctx)};
	if (length <= 256 ? tap_into(ctx, ring, &note, 256) : length <= 2048 ? tap_into(ctx, ring, &note, 2048) :
	    length <= 16384 ? tap_into(ctx, ring, &note, 16384) : tap_into(ctx, ring, &note, 65536))
		__sync_fetch_and_add(&shared.tap.missed, 1);
	return 0;
}

INLINE int is_tapped(void) { return unlikely(READ_ONCE(shared.tap.events)); }

INLINE void tap(context *ctx, u32 event, u32 port, u32 why)
{
	if (is_tapped())
		tap_frame(ctx, event, port, why);
}

// This keeps the struct in the object's types, from which the Go one is made.
const struct tap_note *const any_tap_note __attribute__((used));
