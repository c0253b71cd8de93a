"""Asks a PCP server for the NAT64 prefix (RFC 7225), by ANNOUNCE, which maps no port (RFC 6887 §14.1)."""

from ipaddress import IPv6Address

from clat.model.learned import TimedPrefix
from clat.model.plan import DiscoveryTarget
from clat.services.machine import Send, jittered, rng
from clat.wire.pcp import announce_request, parse_response

SERVER_PORT, ANNOUNCEMENT_PORT = 5351, 5350
REFRESH, GRACE = 300, 100  # ANNOUNCE has no lifetime of its own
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
        request = announce_request(self._source)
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
