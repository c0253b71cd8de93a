"""Parses as much of a message as a proxy must understand (RFC 1035 §4.1, RFC 6891). The rest stays bytes."""

from collections.abc import Callable
from dataclasses import dataclass
from struct import Struct
from typing import NamedTuple

NOERROR, FORMERR, SERVFAIL, NXDOMAIN, NOTIMP, REFUSED = range(6)
SOA, OPT = 6, 41
RESPONSE, TRUNCATED = 0x80, 0x02  # These are flags in byte 2 of the header.
HEADER_SIZE, PLAIN_UDP_SIZE, MAX_QUERY = 12, 512, 8192
SAFE_UDP_SIZE, LARGEST_UDP_SIZE = 1232, 4096  # The first is small enough to avoid fragmentation (RFC 9715).

_COUNTS = Struct("!4xHHHH")
_RECORD = Struct("!HHIH")
_OPT_SIZE = 11
# A client cookie that is the only option starts like this: the length of all options, then its code and its length.
_CLIENT_COOKIE = b"\0\x0c\0\x0a\0\x08"


class Malformed(Exception):
    pass


@dataclass(slots=True)
class Query:
    data: bytes
    name: bytes  # The name is in wire format, and in lower case.
    end: int  # The Question section ends at this offset.
    key: bytes  # Queries with equal keys may share an answer.
    limit: int = PLAIN_UDP_SIZE
    opt_at: int = 0  # This is the offset of the OPT record, if that is the query's only record.
    is_cacheable: bool = False
    has_cookie: bool = False

    @property
    def type(self) -> int:
        return int.from_bytes(self.data[self.end - 4 : self.end - 2])

    @property
    def wants_dnssec(self) -> bool:
        return bool(self.opt_at and self.data[self.opt_at + 7] & 0x80)


Reply = Callable[[bytes], None]
Ask = Callable[[bytes, Reply], object]
# A hook gets a query and its answer. It may send further queries, and must then reply once.
Hook = Callable[[Query, bytes, Ask, Reply], None]


class Record(NamedTuple):
    at: int  # This is the offset of the TYPE field, which follows the name.
    type: int
    ttl: int
    end: int


def parse_query(data: bytes) -> Query:
    try:
        at = HEADER_SIZE
        while size := data[at]:
            if size > 63:
                raise Malformed
            at += size + 1
    except IndexError:
        raise Malformed from None
    end = at + 5
    if len(data) < end or at > HEADER_SIZE + 254 or data[4:6] != b"\0\1":
        raise Malformed
    name, counts, tail = data[HEADER_SIZE : at + 1].lower(), data[6:HEADER_SIZE], data[end:]
    query = Query(data, name, end, data[2:])
    if counts == b"\0\0\0\0\0\1" and tail[:3] == b"\0\0\x29" and len(tail) >= _OPT_SIZE:
        query.opt_at, query.limit = end, _udp_limit(tail, 1)
        query.has_cookie = tail[9:15] == _CLIENT_COOKIE and len(tail) == _OPT_SIZE + 12
        query.is_cacheable = query.has_cookie or tail[9:] == b"\0\0"
    elif counts == b"\0\0\0\0\0\0":
        query.is_cacheable = not tail
    else:
        query.limit = next((_udp_limit(data, each.at) for each in records(data, end) if each.type == OPT), query.limit)
    if data[2] & 0x78:  # The opcode is not QUERY.
        query.is_cacheable = False
    if query.is_cacheable:
        query.key = data[2:HEADER_SIZE] + name + data[at + 1 : end] + tail[5:_OPT_SIZE]
    return query


def _udp_limit(data: bytes, opt_type_at: int) -> int:
    return max(PLAIN_UDP_SIZE, min(data[opt_type_at + 2] << 8 | data[opt_type_at + 3], LARGEST_UDP_SIZE))


def records(data: bytes, at: int) -> list[Record]:
    """Returns the records after the Question section, which ends at `at`. Pointers are skipped, never followed."""
    found = []
    try:
        for _ in range(sum(_COUNTS.unpack_from(data)[1:])):
            while 0 < (size := data[at]) < 64:
                at += size + 1
            at += 2 if size else 1
            if 0 < size < 0xC0 or at + _RECORD.size > len(data):
                raise Malformed
            kind, _, ttl, length = _RECORD.unpack_from(data, at)
            found.append(Record(at, kind, ttl, at := at + _RECORD.size + length))
    except IndexError:
        raise Malformed from None
    if at > len(data):
        raise Malformed
    return found


def for_upstream(query: Query, identifier: bytes) -> bytes:
    """A signed query has further records, and so is left as it is (RFC 5625 §4.5)."""
    data, at = query.data, query.opt_at
    if at and query.limit > SAFE_UDP_SIZE:
        return identifier + data[2 : at + 3] + SAFE_UDP_SIZE.to_bytes(2) + data[at + 5 :]
    return identifier + data[2:]


def answers(answer: bytes, query: Query, identifier: bytes) -> bool:
    """Says whether `answer` matches the query (RFC 5452 §9.1). The connected socket has checked address and port."""
    data, end = query.data, query.end
    if len(answer) < HEADER_SIZE or answer[:2] != identifier or (answer[2] ^ data[2]) & 0xF8 != RESPONSE:
        return False
    if answer[4:6] == b"\0\0":  # A server that could not read the Question section cannot repeat it.
        return answer[3] & 15 in (FORMERR, NOTIMP, REFUSED) and answer[6:10] == bytes(4)
    is_same_name = answer[HEADER_SIZE : end - 4].lower() == query.name
    return answer[4:6] == b"\0\1" and is_same_name and answer[end - 4 : end] == data[end - 4 : end]


def for_client(answer: bytes, query: Query, limit: int) -> bytes:
    """Returns the answer with the client's own ID and letter case. It is truncated if it exceeds `limit`."""
    data, end = query.data, query.end
    if len(answer) > limit:
        return bare_answer(query, answer[2] | TRUNCATED, answer[3])
    if not answer[5]:  # The answer has no Question section.
        return data[:2] + answer[2:]
    return data[:2] + answer[2:HEADER_SIZE] + data[HEADER_SIZE:end] + answer[end:]


def bare_answer(query: Query, flags: int, more_flags: int) -> bytes:
    return with_opt(
        query.data[:2] + bytes((flags, more_flags, 0, 1)) + bytes(6) + query.data[HEADER_SIZE : query.end], query
    )


def failure(query: Query, code: int) -> bytes:
    return bare_answer(query, query.data[2] & 0x79 | RESPONSE, query.data[3] & 0x10 | 0x80 | code)


def with_opt(answer: bytes, query: Query) -> bytes:
    """Adds our OPT to an answer without additional records, if the client sent one."""
    if not query.opt_at:
        return answer
    opt = b"\0\0\x29" + SAFE_UDP_SIZE.to_bytes(2) + bytes((0, 0, query.wants_dnssec << 7, 0, 0, 0))
    return answer[:10] + b"\0\1" + answer[HEADER_SIZE:] + opt


def encoded(zone: str) -> bytes:
    return b"".join(bytes([len(label)]) + label.encode() for label in zone.split(".")) + b"\0"


def suffixes(name: bytes) -> list[bytes]:
    found = []
    while name[0]:
        found.append(name)
        name = name[name[0] + 1 :]
    return found


def readable(name: bytes) -> str:
    return ".".join(ascii(each[1 : each[0] + 1])[2:-1] for each in suffixes(name)) or "."
