"""Forgets flows that began before a masquerade applied to them; they would stay dead for as long as they retry.

By hand, since pyroute2 takes seconds to decode a busy table, and names its calls differently in each release.
"""

import socket
import struct
from collections.abc import Callable, Iterator
from ipaddress import IPv4Address

_NETLINK_NETFILTER, _GET, _DELETE, _ERROR, _DONE = 12, 0x101, 0x102, 2, 3
_REQUEST, _DUMP, _NESTED = 1, 0x300, 0x8000
_ORIGINAL, _STATUS, _ADDRESSES, _SOURCE, _DESTINATION = 1, 3, 1, 1, 2  # linux/netfilter/nfnetlink_conntrack.h
_ANY_NAT = 0x30


def _message(kind: int, flags: int, body: bytes = b"") -> bytes:
    return struct.pack("=IHH8xB3x", 20 + len(body), kind, flags, socket.AF_INET) + body


def _parts(data: bytes, header: str) -> Iterator[tuple[int, bytes]]:
    at, size_of_header = 0, struct.calcsize(header)
    while at < len(data):
        size, kind = struct.unpack_from(header, data, at)
        yield kind & ~_NESTED, data[at + size_of_header : at + size]
        at += max(size_of_header, size + 3 & ~3)


def _entries(link: socket.socket) -> Iterator[dict[int, bytes]]:
    link.send(_message(_GET, _REQUEST | _DUMP))
    while True:
        for kind, body in _parts(link.recv(1 << 16), "=IH10x"):
            if kind in (_ERROR, _DONE):
                return
            yield dict(_parts(body[4:], "=HH"))


def forget_untranslated(is_stale: Callable[[IPv4Address, IPv4Address], bool]) -> None:
    """Blocks. Does nothing on a kernel without nf_conntrack_netlink."""
    with socket.socket(socket.AF_NETLINK, socket.SOCK_RAW, _NETLINK_NETFILTER) as link:
        link.settimeout(5)
        for flow in [entry[_ORIGINAL] for entry in _entries(link) if not int.from_bytes(entry[_STATUS]) & _ANY_NAT]:
            addresses = dict(_parts(dict(_parts(flow, "=HH"))[_ADDRESSES], "=HH"))
            if is_stale(IPv4Address(addresses[_SOURCE]), IPv4Address(addresses[_DESTINATION])):
                link.send(_message(_DELETE, _REQUEST, struct.pack("=HH", 4 + len(flow), _ORIGINAL | _NESTED) + flow))
