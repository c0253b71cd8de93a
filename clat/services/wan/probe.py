"""Does the provider carry an address? We try it beside one of the gateway's own, in two ways.

An echo with a hop limit of 2 is answered by the provider's second router, so it reaches no third party.
A query goes to the provider's resolvers, for networks that answer no echo.
"""

import struct
from ipaddress import IPv6Address

from clat.model.learned import FOREVER
from clat.model.plan import Probe
from clat.services.machine import Send, rng
from clat.services.wan import rfc7050
from clat.wire.packets import icmp_packet, read_packet, udp_packet
from clat.xlat.headers import ICMPV6, UDP

INTERVAL = 0.3
_TIME_EXCEEDED, _ECHO_REQUEST, _ECHO_REPLY = 3, 128, 129


class Prober:
    def __init__(self, probe: Probe, now: float) -> None:
        self.probe, self.deadline = probe, now
        self.is_blocked: bool | None = None
        self._rounds, self._token = probe.rounds, rng.randbytes(8)
        self._ports = rng.randrange(49152, 65536), rfc7050.DNS_PORT
        self._answered: dict[int, set[int]] = {int(probe.candidate): set(), int(probe.control): set()}

    def poll(self, now: float) -> list[Send]:
        probe = self.probe
        if now < self.deadline:
            return []
        if not self._rounds:  # silence to both proves nothing
            self._conclude(bool(self._answered[int(probe.control)] - self._answered[int(probe.candidate)]))
            return []
        self._rounds, self.deadline = self._rounds - 1, now + INTERVAL
        echo = struct.pack("!B3x8s", _ECHO_REQUEST, self._token)
        query = rfc7050.query(int.from_bytes(self._token[:2]))
        sends = []
        for source in probe.candidate, probe.control:  # in this order, so that a rate limit cannot fake a block
            sends.append(Send(icmp_packet(source, probe.target, echo, hop_limit=2), probe.target))
            sends += [Send(udp_packet(source, each, self._ports, query), each) for each in probe.resolvers]
        return sends

    def receive(self, data: bytes, sender: IPv6Address, now: float) -> None:
        packet = read_packet(data)
        message = packet.payload
        is_echo = packet.protocol == ICMPV6 and self._token in message and message[0] in (_TIME_EXCEEDED, _ECHO_REPLY)
        is_dns = packet.protocol == UDP and message[2:4] + message[8:10] == self._ports[0].to_bytes(2) + self._token[:2]
        if self.is_blocked is None and packet.destination in self._answered and (is_echo or is_dns):
            self._answered[packet.destination].add(packet.protocol)
            if ICMPV6 in self._answered[int(self.probe.candidate)]:
                self._conclude(is_blocked=False)

    @property
    def is_proven(self) -> bool:
        """Whether the candidate has had any answer."""
        return bool(self._answered[int(self.probe.candidate)])

    def _conclude(self, is_blocked: bool) -> None:
        self.is_blocked, self.deadline = is_blocked, FOREVER
