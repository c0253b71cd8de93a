"""Whole IPv6 packets, for speaking from an address that the kernel does not own."""

import struct
from ipaddress import IPv6Address

from clat.wire.cursor import Malformed
from clat.xlat.checksum import checksum, with_word
from clat.xlat.drops import Drop
from clat.xlat.headers import ICMPV6, UDP, Packet, build, parse_ipv6


def read_packet(data: bytes) -> Packet:
    try:
        return parse_ipv6(data)
    except Drop:
        raise Malformed from None


def _sealed(packet: Packet, checksum_at: int) -> bytes:
    packet.payload = with_word(packet.payload, checksum_at, checksum(packet.payload, packet.pseudo_header) or 0xFFFF)
    return build(packet)


def icmp_packet(source: IPv6Address, destination: IPv6Address, message: bytes, hop_limit: int = 64) -> bytes:
    return _sealed(Packet(6, int(source), int(destination), ICMPV6, message, len(message), hop_limit=hop_limit), 2)


def udp_packet(source: IPv6Address, destination: IPv6Address, ports: tuple[int, int], data: bytes) -> bytes:
    datagram = struct.pack("!HHH2x", *ports, 8 + len(data)) + data
    return _sealed(Packet(6, int(source), int(destination), UDP, datagram, len(datagram)), 6)
