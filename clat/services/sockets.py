"""The sockets that the protocols speak through, each tied to one interface."""

import ctypes
import socket
import struct
from collections.abc import Sequence
from ipaddress import IPv6Address

from clat.model.plan import Interface
from clat.wire import nd

_ICMP6_FILTER, _ATTACH_FILTER, _ETHERTYPE_IPV6, _EVERY_ETHERTYPE = 1, 26, 0x86DD, 3
_LOAD_BYTE, _LOAD_WORD, _LOAD_LONG, _IF_EQUAL, _RETURN = 0x30, 0x28, 0x20, 0x15, 0x06
# Classic BPF as (operation, skip if true, skip if false, operand): ICMPv6, or UDP from port 53.
_ICMP_OR_DNS = (
    (_LOAD_BYTE, 0, 0, 6),
    (_IF_EQUAL, 3, 0, socket.IPPROTO_ICMPV6),
    (_IF_EQUAL, 0, 3, socket.IPPROTO_UDP),
    (_LOAD_WORD, 0, 0, 40),
    (_IF_EQUAL, 0, 1, 53),
    (_RETURN, 0, 0, 0xFFFF),
    (_RETURN, 0, 0, 0),
)


def _on(port: Interface, kind: int, protocol: int = 0) -> socket.socket:
    opened = socket.socket(socket.AF_INET6, kind | socket.SOCK_NONBLOCK, protocol)
    try:
        opened.setsockopt(socket.SOL_SOCKET, socket.SO_BINDTODEVICE, port.name.encode())
        opened.setsockopt(socket.IPPROTO_IPV6, socket.IPV6_MULTICAST_LOOP, 0)
    except OSError:
        opened.close()
        raise
    return opened


def neighbour_socket(port: Interface, icmp_type: int) -> socket.socket:
    opened = _on(port, socket.SOCK_RAW, socket.IPPROTO_ICMPV6)
    blocked = [0xFFFFFFFF] * 8
    blocked[icmp_type >> 5] ^= 1 << (icmp_type & 31)
    opened.setsockopt(socket.IPPROTO_ICMPV6, _ICMP6_FILTER, struct.pack("8I", *blocked))
    opened.setsockopt(socket.IPPROTO_IPV6, socket.IPV6_RECVHOPLIMIT, 1)
    for option in socket.IPV6_MULTICAST_HOPS, socket.IPV6_UNICAST_HOPS:
        opened.setsockopt(socket.IPPROTO_IPV6, option, nd.HOP_LIMIT)
    return opened


def udp_socket(
    port: Interface, address: IPv6Address | None = None, number: int = 0, shared: bool = False
) -> socket.socket:
    opened = _on(port, socket.SOCK_DGRAM)
    try:
        opened.setsockopt(socket.IPPROTO_IPV6, socket.IPV6_V6ONLY, 1)
        opened.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, shared)
        opened.bind((str(address or "::"), number, 0, port.index))
    except OSError:
        opened.close()
        raise
    return opened


def join_group(port: Interface, group: IPv6Address) -> socket.socket:
    opened = _on(port, socket.SOCK_DGRAM)
    opened.setsockopt(socket.IPPROTO_IPV6, socket.IPV6_JOIN_GROUP, struct.pack("16sI", group.packed, port.index))
    return opened


def packet_sender(port: Interface) -> socket.socket:
    """Takes whole IPv6 packets, with any source."""
    return _on(port, socket.SOCK_RAW, socket.IPPROTO_RAW)


def packet_listener(port: Interface) -> socket.socket:
    """Sees what arrives before routing or any filter does."""
    return _tap(port, _ETHERTYPE_IPV6, _ICMP_OR_DNS)


def watch_address(port: Interface, address: IPv6Address) -> socket.socket:
    """Sees the IPv6 packets from and to an address, whichever way they go."""
    at = max(at for at in range(0, 16, 4) if any(address.packed[at : at + 4]))
    word = int.from_bytes(address.packed[at : at + 4])
    program = (_LOAD_LONG, 0, 0, 8 + at), (_IF_EQUAL, 2, 0, word), (_LOAD_LONG, 0, 0, 24 + at), (_IF_EQUAL, 0, 1, word)
    return _tap(port, _EVERY_ETHERTYPE, (*program, (_RETURN, 0, 0, 0xFFFF), (_RETURN, 0, 0, 0)))


def _tap(port: Interface, ethertype: int, steps: Sequence[tuple[int, int, int, int]]) -> socket.socket:
    opened = socket.socket(socket.AF_PACKET, socket.SOCK_DGRAM | socket.SOCK_NONBLOCK, 0)
    program = ctypes.create_string_buffer(b"".join(struct.pack("HBBI", *step) for step in steps))
    opened.setsockopt(socket.SOL_SOCKET, _ATTACH_FILTER, struct.pack("HP", len(steps), ctypes.addressof(program)))
    opened.bind((port.name, ethertype))
    return opened
