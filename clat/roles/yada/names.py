"""The DNS proxy's hook: a name with double-A records gets the addresses at which programs here reach it (§5)."""

import struct
import time
from contextlib import suppress

from clat.roles.yada.addresses import Double
from clat.roles.yada.pool import Peer, Pool
from clat.roles.yada.settings import Settings
from clat.xlat.drops import Drop
from clat.xlat.translator import Observer
from dnsproxy import wire
from dnsproxy.wire import HEADER_SIZE, NOERROR, SERVFAIL, TRUNCATED, Query

MAX_RECORDS, LONGEST_TTL = 8, 3600  # the first fits into 512 bytes; the second bounds what a name holds of the pool
_A, _AAAA, _INTERNET = 1, 28, 1
_RECORD = struct.Struct("!HHHIH")
_THE_QUESTION, _CHECKING_DISABLED = 0xC000 | HEADER_SIZE, 0x10


class Names:
    def __init__(self, settings: Settings, pool: Pool, observer: Observer) -> None:
        self._settings, self._pool, self._observer = settings, pool, observer
        self._type = _A if settings.yada.inside == "ipv4" else _AAAA

    def __call__(self, query: Query, answer: bytes, ask: wire.Ask, reply: wire.Reply) -> None:
        if not self._may_differ(query, answer):
            reply(answer)
            return
        at, kind = query.end - 4, self._settings.yada.record_type.to_bytes(2)
        ask(query.data[:at] + kind + query.data[at + 2 :], lambda found: reply(self.amend(query, answer, found)))

    def _may_differ(self, query: Query, answer: bytes) -> bool:
        """A client that validates or signs would refuse our records. Real IPv6 addresses need none of them."""
        data = query.data
        kind, its_class = struct.unpack_from("!HH", data, query.end - 4)
        is_ours = kind in (_A, self._type) and its_class == _INTERNET and not data[2] & 0x78
        is_secured = (query.wants_dnssec and data[3] & _CHECKING_DISABLED) or (
            len(data) > query.end and not query.opt_at
        )
        if not is_ours or is_secured or answer[3] & 15 != NOERROR or answer[2] & TRUNCATED:
            return False
        return kind == _A or all(record.type != _AAAA for record in _answers(answer, query))

    def amend(self, query: Query, answer: bytes, found: bytes) -> bytes:
        """`found` answers the question for double-A records. An A record beside them belongs to that host's realm."""
        if found[2] & TRUNCATED:
            return wire.bare_answer(query, answer[2] | TRUNCATED, answer[3])
        if found[3] & 15 == SERVFAIL:  # the A record might lead to another machine of the same address
            return wire.failure(query, SERVFAIL)
        records, settings = _answers(found, query), self._settings
        bodies = (found[each.at + 10 : each.end] for each in records if each.type == settings.yada.record_type)
        doubles = [Double(*struct.unpack("!II", body)) for body in bodies if len(body) == 8]
        if not (doubles := list(filter(settings.addressing.is_valid, doubles))):
            return answer
        ttl = min(LONGEST_TTL, *(record.ttl for record in records))
        nearest = [each for each in doubles if each.realm in settings.realms] or doubles
        if query.type != self._type:  # IPv4 reaches only our own realm
            return answer if nearest[0].realm in settings.realms else self._answer(query, [], ttl)
        addresses = [address for each in nearest[:MAX_RECORDS] if (address := self._address(each, ttl))]
        return self._answer(query, addresses, ttl) if addresses else wire.failure(query, SERVFAIL)

    def _address(self, double: Double, ttl: int) -> bytes | None:
        settings = self._settings
        if self._type == _AAAA:
            return settings.addressing.to_ipv6(double).to_bytes(16)
        if double.realm in settings.realms:
            return double.host.to_bytes(4)
        try:
            return self._pool.address_for(Peer(double, settings.realms[0]), time.monotonic(), ttl).to_bytes(4)
        except Drop as drop:
            self._observer.dropped(drop.reason, None)
            return None

    def _answer(self, query: Query, addresses: list[bytes], ttl: int) -> bytes:
        records = (_RECORD.pack(_THE_QUESTION, self._type, _INTERNET, ttl, len(each)) + each for each in addresses)
        header = wire.failure(query, NOERROR)[:4] + struct.pack("!HH4x", 1, len(addresses))
        return wire.with_opt(header + query.data[HEADER_SIZE : query.end] + b"".join(records), query)


def _answers(message: bytes, query: Query) -> list[wire.Record]:
    with suppress(wire.Malformed):
        return wire.records(message, query.end)[: int.from_bytes(message[6:8])] if message[3] & 15 == NOERROR else []
    return []
