// SPDX-License-Identifier: GPL-2.0-only OR Apache-2.0
// Parsing. Only plain frames are taken; whatever is unusual or doubtful is left to userspace.
#pragma once

#include <linux/if_ether.h>
#include <linux/in.h>
#include <linux/ip.h>
#include <linux/ipv6.h>
#include <linux/tcp.h>
#include <linux/udp.h>

#include "maps.h"

#define VLAN_TAG 4
#define LABEL 4
#define LABEL_BOTTOM 0x100
#define IP_FRAGMENT 0x3fff

// Bits of a flow key's meta word, as in package flowtable.
#define META_VLAN 16
#define VLAN_PRESENT 0x1000
#define META_IPV6 (1ULL << 42)
#define META_LINK ((1ULL << 43) - 1)
#define META_KIND 44
#define META_DSCP 48
#define META_PROTO 56

struct flow_key {
	__u64 src[2], dst[2], meta, ports;
};

struct flow {
	struct flow_key key;
	__u32 transport, transport_length; // offset from the IP header, and bytes
	__u32 checksum_at; // in the transport header, if the sender left it unfinished; or 0
	__u8 ttl;
};

static __always_inline void *frame_start(struct xdp_md *ctx) { return (void *)(long)ctx->data; }
static __always_inline void *frame_end(struct xdp_md *ctx) { return (void *)(long)ctx->data_end; }

static __always_inline int is_vlan(__be16 type)
{
	return type == bpf_htons(ETH_P_8021Q) || type == bpf_htons(ETH_P_8021AD);
}

static __always_inline __u16 fold(__u64 sum)
{
	__u32 half = (sum + (sum << 32 | sum >> 32)) >> 32;
	return (half + (half << 16 | half >> 16)) >> 16;
}

static __always_inline __u64 halves(__u64 word) { return (word >> 32) + (__u32)word; }

// A sender behind a veth leaves only the sum of the pseudo-header in the checksum field.
static __always_inline int is_unfinished(struct flow *f, __u8 proto, __be16 field)
{
	struct flow_key *k = &f->key;
	__u64 sum = halves(k->src[0]) + halves(k->src[1]) + halves(k->dst[0]) + halves(k->dst[1]);
	return unfinished_checksums && fold(sum + proto + f->transport_length) == bpf_ntohs(field);
}

static __always_inline int parse_transport(struct flow *f, __u8 proto, void *at, void *end)
{
	struct tcphdr *tcp = at;
	struct udphdr *udp = at;

	if ((void *)(udp + 1) > end || f->transport_length < sizeof(*udp))
		return 0;
	f->key.meta |= (__u64)proto << META_PROTO;
	if (proto == IPPROTO_UDP) {
		if (is_unfinished(f, proto, udp->check))
			f->checksum_at = __builtin_offsetof(struct udphdr, check);
	} else if (proto == IPPROTO_TCP) {
		if ((void *)(tcp + 1) > end || f->transport_length < sizeof(*tcp))
			return 0;
		if (is_unfinished(f, proto, tcp->check))
			f->checksum_at = __builtin_offsetof(struct tcphdr, check);
	} else {
		return proto == (f->key.meta & META_IPV6 ? IPPROTO_ICMPV6 : IPPROTO_ICMP);
	}
	f->key.ports = bpf_ntohl(*(__be32 *)at);
	return 1;
}

// parse_ip fills in f from a whole, unfragmented packet without options or extension headers.
static __always_inline int parse_ip(struct flow *f, __be16 type, void *at, void *end)
{
	struct iphdr *v4 = at;
	struct ipv6hdr *v6 = at;

	if (type == bpf_htons(ETH_P_IP)) {
		if ((void *)(v4 + 1) > end || *(__u8 *)at != 0x45 || v4->frag_off & bpf_htons(IP_FRAGMENT))
			return 0;
		__u32 length = bpf_ntohs(v4->tot_len);
		if (length < sizeof(*v4) || length > end - at)
			return 0;
		f->key.src[1] = bpf_ntohl(v4->saddr);
		f->key.dst[1] = bpf_ntohl(v4->daddr);
		f->key.meta |= (__u64)(v4->tos >> 2) << META_DSCP;
		f->ttl = v4->ttl;
		f->transport = sizeof(*v4);
		f->transport_length = length - sizeof(*v4);
		return parse_transport(f, v4->protocol, v4 + 1, end);
	}
	if (type != bpf_htons(ETH_P_IPV6) || (void *)(v6 + 1) > end || v6->version != 6)
		return 0;
	f->transport = sizeof(*v6);
	f->transport_length = bpf_ntohs(v6->payload_len);
	if (sizeof(*v6) + f->transport_length > end - at)
		return 0;
	__be64 *addresses = (__be64 *)&v6->saddr;
	f->key.src[0] = bpf_be64_to_cpu(addresses[0]);
	f->key.src[1] = bpf_be64_to_cpu(addresses[1]);
	f->key.dst[0] = bpf_be64_to_cpu(addresses[2]);
	f->key.dst[1] = bpf_be64_to_cpu(addresses[3]);
	f->key.meta |= META_IPV6 | (__u64)(bpf_ntohs(*(__be16 *)at) >> 6 & 0x3f) << META_DSCP;
	f->ttl = v6->hop_limit;
	return parse_transport(f, v6->nexthdr, v6 + 1, end);
}
