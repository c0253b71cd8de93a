/* SPDX-License-Identifier: MIT */
/*
 * The fast path, on the TUN's egress. It translates the common packets exactly as xlat/ would and turns them round
 * to the TUN's ingress. Whatever it leaves alone goes on to the TUN's reader, so nothing is changed before the
 * last check has passed.
 */
#include "kernel.h"
#include "tables.h"

#define FOR_PYTHON TC_CONTINUE

enum { ICMP = 1, TCP = 6, UDP = 17, GRE = 47, ESP = 50, ICMPV6 = 58, SCTP = 132 };
enum { ECHO_REPLY = 0, ECHO_REQUEST = 8, ECHO6_REQUEST = 128, ECHO6_REPLY = 129 };
enum { DONT_FRAGMENT = 0x4000, FRAGMENT_BITS = 0x3fff, LARGEST_WITHOUT_DF = 1260 };

struct ipv4 {
	u8 version_and_size, tos;
	u16 length, id, flags;
	u8 ttl, protocol;
	u16 checksum;
	u32 source, destination;
};

struct ipv6 {
	u32 first;
	u16 length;
	u8 protocol, hop_limit;
	struct address6 source, destination;
};

/* What has to change behind the IP header. */
struct transport {
	u32 segment; /* the payload's size on the wire, which for a super-packet is that of one segment */
	u32 checksum_at, checksum_flags;
	u32 is_echo, type_growth;
	u8 echo_type;
};

INLINE u32 fold(u64 sum)
{
	sum = (sum & 0xffffffff) + (sum >> 32);
	sum = (sum & 0xffff) + (sum >> 16);
	sum = (sum & 0xffff) + (sum >> 16);
	return (sum & 0xffff) + (sum >> 16);
}

INLINE u32 minus(u32 folded)
{
	return 0xffff - folded;
}

INLINE u32 sum_of_address(const struct address6 *address)
{
	return fold((address->high >> 32) + (u32)address->high + (address->low >> 32) + (u32)address->low);
}

INLINE u32 sum_of_header(const struct ipv4 *header)
{
	const u32 *word = (const u32 *)header;

	return fold((u64)word[0] + word[1] + word[2] + word[3] + word[4]);
}

INLINE int read_echo(const u8 *message, u8 request, u8 reply, u8 new_request, u8 new_reply, struct transport *out)
{
	/* A reply of nothing but zeros needs the other form of a zero checksum. */
	if ((message[0] != request && message[0] != reply) || !*(u32 *)(message + 4))
		return 0;
	out->is_echo = 1;
	out->echo_type = message[0] == request ? new_request : new_reply;
	out->type_growth = net16(out->echo_type << 8) + minus(net16(message[0] << 8));
	out->checksum_at = 2;
	return 1;
}

/* Whether the payload that starts at `at` is one for the fast path. */
INLINE int read_transport(struct packet *skb, u32 at, u8 protocol, struct transport *out)
{
	u8 header[20] __attribute__((aligned(4)));

	out->segment = skb->len - at;
	if (protocol == TCP) {
		if (skb_load_bytes(skb, at, header, 20))
			return 0;
		if (skb->gso_size)
			out->segment = skb->gso_size + (header[12] >> 4) * 4;
		out->checksum_at = 16;
		out->checksum_flags = IN_PSEUDO_HEADER;
		return 1;
	}
	if (skb_load_bytes(skb, at, header, 8))
		return 0;
	if (protocol == UDP) {
		if (skb->gso_size)
			out->segment = skb->gso_size + 8;
		out->checksum_at = 6;
		out->checksum_flags = IN_PSEUDO_HEADER | ZERO_IS_NONE;
		return *(u16 *)(header + 6) != 0;
	}
	if (skb->gso_size)
		return 0;
	if (protocol == ICMP && at == sizeof(struct ipv4))
		return read_echo(header, ECHO_REQUEST, ECHO_REPLY, ECHO6_REQUEST, ECHO6_REPLY, out);
	if (protocol == ICMPV6 && at == sizeof(struct ipv6))
		return read_echo(header, ECHO6_REQUEST, ECHO6_REPLY, ECHO_REQUEST, ECHO_REPLY, out);
	return protocol == ESP || protocol == GRE || protocol == SCTP;
}

/* Puts `header` in place, adds `growth` to what the transport's checksum covers, and turns the packet round. */
INLINE int finish(struct packet *skb, const void *header, u32 size, const struct transport *transport, u32 growth,
		  u32 direction)
{
	u64 *counter = map_lookup_elem(&counters, &direction);

	if (skb_store_bytes(skb, 0, header, size, 0))
		return TC_DROP;
	if (transport->is_echo && skb_store_bytes(skb, size, &transport->echo_type, 1, 0))
		return TC_DROP;
	if (transport->checksum_at &&
	    l4_csum_replace(skb, size + transport->checksum_at, 0, fold(growth + transport->type_growth),
			    transport->checksum_flags))
		return TC_DROP;
	if (counter)
		*counter += skb->gso_segs ?: 1;
	return redirect(skb->ifindex, TO_INGRESS);
}

