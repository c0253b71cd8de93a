"""Parses IPv4 and IPv6 headers into one form, Packet, and builds them from it."""

from dataclasses import dataclass
from ipaddress import IPv4Address, IPv6Address
from struct import Struct
from typing import NamedTuple

from clat.xlat.checksum import checksum, read_word, with_word
from clat.xlat.drops import Drop, Reason

HOP_BY_HOP, ICMP, IGMP, TCP, UDP, DCCP, ROUTING, FRAGMENT = 0, 1, 2, 6, 17, 33, 43, 44
AH, ICMPV6, DESTINATION_OPTIONS, UDP_LITE = 51, 58, 60, 136
SKIPPED_HEADERS = (HOP_BY_HOP, ROUTING, DESTINATION_OPTIONS)

DONT_FRAGMENT, MORE_FRAGMENTS, OFFSET_MASK = 0x4000, 0x2000, 0x1FFF
LARGEST_WITHOUT_DF = 1260  # RFC 7915 §5.1
_END_OF_OPTIONS, _NO_OPERATION, _SOURCE_ROUTES = 0, 1, (131, 137)

_IPV4 = Struct("!BBHHHBBHII")
_IPV6 = Struct("!IHBB16s16s")
_FRAGMENT = Struct("!BxHI")


class Fragment(NamedTuple):
    offset: int  # This counts bytes, not units of eight.
    more: bool


@dataclass(slots=True)
class Packet:
    version: int
    source: int
    destination: int
    protocol: int
    payload: bytes
    length: int  # This is the payload's length as the header states it. A quoted packet may hold less.
    traffic_class: int = 0
    hop_limit: int = 64
    identification: int = 0
    dont_fragment: bool = False
    fragment: Fragment | None = None
    route_left_at: int = 0  # If a source route has hops left, this is the offset of the field that says so.

    @property
    def is_whole(self) -> bool:
        return self.fragment in (None, (0, False))

    @property
    def is_first(self) -> bool:
        return not (self.fragment and self.fragment.offset)

    @property
    def is_icmp(self) -> bool:
        return self.protocol == (ICMP if self.version == 4 else ICMPV6)

    @property
    def header_size(self) -> int:
        if self.version == 4:
            return 20
        return 48 if self.fragment else 40

    @property
    def size(self) -> int:
        return self.header_size + self.length

    @property
    def pseudo_header(self) -> int:
        """This is the sum of what the transport's checksum covers besides the payload."""
        return 0 if self.protocol == ICMP else self.source + self.destination + self.length + self.protocol

    def __str__(self) -> str:
        family = IPv4Address if self.version == 4 else IPv6Address
        text = f"{family(self.source)} > {family(self.destination)}, protocol {self.protocol}"
        if self.protocol in (TCP, UDP) and self.is_first and len(self.payload) >= 4:
            text += f", ports {read_word(self.payload, 0)} > {read_word(self.payload, 2)}"
        return text


def stated_size(data: bytes) -> int:
    """Returns the size that the header states. `data` may be longer, because a link may pad it."""
    return read_word(data, 2) if data[0] >> 4 == 4 else 40 + read_word(data, 4)


def parse(data: bytes) -> Packet:
    version = data[0] >> 4 if data else 0
    if version == 4:
        return parse_ipv4(data)
    if version == 6:
        return parse_ipv6(data)
    raise Drop(Reason.NOT_IP)


def build(packet: Packet) -> bytes:
    return _build_ipv4(packet) if packet.version == 4 else _build_ipv6(packet)


def parse_ipv4(data: bytes, quoted: bool = False) -> Packet:
    if len(data) < 20:
        raise Drop(Reason.TRUNCATED)
    first, tos, total, identification, flags, ttl, protocol, _, source, destination = _IPV4.unpack_from(data)
    start = (first & 15) * 4
    if first >> 4 != 4 or not 20 <= start <= total:
        raise Drop(Reason.MALFORMED)
    if len(data) < (start if quoted else total):
        raise Drop(Reason.TRUNCATED)
    packet = Packet(4, source, destination, protocol, data[start:total], total - start, tos, ttl, identification)
    packet.dont_fragment = bool(flags & DONT_FRAGMENT)
    if flags & (MORE_FRAGMENTS | OFFSET_MASK):
        packet.fragment = Fragment((flags & OFFSET_MASK) * 8, bool(flags & MORE_FRAGMENTS))
    if not quoted:
        if checksum(data[:start]):
            raise Drop(Reason.BAD_CHECKSUM)
        packet.route_left_at = _unexpired_source_route(data[:start])
    return packet


def _unexpired_source_route(header: bytes) -> int:
    at = 20
    while at < len(header) and header[at] != _END_OF_OPTIONS:
        if header[at] == _NO_OPERATION:
            at += 1
            continue
        size = header[at + 1] if at + 1 < len(header) else 0
        if not 2 <= size <= len(header) - at:
            raise Drop(Reason.MALFORMED)
        if header[at] in _SOURCE_ROUTES and size > 2 and header[at + 2] <= size:
            return at + 2
        at += size
    return 0


def _build_ipv4(packet: Packet) -> bytes:
    if packet.size > 0xFFFF:
        raise Drop(Reason.MALFORMED)
    flags = DONT_FRAGMENT if packet.dont_fragment else 0
    if packet.fragment:
        flags |= packet.fragment.offset // 8 | (MORE_FRAGMENTS if packet.fragment.more else 0)
    header = _IPV4.pack(
        *(0x45, packet.traffic_class, packet.size, packet.identification & 0xFFFF, flags),
        *(packet.hop_limit, packet.protocol, 0, packet.source, packet.destination),
    )
    return with_word(header, 10, checksum(header)) + packet.payload


def parse_ipv6(data: bytes, quoted: bool = False) -> Packet:
    if len(data) < 40:
        raise Drop(Reason.TRUNCATED)
    first, length, protocol, hop_limit, source, destination = _IPV6.unpack_from(data)
    if first >> 28 != 6:
        raise Drop(Reason.MALFORMED)
    end = 40 + length
    if len(data) < end and not quoted:
        raise Drop(Reason.TRUNCATED)
    data, at = data[:end], 40
    packet = Packet(6, int.from_bytes(source), int.from_bytes(destination), 0, b"", 0, first >> 20 & 0xFF, hop_limit)
    while not packet.fragment and (protocol in SKIPPED_HEADERS or protocol == FRAGMENT):
        if len(data) < at + 8:
            raise Drop(Reason.TRUNCATED)
        if protocol == FRAGMENT:
            protocol, flags, packet.identification = _FRAGMENT.unpack_from(data, at)
            packet.fragment = Fragment(flags & ~7, bool(flags & 1))
            at += 8
            continue
        if protocol == ROUTING and data[at + 3] and not packet.route_left_at:
            packet.route_left_at = at + 3
        protocol, at = data[at], at + 8 + data[at + 1] * 8
    if len(data) < at:
        raise Drop(Reason.TRUNCATED)
    packet.protocol, packet.payload, packet.length = protocol, data[at:], end - at
    return packet


def _build_ipv6(packet: Packet) -> bytes:
    protocol, extension = packet.protocol, b""
    if packet.fragment:
        extension = _FRAGMENT.pack(protocol, packet.fragment.offset | packet.fragment.more, packet.identification)
        protocol = FRAGMENT
    first, length = 6 << 28 | packet.traffic_class << 20, packet.size - 40
    addresses = packet.source.to_bytes(16), packet.destination.to_bytes(16)
    return _IPV6.pack(first, length, protocol, packet.hop_limit, *addresses) + extension + packet.payload
