"""Asks a PCP server for the NAT64 prefix (RFC 7225). It uses ANNOUNCE, which maps no port (RFC 6887 §14.1)."""

from ipaddress import IPv6Address

from clat.model.learned import TimedPrefix
from clat.services.machine import Send, jittered, rng
from clat.services.wan.plan import DiscoveryTarget
from clat.wire.pcp import ResultCode, announce_request, parse_response

SERVER_PORT = 5351
ANNOUNCEMENT_PORT = 5350

# The initial and the maximum retransmission time (RFC 6887 §8.1.1). All times are in seconds.
IRT = 3
MRT = 1024

# A response to ANNOUNCE has no lifetime, so we choose when to ask again, and how long to wait for that response.
REFRESH_INTERVAL = 300
GRACE_PERIOD = 100

# The lifetime of an error says when to ask again. We keep it within these limits.
_MIN_ERROR_LIFETIME = 30
_MAX_ERROR_LIFETIME = 86400

# All clients hear an announcement at once, so each waits a random time between these two.
_MIN_ANNOUNCEMENT_DELAY = 0.5
_MAX_ANNOUNCEMENT_DELAY = 2


class PcpClient:
    """`offer` is the prefix that the server last gave us, if any."""

    def __init__(self, target: DiscoveryTarget, offer: TimedPrefix | None, now: float) -> None:
        self.offer = offer
        self.deadline = now
        self._server = target.servers[0]
        self._source = target.sources[0] or IPv6Address("::")
        self._rt: float = IRT  # The retransmission timeout.

    def poll(self, now: float) -> list[Send]:
        if now < self.deadline:
            return []
        self.deadline = now + jittered(self._rt)
        self._rt = min(2 * self._rt, MRT)
        return [Send(announce_request(self._source), self._server, SERVER_PORT, self._source)]

    def receive(self, data: bytes, sender: IPv6Address, now: float) -> None:
        response = parse_response(data)
        if sender != self._server:
            return
        self.offer = TimedPrefix(response.pref64, now + REFRESH_INTERVAL + GRACE_PERIOD) if response.pref64 else None
        self._rt = IRT
        if response.result_code == ResultCode.SUCCESS:
            self.deadline = now + REFRESH_INTERVAL
        else:
            self.deadline = now + min(max(response.lifetime, _MIN_ERROR_LIFETIME), _MAX_ERROR_LIFETIME)

    def announced(self, data: bytes, now: float) -> None:
        """Takes an unsolicited ANNOUNCE. Anyone can multicast one, so it only makes us ask the server again."""
        parse_response(data)
        self.deadline = min(self.deadline, now + rng.uniform(_MIN_ANNOUNCEMENT_DELAY, _MAX_ANNOUNCEMENT_DELAY))
