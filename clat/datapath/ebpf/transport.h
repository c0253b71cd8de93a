/* SPDX-License-Identifier: MIT */
/* These functions find out what has to change behind the IP header (RFC 7915 §4.5, §5.5). */

struct transport {
	u32 segment; /* This is the payload's size on the wire. For a GSO packet it is the size of one segment. */
	u32 checksum_at, checksum_flags;
	u32 is_echo, type_checksum_delta;
	u16 lacks_checksum, udp_length;
	u8 echo_type;
};

enum { CHUNK = 192, MAX_CHUNKS = 8 };

INLINE int read_echo(const u8 *message, u8 request, u8 reply, u8 new_request, u8 new_reply, struct transport *out)
{
	/* A reply of nothing but zeros needs the other form of a zero checksum. */
	if ((message[0] != request && message[0] != reply) || !*(u32 *)(message + 4))
		return 0;
	out->is_echo = 1;
	out->echo_type = message[0] == request ? new_request : new_reply;
	out->type_checksum_delta = net16(out->echo_type << 8) + minus(net16(message[0] << 8));
	out->checksum_at = 2;
	return 1;
}

/* Fills `out`, and returns whether the fast path can translate the payload that starts at `at`. */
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
		out->lacks_checksum = !*(u16 *)(header + 6);
		out->udp_length = net16(*(u16 *)(header + 4));
		return 1;
	}
	if (skb->gso_size)
		return 0;
	if (protocol == ICMP && at == sizeof(struct ipv4))
		return read_echo(header, ECHO_REQUEST, ECHO_REPLY, ECHO6_REQUEST, ECHO6_REPLY, out);
	if (protocol == ICMPV6 && at == sizeof(struct ipv6))
		return read_echo(header, ECHO6_REQUEST, ECHO6_REPLY, ECHO_REQUEST, ECHO_REPLY, out);
	return protocol == ESP || protocol == GRE || protocol == SCTP;
}

/* Does the same for a fragment. ICMP is left to Python, because the ICMPv6 checksum covers the whole length. */
INLINE int read_fragment(struct packet *skb, u32 at, u8 protocol, u32 offset, struct transport *out)
{
	if (skb->gso_size || protocol == ICMP || protocol == ICMPV6 || offset + skb->len - at > LARGEST_PAYLOAD)
		return 0;
	if (!offset)
		return read_transport(skb, at, protocol, out);
	out->segment = skb->len - at;
	return protocol == TCP || protocol == UDP || protocol == ESP || protocol == GRE || protocol == SCTP;
}

/* Returns the folded sum of all that follows `at`, or 0 if that is more than the unrolled loop can read. */
INLINE u32 sum_of_payload(struct packet *skb, u32 at)
{
	u64 chunk[CHUNK / 8], size;
	u32 sum = 0;

#pragma unroll
	for (int round = 0; round < MAX_CHUNKS; round++, at += CHUNK) {
		if (at >= skb->len)
			break;
		/* The verifier must see both bounds on this very register, and an old one learns nothing from `!= 0`. */
		size = skb->len - at - 1;
		asm volatile("" : "+r"(size));
		if (size > CHUNK - 1)
			size = CHUNK - 1;
		asm volatile("" : "+r"(size));
		size++;
		__builtin_memset(chunk, 0, CHUNK);
		if (skb_load_bytes(skb, at, chunk, size))
			return 0;
		sum = csum_diff(0, 0, chunk, CHUNK, sum);
		if (size < CHUNK)
			return fold(sum);
	}
	return at == skb->len ? fold(sum) : 0;
}
