"""Translates plain TCP and UDP in the read buffer without a copy, including GSO packets and partial checksums.

Like the eBPF program, it does exactly what xlat/ would or leaves the packet to it.
"""

from random import getrandbits
from struct import Struct

from clat.datapath.offload import NEEDS_CHECKSUM, TCP_OVER_IPV4, TCP_OVER_IPV6, VIRTIO, WITH_ECN
from clat.xlat.checksum import MODULUS
from clat.xlat.drops import Drop
from clat.xlat.headers import DONT_FRAGMENT, LARGEST_WITHOUT_DF, MORE_FRAGMENTS, OFFSET_MASK, TCP, UDP
from clat.xlat.translator import Translator

FRAME_AT = 20  # Frames are read to this offset, which leaves room for the header to grow.
PACKET_AT = FRAME_AT + VIRTIO.size
_PAYLOAD4_AT, _PAYLOAD6_AT = PACKET_AT + 20, PACKET_AT + 40
MAX_PAIRS = 4096

_IPV4 = Struct("!BBHHHBBH8s")
_IPV6 = Struct("!IHBB32s")
_WORD = Struct("!H")
_OTHER_GSO_TYPE = {TCP_OVER_IPV4: TCP_OVER_IPV6, TCP_OVER_IPV6: TCP_OVER_IPV4}
_OTHER_GSO_TYPE |= {gso_type | WITH_ECN: other | WITH_ECN for gso_type, other in _OTHER_GSO_TYPE.items()}


def frame_buffer() -> bytearray:
    return bytearray(PACKET_AT + 40 + 0xFFFF)


class InPlaceTranslator:
    """Both methods take a buffer and the end of its frame, and return where the translated frame starts.

    They return -1, with the buffer unchanged, for a packet that needs the full translator.
    """

    def __init__(self, translator: Translator) -> None:
        self._addresses, self._counters = translator.addresses, translator.observer.counters
        self._largest_with_df = translator.translation.ipv6_mtu
        self._largest_without_df = translator.translation.largest_plain_without_df
        self._class_kept, self._class_set = translator.translation.traffic_class_bits
        self._ipv4_mtu = translator.translation.ipv4_mtu
        # For a source and a destination, this caches the translated pair, the checksum delta, and the IPv4 pair's sum.
        self._pairs: dict[bytes, tuple[bytes, int, int]] = {}

    def to_ipv6(self, buffer: bytearray, end: int) -> int:
        first, tos, total, identification, flags, ttl, protocol, check, pair = _IPV4.unpack_from(buffer, PACKET_AT)
        if first != 0x45 or total != end - PACKET_AT or flags & (MORE_FRAGMENTS | OFFSET_MASK) or not ttl:
            return -1
        if not (known := self._pairs.get(pair) or self._cache_pair(pair)):
            return -1
        addresses, checksum_delta, sum4 = known
        # A header with a right checksum sums to zero.
        if (0x4500 + tos + total + identification + flags + (ttl << 8) + protocol + check + sum4) % MODULUS:
            return -1
        room = (self._largest_with_df if flags & DONT_FRAGMENT else self._largest_without_df) - 40
        if not self._update_transport(buffer, protocol, _PAYLOAD4_AT, total - 20, room, checksum_delta, 20):
            return -1
        tos = tos & self._class_kept | self._class_set
        _IPV6.pack_into(buffer, PACKET_AT - 20, 6 << 28 | tos << 20, total - 20, protocol, ttl, addresses)
        return FRAME_AT - 20

    def to_ipv4(self, buffer: bytearray, end: int) -> int:
        first, length, protocol, hop_limit, pair = _IPV6.unpack_from(buffer, PACKET_AT)
        if first >> 28 != 6 or length != end - _PAYLOAD6_AT or length > 0xFFFF - 20 or not hop_limit:
            return -1
        if not (known := self._pairs.get(pair) or self._cache_pair(pair)):
            return -1
        addresses, checksum_delta, sum4 = known
        segment = self._update_transport(
            buffer, protocol, _PAYLOAD6_AT, length, self._ipv4_mtu - 20, checksum_delta, -20
        )
        if not segment:
            return -1
        flags, identification = (DONT_FRAGMENT, 0) if segment + 20 > LARGEST_WITHOUT_DF else (0, getrandbits(16))
        tos, total = first >> 20 & self._class_kept | self._class_set, length + 20
        check = -(0x4500 + tos + total + identification + flags + (hop_limit << 8) + protocol + sum4) % MODULUS
        _IPV4.pack_into(
            buffer, PACKET_AT + 20, 0x45, tos, total, identification, flags, hop_limit, protocol, check, addresses
        )
        return FRAME_AT + 20

    def _update_transport(
        self, buffer: bytearray, protocol: int, at: int, length: int, room: int, checksum_delta: int, size_delta: int
    ) -> int:
        """Rewrites the transport's checksum and the virtio header, and returns the size of one segment.

        It returns 0, and changes nothing, if the packet needs the full translator. The transport header starts at
        `at`, and has `length` bytes with its data. A segment may have `room` bytes at most. The new addresses add
        `checksum_delta` to the pseudo-header's sum, and the new IP header is longer by `size_delta`.
        """
        if protocol == TCP and length >= 20:
            check_at, header_size = at + 16, (buffer[at + 12] >> 4) * 4
        elif protocol == UDP and length >= 8:
            check_at, header_size = at + 6, 8
        else:
            return 0
        flags, gso_type, _, segment_size, start, offset = VIRTIO.unpack_from(buffer, FRAME_AT)
        segment = header_size + segment_size if segment_size else length
        (check,) = _WORD.unpack_from(buffer, check_at)
        if segment > room or (protocol == UDP and not check):
            return 0
        if flags & NEEDS_CHECKSUM:  # The field holds the pseudo-header's sum, and not yet a complement.
            if PACKET_AT + start + offset != check_at:
                return 0
            _WORD.pack_into(buffer, check_at, (check + checksum_delta) % MODULUS or 0xFFFF)
            start += size_delta
            gso_type = _OTHER_GSO_TYPE.get(gso_type, gso_type)
            VIRTIO.pack_into(
                buffer, FRAME_AT - size_delta, flags, gso_type, start + header_size, segment_size, start, offset
            )
        elif segment_size:
            return 0
        else:
            _WORD.pack_into(buffer, check_at, (check - checksum_delta) % MODULUS or (0xFFFF if protocol == UDP else 0))
            VIRTIO.pack_into(buffer, FRAME_AT - size_delta, 0, 0, 0, 0, 0, 0)
        # A GSO packet counts as its segments. The double negation rounds the division up.
        packets = -((header_size - length) // segment_size) if segment_size else 1
        if size_delta > 0:
            self._counters.to_ipv6 += packets
        else:
            self._counters.to_ipv4 += packets
        return segment

    def _cache_pair(self, pair: bytes) -> tuple[bytes, int, int] | None:
        size = len(pair) // 2
        old = int.from_bytes(pair[:size]), int.from_bytes(pair[size:])
        try:
            new = self._addresses.pair_to_ipv6(*old) if size == 4 else self._addresses.pair_to_ipv4(*old)
        except Drop:
            return None
        if size == 16 and self._addresses.is_hairpin(old[1]):
            return None
        if len(self._pairs) >= MAX_PAIRS:
            self._pairs.clear()
        packed = b"".join(address.to_bytes(20 - size) for address in new)
        self._pairs[pair] = packed, (sum(new) - sum(old)) % MODULUS, sum(old if size == 4 else new)
        return self._pairs[pair]
