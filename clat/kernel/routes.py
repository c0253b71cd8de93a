"""Sifts rtnetlink's messages about routes for those that concern us.

A machine may have a million routes, so each is judged by its bytes, and only the chosen ones become a Route.
"""

import struct
import sys
from collections import Counter
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from ipaddress import IPv4Network, IPv6Network, ip_address
from socket import AF_INET
from typing import NamedTuple

from clat.kernel.netlink_socket import aligned, attributes
from clat.model.kernel import MAIN_TABLE, OUR_PROTOCOL, Route

# These are from linux/rtnetlink.h.
RTA_DST = 1
RTA_SRC = 2
RTA_OIF = 4
RTA_GATEWAY = 5
RTA_PRIORITY = 6
RTA_PREFSRC = 7
RTA_METRICS = 8
RTA_MULTIPATH = 9
RTA_TABLE = 15
RTA_NH_ID = 30
RTAX_MTU = 2
RTN_UNICAST = 1
RTN_BLACKHOLE = 6
RTN_UNREACHABLE = 7
RTN_PROHIBIT = 8
RTN_THROW = 9
RTM_F_CLONED = 0x200

REJECTING = RTN_BLACKHOLE, RTN_UNREACHABLE, RTN_PROHIBIT
_RTMSG = struct.Struct("=BBBxBBxBI")  # family, dst_len, src_len, table, protocol, type, flags
_RTNEXTHOP = struct.Struct("=HxxI")  # length, ifindex

# A route this wide is a default route, or one of the few that a VPN adds in its place, such as ::/1 or 2000::/4.
WIDE = {4: 4, 6: 8}
MAX_WIDE_ROUTES = 256
MAX_ROUTES = 4096  # This many others may concern us in each family.
MAX_ROUTES_OF_A_LINK = 64
MAX_REJECTING_ROUTES = 64


class Hop(NamedTuple):
    ifindex: int
    gateway: bytes | None


NexthopResolver = Callable[[int], list[Hop]]


def number(value: bytes | None) -> int:
    return int.from_bytes(value or b"", sys.byteorder)


class RawRoute:
    """One RTM_NEWROUTE or RTM_DELROUTE of IPv4 or IPv6."""

    __slots__ = ("attributes", "flags", "length", "protocol", "source_length", "table", "type", "version")

    def __init__(self, body: bytes) -> None:
        family, self.length, self.source_length, table, self.protocol, self.type, self.flags = _RTMSG.unpack_from(body)
        self.version = 4 if family == AF_INET else 6
        self.attributes = attributes(body, _RTMSG.size)
        self.table: int = number(self.attributes.get(RTA_TABLE)) or table

    @property
    def key(self) -> tuple[int, int, int]:
        """The table, the destination and its length."""
        return self.table, int.from_bytes(self.attributes.get(RTA_DST, b"")), self.length

    @property
    def is_wide(self) -> bool:
        return bool(self.length <= WIDE[self.version])

    @property
    def is_ours(self) -> bool:
        return bool(self.protocol == OUR_PROTOCOL) and not self.flags & RTM_F_CLONED

    def hops(self, resolve: NexthopResolver) -> list[Hop]:
        if RTA_OIF in self.attributes:
            return [Hop(number(self.attributes[RTA_OIF]), self.attributes.get(RTA_GATEWAY))]
        if RTA_MULTIPATH in self.attributes:
            return list(_multipath_hops(self.attributes[RTA_MULTIPATH]))
        if RTA_NH_ID in self.attributes:  # With nexthop_compat_mode = 0, the route names only its nexthop object.
            return resolve(number(self.attributes[RTA_NH_ID]))
        return []

    def decoded(self, names: Mapping[int, str], resolve: NexthopResolver) -> list[Route]:
        """Returns one Route for each hop through a link that has a usable name."""
        if self.type != RTN_UNICAST:
            return [self._route(None, None)]
        return [self._route(names[hop.ifindex], hop.gateway) for hop in self.hops(resolve) if hop.ifindex in names]

    def _route(self, interface: str | None, gateway: bytes | None) -> Route:
        table, destination, length = self.key
        source, preferred = self.attributes.get(RTA_SRC), self.attributes.get(RTA_PREFSRC)
        network = IPv4Network if self.version == 4 else IPv6Network
        return Route(
            destination=network((destination, length), strict=False),
            interface=interface,
            metric=number(self.attributes.get(RTA_PRIORITY)),
            table=table,
            mtu=number(attributes(self.attributes.get(RTA_METRICS, b"")).get(RTAX_MTU)) or None,
            gateway=ip_address(gateway) if gateway else None,
            source=IPv6Network((source, self.source_length), strict=False) if source and self.version == 6 else None,
            protocol=self.protocol,
            preferred_source=ip_address(preferred) if preferred else None,
            is_throw=self.type == RTN_THROW,
        )