/* RFC 7915 §4 */
INLINE int to_ipv6(struct packet *skb, const struct settings *set)
{
	struct ipv4 in;
	struct ipv6 out;
	struct transport transport = {};
	const struct rule *from, *to;
	u32 source, destination, largest, growth;

	if (skb_load_bytes(skb, 0, &in, sizeof(in)) || in.version_and_size != 0x45 || net16(in.length) != skb->len ||
	    in.flags & net16(FRAGMENT_BITS) || sum_of_header(&in) != 0xffff || !in.ttl)
		return FOR_PYTHON;
	if (!read_transport(skb, sizeof(in), in.protocol, &transport))
		return FOR_PYTHON;
	largest = in.flags & net16(DONT_FRAGMENT) ? set->largest_with_df : set->largest_without_df;
	if (sizeof(out) + transport.segment > largest)
		return FOR_PYTHON;

	source = net32(in.source);
	destination = net32(in.destination);
	if (is_illegal_ipv4(source) || is_illegal_ipv4(destination))
		return FOR_PYTHON;
	from = explicit4(source);
	if (!from && set->own_hosts_only)
		return FOR_PYTHON;
	from = from ?: &set->pref64;
	to = explicit4(destination) ?: &set->pref64;
	if (from->for_python || to->for_python)
		return FOR_PYTHON;

	out.first = net32(6 << 28 | ((in.tos & set->class_kept) | set->class_set) << 20);
	out.length = net16(skb->len - sizeof(in));
	out.protocol = transport.is_echo ? ICMPV6 : in.protocol;
	out.hop_limit = in.ttl;
	map_to_ipv6(from, source, &out.source);
	map_to_ipv6(to, destination, &out.destination);

	growth = sum_of_address(&out.source) + sum_of_address(&out.destination);
	growth += transport.is_echo ? out.length + net16(ICMPV6) : minus(fold((u64)in.source + in.destination));
	if (skb_change_proto(skb, net16(ETHERTYPE_IPV6), 0))
		return FOR_PYTHON;
	return finish(skb, &out, sizeof(out), &transport, growth, TO_IPV6);
}

/* RFC 7915 §5 */
INLINE int to_ipv4(struct packet *skb, const struct settings *set)
{
	struct ipv6 in;
	struct ipv4 out = { 0x45 };
	struct transport transport = {};
	const struct rule *from, *to;
	u32 source, destination, total, growth;
	int by_prefix;

	if (skb_load_bytes(skb, 0, &in, sizeof(in)) || net32(in.first) >> 28 != 6 ||
	    net16(in.length) + sizeof(in) != skb->len || !in.hop_limit)
		return FOR_PYTHON;
	total = net16(in.length) + sizeof(out);
	if (total > 0xffff || !read_transport(skb, sizeof(in), in.protocol, &transport) ||
	    sizeof(out) + transport.segment > set->ipv4_mtu)
		return FOR_PYTHON;

	if (is_illegal_ipv6(&in.source) || is_illegal_ipv6(&in.destination))
		return FOR_PYTHON;
	from = explicit6(&in.source);
	if (!from && !in_pref64(set, &in.source))
		return FOR_PYTHON;
	from = from ?: &set->pref64;
	to = explicit6(&in.destination);
	by_prefix = !to;
	if (by_prefix && (set->own_hosts_only || !in_pref64(set, &in.destination)))
		return FOR_PYTHON;
	to = to ?: &set->pref64;
	if (from->for_python || to->for_python)
		return FOR_PYTHON;
	source = map_to_ipv4(from, &in.source);
	destination = map_to_ipv4(to, &in.destination);
	if (is_illegal_ipv4(source) || is_illegal_ipv4(destination))
		return FOR_PYTHON;
	if (by_prefix && explicit4(destination)) /* a hairpin, RFC 7757 §4.2.2 */
		return FOR_PYTHON;

	out.tos = (net32(in.first) >> 20 & set->class_kept) | set->class_set;
	out.length = net16(total);
	if (sizeof(out) + transport.segment > LARGEST_WITHOUT_DF)
		out.flags = net16(DONT_FRAGMENT);
	else
		out.id = get_prandom_u32();
	out.ttl = in.hop_limit;
	out.protocol = transport.is_echo ? ICMP : in.protocol;
	out.source = net32(source);
	out.destination = net32(destination);
	out.checksum = minus(sum_of_header(&out));

	growth = minus(sum_of_address(&in.source)) + minus(sum_of_address(&in.destination));
	growth += transport.is_echo ? minus(in.length) + minus(net16(ICMPV6)) : fold((u64)out.source + out.destination);
	if (skb_change_proto(skb, net16(ETHERTYPE_IPV4), 0))
		return FOR_PYTHON;
	return finish(skb, &out, sizeof(out), &transport, growth, TO_IPV4);
}

SECTION("tc") int translate(struct packet *skb)
{
	u32 only = 0;
	const struct settings *set = map_lookup_elem(&settings, &only);

	if (set && skb->protocol == net16(ETHERTYPE_IPV4))
		return to_ipv6(skb, set);
	if (set && skb->protocol == net16(ETHERTYPE_IPV6))
		return to_ipv4(skb, set);
	return FOR_PYTHON;
}

char _license[] SECTION("license") = "Dual MIT/GPL";
