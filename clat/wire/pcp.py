"""PCP's ANNOUNCE messages (RFC 6887 §7, §14.1) and their PREFIX64 option (RFC 7225 §4.1)."""

import struct
from ipaddress import IPv6Address, IPv6Network

from clat.wire.cursor import Cursor, Malformed
from clat.xlat.addresses import prefix_fault

_VERSION, _ANNOUNCE_RESPONSE, _PREFIX64 = 2, 0x80, 129


def announce_request(client: IPv6Address) -> bytes:
    return struct.pack("!B7x16sBxHH14x", _VERSION, client.packed, _PREFIX64, 14, 12)


def parse_response(data: bytes) -> tuple[int, int, IPv6Network | None]:
    """The result, its lifetime, and the first prefix that serves every destination."""
    cursor = Cursor(data)
    version, opcode, result, lifetime = struct.unpack("!BBxBI16x", cursor.take(24))
    if (version, opcode) != (_VERSION, _ANNOUNCE_RESPONSE) or len(data) > 1100 or len(data) % 4:
        raise Malformed
    prefixes = []
    while cursor.left and not result:  # an error merely echoes our own option
        code, size = struct.unpack("!BxH", cursor.take(4))
        body = cursor.take(size + 3 & ~3)[:size]
        if code == _PREFIX64:
            prefixes.append(_general_prefix(Cursor(body)))
    return result, lifetime, next(filter(None, prefixes), None)


def _general_prefix(body: Cursor) -> IPv6Network | None:
    size = body.number(2)
    prefix, suffix = body.prefix(size * 8, size), body.take(12 - size)
    destinations = [body.take(6) for _ in range(body.number(2) if body.left else 0)]
    is_general = not destinations or bytes(6) in destinations
    return prefix if is_general and not any(suffix) and not prefix_fault(prefix) else None
