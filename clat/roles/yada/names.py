"""The DNS proxy's hook. A name with double-A records resolves to the addresses at which programs here reach it (§5)."""

import struct
import time

from clat.roles.yada.addresses import Double
from clat.roles.yada.pool import Peer, Pool
from clat.roles.yada.settings import Settings
from clat.xlat.drops import Drop
from clat.xlat.translator import Observer
from dnsproxy import wire
from dnsproxy.wire import HEADER_SIZE, NOERROR, SERVFAIL, TRUNCATED, Query

MAX_RECORDS = 8  # This many fit into a response of 512 bytes.
MAX_TTL = 3600  # This bounds how long one query can hold an address of the pool.

_TYPE_A = 1
_TYPE_AAAA = 28
_CLASS_IN = 1

# The header's flags are in bytes 2 and 3 (RFC 1035 §4.1.1).
_OPCODE_MASK = 0x78  # Byte 2
_CHECKING_DISABLED = 0x10  # Byte 3
_RCODE_MASK = 0x0F  # Byte 3

_QTYPE_AND_QCLASS = struct.Struct("!HH")  # These two fields end the question section.
_RECORD_FIELDS = struct.Struct("!HHIH")  # TYPE, CLASS, TTL, RDLENGTH
_DOUBLE_A_RDATA = struct.Struct("!II")  # Realm address, host address
_POINTER_TO_QNAME = (0xC000 | HEADER_SIZE).to_bytes(2)  # RFC 1035 §4.1.4


class Names:
    def __init__(self, settings: Settings, pool: Pool, observer: Observer) -> None:
        self._settings = settings
        self._pool = pool
        self._observer = observer
        self._synthesized_type = _TYPE_A if settings.yada.inside == "ipv4" else _TYPE_AAAA

    def __call__(self, query: Query, answer: bytes, ask: wire.Ask, reply: wire.Reply) -> None:
        """Replies with the upstream's `answer`, or first asks for the name's double-A records."""
        if not self._may_synthesize(query, answer):
            reply(answer)
            return
        double_a_query = _with_qtype(query, self._settings.yada.record_type)
        ask(double_a_query, lambda double_a_answer: reply(self.amend(query, answer, double_a_answer)))

    def _may_synthesize(self, query: Query, answer: bytes) -> bool:
        qtype, qclass = _QTYPE_AND_QCLASS.unpack_from(query.data, query.end - _QTYPE_AND_QCLASS.size)
        is_standard_query = not query.data[2] & _OPCODE_MASK
        if not is_standard_query or qclass != _CLASS_IN or qtype not in (_TYPE_A, self._synthesized_type):
            return False
        # A client that validates DNSSEC would refuse our records, and so would one that signs its query with TSIG.
        validates = query.wants_dnssec and query.data[3] & _CHECKING_DISABLED
        may_be_signed = len(query.data) > query.end and not query.opt_at
        if validates or may_be_signed:
            return False
        if _rcode(answer) != NOERROR or _is_truncated(answer):
            return False
        if qtype == _TYPE_A:
            return True
        # A name with real IPv6 addresses needs no YATT address.
        return all(record.type != _TYPE_AAAA for record in _answer_section(answer, query))

    def amend(self, query: Query, answer: bytes, double_a_answer: bytes) -> bytes:
        """Returns the response for the client. A name's A records are valid only in the realm of its host."""
        if _is_truncated(double_a_answer):  # The client must try again over TCP.
            return wire.bare_answer(query, answer[2] | TRUNCATED, answer[3])
        if _rcode(double_a_answer) == SERVFAIL:  # The A record might lead to another host with the same address.
            return wire.failure(query, SERVFAIL)
        records = _answer_section(double_a_answer, query)
        doubles = self._valid_doubles(double_a_answer, records)
        if not doubles:
            return answer
        ttl = min(MAX_TTL, *(record.ttl for record in records))
        in_our_realm = [double for double in doubles if double.realm in self._settings.realms]
        if query.type != self._synthesized_type:
            # This is an A query where programs use YATT. Their plain IPv4 reaches only our own realm.
            return answer if in_our_realm else self._response(query, [], ttl)

        addresses = []
        for double in (in_our_realm or doubles)[:MAX_RECORDS]:
            if address := self._address(double, ttl):
                addresses.append(address)
        return self._response(query, addresses, ttl) if addresses else wire.failure(query, SERVFAIL)

    def _valid_doubles(self, message: bytes, records: list[wire.Record]) -> list[Double]:
        doubles = []
        for record in records:
            rdata = message[record.at + _RECORD_FIELDS.size : record.end]
            if record.type == self._settings.yada.record_type and len(rdata) == _DOUBLE_A_RDATA.size:
                doubles.append(Double(*_DOUBLE_A_RDATA.unpack(rdata)))
        return [double for double in doubles if self._settings.addressing.is_valid(double)]

    def _address(self, double: Double, ttl: int) -> bytes | None:
        """Returns the address at which programs reach `double`, or None if the pool is exhausted."""
        settings = self._settings
        if self._synthesized_type == _TYPE_AAAA:
            return settings.addressing.to_ipv6(double).to_bytes(16)
        if double.realm in settings.realms:
            return double.host.to_bytes(4)
        try:
            return self._pool.address_for(Peer(double, settings.realms[0]), time.monotonic(), ttl).to_bytes(4)
        except Drop as drop:
            self._observer.dropped(drop.reason, None)
            return None

    def _response(self, query: Query, addresses: list[bytes], ttl: int) -> bytes:
        id_and_flags = wire.failure(query, NOERROR)[:4]
        counts = struct.pack("!HHHH", 1, len(addresses), 0, 0)  # QDCOUNT, ANCOUNT, NSCOUNT, ARCOUNT
        question_section = query.data[HEADER_SIZE : query.end]
        answer_section = b"".join(
            _POINTER_TO_QNAME + _RECORD_FIELDS.pack(self._synthesized_type, _CLASS_IN, ttl, len(address)) + address
            for address in addresses
        )
        return wire.with_opt(id_and_flags + counts + question_section + answer_section, query)


def _with_qtype(query: Query, qtype: int) -> bytes:
    offset = query.end - _QTYPE_AND_QCLASS.size
    return query.data[:offset] + qtype.to_bytes(2) + query.data[offset + 2 :]


def _rcode(message: bytes) -> int:
    return message[3] & _RCODE_MASK


def _is_truncated(message: bytes) -> bool:
    return bool(message[2] & TRUNCATED)


def _answer_section(message: bytes, query: Query) -> list[wire.Record]:
    """Returns no records if the response reports an error or is malformed."""
    if _rcode(message) != NOERROR:
        return []
    ancount = int.from_bytes(message[6:8])
    try:
        return wire.records(message, query.end)[:ancount]
    except wire.Malformed:
        return []
