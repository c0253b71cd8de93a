"""Whole IPv6 packets, for sending from and listening to an address that no interface holds."""

import struct
from ipaddress import IPv6Address

from clat.wire.cursor import Malformed
from clat.xlat.checksum import checksum, with_word
from clat.xlat.drops import Drop
from clat.xlat.headers import ICMPV6, UDP, Packet, build, parse_ipv6

# ICMPv6 types (RFC 4443).
ICMP6_TIME_EXCEEDED = 3
ICMP6_ECHO_REQUEST = 128
ICMP6_ECHO_REPLY = 129

UDP_HEADER_SIZE = 8

_ICMP_CHECKSUM_OFFSET = 2
_UDP_CHECKSUM_OFFSET = 6


def read_packet(data: bytes) -> Packet:
    try:
        return parse_ipv6(data)
    except Drop:
        raise Malformed from None


def icmp_packet(source: IPv6Address, destination: IPv6Address, message: bytes, hop_limit: int = 64) -> bytes:
    """Builds a packet around an ICMPv6 message whose checksum is still zero."""
    packet = Packet(6, int(source), int(destination), ICMPV6, message, len(message), hop_limit=hop_limit)
    return _build_with_checksum(packet, _ICMP_CHECKSUM_OFFSET)


def udp_packet(source: IPv6Address, destination: IPv6Address, ports: tuple[int, int], data: bytes) -> bytes:
    source_port, destination_port = ports
    datagram = struct.pack("!HHHH", source_port, destination_port, UDP_HEADER_SIZE + len(data), 0) + data
    packet = Packet(6, int(source), int(destination), UDP, datagram, len(datagram))
    return _build_with_checksum(packet, _UDP_CHECKSUM_OFFSET)


def _build_with_checksum(packet: Packet, offset: int) -> bytes:
    # Zero would mean "no checksum" in UDP, so it is sent in its other form (RFC 8200 §8.1).
    value = checksum(packet.payload, packet.pseudo_header) or 0xFFFF
    packet.payload = with_word(packet.payload, offset, value)
    return build(packet)