def _multipath_hops(data: bytes) -> Iterator[Hop]:
    offset = 0
    while offset + _RTNEXTHOP.size <= len(data):
        size, ifindex = _RTNEXTHOP.unpack_from(data, offset)
        yield Hop(ifindex, attributes(data[offset + _RTNEXTHOP.size : offset + size]).get(RTA_GATEWAY))
        offset += aligned(max(size, _RTNEXTHOP.size))


@dataclass(frozen=True)
class Selector:
    """An Interest in one family, in the terms of the kernel's messages."""

    version: int
    tables: frozenset[int]  # These are the main table and those that some rule leads to.
    lans: frozenset[int]
    prefixes: frozenset[tuple[int, int]]  # Each is an address and a length.
    rejecting: bool
    every_link: bool


class Selection:
    """Other people's routes that one Selector has chosen from a dump."""

    def __init__(self, selector: Selector) -> None:
        self.selector = selector
        self.routes: list[Route] = []
        self.is_cut_short = False
        self._keys: set[tuple[int, int, int]] = set()
        self._of_link: Counter[int] = Counter()
        self._of_kind: Counter[int] = Counter()
        self._bits = 32 if selector.version == 4 else 128

    def admit(self, raw: RawRoute, resolve: NexthopResolver) -> bool:
        """Returns whether the route belongs here, and if so counts it."""
        if not self._wants(raw, resolve):
            return False
        if not self._has_room_for(raw):
            self.is_cut_short |= raw.type == RTN_UNICAST
            return False
        self._of_kind[_limit(raw)] += 1
        self._keys.add(raw.key)
        self._of_link.update(hop.ifindex for hop in raw.hops(resolve))
        return True

    def is_changed_by(self, raw: RawRoute, resolve: NexthopResolver) -> bool:
        """Whether a notification about this route makes the selection out of date."""
        return raw.key in self._keys or (self._wants(raw, resolve) and self._has_room_for(raw))

    def uses_link(self, ifindex: int) -> bool:
        return self._of_link[ifindex] > 0

    def _has_room_for(self, raw: RawRoute) -> bool:
        """Each kind has a limit of its own, so that no number of other routes can crowd a default route out."""
        return self._of_kind[_limit(raw)] < _limit(raw)

    def _wants(self, raw: RawRoute, resolve: NexthopResolver) -> bool:
        selector, (table, destination, length) = self.selector, raw.key
        if raw.protocol == OUR_PROTOCOL or raw.flags & RTM_F_CLONED or table not in selector.tables:
            return False
        if raw.type in REJECTING:
            return selector.rejecting and table == MAIN_TABLE and 32 <= length <= 64
        if raw.type != RTN_UNICAST or self._is_link_local_or_multicast(destination):
            return False
        if raw.is_wide or self._overlaps(destination, length):
            return True
        if table != MAIN_TABLE:
            return False
        for hop in raw.hops(resolve):
            has_few = selector.every_link and self._of_link[hop.ifindex] < MAX_ROUTES_OF_A_LINK
            if has_few or hop.ifindex in selector.lans:
                return True
        return False

    def _is_link_local_or_multicast(self, destination: int) -> bool:
        """Every link has these, and every container brings a link."""
        return self._bits == 128 and destination >> 112 >= 0xFE80

    def _overlaps(self, destination: int, length: int) -> bool:
        for address, own_length in self.selector.prefixes:
            if (address ^ destination) >> (self._bits - min(length, own_length)) == 0:
                return True
        return False


def _limit(raw: RawRoute) -> int:
    if raw.type != RTN_UNICAST:
        return MAX_REJECTING_ROUTES
    return MAX_WIDE_ROUTES if raw.is_wide else MAX_ROUTES
