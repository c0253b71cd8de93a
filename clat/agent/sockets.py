"""The sockets that the protocols speak through, each tied to one interface."""

import socket
import struct
from ipaddress import IPv6Address

from clat.model.plan import Port

ND_HOP_LIMIT = 255
_ICMP6_FILTER = 1


def _on(port: Port, kind: int, protocol: int = 0) -> socket.socket:
    opened = socket.socket(socket.AF_INET6, kind | socket.SOCK_NONBLOCK, protocol)
    try:
        opened.setsockopt(socket.SOL_SOCKET, socket.SO_BINDTODEVICE, port.name.encode())
        opened.setsockopt(socket.IPPROTO_IPV6, socket.IPV6_MULTICAST_LOOP, 0)
    except OSError:
        opened.close()
        raise
    return opened


def neighbour_socket(port: Port, icmp_type: int) -> socket.socket:
    opened = _on(port, socket.SOCK_RAW, socket.IPPROTO_ICMPV6)
    blocked = [0xFFFFFFFF] * 8
    blocked[icmp_type >> 5] ^= 1 << (icmp_type & 31)
    opened.setsockopt(socket.IPPROTO_ICMPV6, _ICMP6_FILTER, struct.pack("8I", *blocked))
    opened.setsockopt(socket.IPPROTO_IPV6, socket.IPV6_RECVHOPLIMIT, 1)
    for option in socket.IPV6_MULTICAST_HOPS, socket.IPV6_UNICAST_HOPS:
        opened.setsockopt(socket.IPPROTO_IPV6, option, ND_HOP_LIMIT)
    return opened


def udp_socket(port: Port, address: IPv6Address | None = None, number: int = 0, shared: bool = False) -> socket.socket:
    opened = _on(port, socket.SOCK_DGRAM)
    try:
        opened.setsockopt(socket.IPPROTO_IPV6, socket.IPV6_V6ONLY, 1)
        opened.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, shared)
        opened.bind((str(address or "::"), number, 0, port.index))
    except OSError:
        opened.close()
        raise
    return opened
