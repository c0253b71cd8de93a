"""Router advertisements on one LAN (RFC 4861 §6.2, with the lifetimes of RFC 9096)."""

from dataclasses import replace
from ipaddress import IPv6Address

from clat.model.learned import TimedPrefix
from clat.model.plan import RaConfig
from clat.services.machine import Send, rng
from clat.wire import nd

PREFERRED_LIMIT, VALID_LIMIT = 2700, 5400
MAX_WAITING, MAX_ITEMS = 32, 6  # hosts that wait for an answer; routes, resolvers or NAT64 prefixes in one message
_INTERVAL, _SHORTEST_GAP, _LONGEST_DELAY, _REPEATS = (200, 600), 3, 0.5, 3


class Advertiser:
    def __init__(self, advert: RaConfig, now: float) -> None:
        self._advert, self._previous = advert, advert
        self._multicast_at, self._last_multicast, self._repeats = now, now - _SHORTEST_GAP, _REPEATS
        self._waiting: dict[IPv6Address, float] = {}

    @property
    def deadline(self) -> float:
        return min([self._multicast_at, *self._waiting.values()])

    def update(self, advert: RaConfig, now: float) -> None:
        if _essence(advert, now) != _essence(self._advert, now):
            self._previous, self._repeats = self._with_withdrawals(), _REPEATS
            self._multicast_at = max(now, self._last_multicast + _SHORTEST_GAP)
        self._advert = advert

    def receive(self, data: bytes, sender: IPv6Address, now: float) -> None:
        nd.check_solicitation(data)
        due = now + rng.uniform(0, _LONGEST_DELAY)
        if sender.is_link_local and len(self._waiting) < MAX_WAITING:
            self._waiting.setdefault(sender, due)  # unicast lets the other hosts sleep (RFC 7772)
        else:
            self._multicast_at = min(self._multicast_at, max(due, self._last_multicast + _SHORTEST_GAP))

    def poll(self, now: float) -> list[Send]:
        targets = [host for host, due in self._waiting.items() if due <= now]
        self._waiting = {host: due for host, due in self._waiting.items() if due > now}
        is_multicast_due = now >= self._multicast_at
        sends = [self._message(self._with_withdrawals(), to, now) for to in targets + [nd.ALL_NODES] * is_multicast_due]
        if is_multicast_due:
            self._repeats = max(0, self._repeats - 1)
            self._last_multicast, self._multicast_at = now, now + self._interval(now)
            if not self._repeats:
                self._previous = self._advert
        return sends

    def farewell(self, now: float) -> Send:
        self._previous, self._advert = self._advert, RaConfig(self._advert.port)
        return self._message(self._with_withdrawals(), nd.ALL_NODES, now)

    def _interval(self, now: float) -> float:
        """Short lifetimes must be renewed before they run out on the hosts."""
        grants = self._advert.prefixes + self._advert.resolvers + self._advert.pref64
        left = [time - now for grant in grants for time in (grant.preferred_until, grant.valid_until) if time > now]
        usual = 8 if self._repeats else rng.uniform(*_INTERVAL)
        return max(_SHORTEST_GAP, min([usual, *(seconds / 3 for seconds in left)]))

    def _with_withdrawals(self) -> RaConfig:
        def both(current: tuple[TimedPrefix, ...], previous: tuple[TimedPrefix, ...]) -> tuple[TimedPrefix, ...]:
            kept = {grant.prefix for grant in current}
            return (*current, *(TimedPrefix(old.prefix, 0, 0) for old in previous if old.prefix not in kept))[
                :MAX_ITEMS
            ]

        new, old = self._advert, self._previous
        routes, resolvers = both(new.routes, old.routes), both(new.resolvers, old.resolvers)
        return replace(new, routes=routes, resolvers=resolvers, pref64=both(new.pref64, old.pref64))

    def _message(self, advert: RaConfig, to: IPv6Address, now: float) -> Send:
        def items(grants: tuple[TimedPrefix, ...]) -> list[nd.Item]:
            return [
                nd.Item(
                    each.prefix,
                    valid := left(each.valid_until, VALID_LIMIT),
                    left(each.preferred_until, min(valid, PREFERRED_LIMIT)),
                )
                for each in grants
            ]

        def left(time: float, limit: int) -> int:
            return int(max(0, min(time - now, limit)))

        lists = map(items, (advert.prefixes, advert.routes, advert.resolvers, advert.pref64))
        said = nd.Advertisement(PREFERRED_LIMIT if advert.is_default_router else 0, False, advert.mtu, *lists)
        return Send(nd.build_advertisement(said, advert.port.mac), to)


def _essence(advert: RaConfig, now: float) -> object:
    """What hosts should hear at once if it changes; a renewal can wait for the next turn."""
    grants = advert.prefixes + advert.routes + advert.resolvers + advert.pref64
    states = [(grant.prefix, grant.valid_until > now, grant.preferred_until > now) for grant in grants]
    return advert.is_default_router, advert.mtu, states
