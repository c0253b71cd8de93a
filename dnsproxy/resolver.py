"""Decides whether a query is answered locally, from the cache, or by a look-up upstream."""

import asyncio
import logging
import os
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

from dnslib import DNSRecord

from dnsproxy import wire
from dnsproxy.cache import RECHECK_AFTER, Cache
from dnsproxy.lookup import Lookup, Waiter
from dnsproxy.private_zones import ZONES, answer_locally
from dnsproxy.settings import Endpoint, Settings
from dnsproxy.transport import Poller
from dnsproxy.upstreams import Upstream
from dnsproxy.wire import FORMERR, HEADER_SIZE, NOTIMP, REFUSED, RESPONSE, SERVFAIL, Query

MAX_LOOKUPS, MAX_WAITERS, SWEEP_EVERY = 512, 128, 0.04
LOOP_CHECK_EVERY, LOOP_SUSPENSION = 60, 300
_TRANSFERS = b"\0\xfb", b"\0\xfc"  # IXFR and AXFR are not relayed, as their answers span several messages.
log = logging.getLogger(__name__)


@dataclass(slots=True)
class Counters:
    queries: int = 0
    cache_hits: int = 0
    forwarded: int = 0
    joined: int = 0
    local: int = 0
    stale: int = 0
    failed: int = 0
    malformed: int = 0
    strangers: int = 0
    overloaded: int = 0
    loops: int = 0


