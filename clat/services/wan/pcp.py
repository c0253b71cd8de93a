"""Asks a PCP server for the NAT64 prefix (RFC 7225), by ANNOUNCE, which maps no port (RFC 6887 §14.1)."""

import struct
from ipaddress import IPv6Address, IPv6Network

from clat.model.learned import TimedPrefix
from clat.model.plan import DiscoveryTarget
from clat.services.machine import Send, jittered, rng
from clat.wire.cursor import Cursor, Malformed
from clat.xlat.addresses import prefix_fault

SERVER_PORT, ANNOUNCEMENT_PORT = 5351, 5350
REFRESH, GRACE = 300, 100  # ANNOUNCE has no lifetime of its own
_VERSION, _ANNOUNCE_RESPONSE, _PREFIX64 = 2, 0x80, 129
_FIRST_RETRY, _LONGEST_RETRY = 3, 1024


class PcpClient:
    def __init__(self, inquiry: DiscoveryTarget, offer: TimedPrefix | None, now: float) -> None:
        self.offer, self.deadline = offer, now
        self._server, self._source = inquiry.servers[0], inquiry.sources[0] or IPv6Address(0)
        self._retry = float(_FIRST_RETRY)

    def poll(self, now: float) -> list[Send]:
        if now < self.deadline:
            return []
        self.deadline, self._retry = now + jittered(self._retry), min(2 * self._retry, _LONGEST_RETRY)
        request = struct.pack("!B7x16sBxHH14x", _VERSION, self._source.packed, _PREFIX64, 14, 12)
        return [Send(request, self._server, SERVER_PORT, self._source)]

    def receive(self, data: bytes, sender: IPv6Address, now: float) -> None:
        result, lifetime, prefix = parse_response(data)
        if sender != self._server:
            return
        self.offer = TimedPrefix(prefix, now + REFRESH + GRACE) if prefix else None
        self.deadline, self._retry = now + (min(max(lifetime, 30), 86400) if result else REFRESH), _FIRST_RETRY

    def announced(self, data: bytes, now: float) -> None:
        """Anyone can multicast, so this is only a reason to ask again."""
        parse_response(data)
        self.deadline = min(self.deadline, now + rng.uniform(0.5, 2))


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
