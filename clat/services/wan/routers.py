"""Listens to the uplink's routers. The kernel does too, but it keeps neither PREF64 nor resolvers."""

from collections.abc import Iterable
from ipaddress import IPv6Address, IPv6Network

from clat.model.learned import FOREVER, RaState, TimedPrefix, alive, is_routable, until
from clat.services.machine import Send, jittered
from clat.wire import nd
from clat.wire.cursor import Malformed, is_reachable
from clat.xlat.addresses import prefix_fault

MAX_ENTRIES = 16  # of each kind
_FIRST_INTERVAL, _LONGEST_INTERVAL = 1, 3600  # RFC 7559


class RouterListener:
    def __init__(self, advertised: RaState) -> None:
        self.advertised = advertised
        self.deadline = FOREVER
        self.moves = 0  # how often the link turned out to lead to another network
        self._mac, self._interval, self._may_have_moved = b"", 0.0, False

    def attach(self, mac: bytes, now: float) -> None:
        self._mac, self._may_have_moved = mac, True
        self.deadline, self._interval = now, _FIRST_INTERVAL

    def poll(self, now: float) -> list[Send]:
        if now < self.deadline:
            return []
        self.deadline, self._interval = now + jittered(self._interval), min(2 * self._interval, _LONGEST_INTERVAL)
        return [Send(nd.solicitation(self._mac), nd.ALL_ROUTERS)]

    def receive(self, data: bytes, sender: IPv6Address, now: float) -> None:
        if not sender.is_link_local:
            raise Malformed
        said, known = nd.parse_advertisement(data), self.advertised
        prefixes = [item for item in said.prefixes if is_routable(item.prefix)]
        if self._may_have_moved and prefixes:
            self._may_have_moved = False
            if known.prefixes and not {item.prefix for item in prefixes} & {grant.prefix for grant in known.prefixes}:
                known, self.moves = RaState(), self.moves + 1
        pref64, earlier = [item for item in said.pref64 if not prefix_fault(item.prefix)], known.pref64
        if named := {item.prefix for item in pref64 if item.valid}:  # few routers withdraw the prefix that they replace
            earlier = tuple(grant for grant in earlier if grant.source != sender or grant.prefix in named)
        resolvers = [item for item in said.resolvers if is_reachable(item.prefix.network_address)]
        self.advertised = RaState(
            routers=_merged(known.routers, [nd.Item(IPv6Network(sender), said.router_lifetime)], sender, now),
            prefixes=_merged(known.prefixes, prefixes, sender, now),
            resolvers=_merged(known.resolvers, resolvers, sender, now),
            pref64=_merged(earlier, pref64, sender, now),
            mentions_dhcpv6=known.mentions_dhcpv6 or said.mentions_dhcpv6,
        )
        if said.router_lifetime:  # ask again when the last router is about to run out
            self.deadline = max(now + 1, max(router.valid_until for router in self.advertised.routers) - 2)
            self._interval = _FIRST_INTERVAL


def _merged(
    known: tuple[TimedPrefix, ...], items: Iterable[nd.Item], sender: IPv6Address, now: float
) -> tuple[TimedPrefix, ...]:
    """News goes to the front; a mere refresh changes no order, so two routers cannot make us flap."""
    said = {p: TimedPrefix(p, until(now, valid), until(now, preferred), source=sender) for p, valid, preferred in items}
    table = {grant.prefix: grant for grant in alive(known, now)}
    has_news = any(grant.prefix not in table for grant in alive(said.values(), now))
    return alive(((said if has_news else {}) | table | said).values(), now)[:MAX_ENTRIES]
