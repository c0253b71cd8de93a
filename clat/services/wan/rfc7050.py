"""Finds the NAT64 prefix in what the provider's resolver makes of ipv4only.arpa (RFC 7050, RFC 8880)."""

from ipaddress import IPv4Address, IPv6Address, IPv6Network
from typing import NamedTuple

from dnslib import QTYPE, RCODE, DNSHeader, DNSQuestion, DNSRecord

from clat.model.learned import TimedPrefix
from clat.model.plan import DiscoveryTarget
from clat.services.machine import Send, rng
from clat.wire.cursor import Malformed
from clat.xlat.addresses import PREFIX_LENGTHS, embedding, prefix_fault

NAME, DNS_PORT = "ipv4only.arpa.", 53
WELL_KNOWN = IPv4Address("192.0.0.170"), IPv4Address("192.0.0.171")
_SHORTEST_LIFE, _LONGEST_SILENCE, _EARLY = 15, 3600, 10


class Answer(NamedTuple):
    identifier: int
    is_final: bool  # rather than a server's failure
    prefixes: list[IPv6Network]
    ttl: int


def query(identifier: int) -> bytes:
    return bytes(DNSRecord(DNSHeader(id=identifier, rd=1), q=DNSQuestion(NAME, QTYPE.AAAA)).pack())


def parse_answer(data: bytes) -> Answer:
    try:
        message = DNSRecord.parse(data)
        is_ours = message.header.qr and message.questions == [DNSQuestion(NAME, QTYPE.AAAA)]
        records = [(IPv6Address(bytes(each.rdata.data)), each.ttl) for each in message.rr if each.rtype == QTYPE.AAAA]
        denials = [min(each.ttl, each.rdata.times[-1]) for each in message.auth if each.rtype == QTYPE.SOA]
    except Exception:  # dnslib raises all sorts on odd input
        raise Malformed from None
    if not is_ours:
        raise Malformed
    ttl = min([ttl for _, ttl in records] or denials or [0])
    is_final = message.header.rcode in (RCODE.NOERROR, RCODE.NXDOMAIN) and not message.header.tc
    return Answer(message.header.id, is_final, prefixes_in([address for address, _ in records]), ttl)


def prefixes_in(addresses: list[IPv6Address]) -> list[IPv6Network]:
    """Where 192.0.0.170 shows at two places, the prefix itself holds it, and .171 must tell (RFC 7050 §3)."""
    for known in WELL_KNOWN:
        places = [_places(address, known) for address in addresses]
        if any(places) and all(len(found) <= 1 for found in places):
            return [prefix for found in places for prefix in found if not prefix_fault(prefix)]
    return []


def _places(address: IPv6Address, known: IPv4Address) -> list[IPv6Network]:
    candidates = (IPv6Network((address, length), strict=False) for length in PREFIX_LENGTHS)
    return [prefix for prefix in candidates if embedding(prefix, "").to_ipv4(int(address)) == int(known)]


class DnsDiscovery:
    """Asks all resolvers at once, so that a dead one delays nothing."""

    def __init__(self, inquiry: DiscoveryTarget, offer: TimedPrefix | None, now: float) -> None:
        self.offer, self.deadline = offer, now
        self._inquiry, self._tries = inquiry, 0
        self._open: dict[IPv6Address, int] = {}
        self._denials: list[int] = []

    def poll(self, now: float) -> list[Send]:
        if now < self.deadline:
            return []
        servers, sources = self._inquiry.servers, self._inquiry.sources
        source = sources[self._tries % len(sources)]
        # Eager for two minutes, since a line that has just come up often has its services late.
        self.deadline = now + (min(0.5 * 2**self._tries, 3) if self._tries < 40 else min(2 * (self._tries - 38), 60))
        self._open, self._denials = {server: rng.getrandbits(16) for server in servers}, []
        self._tries += 1
        return [Send(query(identifier), server, DNS_PORT, source) for server, identifier in self._open.items()]

    def receive(self, data: bytes, sender: IPv6Address, now: float) -> None:
        answer = parse_answer(data)
        if self._open.get(sender) != answer.identifier or not answer.is_final:
            return
        del self._open[sender]
        current = self.offer if self.offer and self.offer.valid_until > now else None
        if answer.prefixes:
            is_confirmed = current and current.prefix in answer.prefixes
            if current and not is_confirmed and current.source in self._open:
                return  # resolvers may differ; ours has the first word
            prefix = current.prefix if current and is_confirmed else answer.prefixes[0]
            self.offer = TimedPrefix(prefix, now + max(answer.ttl, _SHORTEST_LIFE), source=sender)
            self.deadline, self._tries, self._open = now + max(answer.ttl - _EARLY, 3), 0, {}
            return
        self._denials.append(answer.ttl)
        if not self._open:
            self.offer, self.deadline = None, max(self.deadline, now + min(*self._denials, _LONGEST_SILENCE))
