"""Asks the kernel for links, addresses, rules and routes. Every call blocks."""

import errno
import socket
import struct
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from functools import lru_cache, partial
from itertools import islice

from pyroute2.netlink import rtnl
from pyroute2.netlink.rtnl.fibmsg import fibmsg
from pyroute2.netlink.rtnl.ifaddrmsg import ifaddrmsg
from pyroute2.netlink.rtnl.ifinfmsg import ifinfmsg
from pyroute2.netlink.rtnl.rtmsg import rtmsg

from clat.errors import ClatError
from clat.kernel.netlink_socket import Connection, Message, attribute, attributes
from clat.kernel.routes import REJECTING, RTA_OIF, RTN_UNICAST, Hop, RawRoute, Selection, Selector, number
from clat.kernel.rtnetlink import FAMILY, IndexedAddress, encode, read_address, read_foreign_rule, read_link
from clat.model.kernel import MAIN_TABLE, OUR_PROTOCOL, IpRule, Link, Route, RouteQuery

# These are from linux/rtnetlink.h and linux/nexthop.h. pyroute2 does not know nexthop objects.
RTEXT_FILTER_SKIP_STATS = 0x8
RTM_GETNEXTHOP = 106
NHA_ID = 1
NHA_GROUP = 2
NHA_OIF = 5
NHA_GATEWAY = 6
_NHMSG = bytes(8)
_NEXTHOP_GRP = struct.Struct("=I4x")

MAX_RULES = 256  # We read this many of each family. The kernel lists the first to be tried first.
MAX_CACHED_NEXTHOPS = 1024


@contextmanager
def _listing(what: str) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise ClatError(f"the kernel does not list its {what}: {error.strerror or error}") from None


def _is_ours(raw: RawRoute) -> bool:
    return raw.is_ours


def _bodies(stream: Iterator[Message], limit: int | None = None) -> list[bytes]:
    """Decoding waits until the dump is over, because the shorter a dump is, the less likely it is interrupted."""
    return [message.body for message in islice(stream, limit)]


class Dumps:
    def __init__(self) -> None:
        self._connection = Connection(socket.NETLINK_ROUTE)
        self.nexthop = lru_cache(MAX_CACHED_NEXTHOPS)(self._nexthop)

    def close(self) -> None:
        self._connection.close()

    def links(self) -> list[Link]:
        request = encode(ifinfmsg, {"IFLA_EXT_MASK": RTEXT_FILTER_SKIP_STATS})
        with _listing("links"):
            bodies = self._connection.dump(rtnl.RTM_GETLINK, request, _bodies)
        return [link for link in map(read_link, bodies) if link]

    def addresses(self) -> list[IndexedAddress]:
        with _listing("addresses"):
            bodies = self._connection.dump(rtnl.RTM_GETADDR, encode(ifaddrmsg, {}), _bodies)
        return [address for address in map(read_address, bodies) if address]

    def foreign_rules(self) -> list[IpRule]:
        bodies = []
        for family in FAMILY.values():
            try:
                request = encode(fibmsg, {}, family=family)
                found = self._connection.dump(rtnl.RTM_GETRULE, request, partial(_bodies, limit=MAX_RULES))
            except OSError as error:
                if error.errno not in (errno.EOPNOTSUPP, errno.EAFNOSUPPORT):  # A kernel may lack policy routing.
                    raise
            else:
                bodies += [body for body in found if body[0] == family]
        return [rule for rule in map(read_foreign_rule, bodies) if rule]

    def own_routes(self, names: Mapping[int, str]) -> list[Route]:
        raws = (raw for version in FAMILY for raw in self._routes(version, None, None, _is_ours, proto=OUR_PROTOCOL))
        return [route for raw in raws for route in raw.decoded(names, self.nexthop)]

    def foreign_routes(self, selector: Selector, names: Mapping[int, str]) -> Selection:
        """The kernel leaves out the tables and the types that we do not want, and the Selection sifts the rest."""
        selection = Selection(selector)
        wanted = [(table, RTN_UNICAST) for table in sorted(selector.tables)]
        if selector.rejecting:
            wanted += [(MAIN_TABLE, kind) for kind in REJECTING]
        for table, kind in wanted:
            for raw in self._routes(selector.version, table, kind, partial(selection.admit, resolve=self.nexthop)):
                selection.routes += raw.decoded(names, self.nexthop)
        return selection

    def outgoing_link(self, query: RouteQuery, ifindex: int | None) -> int | None:
        """`ifindex` is that of the query's interface. Returns None if the packet would go nowhere."""
        bits = query.destination.max_prefixlen
        request = encode(
            rtmsg,
            {"RTA_DST": str(query.destination), "RTA_SRC": query.source and str(query.source), "RTA_IIF": ifindex},
            family=FAMILY[query.destination.version],
            dst_len=bits,
            src_len=bits if query.source else 0,
        )
        try:
            (answer,) = self._connection.request(rtnl.RTM_GETROUTE, request)
        except OSError:
            return None
        route = RawRoute(answer.body)
        return number(route.attributes.get(RTA_OIF)) if route.type == RTN_UNICAST else None

    def _routes(
        self, version: int, table: int | None, kind: int | None, is_wanted: Callable[[RawRoute], bool], proto: int = 0
    ) -> list[RawRoute]:
        """An old kernel ignores the filters, so we apply them again."""
        family = FAMILY[version]

        def select(stream: Iterator[Message]) -> list[RawRoute]:
            raws = (RawRoute(message.body) for message in stream if message.body[0] == family)
            return [raw for raw in raws if table in (None, raw.table) and kind in (None, raw.type) and is_wanted(raw)]

        request = encode(rtmsg, {"RTA_TABLE": table}, family=family, type=kind or 0, proto=proto)
        with _listing("routes"):
            try:
                return self._connection.dump(rtnl.RTM_GETROUTE, request, select)
            except FileNotFoundError:  # A table exists only once it has had a route.
                return []

    def _nexthop(self, identifier: int) -> list[Hop]:
        """This has a connection of its own, because it is asked in the middle of a dump of routes."""
        request = _NHMSG + attribute(NHA_ID, struct.pack("=I", identifier))
        try:
            with Connection(socket.NETLINK_ROUTE) as connection:
                (answer,) = connection.request(RTM_GETNEXTHOP, request)
        except FileNotFoundError:
            return []
        found = attributes(answer.body, len(_NHMSG))
        if NHA_GROUP in found:  # The members of a group are never groups themselves.
            return [hop for (member,) in _NEXTHOP_GRP.iter_unpack(found[NHA_GROUP]) for hop in self.nexthop(member)]
        return [Hop(number(found.get(NHA_OIF)), found.get(NHA_GATEWAY))]
