"""What becomes of a query: a local answer, a cached one, or a look-up."""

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
LOOP_CHECK_EVERY, LOOP_BAN = 60, 300
_TRANSFERS = b"\0\xfb", b"\0\xfc"  # their answers span several messages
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
        self._zones: dict[bytes, list[Upstream] | None] = {}  # None: answered here
        self._endings: tuple[bytes, ...] = ()
        self._lookups: dict[tuple[bytes, bool], Lookup] = {}
        self._loop_probes: dict[bytes, Upstream] = {}
        self._sweep: asyncio.TimerHandle | None = None

    def configure(self, settings: Settings) -> None:
        if (settings.zones, settings.answers_private_zones) != (
            self._settings.zones,
            self._settings.answers_private_zones,
        ):
            self.cache.clear()
        self._settings = settings
        self.cache.resize(settings.cache_bytes)
        endpoints = [*settings.upstreams, *(each for _, servers in settings.zones for each in servers)]
        self.servers = {each: self.servers.get(each) or Upstream(each) for each in endpoints}
        ours = {(each.address, each.port) for each in settings.listen}
        for server in self.servers.values():
            if (server.endpoint.address, server.endpoint.port) in ours:
                self._ban(server, float("inf"))
        self._upstreams = [self.servers[each] for each in settings.upstreams]
        self._zones = dict.fromkeys(ZONES if settings.answers_private_zones else ())
        self._zones |= {
            wire.encoded(zone): [self.servers[each] for each in servers] for zone, servers in settings.zones
        }
        self._endings = tuple({wire.suffixes(zone)[-1] for zone in self._zones})

    def close(self) -> None:
        for lookup in list(self._lookups.values()):
            lookup.finish(None)
        self.poller.close()

    def resolve(self, data: bytes, by_tcp: bool, reply: Callable[[bytes], None]) -> bool:
        """Calls `reply` once, now or later; or returns False, for what deserves no answer."""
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
            self._ban(self._loop_probes[query.name], self._loop.time() + LOOP_BAN)
            return waiter.reply(wire.failure(query, REFUSED))
        if query.data[query.end - 4 : query.end - 2] in _TRANSFERS:
            return waiter.reply(wire.failure(query, NOTIMP))
        if query.name.endswith(self._endings) and (zones := [z for z in wire.suffixes(query.name) if z in self._zones]):
            own_servers = next((found for zone in zones if (found := self._zones[zone]) is not None), None)
            if own_servers is not None:
                servers = own_servers
            elif answer := answer_locally(query, zones[0]):
                self.counters.local += 1
                return waiter.reply(wire.for_client(answer, query, waiter.limit))
        return self._look_up(waiter, by_tcp, servers)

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
        if len(self._lookups) >= MAX_LOOKUPS:  # the oldest goes, so that slow names cannot lock quick ones out
            self.counters.overloaded += 1
            next(iter(self._lookups.values())).finish(None)
        self.counters.forwarded += 1
        self._lookups[key] = lookup = Lookup(
            waiter, by_tcp, servers, self.poller, self._loop.time, self._on_late, self._on_done
        )
        lookup.start()
        self._sweep = self._sweep or self._loop.call_later(SWEEP_EVERY, self._check_lookups)

    def _check_lookups(self) -> None:
        """One timer for all, since most look-ups end before theirs would matter."""
        self._sweep = self._loop.call_later(SWEEP_EVERY, self._check_lookups) if self._lookups else None
        for lookup in list(self._lookups.values()):
            lookup.check_time(self._loop.time())

    def _on_late(self, lookup: Lookup) -> None:
        suspects = list(lookup.asked) if len(lookup.waiters) > 1 else []  # a query that comes back joins itself
        waiters, lookup.waiters = lookup.waiters, []
        for waiter in waiters:
            if lookup.is_hopeless:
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
            if cookie and waiter.query is not query and cookie in answer:  # it needs an answer with its own cookie
                waiter.query.key, waiter.query.is_cacheable, waiter.query.has_cookie = (
                    waiter.query.data[2:],
                    False,
                    False,
                )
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
        zone = next(
            (wire.readable(name) for name, servers in self._zones.items() if servers and server in servers), "example"
        )
        query: Query = wire.parse_query(
            bytes(DNSRecord.question(f"{os.urandom(8).hex()}.{zone[-200:].lstrip('.')}", "TXT").pack())
        )
        self._loop_probes[query.name] = server
        self._look_up(Waiter(query, query.limit, lambda _: self._forget_probe(query.name)), False, [server])

    def _forget_probe(self, name: bytes) -> None:
        del self._loop_probes[name]

    def _ban(self, server: Upstream, until: float) -> None:
        if server.loops_until <= self._loop.time():
            self.counters.loops += 1
            log.warning("DNS loop: %s leads back to this proxy, and is not used; name another server", server.endpoint)
        server.loops_until = until