class Resolver:
    def __init__(self) -> None:
        self.cache, self.counters, self.poller = Cache(), Counters(), Poller()
        self.hook: wire.Hook | None = None
        self.servers: dict[Endpoint, Upstream] = {}
        self._settings, self._loop = Settings(), asyncio.get_running_loop()
        self._upstreams: list[Upstream] = []
        self._zones: dict[bytes, list[Upstream] | None] = {}  # None means that the zone is answered locally.
        self._top_level_domains: tuple[bytes, ...] = ()
        self._lookups: dict[tuple[bytes, bool], Lookup] = {}
        self._loop_probes: dict[bytes, Upstream] = {}
        self._sweep: asyncio.TimerHandle | None = None

    def configure(self, settings: Settings) -> None:
        earlier = self._settings
        if settings.zones != earlier.zones or settings.answers_private_zones != earlier.answers_private_zones:
            self.cache.clear()
        self._settings = settings
        self.cache.resize(settings.cache_bytes)
        endpoints = [*settings.upstreams, *(each for _, servers in settings.zones for each in servers)]
        self.servers = {each: self.servers.get(each) or Upstream(each) for each in endpoints}
        ours = {(each.address, each.port) for each in settings.listen}
        for server in self.servers.values():
            if (server.endpoint.address, server.endpoint.port) in ours:
                self._suspend(server, float("inf"))
        self._upstreams = [self.servers[each] for each in settings.upstreams]
        self._zones = dict.fromkeys(ZONES if settings.answers_private_zones else ())
        self._zones |= {
            wire.encoded(zone): [self.servers[each] for each in servers] for zone, servers in settings.zones
        }
        self._top_level_domains = tuple({wire.suffixes(zone)[-1] for zone in self._zones})

    def close(self) -> None:
        for lookup in list(self._lookups.values()):
            lookup.finish(None)
        self.poller.close()

    def resolve(self, data: bytes, by_tcp: bool, reply: Callable[[bytes], None]) -> bool:
        """Calls `reply` once, now or later. For a message that gets no answer, it returns False instead."""
        try:
            if len(data) < HEADER_SIZE or data[2] & RESPONSE:
                self.counters.malformed += 1
                return False
            query = wire.parse_query(data)
        except wire.Malformed:
            self.counters.malformed += 1
            reply(data[:2] + bytes((data[2] & 0x79 | RESPONSE, FORMERR)) + bytes(8))
            return True
        if self._settings.logs_queries:
            log.info("query for %s, type %d", wire.readable(query.name), query.type)
        if self.hook:
            reply = partial(self._through_hook, self.hook, query, by_tcp, reply)
        waiter, second = Waiter(query, 0xFFFF if by_tcp else query.limit, reply), int(self._loop.time())
        entry = self.cache.find(query.key, second) if query.is_cacheable else None
        if entry and second < entry.expires:
            self.counters.cache_hits += 1
            reply(answer := wire.for_client(entry.at(second), query, waiter.limit))
            if not (by_tcp or query.has_cookie or self._settings.logs_queries or self.hook):
                self.cache.keep_ready(query, answer)
        elif not (entry and second < entry.stale_until and self._serve_stale(waiter)):
            self._route(waiter, by_tcp)
        return True

    def _through_hook(self, hook: wire.Hook, query: Query, by_tcp: bool, reply: wire.Reply, answer: bytes) -> None:
        hook(query, answer, lambda data, then: self.resolve(data, by_tcp, then), reply)

    def _route(self, waiter: Waiter, by_tcp: bool) -> None:
        query, servers = waiter.query, self._upstreams
        if query.name in self._loop_probes:
            self._suspend(self._loop_probes[query.name], self._loop.time() + LOOP_SUSPENSION)
            return waiter.reply(wire.failure(query, REFUSED))
        if query.data[query.end - 4 : query.end - 2] in _TRANSFERS:
            return waiter.reply(wire.failure(query, NOTIMP))
        # The first test is cheap, and spares most queries the search through their suffixes.
        if query.name.endswith(self._top_level_domains) and (zones := self._zones_of(query.name)):
            own_servers = next((found for zone in zones if (found := self._zones[zone]) is not None), None)
            if own_servers is not None:
                servers = own_servers
            elif answer := answer_locally(query, zones[0]):
                self.counters.local += 1
                return waiter.reply(wire.for_client(answer, query, waiter.limit))
        return self._look_up(waiter, by_tcp, servers)

    def _zones_of(self, name: bytes) -> list[bytes]:
        """Returns the local and forwarded zones that hold `name`, the most specific one first."""
        return [suffix for suffix in wire.suffixes(name) if suffix in self._zones]

    def _look_up(self, waiter: Waiter, by_tcp: bool, servers: list[Upstream]) -> None:
        key = waiter.query.key, by_tcp
        if lookup := self._lookups.get(key):
            if len(lookup.waiters) < MAX_WAITERS:
                self.counters.joined += 1
                lookup.waiters.append(waiter)
            else:
                self.counters.overloaded += 1
                self._fail(waiter, None)
            return
        if len(self._lookups) >= MAX_LOOKUPS:  # The oldest one fails, so that slow names cannot lock quick ones out.
            self.counters.overloaded += 1
            next(iter(self._lookups.values())).finish(None)
        self.counters.forwarded += 1
        self._lookups[key] = lookup = Lookup(
            waiter, by_tcp, servers, self.poller, self._loop.time, self._on_late, self._on_done
        )
        lookup.start()
        self._sweep = self._sweep or self._loop.call_later(SWEEP_EVERY, self._check_lookups)

    def _check_lookups(self) -> None:
        """All look-ups share one timer, because most of them end before a timer of their own would fire."""
        self._sweep = self._loop.call_later(SWEEP_EVERY, self._check_lookups) if self._lookups else None
        for lookup in list(self._lookups.values()):
            lookup.check_time(self._loop.time())

    def _on_late(self, lookup: Lookup) -> None:
        # A query that loops back to us joins its own look-up, so a second waiter may be a sign of a loop.
        suspects = list(lookup.asked) if len(lookup.waiters) > 1 else []
        waiters, lookup.waiters = lookup.waiters, []
        for waiter in waiters:
            if lookup.all_servers_down:
                self._fail(waiter, None)
            elif not self._serve_stale(waiter):
                lookup.waiters.append(waiter)
        for server in suspects:
            self._check_for_loop(server)

    def _on_done(self, lookup: Lookup, answer: bytes | None) -> None:
        query = lookup.query
        del self._lookups[query.key, lookup.by_tcp]
        if not answer or answer[3] & 15 in (SERVFAIL, REFUSED):
            for waiter in lookup.waiters:
                self._fail(waiter, answer if waiter.query is query else None)
            return
        if query.is_cacheable:
            self.cache.store(query, answer, int(self._loop.time()))
        cookie = query.data[-8:] if query.has_cookie else None
        for waiter in lookup.waiters:
            if cookie and waiter.query is not query and cookie in answer:
                # The answer holds another client's cookie, so this query goes upstream again on its own.
                waiter.query.key = waiter.query.data[2:]
                waiter.query.is_cacheable = waiter.query.has_cookie = False
                self._route(waiter, lookup.by_tcp)
            else:
                waiter.reply(wire.for_client(answer, waiter.query, waiter.limit))

    def _serve_stale(self, waiter: Waiter) -> bool:
        query, second = waiter.query, int(self._loop.time())
        if not (query.is_cacheable and (entry := self.cache.find(query.key, second))):
            return False
        if entry.stale_until <= second:
            entry.stale_until = second + RECHECK_AFTER
        self.counters.stale += 1
        waiter.reply(wire.for_client(entry.at(second), query, waiter.limit))
        return True

    def _fail(self, waiter: Waiter, answer: bytes | None) -> None:
        if not self._serve_stale(waiter):
            self.counters.failed += 1
            waiter.reply(
                wire.for_client(answer, waiter.query, waiter.limit) if answer else wire.failure(waiter.query, SERVFAIL)
            )

    def _check_for_loop(self, server: Upstream) -> None:
        """Asks for a name that nobody else knows. If a client then asks us for it, that client is this server."""
        if self._loop.time() < server.loop_checked_at + LOOP_CHECK_EVERY:
            return
        server.loop_checked_at = self._loop.time()
        # A server for one zone may send only that zone's names back to us, so the name is taken from there.
        own_zones = [zone for zone, servers in self._zones.items() if servers and server in servers]
        zone = wire.readable(own_zones[0]) if own_zones else "example"
        name = f"{os.urandom(8).hex()}.{zone[-200:].lstrip('.')}"
        query = wire.parse_query(bytes(DNSRecord.question(name, "TXT").pack()))
        self._loop_probes[query.name] = server
        self._look_up(Waiter(query, query.limit, lambda _: self._forget_probe(query.name)), False, [server])

    def _forget_probe(self, name: bytes) -> None:
        del self._loop_probes[name]

    def _suspend(self, server: Upstream, until: float) -> None:
        if server.loops_until <= self._loop.time():
            self.counters.loops += 1
            log.warning("DNS loop: %s leads back to this proxy, and is not used; name another server", server.endpoint)
        server.loops_until = until
