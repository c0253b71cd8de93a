"""Tells a dead NAT64 from traffic that gets no replies by its nature, such as a log that is sent by UDP.

We ping through the translator, as any program could. The probe reads nothing: an echo reply, or an error from any IPv4
router, passes the filter and is counted like every other reply. It contacts nobody new, because it pings only an
address that belongs to no one and the host that the unanswered traffic goes to.
"""

import asyncio
import logging
import os
import socket
import struct
from collections.abc import Callable, Iterable
from contextlib import suppress
from ipaddress import IPv4Address, IPv6Address

from clat.clock import now
from clat.control.status import Status
from clat.services import sockets
from clat.topology.mode import PROBE_TARGET
from clat.xlat.addresses import embedding
from clat.xlat.checksum import checksum, with_word

WAIT = 1.0  # We wait this long for a reply after each step.
REPEAT_AFTER = 10  # While the NAT64 is dead we go on probing, so that its return is noticed without traffic.
MAX_CAPTURED = 200
USUAL_TTL = 64
LOW_TTLS = range(3, 17)  # One of these runs out at the first IPv4 routers, which answer even if the host does not.
ICMP_ECHO = 8
log = logging.getLogger(__name__)


class Nat64Probe:
    def __init__(self, review: Callable[[], object]) -> None:
        """`review` looks at the counters, and calls `cancel` if they show a reply."""
        self._review = review
        self._task: asyncio.Task[None] | None = None
        self._failed_at: float | None = None
        self._peer: IPv4Address | None = None

    def confirms_silence(self, status: Status) -> bool:
        """Starts a probe if one is due, and returns whether the last one has gone unanswered."""
        is_due = self._failed_at is None or now() >= self._failed_at + REPEAT_AFTER
        if is_due and not self._task:
            self._task = asyncio.create_task(self._probe(status))
        return self._failed_at is not None

    def cancel(self) -> None:
        if self._task:
            self._task.cancel()
        self._task = self._failed_at = None

    async def _probe(self, status: Status) -> None:
        try:
            await self._ping_in_steps(status)
        except OSError as error:  # If we cannot even send, then neither can the LAN.
            log.debug("cannot probe the NAT64: %s", error)
        self._task, self._failed_at = None, now()
        self._review()

    async def _ping_in_steps(self, status: Status) -> None:
        if not status.pref64:  # There are only explicit mappings.
            return
        with (
            sockets.ipv4_ping_socket(status.device) as pings,
            sockets.prefix_listener(status.pref64.prefix) as capture,
        ):
            _ping(pings, PROBE_TARGET, [USUAL_TTL])
            await self._wait()
            # A NAT64 may drop what is sent to an address that is not global (RFC 6052 §3.1).
            self._peer = _find_peer(capture, status) or self._peer
            if self._peer:
                _ping(pings, self._peer, [USUAL_TTL])
                await self._wait()
            _ping(pings, self._peer or PROBE_TARGET, LOW_TTLS)
            await self._wait()

    async def _wait(self) -> None:
        await asyncio.sleep(WAIT)
        self._review()
        await asyncio.sleep(0)  # If that has cancelled us, we end here.


def _ping(pings: socket.socket, target: IPv4Address, ttls: Iterable[int]) -> None:
    log.debug("nothing comes back from the NAT64, so we ping %s", target)
    identifier = os.urandom(2)
    for ttl in ttls:
        echo = struct.pack("!B3x2sH", ICMP_ECHO, identifier, ttl)
        pings.setsockopt(socket.IPPROTO_IP, socket.IP_TTL, ttl)
        pings.sendto(with_word(echo, 2, checksum(echo)), (str(target), 0))


def _find_peer(capture: socket.socket, status: Status) -> IPv4Address | None:
    """Returns the IPv4 destination of a packet that we have translated."""
    assert status.pref64
    with suppress(BlockingIOError):
        for _ in range(MAX_CAPTURED):
            header = capture.recv(40)
            if len(header) < 40 or header[0] >> 4 != 6:
                continue
            source, destination = IPv6Address(header[8:24]), IPv6Address(header[24:40])
            is_translated = source == status.clat_address or (status.clat_prefix and source in status.clat_prefix)
            peer = IPv4Address(embedding(status.pref64.prefix, "pref64").to_ipv4(int(destination)))
            if is_translated and destination in status.pref64.prefix and peer != PROBE_TARGET:
                return peer
    return None
