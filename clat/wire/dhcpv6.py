"""DHCPv6 messages (RFC 9915 §8, §21)."""

import struct
from collections.abc import Iterable, Iterator
from contextlib import suppress
from dataclasses import dataclass, field
from enum import IntEnum
from ipaddress import IPv6Network
from typing import NamedTuple

from clat.model.learned import Information
from clat.wire.cursor import Cursor, Malformed, is_reachable
from clat.xlat.addresses import prefix_fault

MAX_LEASES, MAX_RESOLVERS = 8, 8


class Kind(IntEnum):
    SOLICIT, ADVERTISE, REQUEST, RENEW, REBIND, REPLY, RELEASE, RECONFIGURE, INFORMATION = 1, 2, 3, 5, 6, 7, 8, 10, 11


class Option(IntEnum):
    CLIENT_ID, SERVER_ID, IA_NA, IA_ADDRESS, OPTION_ORO, PREFERENCE, ELAPSED_TIME = 1, 2, 3, 5, 6, 7, 8
    AUTHENTICATION, STATUS, RAPID_COMMIT, RECONFIGURE_MESSAGE, RECONFIGURE_ACCEPT = 11, 13, 14, 19, 20
    DNS_SERVERS, IA_PD, IA_PREFIX, REFRESH_TIME, PD_EXCLUDE, SOL_MAX_RT, INF_MAX_RT = 23, 25, 26, 32, 67, 82, 83
    PCP_SERVER, PREFIX64 = 86, 113


class Status(IntEnum):
    SUCCESS, UNSPECIFIED_FAILURE, NO_ADDRESSES, NO_BINDING, NOT_ON_LINK, NO_PREFIXES = 0, 1, 2, 3, 4, 6


class Leased(NamedTuple):
    prefix: IPv6Network
    preferred: int
    valid: int
    excluded: IPv6Network | None = None


class Association(NamedTuple):
    """An IA_PD or an IA_NA."""

    code: int
    iaid: int
    t1: int
    t2: int
    status: int
    leases: list[Leased]


@dataclass
class Message:
    kind: int
    transaction: int
    options: dict[int, bytes] = field(default_factory=dict)  # the first of each code
    associations: list[Association] = field(default_factory=list)

    def number(self, code: Option, size: int) -> int | None:
        body = self.options.get(code, b"")
        return int.from_bytes(body[:size]) if len(body) >= size else None

    def association(self, code: Option, iaid: int) -> Association | None:
        return next((each for each in self.associations if (each.code, each.iaid) == (code, iaid)), None)

    def information(self) -> Information:
        resolvers, pcp_servers = (
            tuple(filter(is_reachable, Cursor(self.options.get(code, b"")).addresses()))
            for code in (Option.DNS_SERVERS, Option.PCP_SERVER)
        )
        pref64 = _unicast_prefix(self.options.get(Option.PREFIX64, b""))
        return Information(resolvers[:MAX_RESOLVERS], next(iter(pcp_servers), None), pref64)


def parse(data: bytes) -> Message:
    cursor = Cursor(data)
    message = Message(cursor.number(1), cursor.number(3))
    for code, body in _options(cursor):
        message.options.setdefault(code, body)
        if code in (Option.IA_PD, Option.IA_NA) and (found := _association(code, Cursor(body))):
            message.associations.append(found)
    return message


def build(kind: Kind, transaction: int, options: Iterable[tuple[Option, bytes]]) -> bytes:
    return (kind << 24 | transaction).to_bytes(4) + b"".join(_option(*each) for each in options)


def _options(cursor: Cursor) -> Iterator[tuple[int, bytes]]:
    while cursor.left:
        yield cursor.number(2), cursor.take(cursor.number(2))


def _option(code: Option, body: bytes) -> bytes:
    return struct.pack("!HH", code, len(body)) + body


def _association(code: int, cursor: Cursor) -> Association | None:
    iaid, t1, t2 = (cursor.number(4) for _ in range(3))
    status, leases = 0, []
    for inner, body in _options(cursor):
        if inner == Option.STATUS:
            status = Cursor(body).number(2)
        elif (code, inner) == (Option.IA_PD, Option.IA_PREFIX):
            leases.append(_prefix(Cursor(body)))
        elif (code, inner) == (Option.IA_NA, Option.IA_ADDRESS):
            address = Cursor(body)
            leases.append(Leased(address.prefix(128), address.number(4), address.number(4)))
    usable = [lease for lease in leases if lease.preferred <= lease.valid][: 2 * MAX_LEASES]
    return None if t1 > t2 > 0 else Association(code, iaid, t1, t2, status, usable)


def association(code: Option, iaid: int, prefixes: Iterable[IPv6Network]) -> tuple[Option, bytes]:
    """As a client sends it, with every time zero."""
    leases = (
        _option(Option.IA_PREFIX, bytes(8) + bytes([prefix.prefixlen]) + prefix.network_address.packed)
        if code == Option.IA_PD
        else _option(Option.IA_ADDRESS, prefix.network_address.packed + bytes(8))
        for prefix in prefixes
    )
    return code, iaid.to_bytes(4) + bytes(8) + b"".join(leases)


def _prefix(cursor: Cursor) -> Leased:
    preferred, valid, prefix = cursor.number(4), cursor.number(4), cursor.prefix(cursor.number(1))
    hole = dict(_options(cursor)).get(Option.PD_EXCLUDE)
    return Leased(prefix, preferred, valid, _excluded(prefix, Cursor(hole)) if hole else None)


def _excluded(prefix: IPv6Network, cursor: Cursor) -> IPv6Network | None:
    """The option holds only the bits past the delegation's length (RFC 6603 §4.2)."""
    length, subnet = cursor.number(1), int.from_bytes(cursor.rest()[:16].ljust(16, b"\0"))
    if not prefix.prefixlen < length <= 128:
        return None
    return IPv6Network((int(prefix.network_address) | subnet >> prefix.prefixlen, length), strict=False)


def _unicast_prefix(body: bytes) -> IPv6Network | None:
    """It follows two multicast prefixes (RFC 8115 §3)."""
    cursor = Cursor(body)
    with suppress(Malformed):
        for _ in range(3):
            length = cursor.number(1)
            prefix = cursor.prefix(length, (length + 7) // 8)
        return None if prefix_fault(prefix) else prefix
    return None
