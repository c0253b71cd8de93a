"""Router solicitations and advertisements (RFC 4861 §4, RFC 4191, RFC 8106, RFC 8781)."""

import struct
from collections.abc import Iterator
from dataclasses import dataclass, field
from ipaddress import IPv6Address, IPv6Network
from typing import NamedTuple

from clat.wire.cursor import Cursor, Malformed

ROUTER_SOLICITATION, ROUTER_ADVERTISEMENT = 133, 134
HOP_LIMIT = 255  # proves that a message has crossed no router
ALL_NODES, ALL_ROUTERS = IPv6Address("ff02::1"), IPv6Address("ff02::2")
_SOURCE_LINK_ADDRESS, _PREFIX, _MTU, _ROUTE, _RESOLVERS, _PREF64 = 1, 3, 5, 24, 25, 38
_PREF64_LENGTHS = (96, 64, 56, 48, 40, 32)  # by code
_ON_LINK_AND_AUTONOMOUS, _MANAGED_OR_OTHER = 0xC0, 0xC0


class Item(NamedTuple):
    prefix: IPv6Network  # a resolver is a /128
    valid: int
    preferred: int = 0


@dataclass
class Advertisement:
    router_lifetime: int = 0
    mentions_dhcpv6: bool = False
    mtu: int | None = None
    prefixes: list[Item] = field(default_factory=list)
    routes: list[Item] = field(default_factory=list)
    resolvers: list[Item] = field(default_factory=list)
    pref64: list[Item] = field(default_factory=list)


def options(cursor: Cursor) -> Iterator[tuple[int, Cursor]]:
    while cursor.left:
        yield cursor.number(1), Cursor(cursor.take(cursor.number(1) * 8 - 2))  # a length of zero voids the message


def option(kind: int, body: bytes) -> bytes:
    return bytes((kind, (len(body) + 2) // 8)) + body


def _link_address(mac: bytes) -> bytes:
    return option(_SOURCE_LINK_ADDRESS, mac) if mac else b""


def header(data: bytes, kind: int) -> Cursor:
    """What follows the type, code and checksum. The kernel checks and makes the checksum."""
    cursor = Cursor(data)
    if cursor.take(4)[:2] != bytes((kind, 0)):
        raise Malformed
    return cursor


def check_solicitation(data: bytes) -> None:
    cursor = header(data, ROUTER_SOLICITATION)
    cursor.take(4)
    list(options(cursor))


def solicitation(mac: bytes) -> bytes:
    return struct.pack("!B7x", ROUTER_SOLICITATION) + _link_address(mac)


def parse_advertisement(data: bytes) -> Advertisement:
    cursor = header(data, ROUTER_ADVERTISEMENT)
    flags, lifetime = struct.unpack("!xBH8x", cursor.take(12))
    found = Advertisement(lifetime, bool(flags & _MANAGED_OR_OTHER))
    for kind, body in options(cursor):
        try:
            _read_option(found, kind, body)
        except Malformed:
            continue  # one odd option does not void the others
    return found


def _read_option(found: Advertisement, kind: int, body: Cursor) -> None:
    if kind == _PREFIX:
        length, valid, preferred = struct.unpack("!BxII4x", body.take(14))
        if preferred <= valid:
            found.prefixes.append(Item(body.prefix(length), valid, preferred))
    elif kind == _MTU:
        (found.mtu,) = struct.unpack("!2xI", body.take(6))
    elif kind == _ROUTE:
        length, valid = struct.unpack("!BxI", body.take(6))
        found.routes.append(Item(body.prefix(length, body.left), valid))
    elif kind == _RESOLVERS and body.left % 16 == 6:
        (valid,) = struct.unpack("!2xI", body.take(6))
        found.resolvers += [Item(IPv6Network(address), valid) for address in body.addresses()]
    elif kind == _PREF64 and body.left == 14:
        scaled, code = divmod(body.number(2), 8)
        if code < len(_PREF64_LENGTHS):
            found.pref64.append(Item(body.prefix(_PREF64_LENGTHS[code], 12), scaled * 8))


def build_advertisement(said: Advertisement, mac: bytes) -> bytes:
    flags = _MANAGED_OR_OTHER if said.mentions_dhcpv6 else 0
    parts = [struct.pack("!B3xBBH8x", ROUTER_ADVERTISEMENT, 64, flags, said.router_lifetime), _link_address(mac)]
    if said.mtu:
        parts.append(option(_MTU, struct.pack("!2xI", said.mtu)))
    for prefix, valid, preferred in said.prefixes:
        fields = prefix.prefixlen, _ON_LINK_AND_AUTONOMOUS, valid, preferred, prefix.network_address.packed
        parts.append(option(_PREFIX, struct.pack("!BBII4x16s", *fields)))
    for prefix, valid, _ in said.routes:
        parts.append(option(_ROUTE, struct.pack("!BxI16s", prefix.prefixlen, valid, prefix.network_address.packed)))
    for prefix, valid, _ in said.resolvers:
        parts.append(option(_RESOLVERS, struct.pack("!2xI16s", valid, prefix.network_address.packed)))
    for prefix, valid, _ in said.pref64:
        scaled = min(valid + 7, 0xFFFF) & ~7 | _PREF64_LENGTHS.index(prefix.prefixlen)
        parts.append(option(_PREF64, struct.pack("!H12s", scaled, prefix.network_address.packed)))
    return b"".join(parts)
