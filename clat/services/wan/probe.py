"""Tests whether the provider carries traffic for a candidate address.

The same probes go out from the candidate and from a control, which is one of the gateway's own addresses.
The candidate is blocked if the control gets a kind of answer that the candidate does not. There are two kinds:

- An Echo Request with a hop limit of 2 expires at the provider's second router, so it reaches no third party.
- A DNS query to the provider's resolvers covers networks that send no ICMPv6.
"""

import struct
from ipaddress import IPv6Address

from clat.model.learned import FOREVER
from clat.services.machine import Send, rng
from clat.services.wan import rfc7050
from clat.topology.mode import Probe
from clat.wire import packets
from clat.xlat.headers import ICMPV6, UDP, Packet
from dnsproxy.settings import DNS_PORT

INTERVAL = 0.3  # This many seconds pass between rounds, and after the last one.
_ECHO_HOP_LIMIT = 2
_DYNAMIC_PORTS = range(49152, 65536)  # RFC 6335 §6


class Prober:
    """`is_blocked` is None until the test has ended."""

    def __init__(self, probe: Probe, now: float) -> None:
        self.probe = probe
        self.deadline = now
        self.is_blocked: bool | None = None
        self._rounds_left = probe.rounds
        self._nonce = rng.randbytes(8)  # An Echo Reply returns it, and a Time Exceeded message quotes it.
        self._query_id = self._nonce[:2]
        self._source_port = rng.randrange(_DYNAMIC_PORTS.start, _DYNAMIC_PORTS.stop)
        # These are the protocols in which each of the two addresses has had an answer.
        self._answered: dict[int, set[int]] = {int(probe.candidate): set(), int(probe.control): set()}

    @property
    def is_proven(self) -> bool:
        """Whether the candidate has had any answer."""
        return bool(self._answered[int(self.probe.candidate)])

    def poll(self, now: float) -> list[Send]:
        if now < self.deadline:
            return []
        if not self._rounds_left:
            # If neither address has had an answer, nothing shows that the candidate is blocked.
            only_for_control = self._answered[int(self.probe.control)] - self._answered[int(self.probe.candidate)]
            self._finish(is_blocked=bool(only_for_control))
            return []
        self._rounds_left -= 1
        self.deadline = now + INTERVAL
        # The candidate goes first, so that a router's rate limit cannot make it look blocked.
        return self._probes_from(self.probe.candidate) + self._probes_from(self.probe.control)

    def _probes_from(self, source: IPv6Address) -> list[Send]:
        target = self.probe.target
        echo = struct.pack("!B3x", packets.ICMP6_ECHO_REQUEST) + self._nonce
        sends = [Send(packets.icmp_packet(source, target, echo, _ECHO_HOP_LIMIT), target)]
        query = rfc7050.query(int.from_bytes(self._query_id))
        ports = self._source_port, DNS_PORT
        for resolver in self.probe.resolvers:
            sends.append(Send(packets.udp_packet(source, resolver, ports, query), resolver))
        return sends

    def receive(self, data: bytes, sender: IPv6Address, now: float) -> None:
        packet = packets.read_packet(data)
        if self.is_blocked is not None or packet.destination not in self._answered:
            return
        if not (self._answers_echo(packet) or self._answers_query(packet)):
            return
        self._answered[packet.destination].add(packet.protocol)
        # An answer to the candidate's echo settles it. After a DNS answer, the echo may still turn out to be blocked.
        if ICMPV6 in self._answered[int(self.probe.candidate)]:
            self._finish(is_blocked=False)

    def _answers_echo(self, packet: Packet) -> bool:
        if packet.protocol != ICMPV6 or self._nonce not in packet.payload:
            return False
        icmp_type = packet.payload[0]
        return icmp_type in (packets.ICMP6_TIME_EXCEEDED, packets.ICMP6_ECHO_REPLY)

    def _answers_query(self, packet: Packet) -> bool:
        if packet.protocol != UDP:
            return False
        destination_port = int.from_bytes(packet.payload[2:4])
        dns_message = packet.payload[packets.UDP_HEADER_SIZE :]
        return destination_port == self._source_port and dns_message.startswith(self._query_id)

    def _finish(self, is_blocked: bool) -> None:
        self.is_blocked = is_blocked
        self.deadline = FOREVER
